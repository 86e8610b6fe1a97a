"""Time streams with the code of an earlier release, for a ratio within one run."""

import io
import json
import shutil
import subprocess
import sys
import tarfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measure import seconds_of
from benchmarks.streams import STREAMS

EARLIER = "cfec061"  # the last release without a delay window
_HERE = Path(__file__).resolve().parent

Timer = Callable[[str, int], list[float]]  # the seconds of so many next blocks of a stream


@contextmanager
def earlier_release() -> Iterator[Timer]:
    """Its process waits between turns. Without the git history, all its times are NaN."""
    command = "git", "archive", EARLIER, "unfolded_bdd", "checkpoints"
    archive = shutil.which("git") and subprocess.run(command, cwd=_HERE.parent, capture_output=True)
    if not archive or archive.returncode:
        yield lambda _, blocks: [float("nan")] * blocks
        return
    with TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder)
        shutil.copytree(_HERE, Path(folder, _HERE.name))
        program, pipe = [sys.executable, "-m", "benchmarks.earlier"], subprocess.PIPE
        with subprocess.Popen(program, cwd=folder, stdin=pipe, stdout=pipe, text=True) as process:

            def timer(name: str, blocks: int) -> list[float]:
                assert process.stdout is not None
                print(json.dumps([name, blocks]), file=process.stdin, flush=True)
                return list(json.loads(process.stdout.readline()))

            yield timer


def _serve() -> None:
    stream = cache(lambda name: STREAMS[name]())
    for name, blocks in map(json.loads, sys.stdin):
        print(json.dumps(seconds_of(stream(name), blocks)), flush=True)


if __name__ == "__main__":
    _serve()

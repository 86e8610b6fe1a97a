"""Run a measurement with the code of an earlier release, for a ratio within one run."""

import io
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path
from tempfile import TemporaryDirectory

EARLIER = "cfec061"  # the last release without a delay window
_HERE = Path(__file__).resolve().parent


def in_new_process(module: str, function: str, folder: Path = _HERE.parent) -> float:
    """The number that a benchmark's `function` returns with the code in `folder`."""
    code = f"from {module} import {function}; print({function}())"
    return float(subprocess.check_output([sys.executable, "-c", code], cwd=folder, text=True))


def in_earlier_release(module: str, function: str) -> float | None:
    """The number that a benchmark's `function` returns there; None without the git history."""
    if shutil.which("git") is None:
        return None
    command = "git", "archive", EARLIER, "unfolded_bdd", "checkpoints"
    archive = subprocess.run(command, cwd=_HERE.parent, capture_output=True, check=False)
    if archive.returncode:
        return None
    with TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder)
        shutil.copytree(_HERE, Path(folder, _HERE.name))
        return in_new_process(module, function, Path(folder))

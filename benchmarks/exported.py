"""`make bench`: exported trackers in the C++ example."""

import shutil
import subprocess
import tempfile
from itertools import cycle, islice
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.measure import simulate
from benchmarks.streams import HOPPING, WHOLE, Case, blocks_of, options_of
from unfolded_bdd import load_tracker
from unfolded_bdd.runtime.exports import Sizes, export_tracker
from unfolded_bdd.runtime.package_cache import cached_package, weights_digest

_BLOCKS = 1000
_EXPORTS = {
    "wideband": (Sizes(1, 64, 2, None, tuple(map(float, range(48)))), options_of(WHOLE)),
    "unfolded": (Sizes(1, 4, 64, 32), {}),
}


def build_receiver(folder: Path) -> Path:
    """Build examples/receiver in `folder`; returns the program."""
    source = Path(__file__).parents[1] / "examples" / "receiver"
    where = f"-DCMAKE_PREFIX_PATH={torch.utils.cmake_prefix_path}"
    for arguments in (["-S", source, "-B", folder, where], ["--build", folder]):
        subprocess.run(["cmake", *map(str, arguments)], check=True, stdout=subprocess.DEVNULL)
    return folder / "receiver"


def write_recording(path: Path, Y: Tensor, P: Tensor | None, noise_var: Tensor) -> None:
    """As the example reads it. Each array leads with [trial, time or 1]."""
    parts = [torch.view_as_real(x) for x in (Y, P) if x is not None] + [noise_var.float()]
    rows = [x.transpose(0, 1).flatten(1).expand(Y.shape[1], -1) for x in parts]
    torch.cat(rows, 1).numpy().tofile(path)


def exported(method: str) -> Path:
    """An archive of the method's packages. It is kept in the cache, as they take long to build."""
    sizes, options = _EXPORTS[method]
    tracker = load_tracker(method, **options)

    def build(path: Path) -> None:
        export_tracker(tracker, sizes, path.parent / "packages" / "tracker.pt2")
        Path(shutil.make_archive(str(path), "zip", path.parent / "packages")).replace(path)

    description = "export", sizes, tracker.options, weights_digest(tracker)
    return cached_package(repr(description).encode(), build)


def _recording(case: Case) -> tuple[Tensor, None, Tensor]:
    blocks = islice(cycle(blocks_of(case)), _BLOCKS)
    Y = [Y if gone is None else Y * ~torch.as_tensor(gone)[:, None, None] for Y, _, gone in blocks]
    return torch.stack(Y)[None], None, torch.ones(1, 1)


def main() -> None:
    """Print the median and the 99th percentile of a block."""
    batch = simulate(1, blocks=3 * _BLOCKS)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        receiver, recording = build_receiver(folder / "build"), folder / "recording.bin"
        for method, title, arrays in (
            ("wideband", "whole blocks", _recording(WHOLE)),
            ("wideband", "hopping", _recording(HOPPING)),
            ("unfolded", "fresh pilots", (batch.Y, batch.P, batch.noise_var)),
        ):
            shutil.unpack_archive(exported(method), folder / method, "zip")
            write_recording(recording, *arrays)
            print(f"\nExported {method} in C++, {title}", flush=True)
            package = folder / method / "tracker.pt2"
            subprocess.run([receiver, package, recording, folder / "out.bin"], check=True)


if __name__ == "__main__":
    main()

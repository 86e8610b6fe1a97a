"""`make bench`: the exported `unfolded` in the C++ example, beside a slot."""

import subprocess
import tempfile
from pathlib import Path

import torch

from benchmarks.measure import simulate
from unfolded_bdd import load_tracker
from unfolded_bdd.data.sounding import Batch
from unfolded_bdd.io.exports import Sizes, export_tracker

SLOT_US = 500


def build_receiver(folder: Path) -> Path:
    """Build examples/receiver in `folder`; returns the program."""
    source = Path(__file__).parents[1] / "examples" / "receiver"
    where = f"-DCMAKE_PREFIX_PATH={torch.utils.cmake_prefix_path}"
    for arguments in (["-S", source, "-B", folder, where], ["--build", folder]):
        subprocess.run(["cmake", *map(str, arguments)], check=True, stdout=subprocess.DEVNULL)
    return folder / "receiver"


def write_recording(batch: Batch, path: Path) -> None:
    """As the example reads it."""
    blocks = batch.Y.shape[1]
    parts = (
        torch.view_as_real(batch.Y),
        torch.view_as_real(batch.P),
        batch.noise_var.float()[..., None],
    )
    rows = [x.transpose(0, 1).flatten(1).expand(blocks, -1) for x in parts]
    torch.cat(rows, 1).numpy().tofile(path)


def main() -> None:
    """Print the median and the 99th percentile of a block."""
    with tempfile.TemporaryDirectory() as name:
        folder, batch = Path(name), simulate(1, blocks=3000)
        package, recording = folder / "tracker.pt2", folder / "recording.bin"
        export_tracker(load_tracker("unfolded"), Sizes(1, 4, 64, 32), package)
        write_recording(batch, recording)
        print(f"\nExported unfolded in C++, fresh pilots; a slot lasts {SLOT_US} us", flush=True)
        subprocess.run(
            [build_receiver(folder / "build"), package, recording, folder / "out.bin"], check=True
        )


if __name__ == "__main__":
    main()

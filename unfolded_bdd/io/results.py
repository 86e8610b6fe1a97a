"""Write a tracker's output as .npz, MATLAB or HDF5."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from unfolded_bdd.errors import require, require_choice
from unfolded_bdd.io.files import PathLike, located, require_room, writing

RESULT_VERSION = 1


def check_output(
    output: PathLike,
    *inputs: PathLike | None,
    kinds: tuple[str, ...] = (".npz", ".mat", ".h5", ".hdf5"),
    name: str = "output",
) -> None:
    """Refuse, before any work, an output of unknown type, an unwritable one, or an input."""
    require(isinstance(output, str | os.PathLike), f"{name} must be a path")
    target = located(output)
    require_choice(f"the {name}'s extension", target.suffix.lower(), kinds)
    require_room(output)
    require(not target.is_dir(), f"the {name} {output} is a folder")
    for source in (located(path) for path in inputs if path is not None):
        same = os.path.exists(target) and os.path.exists(source) and target.samefile(source)
        require(not same, f"the {name} {output} would overwrite the input {source}")


def check_room(output: PathLike, channel_bytes: int) -> None:
    """Refuse, before any tracking, an output that cannot hold this channel and its variance."""
    fits = Path(output).suffix.lower() != ".mat" or channel_bytes < 2**31
    require(fits, "a .mat output holds at most 2 GiB per array; use .h5")
    require_room(output, channel_bytes * 3 // 2)


def write_result(path: PathLike, arrays: Mapping[str, Any]) -> None:
    """Write `arrays` and the format version, in the format that the extension names."""
    content = {**arrays, "format_version": RESULT_VERSION}
    suffix = Path(path).suffix.lower()
    with writing(path) as temporary, temporary.open("w+b") as stream:
        if suffix == ".npz":
            np.savez(stream, **content)
        elif suffix == ".mat":
            scipy.io.savemat(stream, content)
        else:
            with h5py.File(stream, "w") as root:
                root.update(content)

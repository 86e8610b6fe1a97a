"""NumPy's .npy and .npz. Nothing is unpickled."""

import zipfile
from collections.abc import Callable
from functools import partial
from typing import IO

import numpy as np

from unfolded_bdd.io.files import first_line
from unfolded_bdd.io.formats.stored import Node, Stored, lazy, unusable

Opener = Callable[[], IO[bytes]]


def npy_array(opener: Opener) -> Stored:
    """The one array of a stream."""
    npy = np.lib.format
    with opener() as stream:
        first = npy.read_magic(stream) == (1, 0)
        header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        shape, _, dtype = header(stream)

    def read() -> np.ndarray:
        with opener() as stream:
            return npy.read_array(stream, allow_pickle=False)

    return lazy(shape, dtype, read)


def npz_arrays(archive: zipfile.ZipFile) -> Node:
    """The archive's arrays. A member that cannot be parsed leaves the others usable."""
    arrays = {}
    for member in archive.namelist():
        if member.endswith(".npy"):
            try:
                arrays[member[:-4]] = npy_array(partial(archive.open, member))
            except Exception as error:  # parsers raise dozens of types
                arrays[member[:-4]] = unusable(f"is damaged or not an array ({first_line(error)})")
    return arrays

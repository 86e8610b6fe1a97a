"""List the arrays in a user's file, sizes first."""

import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from unfolded_bdd.errors import InputError, require
from unfolded_bdd.io.archives import load_tensors
from unfolded_bdd.io.files import PathLike, reading, require_size
from unfolded_bdd.io.formats.hdf5 import Hdf5Reader
from unfolded_bdd.io.formats.matlab import matlab_arrays
from unfolded_bdd.io.formats.npy import npy_array, npz_arrays
from unfolded_bdd.io.formats.pytorch import torch_arrays
from unfolded_bdd.io.formats.stored import Node, Stored, flatten

KINDS = "a .npz, .npy, .pt, MATLAB (v5 to v7.3) or HDF5 file"
_OLD_TORCH = b"\x80\x02\x8a\x0a"  # the pickled magic number of torch.save before it used zip
_OCTAVE = {b"# Created by Octave": "text", b"# name:": "text", b"Octave-1-": "own binary"}
_LISTED = 20  # names in an error message


class Container(NamedTuple):
    """Arrays by name; groups and structs give names like "run/Y"."""

    path: Path
    arrays: dict[str, Stored]
    matlab: bool  # its writer drops trailing axes of length 1

    def distinct(self, names: Iterable[str]) -> list[str]:
        """One of the `names` for each array, since links give an array several."""
        return list({self.arrays[name]: name for name in names}.values())

    def listing(self) -> str:
        """The keys and shapes, for an error message."""
        items = [
            f"{name} {'(not numeric)' if stored.problem else list(stored.shape)}"
            for name, stored in self.arrays.items()
        ]
        more = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
        return f"{self.path} holds {', '.join(items[:_LISTED]) or 'no arrays'}{more}"

    def require_usable(self, name: str) -> Stored:
        """The array of that name, if it holds numbers and is not too large."""
        stored = self.arrays[name]
        require(not stored.problem, f"{name} in {self.path} {stored.problem}")
        require_size(f"{name} in {self.path}", stored.shape)
        return stored

    def load(self, name: str) -> np.ndarray:
        """Read one array, in native byte order."""
        array = self.require_usable(name).read()
        require(array.size, f"{name} is empty: {self.listing()}")
        return array.astype(array.dtype.newbyteorder("="), copy=False)


def holds_arrays(file: Path) -> bool:
    """Whether it begins as a file that `open_container` reads, or has advice for."""
    with file.open("rb") as stream:
        head = stream.read(128)
    marked = head.startswith((b"PK", b"\x93NUMPY", b"MATLAB", _OLD_TORCH, *_OCTAVE))
    return marked or head[124:] in (b"\0\1IM", b"\1\0MI") or h5py.is_hdf5(file)


@contextmanager
def open_container(path: PathLike) -> Iterator[Container]:
    """Open a file by its content, whatever its extension. No code in it is run."""
    with reading(path, KINDS) as file:

        def container(node: Node, matlab: bool = False) -> Container:
            return Container(file, {name or "H": array for name, array in flatten(node)}, matlab)

        with file.open("rb") as stream:
            head = stream.read(128)
        if head.startswith(b"PK"):
            with zipfile.ZipFile(file) as archive:
                pickled = any(name.endswith("/data.pkl") for name in archive.namelist())
                yield container(
                    torch_arrays(load_tensors(file)) if pickled else npz_arrays(archive)
                )
        elif head.startswith(_OLD_TORCH):
            yield container(torch_arrays(load_tensors(file)))
        elif head.startswith(b"\x93NUMPY"):
            yield container(npy_array(lambda: file.open("rb")))
        elif h5py.is_hdf5(file):
            with h5py.File(file, "r") as root:
                reader = Hdf5Reader(head.startswith(b"MATLAB"))
                yield container(reader.node(root), reader.column_major)
        elif head[126:128] in (b"IM", b"MI"):
            yield container(matlab_arrays(file, "<" if head[126:128] == b"IM" else ">"), True)
        else:
            for mark, kind in _OCTAVE.items():
                again = "save it again with `save -v7`"
                require(not head.startswith(mark), f"{path} is in Octave's {kind} format; {again}")
            raise InputError(f"{path} is not {KINDS}")

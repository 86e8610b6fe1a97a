"""List the numeric arrays in a .npz, .npy, MATLAB or HDF5 file, sizes first."""

import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import h5py
import numpy as np
import scipy.io

from unfolded_bdd.errors import InputError, require
from unfolded_bdd.io.files import MAX_NUMBERS, PathLike, reading, require_size

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))


class Stored(NamedTuple):
    """An array that may not have been read yet. `shape` is as its author saw it."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[], np.ndarray]


class Container(NamedTuple):
    """Arrays by name; groups and structs give names like "run/Y"."""

    path: Path
    arrays: dict[str, Stored]
    matlab: bool

    def listing(self) -> str:
        """The keys and shapes, for an error message."""
        items = [f"{name} {list(stored.shape)}" for name, stored in self.arrays.items()]
        more = f" and {len(items) - 20} more" if len(items) > 20 else ""
        return f"{self.path} holds {', '.join(items[:20]) or 'no arrays'}{more}"

    def load(self, name: str) -> np.ndarray:
        """Read one array in native byte order, joining a real/imag compound."""
        stored = self.arrays[name]
        what = f"{name} in {self.path}"
        require_size(what, stored.shape)
        fields = {field.lower(): field for field in stored.dtype.names or ()}
        parts = [fields[p] for pair in _COMPLEX_FIELDS if set(pair) == set(fields) for p in pair]
        kinds = [stored.dtype[part].kind for part in parts] or [stored.dtype.kind]
        require(set(kinds) <= set("biufc"), f"{what} must hold numbers, not {stored.dtype} values")
        array = stored.read()
        if parts:
            return join_parts(*(array[part] for part in parts))
        return array.astype(array.dtype.newbyteorder("="), copy=False)


def join_parts(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """A complex array with the precision of its parts."""
    joined = np.empty(real.shape, np.complex128 if real.dtype.itemsize >= 8 else np.complex64)
    joined.real, joined.imag = real, imaginary
    return joined


@contextmanager
def open_container(path: PathLike) -> Iterator[Container]:
    """Open a file by its content, whatever its extension. Nothing in it is unpickled."""
    with reading(path, "a .npz, .npy, .mat or HDF5 file") as file:
        with file.open("rb") as stream:
            head = stream.read(128)
        if head.startswith(b"PK"):
            with zipfile.ZipFile(file) as archive:
                members = [name for name in archive.namelist() if name.endswith(".npy")]
                arrays = {name[:-4]: _npy(partial(archive.open, name)) for name in members}
                yield Container(file, arrays, False)
        elif head.startswith(b"\x93NUMPY"):
            yield Container(file, {"H": _npy(lambda: file.open("rb"))}, False)
        elif h5py.is_hdf5(file):
            with h5py.File(file, "r") as root:
                yield _hdf5(file, root, head.startswith(b"MATLAB"))
        elif head[126:128] in (b"IM", b"MI"):
            yield Container(file, _matlab(file, "<" if head[126:128] == b"IM" else ">"), True)
        else:
            raise InputError(f"{path} is not a .npz, .npy, MATLAB (v5 to v7.3) or HDF5 file")


def _npy(opener: Callable[[], IO[bytes]]) -> Stored:
    npy = np.lib.format
    with opener() as stream:
        first = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
            stream
        )

    def read() -> np.ndarray:
        with opener() as stream:
            return npy.read_array(stream, allow_pickle=False)

    return Stored(shape, dtype, read)


def _hdf5(file: Path, root: h5py.File, matlab: bool) -> Container:
    datasets = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None and not name.startswith("#"):
            datasets[name] = item

    root.visititems(visit)
    matlab = matlab or any("MATLAB_class" in item.attrs for item in datasets.values())

    def stored(item: h5py.Dataset) -> Stored:
        if matlab:  # column-major, so HDF5 shows the axes reversed
            return Stored(item.shape[::-1], item.dtype, lambda: item[...].T)
        return Stored(item.shape, item.dtype, lambda: item[...])

    def numeric(item: h5py.Dataset) -> bool:  # MATLAB stores text and [] as integers
        return "MATLAB_empty" not in item.attrs and item.attrs.get("MATLAB_class") != b"char"

    return Container(
        file, {n: stored(item) for n, item in datasets.items() if numeric(item)}, matlab
    )


def _matlab(file: Path, byte_order: str) -> dict[str, Stored]:
    # A struct's header hides its fields' shapes, but each variable declares its unpacked size.
    unpacked = 0
    with file.open("rb") as stream:
        stream.seek(128)
        while tag := stream.read(8):
            kind, size = struct.unpack(f"{byte_order}II", tag)
            end = stream.tell() + size
            if kind == 15:  # miCOMPRESSED
                inner = zlib.decompressobj().decompress(stream.read(min(size, 4096)), 8)
                size = struct.unpack(f"{byte_order}II", inner)[1]
            unpacked += size
            stream.seek(end)
    require(unpacked <= 8 * MAX_NUMBERS, f"{file} is too large: it unpacks to over the 4 GiB limit")
    for name, shape, kind in scipy.io.whosmat(file):
        if kind != "sparse":
            require_size(f"{name} in {file}", shape)

    def flatten(name: str, value: Any) -> Iterator[tuple[str, Stored]]:
        if not isinstance(value, np.ndarray) or value.size == 0:
            return
        if value.dtype.names:
            for index, record in enumerate(value.ravel("F")):
                prefix = name if value.size == 1 else f"{name}/{index + 1}"
                for field in value.dtype.names:
                    yield from flatten(f"{prefix}/{field}", record[field])
        else:
            yield name, Stored(value.shape, value.dtype, lambda: value)

    variables = scipy.io.loadmat(file)
    return dict(item for name, value in variables.items() for item in flatten(name, value))

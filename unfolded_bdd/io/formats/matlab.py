"""MATLAB files of versions 5 to 7."""

import struct
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatlabFunction, MatlabOpaque, varmats_from_mat

from unfolded_bdd.io.files import first_line, require_unpacked
from unfolded_bdd.io.formats.stored import Node, cells, in_memory, unusable

OBJECT = "is a MATLAB object, such as a string, datetime or table: save it as a numeric array"
_HEADER, _COMPRESSED = 128, 15  # bytes, and the tag miCOMPRESSED


def matlab_arrays(file: Path, byte_order: str) -> Node:
    """The file's variables."""
    require_unpacked(file, _unpacked_size(file, byte_order))
    with file.open("rb") as stream:
        variables = dict(_variable(*each) for each in varmats_from_mat(stream))
    return {name: node for name, node in variables.items() if name and not name.startswith("__")}


def _variable(name: str, stream: IO[bytes]) -> tuple[str, Node]:
    """Each is read alone, so that one that SciPy cannot read leaves the others usable."""
    try:
        value = scipy.io.loadmat(stream).get(name)
    except Exception as error:  # parsers raise dozens of types
        return name, unusable(f"is damaged, or of a kind that cannot be read ({first_line(error)})")
    return _name(name, value), _node(value)


def _name(key: str, value: Any) -> str:
    hidden = isinstance(value, MatlabOpaque) and "s0" in (value.dtype.names or ())
    return str(value["s0"][0].decode("latin1")) if hidden else key


def _node(value: Any) -> Node:
    if isinstance(value, MatlabOpaque | MatlabFunction):
        return unusable(OBJECT)
    if scipy.sparse.issparse(value):
        return in_memory(value)
    if not isinstance(value, np.ndarray) or value.size == 0:
        return {}
    if fields := value.dtype.names:
        records = [{field: _node(record[field]) for field in fields} for record in value.ravel("F")]
        return cells(records, value.shape)
    if value.dtype == object:
        return cells([_node(item) for item in value.ravel("F")], value.shape)
    return in_memory(value)


def _unpacked_size(file: Path, byte_order: str) -> int:
    """A struct's header hides its fields' shapes, but each variable declares its own size."""
    unpacked = 0
    with file.open("rb") as stream:
        stream.seek(_HEADER)
        while tag := stream.read(8):
            kind, size = struct.unpack(f"{byte_order}II", tag)
            end = stream.tell() + size
            if kind == _COMPRESSED:
                inner = zlib.decompressobj().decompress(stream.read(min(size, 4096)), 8)
                size = struct.unpack(f"{byte_order}II", inner)[1]
            unpacked += size
            stream.seek(end)
        if stream.tell() > file.stat().st_size:
            raise EOFError("it ends within a variable")
    return unpacked

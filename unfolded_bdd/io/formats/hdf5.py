"""HDF5 files: plain ones, MATLAB's version 7.3 and Octave's. Links are followed."""

from typing import Any

import h5py
import numpy as np

from unfolded_bdd.io.files import first_line
from unfolded_bdd.io.formats.hdf5_data import dataset
from unfolded_bdd.io.formats.matlab import OBJECT
from unfolded_bdd.io.formats.stored import Node, Stored, cells, in_memory, sparse_columns, unusable

_TEXT = "must hold numbers, not text"


class Hdf5Reader:
    """Turns groups into trees, each object once."""

    def __init__(self, matlab: bool) -> None:
        self.column_major = matlab  # true too once MATLAB's or Octave's marks are met
        self._nodes: dict[Any, Node] = {}

    def node(self, item: Any) -> Node:
        """A group or data set."""
        if item.id not in self._nodes:
            self._nodes[item.id] = {}  # what a link back to an enclosing group then gives
            try:
                self._nodes[item.id] = self._convert(item)
            except (KeyError, TypeError, ValueError) as error:  # damage is an OSError
                problem = f"is stored in a way that cannot be read ({first_line(error)})"
                self._nodes[item.id] = unusable(problem)
        return self._nodes[item.id]

    def _convert(self, item: Any) -> Node:
        if "OCTAVE_EMPTY_MATRIX" in item.attrs:
            return {}
        if "OCTAVE_NEW_FORMAT" in item.attrs:
            self.column_major = True
            return self._octave(_text(item["type"][()]), item["value"])
        kind = _text(item.attrs.get("MATLAB_class", ""))
        self.column_major |= bool(kind)
        if "MATLAB_object_decode" in item.attrs or kind == "function_handle":
            return unusable(OBJECT)
        if "MATLAB_sparse" in item.attrs:  # one that is all zero has no values
            values = dataset(item["data"]) if "data" in item else in_memory(np.zeros(0))
            return sparse_columns(
                values, item.get("ir", []), item["jc"], int(item.attrs["MATLAB_sparse"])
            )
        if isinstance(item, h5py.Group):
            return self._struct(item) if kind == "struct" else self._members(item)
        if not isinstance(item, h5py.Dataset) or item.shape is None or "MATLAB_empty" in item.attrs:
            return {}
        if kind == "cell":
            return self._referred(item)
        return unusable(_TEXT) if kind == "char" else dataset(item, self.column_major)

    def _members(self, group: h5py.Group) -> dict[str, Node]:
        return {name: self._member(group, name) for name in group if not name.startswith("#")}

    def _member(self, group: h5py.Group, name: str) -> Node:
        link = group.get(name, getlink=True)
        if isinstance(link, h5py.HardLink):
            return self.node(group[name])
        try:
            item = group[name]
        except (KeyError, OSError, RuntimeError):
            where = f" in {link.filename}" if isinstance(link, h5py.ExternalLink) else ""
            return unusable(f"is a link to {link.path}{where}, which cannot be opened")
        return self.node(item)

    def _struct(self, group: h5py.Group) -> Node:
        """Each field of a struct array is a data set of references, and has no class."""
        fields = dict(group)
        if not fields or any("MATLAB_class" in x.attrs or not _refers(x) for x in fields.values()):
            return self._members(group)
        return _records({name: self._referred(item).ravel("F") for name, item in fields.items()})

    def _referred(self, item: h5py.Dataset) -> np.ndarray:
        return cells([self.node(item.file[x]) for x in item[...].ravel()], item.shape[::-1])

    def _octave(self, kind: str, value: Any) -> Node:
        """Octave stores each variable as a group, with the name of its type and its value."""
        if "string" in kind:
            return unusable(_TEXT)
        if kind == "cell" and not isinstance(value, h5py.Group):  # empty
            return {}
        if kind.startswith("sparse"):
            return sparse_columns(
                dataset(value["data"]), value["ridx"], value["cidx"], int(value["nr"][()])
            )
        if kind == "cell":
            items = [self.node(value[name]) for name in sorted(value) if name != "dims"]
            return cells(items, value["dims"][...][::-1])
        if kind.endswith("range"):
            base, limit, step = value[()].tolist()
            count = int(value.attrs.get("OCTAVE_RANGE_NELEM", (limit - base) // (step or 1) + 1))
            return Stored((1, count), np.dtype(float), lambda: base + step * np.arange(count)[None])
        if kind == "struct":  # an array, each of whose fields is a cell array
            columns = {
                name: np.ravel(np.asarray(node), "F") for name, node in self._members(value).items()
            }
            return _records(columns)
        return self._members(value) if isinstance(value, h5py.Group) else dataset(value, True)


def _records(columns: dict[str, np.ndarray]) -> Node:
    """A struct array, from each field's values."""
    records = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return cells(records, [len(records)])


def _refers(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and h5py.check_dtype(ref=item.dtype) is not None


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)

"""An array in a file, and the nested structures that formats build from arrays."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))


@dataclass(frozen=True, eq=False)
class Stored:
    """An array that may not have been read yet. Two names of one array share one instance."""

    shape: tuple[int, ...]  # as its author saw it
    dtype: np.dtype
    read: Callable[[], np.ndarray]
    problem: str | None = None  # why it cannot be used, as the rest of a sentence about it

    @property
    def is_real(self) -> bool:
        """Whether it holds real numbers."""
        return self.dtype.kind in "iuf"


# A struct or group is a dict, and a cell array a NumPy array of objects.
Node = Stored | dict[str, Any] | np.ndarray


def unusable(problem: str) -> Stored:
    """An entry that is refused only if it is asked for."""
    return Stored((), np.dtype(object), lambda: np.empty(0), problem)


def lazy(shape: Sequence[int], dtype: np.dtype, read: Callable[[], np.ndarray]) -> Stored:
    """An array of numbers, or of real and imaginary fields; anything else is unusable."""
    fields = {field.lower(): field for field in dtype.names or ()}
    parts = [fields[p] for pair in _COMPLEX_FIELDS if set(pair) == set(fields) for p in pair]
    kinds = {dtype[part].kind for part in parts} or {dtype.kind}
    if not kinds <= set("biufc"):
        return unusable(f"must hold numbers, not {'text' if kinds <= set('SU') else dtype}")
    if not parts:
        return Stored(tuple(shape), dtype, read)

    def joined() -> np.ndarray:
        array = read()
        return join_parts(*(array[part] for part in parts))

    return Stored(tuple(shape), complex_like(dtype[parts[0]]), joined)


def in_memory(value: Any) -> Stored:
    """A dense or sparse array that has been read."""
    dense = value.toarray if scipy.sparse.issparse(value) else lambda: value
    return lazy(value.shape, value.dtype, dense)


def sparse_columns(values: Stored, rows: Any, starts: Any, height: int) -> Stored:
    """A matrix stored as compressed columns."""
    shape = height, len(starts) - 1

    def read() -> np.ndarray:
        indices, pointers = (np.ravel(x).astype(np.int64) for x in (rows, starts))
        matrix = scipy.sparse.csc_array((values.read().ravel(), indices, pointers), shape)
        matrix.check_format()
        return np.asarray(matrix.toarray())

    return Stored(shape, values.dtype, read, values.problem)


def cells(items: Sequence[Node], shape: Sequence[int]) -> np.ndarray:
    """A cell array of `items`, which are in column-major order."""
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array.reshape(shape, order="F")


def flatten(node: Node, name: str = "") -> Iterator[tuple[str, Stored]]:
    """Every array under `node`, by names like "run/Y". Cells and struct arrays count from 1."""
    if isinstance(node, Stored):
        yield name, node
        return
    if isinstance(node, np.ndarray):
        items = list(node.ravel("F"))
        if all(isinstance(item, Stored) for item in items):
            yield name, _stacked(node)
            if len({item.shape for item in items}) < 2:
                return
        elif len(items) == 1:
            yield from flatten(items[0], name)
            return
        node = {str(index): item for index, item in enumerate(items, 1)}
    for key, child in node.items():
        yield from flatten(child, f"{name}/{key}" if name else key)


def _stacked(grid: np.ndarray) -> Stored:
    """A cell array of equal-sized blocks as one array, which leads with the cells' long axes."""
    blocks: list[Stored] = list(grid.ravel())
    if problem := next((block.problem for block in blocks if block.problem), None):
        return unusable(f"is a cell array with an entry that {problem}")
    if len({block.shape for block in blocks}) != 1:
        return unusable("is a cell array whose entries differ in size" if blocks else "is empty")
    shape = (*(n for n in grid.shape if n > 1), *blocks[0].shape)
    dtype = np.result_type(*{block.dtype for block in blocks})
    return Stored(shape, dtype, lambda: np.stack([block.read() for block in blocks]).reshape(shape))


def join_parts(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """A complex array with the precision of its parts."""
    joined = np.empty(real.shape, complex_like(real.dtype))
    joined.real, joined.imag = real, imaginary
    return joined


def complex_like(part: np.dtype) -> np.dtype:
    """The complex type for parts of this type."""
    return np.dtype(np.complex128 if part.itemsize >= 8 else np.complex64)

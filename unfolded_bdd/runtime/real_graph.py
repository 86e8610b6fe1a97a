"""Run an exported graph in real arithmetic. Inductor fuses real operations, and no complex ones."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, fx

from unfolded_bdd.runtime import pairs
from unfolded_bdd.runtime.pairs import Pair, add, as_pair, conjugate, multiply, on_both

_SMALL_SYSTEM = 12  # unknowns up to which a call to LAPACK costs more than the arithmetic


class RealGraph(fx.Interpreter):
    """Holds each complex value as a `Pair`. An operation without a rule gets complex tensors."""

    def get_attr(self, target: Any, args: Any, kwargs: Any) -> Any:
        return _split(super().get_attr(target, args, kwargs))

    def call_function(self, target: Any, args: Any, kwargs: Any) -> Any:
        name, dtype = target.__name__.partition(".")[0], kwargs.get("dtype")
        if name == "_assert_tensor_metadata":
            return None
        if name == "getitem":
            return target(*args)
        if name == "eye" and dtype is not None and dtype.is_complex:
            return as_pair(target(*args, **{**kwargs, "dtype": dtype.to_real()}))
        promoting = name == "to" and any(getattr(x, "is_complex", None) is True for x in args)
        if promoting or name in _ALWAYS or (name in _RULES and _holds_pair(args)):
            return _RULES[name](*args, **kwargs)
        if name in _LINEAR and _holds_pair(args):
            return on_both(torch.reshape if name == "view" else target, *args, **kwargs)
        if name.endswith("_") and _holds_pair(args[:1]):  # it would change a copy
            raise RuntimeError(f"{name} changes a complex tensor in place")
        return _through_complex(target, *args, **kwargs)


def _holds_pair(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return any(map(_holds_pair, values))
    return isinstance(values, Pair)


def _split(value: Any) -> Any:
    if isinstance(value, Tensor) and value.is_complex():
        return Pair(*torch.view_as_real(value.resolve_conj()).unbind(-1))
    return [_split(item) for item in value] if isinstance(value, list | tuple) else value


def _through_complex(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    def join(value: Any) -> Any:
        return torch.view_as_complex(pairs.stacked(value)) if isinstance(value, Pair) else value

    return _split(function(*fx.node.map_aggregate(args, join), **kwargs))


def _moved(function: Callable[..., Any], first: Any, axis: int = 0, *rest: Any) -> Pair:
    """`slice` or `cat`. A window of blocks passes through a graph without being taken apart."""
    result: Pair = on_both(function, first, axis, *rest)
    parts = [first] if isinstance(first, Pair) else list(map(as_pair, first))
    if any(part.interleaved is not None for part in parts):
        whole = list(map(pairs.stacked, parts))
        axis %= result.real.dim()
        result.interleaved = function(whole[0] if isinstance(first, Pair) else whole, axis, *rest)
    return result


def _with_source(
    function: Callable[..., Tensor], target: Pair, axis: int, index: Tensor, source: Pair
) -> Pair:
    return Pair(*(function(old, axis, index, new) for old, new in _parts(target, source)))


def _affine(bias: Tensor, first: Tensor, second: Tensor, alpha: float = 1) -> Tensor:
    """With the `bias` apart, so that it is fused with what follows."""
    return torch.add(bias, pairs.matrix_product(first, second), alpha=alpha)


def _frequencies(count: int, **kind: Any) -> Tensor:
    return ((torch.arange(count, **kind) + count // 2) % count - count // 2) / count


def _solve(matrix: Pair, columns: Pair) -> Any:
    if matrix.real.shape[-1] > _SMALL_SYSTEM:
        return _through_complex(torch.linalg.solve_ex, matrix, columns)
    return pairs.solve(matrix, columns), None


def _where(condition: Tensor, first: Any, second: Any) -> Pair:
    first, second = as_pair(first), as_pair(second)
    result = Pair(*(torch.where(condition, *parts) for parts in _parts(first, second)))
    if first.interleaved is not None and second.interleaved is not None:
        result.interleaved = first.interleaved.where(condition[..., None], second.interleaved)
    return result


def _parts(first: Pair, second: Pair) -> tuple[tuple[Tensor, Tensor], ...]:
    return (first.real, second.real), (first.imag, second.imag)


def _nonzero(value: Pair) -> Tensor:
    return (value.real != 0) | (value.imag != 0)


_LINEAR = {
    "alias", "clone", "contiguous", "cumsum", "detach", "diag_embed", "diagonal", "expand",
    "flatten", "gather", "index", "index_select", "mT", "mean", "movedim", "neg", "new_zeros",
    "pad", "permute", "reshape", "roll", "select", "squeeze", "stack", "sum", "take_along_dim",
    "transpose", "unbind", "unflatten", "unfold", "unsqueeze", "view", "zeros_like",
}  # fmt: skip
_ALWAYS = {"complex", "view_as_complex", "matmul", "bmm", "addmm", "baddbmm", "fft_fftfreq"}
_RULES: dict[str, Callable[..., Any]] = {
    "complex": lambda real, imag: Pair(*torch.broadcast_tensors(real, imag)),
    "view_as_complex": lambda parts: Pair(
        *(x.contiguous() for x in parts.unbind(-1)), interleaved=parts
    ),
    "view_as_real": pairs.stacked,
    "slice": partial(_moved, torch.ops.aten.slice.Tensor),
    "cat": partial(_moved, torch.cat),
    "real": lambda x: x.real,
    "imag": lambda x: x.imag,
    "abs": lambda x: torch.hypot(x.real, x.imag),
    "sgn": lambda x: pairs.divide(x, torch.hypot(x.real, x.imag).where(_nonzero(x), 1)),
    "angle": lambda x: torch.atan2(x.imag, x.real),
    "_conj": conjugate,
    "conj_physical": conjugate,
    "resolve_conj": lambda x: x,
    "mH": lambda x: Pair(x.real.mT, -x.imag.mT),
    "add": add,
    "sub": lambda first, second, alpha=1: add(first, second, -alpha),
    "mul": multiply,
    "div": pairs.divide,
    "reciprocal": pairs.reciprocal,
    "addcmul": lambda x, first, second, value=1: add(x, multiply(first, second), value),
    "lerp": lambda start, end, weight: add(start, multiply(add(end, start, -1), weight)),
    "all": lambda x, *axes: _nonzero(x).all(*axes),
    "any": lambda x, *axes: _nonzero(x).any(*axes),
    "index_add": partial(_with_source, torch.index_add),
    "index_copy": partial(_with_source, torch.index_copy),
    # Our code reads only what these two return, and never their first argument again.
    "index_copy_": partial(_with_source, torch.index_copy),
    "scatter_add_": partial(_with_source, torch.scatter_add),
    "where": _where,
    "to": lambda x, dtype, *_: on_both(Tensor.to, as_pair(x), dtype.to_real()),
    "addmm": _affine,
    "baddbmm": _affine,
    "fft_fftfreq": _frequencies,
    "matmul": pairs.matrix_product,
    "bmm": pairs.matrix_product,
    "linalg_vecdot": lambda x, y, dim=-1: on_both(torch.sum, multiply(conjugate(x), y), dim),
    "linalg_solve_ex": _solve,
}

"""Run an exported graph in real arithmetic. Inductor fuses real operations, and no complex ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, fx

_SMALL_SYSTEM = (
    12  # unknowns up to which a call to LAPACK per system costs more than its arithmetic
)


@dataclass
class Pair:
    """A complex tensor."""

    real: Tensor
    imag: Tensor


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
            return _pair(target(*args, **{**kwargs, "dtype": dtype.to_real()}))
        promoting = name == "to" and any(getattr(x, "is_complex", None) is True for x in args)
        if promoting or name in _MAKING or (name in _RULES and _holds_pair(args)):
            return _RULES[name](*args, **kwargs)
        if name in _LINEAR and _holds_pair(args):
            return _on_both(torch.reshape if name == "view" else target, args, kwargs)
        return _through_complex(target, *args, **kwargs)


def _holds_pair(values: Any) -> bool:
    return (
        any(map(_holds_pair, values))
        if isinstance(values, list | tuple)
        else isinstance(values, Pair)
    )


def _pair(value: Any) -> Pair:
    zero: Any = torch.zeros_like(value) if isinstance(value, Tensor) else 0
    return value if isinstance(value, Pair) else Pair(value, zero)


def _split(value: Any) -> Any:
    if isinstance(value, Tensor) and value.is_complex():
        return Pair(*torch.view_as_real(value.resolve_conj()).unbind(-1))
    return [_split(item) for item in value] if isinstance(value, list | tuple) else value


def _through_complex(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    def join(value: Any) -> Any:
        return torch.view_as_complex(_stacked(value)) if isinstance(value, Pair) else value

    return _split(function(*fx.node.map_aggregate(args, join), **kwargs))


def _stacked(value: Pair) -> Tensor:
    return torch.stack([value.real, value.imag], -1)


def _on_both(function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    """A `function` that is linear in its first argument, which may be a list."""
    first, *rest = args
    if isinstance(first, Pair):
        real, imag = (function(x, *rest, **kwargs) for x in (first.real, first.imag))
    else:
        real, imag = (
            function([getattr(_pair(x), part) for x in first], *rest, **kwargs)
            for part in ("real", "imag")
        )
    return Pair(real, imag) if isinstance(real, Tensor) else list(map(Pair, real, imag))


def _conjugate(value: Pair) -> Pair:
    return Pair(value.real, -value.imag)


def _sum(first: Any, second: Any, alpha: float = 1) -> Pair:
    first, second = _pair(first), _pair(second)
    return Pair(first.real + alpha * second.real, first.imag + alpha * second.imag)


def _product(first: Any, second: Any) -> Pair:
    if not isinstance(first, Pair):
        first, second = second, first
    if not isinstance(second, Pair):
        return Pair(first.real * second, first.imag * second)
    a, b, c, d = first.real, first.imag, second.real, second.imag
    return Pair(a * c - b * d, a * d + b * c)


def _quotient(first: Any, second: Any) -> Any:
    if isinstance(second, Pair):
        return _through_complex(torch.div, first, second)
    return Pair(first.real / second, first.imag / second)


def _matrix_product(first: Pair, second: Pair) -> Pair:
    """One real product, for which the smaller factor is written out twice."""
    if second.real.numel() <= first.real.numel() or second.real.dim() == 1:
        return _wide_product(first, second)
    left, right = (Pair(x.real.mT, x.imag.mT) for x in (second, first))
    product = _wide_product(left, right)
    return Pair(product.real.mT, product.imag.mT)


def _wide_product(first: Pair, second: Pair) -> Pair:
    rows = [
        torch.cat(parts, -1) for parts in ((second.real, second.imag), (-second.imag, second.real))
    ]
    return Pair(*(torch.cat([first.real, first.imag], -1) @ torch.cat(rows, -2)).chunk(2, -1))


def _solve(matrix: Pair, columns: Pair) -> Any:
    """Small systems by Gauss-Jordan elimination. Ours are positive definite: no pivoting."""
    size = matrix.real.shape[-1]
    if size > _SMALL_SYSTEM:
        return _through_complex(torch.linalg.solve_ex, matrix, columns)
    rest = _on_both(torch.cat, ([matrix, columns], -1), {})
    for step in range(size):
        column, others = (
            Pair(rest.real[..., :1], rest.imag[..., :1]),
            Pair(rest.real[..., 1:], rest.imag[..., 1:]),
        )
        row = _quotient(
            _on_both(torch.narrow, (others, -2, step, 1), {}), column.real[..., step, None, :]
        )
        own = (torch.arange(size, device=row.real.device) == step).to(row.real.dtype)[:, None]
        rest = _sum(others, _product(_sum(column, own, -1), row), -1)
    return rest, None


def _where(condition: Tensor, first: Any, second: Any) -> Pair:
    first, second = _pair(first), _pair(second)
    return Pair(first.real.where(condition, second.real), first.imag.where(condition, second.imag))


def _converted(value: Any, dtype: torch.dtype, *_: Any) -> Any:
    return _on_both(Tensor.to, (_pair(value), dtype.to_real()), {})


_LINEAR = {
    *(
        "alias",
        "cat",
        "clone",
        "contiguous",
        "detach",
        "diagonal",
        "expand",
        "flatten",
        "mT",
        "mean",
    ),
    *("movedim", "neg", "new_zeros", "permute", "reshape", "roll", "select", "slice", "squeeze"),
    *("stack", "sum", "take_along_dim", "transpose", "unbind", "unflatten", "unsqueeze", "view"),
}
_MAKING = {"complex", "view_as_complex"}
_RULES: dict[str, Callable[..., Any]] = {
    "complex": lambda real, imag: Pair(*torch.broadcast_tensors(real, imag)),
    "view_as_complex": lambda parts: Pair(*parts.unbind(-1)),
    "view_as_real": _stacked,
    "real": lambda x: x.real,
    "imag": lambda x: x.imag,
    "abs": lambda x: torch.hypot(x.real, x.imag),
    "angle": lambda x: torch.atan2(x.imag, x.real),
    "_conj": _conjugate,
    "resolve_conj": lambda x: x,
    "mH": lambda x: Pair(x.real.mT, -x.imag.mT),
    "add": _sum,
    "sub": lambda first, second, alpha=1: _sum(first, second, -alpha),
    "mul": _product,
    "div": _quotient,
    "where": _where,
    "to": _converted,
    "matmul": _matrix_product,
    "bmm": _matrix_product,
    "linalg_vecdot": lambda x, y, dim=-1: _on_both(
        torch.sum, (_product(_conjugate(x), y), dim), {}
    ),
    "linalg_solve_ex": _solve,
}

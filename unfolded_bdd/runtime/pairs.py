"""Complex arithmetic on pairs of real tensors, in the forms that Inductor makes fast."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

_FEW_PRODUCTS = 2**15  # real ones, up to which a call to BLAS costs more than a fused loop
_SHORT_SUM, _LONG_ROW = 8, 32  # such a loop also wins if it adds few rows that each fill vectors


@dataclass
class Pair:
    """A complex tensor."""

    real: Tensor
    imag: Tensor
    _: KW_ONLY
    is_real: bool = False  # `imag` is known to be 0, which saves half of a product
    interleaved: Tensor | None = None  # [..., 2]: the same, if it has only been moved so far

    @cached_property
    def from_the_left(self) -> Tensor:
        """The real matrix that acts as this one does on columns [real; imaginary]."""
        return _operator(self.real, self.imag)

    @cached_property
    def from_the_right(self) -> Tensor:
        """The same for rows [real, imaginary]."""
        return _operator(self.real, -self.imag)


def _operator(real: Tensor, imag: Tensor) -> Tensor:
    """[[real, -imag], [imag, real]], in one loop."""
    index = torch.arange(2, device=real.device)
    sign = index[:, None, None, None] - index[:, None]
    real, imag = (x[..., None, :, None, :] for x in (real, imag))
    return torch.where(sign == 0, real, sign * imag).flatten(-2).flatten(-3, -2)


def as_pair(value: Any) -> Pair:
    """From a real tensor or number, unless it is one."""
    if isinstance(value, Pair):
        return value
    zero: Any = torch.zeros_like(value) if isinstance(value, Tensor) else 0
    return Pair(value, zero, is_real=True)


def stacked(value: Pair) -> Tensor:
    """As `torch.view_as_real` gives it."""
    if value.interleaved is not None:
        return value.interleaved
    return torch.stack([value.real, value.imag], -1)


def on_both(function: Callable[..., Any], first: Any, *rest: Any, **keywords: Any) -> Any:
    """A `function` that is linear in its `first` argument, which may be a list."""
    if isinstance(first, Pair):
        parts: Any = first.real, first.imag
    else:
        parts = zip(*((x.real, x.imag) for x in map(as_pair, first)), strict=True)
    real, imag = (function(part, *rest, **keywords) for part in parts)
    if not isinstance(real, Tensor):
        return list(map(Pair, real, imag))
    return Pair(real, imag, is_real=isinstance(first, Pair) and first.is_real)


def conjugate(value: Pair) -> Pair:
    """Its complex conjugate."""
    return Pair(value.real, -value.imag)


def add(first: Any, second: Any, alpha: float = 1) -> Pair:
    """first + alpha second."""
    first, second = as_pair(first), as_pair(second)
    return Pair(first.real.add(second.real, alpha=alpha), first.imag.add(second.imag, alpha=alpha))


def multiply(first: Any, second: Any) -> Pair:
    """Element by element. One of them may be real."""
    first, second = sorted((as_pair(first), as_pair(second)), key=lambda x: x.is_real)
    a, b, c, d = first.real, first.imag, second.real, second.imag
    return Pair(a * c, b * c) if second.is_real else Pair(a * c - b * d, a * d + b * c)


def reciprocal(value: Pair) -> Pair:
    """1 / value."""
    size = torch.hypot(value.real, value.imag)  # its square could overflow
    return Pair(value.real / size / size, -value.imag / size / size)


def divide(first: Any, second: Any) -> Pair:
    """Element by element. One of them may be real."""
    if isinstance(second, Pair):
        return multiply(first, reciprocal(second))
    return Pair(first.real / second, first.imag / second)


def matrix_product(first: Any, second: Any) -> Any:
    """Both are real, or both complex. As sums of products if those are few, or else by BLAS."""
    if not isinstance(first, Pair):
        if min(first.dim(), second.dim()) < 2 or not _is_fused(first, second, 1):
            return first @ second
        first, second = first.contiguous(), second.contiguous()
        return (first[..., None] * second.unsqueeze(-3)).sum(-2)
    a, b, c, d = first.real, first.imag, second.real, second.imag
    if _is_fused(a, c, 4):
        a, b, c, d = (x.contiguous().unsqueeze(n) for x, n in ((a, -1), (b, -1), (c, -3), (d, -3)))
        return Pair((a * c - b * d).sum(-2), (a * d + b * c).sum(-2))
    # The smallest of the three matrices is written out twice. The first is often used again.
    size = a.shape[:-1].numel() * c.shape[-1]
    if a.numel() <= 2 * min(c.numel(), size):
        return Pair(*(first.from_the_left @ torch.cat([c, d], -2)).chunk(2, -2))
    if c.numel() <= size:
        return Pair(*(torch.cat([a, b], -1) @ second.from_the_right).chunk(2, -1))
    upper, lower = (torch.cat([a, b], -2) @ torch.cat([c, d], -1)).chunk(2, -2)
    (ac, ad), (bc, bd) = upper.chunk(2, -1), lower.chunk(2, -1)
    return Pair(ac - bd, ad + bc)


def _is_fused(first: Tensor, second: Tensor, cost: int) -> bool:
    """For matrices whose entries take `cost` real products each."""
    (rows, inner), columns = first.shape[-2:], second.shape[-1]
    batch = max(first.shape[:-2].numel(), second.shape[:-2].numel())
    short = inner <= _SHORT_SUM and columns >= _LONG_ROW
    return short or cost * batch * rows * inner * columns <= _FEW_PRODUCTS


def solve(matrix: Pair, columns: Pair) -> Pair:
    """By Gauss-Jordan elimination. Our systems are positive definite, so without pivoting."""
    size, rest = matrix.real.shape[-1], on_both(torch.cat, [matrix, columns], -1)
    for step in range(size):
        column, others = on_both(Tensor.tensor_split, rest, [1], -1)
        row = divide(on_both(torch.narrow, others, -2, step, 1), column.real[..., step, None, :])
        own = (torch.arange(size, device=row.real.device) == step).to(row.real.dtype)[:, None]
        rest = add(others, multiply(add(column, own, -1), row), -1)
    solution: Pair = rest
    return solution

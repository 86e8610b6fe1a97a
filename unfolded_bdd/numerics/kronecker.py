"""Kronecker products of small matrices, applied without forming a large one."""

import math
from collections.abc import Sequence

from torch import Tensor

_DENSE = 32  # factors are multiplied out up to this size, below which one product is faster


def merged(factors: Sequence[Tensor]) -> list[Tensor]:
    """The same product of square `factors` [trial, n, n], in as few small factors as possible."""
    result: list[Tensor] = []
    for factor in reversed(factors):
        if result and factor.shape[-1] * result[0].shape[-1] <= _DENSE:
            product = factor[:, :, None, :, None] * result[0][:, None, :, None, :]
            result[0] = product.flatten(3).flatten(1, 2)
        else:
            result.insert(0, factor)
    return result


def times(values: Tensor, factors: Sequence[Tensor], after: int = 1) -> Tensor:
    """Each row of `values` [trial, ...] times the product of `factors`.

    Rows end the array, except for a last axis of length `after`.
    """
    shape, inner = values.shape, after * math.prod(factor.shape[-1] for factor in factors)
    for factor in factors:
        size = factor.shape[-1]
        inner //= size
        if inner == 1:
            values = values.reshape(shape[0], -1, size) @ factor
        else:
            values = factor.mT[:, None] @ values.reshape(shape[0], -1, size, inner)
    return values.reshape(shape)

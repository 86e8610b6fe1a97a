"""Preconditioned conjugate gradients, for many Hermitian systems at once."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

_SOLVED = 1e-12  # keeps the steps of a system that has no residual left finite


def conjugate_gradients(
    operator: Callable[[Tensor], Tensor],
    target: Tensor,
    precondition: Callable[[Tensor], Tensor],
    dot: Callable[[Tensor, Tensor], Tensor],
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield ever better solutions x of operator(x) = target, from x = 0, with their residuals.

    `dot` is the real inner product. Each value that it returns belongs to an independent system,
    and broadcasts over that system's elements.
    """
    residual, direction = target, precondition(target)
    size, solution = dot(residual, direction), None
    while True:
        response = operator(direction)
        length = (size / (dot(direction, response) + _SOLVED)).to(target.dtype)
        solution = length * direction if solution is None else solution.addcmul(length, direction)
        residual = residual.addcmul(length, response, value=-1)
        yield solution, residual
        step = precondition(residual)
        size, last = dot(residual, step), size
        direction = torch.addcmul(step, (size / (last + _SOLVED)).to(target.dtype), direction)

"""Complex arrays stored as a real and an imaginary plane, which the compiler can fuse.

The tensors of the VAMP layers have four axes, [trial, rx, plane, tx]. A complex quantity has 2
planes; a real one has 1; anything shared along an axis has length 1 there and broadcasts.
"""

import torch
from torch import Tensor

from unfolded_bdd.numerics.branches import in_graph


def as_planes(values: Tensor) -> Tensor:
    """Complex [..., n] seen as real [..., 2, n], without a copy."""
    return torch.view_as_real(values).mT


def to_planes(values: Tensor) -> Tensor:
    """The same, with each plane contiguous."""
    return as_planes(values.resolve_conj()).contiguous()


def to_complex(planes: Tensor) -> Tensor:
    """Real [..., 2, n] to complex [..., n]."""
    return torch.view_as_complex(planes.mT.clone(memory_format=torch.contiguous_format))


def energy(planes: Tensor) -> Tensor:
    """Squared magnitude: [..., 2, n] to [..., 1, n]."""
    return planes.square().sum(-2, keepdim=True)


def abs2(values: Tensor) -> Tensor:
    """Squared magnitudes. Unlike `abs`, it is smooth at 0."""
    if not values.is_complex():
        return values.square()
    values = values.resolve_conj()
    return real_dot(values, values)


def real_dot(first: Tensor, second: Tensor, axes: tuple[int, ...] = ()) -> Tensor:
    """Re(conj(first) second), summed over these `axes`, which keep a length of 1."""

    def summed(values: Tensor) -> Tensor:
        return values.sum(axes, keepdim=True) if axes else values

    if in_graph():  # it holds the two parts apart, whereas torch interleaves them
        return summed(first.real * second.real + first.imag * second.imag)
    real, imaginary = summed(torch.view_as_real(first) * torch.view_as_real(second)).unbind(-1)
    return real + imaginary  # several times faster than a sum over two


def energy_of(matrices: Tensor) -> Tensor:
    """Complex [..., m, n] to its summed squares [..., 1, 1], in float64 so that none overflows."""
    parts = torch.view_as_real(matrices.contiguous()).flatten(-2)
    return torch.linalg.vector_norm(parts, dim=(-2, -1), keepdim=True, dtype=torch.double) ** 2


def adjoint(planes: Tensor) -> Tensor:
    """Conjugate transpose: [..., m, 2, n] to [..., n, 2, m]."""
    return planes.transpose(-1, -3) * _signs(planes)


def real_operator(planes: Tensor) -> Tensor:
    """A complex matrix [trial, m, 2, n] as the real [trial, 2m, 2n] that `multiply` takes.

    The transpose of the result is the operator of the conjugate transpose.
    """
    times_minus_i = planes.flip(-2) * _signs(planes)
    return torch.cat([planes, -times_minus_i], -3).flatten(-2)


def _signs(like: Tensor) -> Tensor:
    return torch.arange(1, -2, -2, dtype=like.dtype, device=like.device)[:, None]


def multiply(planes: Tensor, operator: Tensor) -> Tensor:
    """Each row of [trial, rx, 2, m] times a complex matrix, giving [trial, rx, 2, n]."""
    return (planes.flatten(-2) @ operator).unflatten(-1, (2, -1))


def trial_sum(values: Tensor) -> Tensor:
    """Sum over everything but the trial axis, giving [trial, 1, 1, 1]."""
    return values.sum(tuple(range(1, values.dim()))).view(-1, 1, 1, 1)


def trial_mean(values: Tensor) -> Tensor:
    """Mean over everything but the trial axis, giving [trial, 1, 1, 1]."""
    return values.mean(tuple(range(1, values.dim()))).view(-1, 1, 1, 1)

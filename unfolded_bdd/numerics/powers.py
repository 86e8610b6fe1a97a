"""Powers, inner products and bounds of complex tensors, in the forms that are fastest."""

import torch
from torch import Tensor

from unfolded_bdd.numerics.branches import in_graph


def abs2(values: Tensor) -> Tensor:
    """Squared magnitudes. Unlike `abs`, it is smooth at 0."""
    if not values.is_complex():
        return values.square()
    if in_graph():  # it holds the two parts apart, whereas torch interleaves them
        return values.real.square() + values.imag.square()
    real, imaginary = torch.view_as_real(values.resolve_conj()).square().unbind(-1)
    return real + imaginary


def real_dot(first: Tensor, second: Tensor, axes: tuple[int, ...] = ()) -> Tensor:
    """Re(conj(first) second), summed over these `axes`, which keep a length of 1."""

    def summed(values: Tensor) -> Tensor:
        return values.sum(axes, keepdim=True) if axes else values

    if in_graph():
        return summed(first.real * second.real + first.imag * second.imag)
    real, imaginary = summed(torch.view_as_real(first) * torch.view_as_real(second)).unbind(-1)
    return real + imaginary  # several times faster than a sum over two


def energy_of(matrices: Tensor) -> Tensor:
    """Complex [..., m, n] to its summed squares [..., 1, 1], in float64 so that none overflows."""
    parts = torch.view_as_real(matrices.contiguous()).flatten(-2)
    return torch.linalg.vector_norm(parts, dim=(-2, -1), keepdim=True, dtype=torch.double) ** 2


def bounded(values: Tensor, limit: float) -> Tensor:
    """With each real and imaginary part cut to this size."""
    if in_graph():
        return torch.complex(values.real.clamp(-limit, limit), values.imag.clamp(-limit, limit))
    return torch.view_as_complex(torch.view_as_real(values).clamp(-limit, limit))


def side_by_side(values: Tensor) -> Tensor:
    """Complex [..., n] as real [..., 2 n], in an order that suits only sums along that axis."""
    if in_graph():
        return torch.cat([values.real, values.imag], -1)
    return torch.view_as_real(values).flatten(-2)


def mix(first: Tensor, second: Tensor, weight: Tensor) -> Tensor:
    """first + weight (second - first), for complex tensors and a real weight."""
    return first.lerp(second, weight.to(first.dtype))


def trial_sum(values: Tensor) -> Tensor:
    """Sum over everything but the trial axis, giving [trial, 1, 1, 1]."""
    total = values.sum(tuple(range(1, values.dim())), keepdim=True)
    return total if total.dim() == 4 else total.view(-1, 1, 1, 1)


def trial_mean(values: Tensor) -> Tensor:
    """Mean over everything but the trial axis, giving [trial, 1, 1, 1]."""
    total = values.mean(tuple(range(1, values.dim())), keepdim=True)
    return total if total.dim() == 4 else total.view(-1, 1, 1, 1)

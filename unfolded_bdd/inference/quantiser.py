"""A uniform ADC on each real and imaginary part. Its levels are +-step / 2, +-3 step / 2, ...

A level stands for the cell of width `step` around it, and the two outermost cells have no end.
"""

import math

import torch
from torch import Tensor

MAX_BITS = 4
# By the bits: the step that gives a Gaussian of variance 1 the least squared error, and that error.
BEST_STEP = {1: 1.5958, 2: 0.99569, 3: 0.58602, 4: 0.33520}
DISTORTION = {1: 0.36338, 2: 0.11885, 3: 0.037440, 4: 0.011543}
_ON_LEVEL = 0.02  # of half a step: it allows for levels that were written with three digits
# Standard deviations. A cell that is further off counts as this near, and an endless one ends at
# the second: the tails stay within float32.
_FURTHEST, _ENDLESS = 8.0, 30.0


def quantise(values: Tensor, step: Tensor | float, bits: int) -> Tensor:
    """The levels of complex `values`."""
    half = 2 ** (bits - 1)
    cells = (torch.view_as_real(values) / step).floor().clamp(-half, half - 1)
    return torch.view_as_complex((cells + 0.5) * step)


def read_step(parts: Tensor, present: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    """The largest step [..., 1] that has the `present` real `parts` [..., n] on its levels.

    Also whether there is one. The smallest part may be on any level, so each is tried.
    """
    sizes, top = parts.abs()[..., None], 2**bits - 1
    odd = torch.arange(1, top + 1, 2, dtype=parts.dtype, device=parts.device)
    halves = sizes.where(present[..., None], math.inf).amin(-2, keepdim=True) / odd
    ratios = sizes / halves
    nearest = (2 * (ratios / 2).floor() + 1).clamp(max=top)
    fits = (((ratios - nearest).abs() < _ON_LEVEL * nearest.sqrt()) | ~present[..., None]).all(-2)
    return 2 * halves[..., 0, :].where(fits, 0).amax(-1, keepdim=True), fits.any(-1, keepdim=True)


def cell_of(parts: Tensor, step: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    """The lower and the upper end of the cell of each real level."""
    cell, half = (parts / step).floor(), 2 ** (bits - 1)
    return (cell * step).where(cell > -half, -math.inf), ((cell + 1) * step).where(
        cell < half - 1, math.inf
    )


def within(mean: Tensor, deviation: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """A real Gaussian, given that it lies between these ends.

    With the ends a and b in standard deviations from the mean, and Z = Phi(b) - Phi(a), returns

        shift = (phi(a) - phi(b)) / Z,    lost = shift^2 - (a phi(a) - b phi(b)) / Z.

    The mean has moved by `shift` deviations, and the variance has lost the share `lost`.
    """
    flip = upper - mean < mean - lower  # the upper tail alone is accurate
    reach = _ENDLESS * deviation
    a = torch.where(flip, mean - upper, lower - mean).maximum(-reach) / deviation
    a = a.clamp(max=_FURTHEST)
    b = a + (upper - lower).minimum(2 * reach) / deviation
    mass = (torch.erfc(a / 2**0.5) - torch.erfc(b / 2**0.5)) * math.sqrt(math.pi / 2)
    at_a, at_b = ((-x.square() / 2).exp() / mass for x in (a, b))
    shift = at_a - at_b
    return shift.where(~flip, -shift), shift.square() - a * at_a + b * at_b

"""Maps of power, and the features that the networks read from them.

A map is the mean of |x|^2 over a beam's copies. For a ratio r of such a power to the noise, and a
network's output o,

    feature = ln(r + 0.003) / 4,    factor on a variance = exp(4 o / (1 + |o|)).
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from unfolded_bdd.numerics.branches import in_graph
from unfolded_bdd.numerics.powers import real_dot

DELAY, DOPPLER, COPY, BEAM = 1, 2, 3, 4
_REACH = 4  # nepers, or 17 dB, by which a network may move a variance
_FAINT = 0.003  # powers this far under the noise all look alike
LOG_SCALE = 0.25  # brings the logarithms of the usual powers to about [-1.5, 3]


def pooled(values: Tensor) -> Tensor:
    """The map of squared magnitudes, as their mean over copies."""
    return real_dot(values, values, (COPY,)).mul_(1 / values.shape[COPY])


def to_rows(values: Tensor, users: int) -> Tensor:
    """Each trial's `values`, repeated for its users."""
    return values if users == 1 else values.repeat_interleave(users, 0)


def per_user(values: Tensor, users: int) -> Tensor:
    """One value per row, as [trial, 1, 1, user]."""
    return values.view(-1, 1, 1, users)


def largest_of_users(values: Tensor, users: int) -> Tensor:
    """One value per row: the largest among its trial's users."""
    return values if users == 1 else to_rows(per_user(values, users).amax(3), users).view_as(values)


def beside(values: Tensor, axis: int) -> Tensor:
    """The mean of each point's two neighbours. Delays and Doppler shifts both wrap around."""
    return values.roll(1, axis).lerp(values.roll(-1, axis), 0.5)


def convolve(values: Tensor, kernel: Tensor) -> Tensor:
    """The circular convolution of two maps over delay and Doppler shift."""
    first, second = (torch.fft.fft2(x, dim=(DELAY, DOPPLER)) for x in (values, kernel))
    result: Tensor = torch.fft.ifft2(first * second, dim=(DELAY, DOPPLER)).real
    return result.clamp_min(0)


def features(ratios: Sequence[Tensor]) -> Tensor:
    """Ratios of power to noise, which broadcast together, as logarithms [trial, feature, ...]."""
    if in_graph():  # it fuses the steps, so each ratio can take them before it is broadcast
        logarithms = (LOG_SCALE * (x + _FAINT).log() for x in ratios)
        return torch.stack(torch.broadcast_tensors(*logarithms), 1)
    stacked = torch.stack(torch.broadcast_tensors(*ratios), 1)
    # log1p is faster than log.
    return stacked.mul_(1 / _FAINT).log1p_().add_(math.log(_FAINT)).mul_(LOG_SCALE)


def factor(output: Tensor) -> Tensor:
    """A network's output as a factor on a variance: 1 before training, and always bounded.

    It saturates slowly, or a factor driven to its limit early in training would stay there.
    """
    return (output / output.abs().add_(1)).mul_(_REACH / math.log(2)).exp2_()  # faster than exp


def scaled(values: Tensor, factors: Tensor) -> Tensor:
    """Complex `values` times real `factors`. Torch would convert those after broadcasting them."""
    return values * factors.to(values.dtype)


def phasor(angles: Tensor) -> Tensor:
    """exp(j angles), faster than through a complex exponential."""
    return torch.complex(angles.cos(), angles.sin())

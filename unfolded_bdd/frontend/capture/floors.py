"""Where a block shows its noise, whatever the channel.

Noise is white, and a white channel cannot be told from it. But a real channel has a limited Doppler
and delay spread, and it cannot reach what the pilots do not excite. So each view here has an upper
bound on the noise, and also a figure for it if it finds a flat floor beside a signal.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.capture.probe import TINY
from unfolded_bdd.numerics.planes import abs2

_FLOOR_WIDTH = 4  # eigenvalues that must be alike; those of a noiseless channel fall steeply
_FEWEST = 6  # snapshots per dimension, for a floor; half as many give a bound
_SLACK, _SCATTER = 1.1, 2.5  # on a ratio of eigenvalues: always, and per root of size / snapshots
# Over time, a floor must come with more than the paper's drift, which has one without any noise.
# Chance alone adds a log-likelihood of 1 per further coefficient.
_STRUCTURE, _LEAST_GAIN = 3, 0.02
_ROUNDING = 1e-6  # of the largest eigenvalue
_QUANTILES = 0.1, 0.4  # of the beams' powers: a channel that counts as sparse leaves these empty
_PEAKED = 1.4  # mean power over the floor, for a signal to stand out
DECADES, STEPS = (-6, 1), 57  # of the noise variances that `mode_likelihood` tries
_BOUND, _SURE = 2.0, 4.0  # drops in log-likelihood
_UNTOLD = 11.0  # the drop that rules out a told variance: at 4, one clean stream in 200 fails
_FAR = 3  # factor on the variance that must be ruled out below a figure


class Floor(NamedTuple):
    """Variances [trial]; infinite where a view says nothing."""

    bound: Tensor
    figure: Tensor


def of_covariance(gram: Tensor, snapshots: Tensor, over_time: bool = True) -> Floor:
    """From the sum [trial, n, n] of that many `snapshots` of adjacent blocks or subcarriers."""
    size = gram.shape[1]
    values, vectors = torch.linalg.eigh(gram)
    values = values.maximum(_ROUNDING * values[:, -1:]) + TINY
    scatter = (size / snapshots.clamp_min(size * _FEWEST / 2)).sqrt()
    flat = values[:, _FLOOR_WIDTH - 1] < values[:, 0] * (_SLACK + _SCATTER * scatter)
    first_order = gram[:, 0, 0].real - abs2(gram[:, 0, 1]) / (gram[:, 1, 1].real + TINY)
    gain = (first_order * (abs2(vectors[:, 0]) / values).sum(1)).clamp_min(TINY).log()
    structured = (gain * snapshots > _STRUCTURE * size) & (gain > _LEAST_GAIN)
    # The smallest eigenvalues of a sample lie under the true ones (Marchenko and Pastur).
    bound = values[:, 0] / (snapshots * (1 - scatter).square())
    figure = values[:, :_FLOOR_WIDTH].mean(1) / (snapshots * (1 - scatter))
    if not over_time:
        structured = values.mean(1) > _PEAKED * snapshots * figure
    return Floor(
        _where(snapshots >= size * _FEWEST / 2, bound),
        _where(flat & structured & (snapshots >= size * _FEWEST), figure),
    )


def of_beams(energies: Tensor, snapshots: Tensor) -> Floor:
    """From each DFT beam's energy [trial, beam], summed over that many `snapshots`."""
    count = snapshots.clamp_min(1)
    low, high = energies.quantile(energies.new_tensor(_QUANTILES), 1) / count
    # Fits to the quantiles of a mean of exponentials: the higher one, and their ratio.
    figure = high / (1 - 0.25 * count.rsqrt() - 0.25 / count)
    spread = (1.1 * count.rsqrt() + 0.5 / count + 6 * (energies.shape[1] * count).rsqrt()).exp()
    flat = high < _SLACK * spread * low
    peaked = energies.mean(1) / count > _PEAKED * figure
    return Floor(_where(snapshots > 0, figure), _where(flat & peaked & (snapshots > 0), figure))


def variances(like: Tensor) -> Tensor:
    """The noise variances that are tried."""
    return torch.logspace(*DECADES, STEPS, dtype=like.dtype, device=like.device)


def mode_likelihood(energies: Tensor, strengths: Tensor) -> Tensor:
    """The log-likelihood [..., STEPS] of each noise variance, up to a constant.

    A singular direction of the pilots gets the channel's power times its squared singular value,
    plus the noise. These `strengths` [..., mode] have a mean of 1.
    """
    noise = variances(energies)[:, None]
    channel = (energies.mean(-1)[..., None, None] - noise).clamp_min(0)
    expected = channel * strengths[..., None, :] + noise
    return -(expected.log() + energies[..., None, :] / expected).sum(-1)


def of_modes(likelihood: Tensor, told: Tensor) -> Floor:
    """From the sum of `mode_likelihood` over blocks, and the `told` variance [trial] or 0."""
    tried = variances(likelihood)
    best, index = likelihood.max(1)
    drop = best[:, None] - likelihood
    bound = (tried * (drop < _BOUND)).amax(1)
    lower = tried < tried[index, None] / _FAR
    sure = ((drop > _SURE) | ~lower).all(1)
    sure = sure & ((drop > _UNTOLD) | (tried > told[:, None])).all(1)
    return Floor(_where(bound < tried[-1], bound), _where(sure & lower.any(1), tried[index]))


def _where(condition: Tensor, values: Tensor) -> Tensor:
    return torch.where(condition, values, math.inf)

"""TNRMSE, its confidence intervals, and what counts as a diverged trial."""

import math
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.special import stdtrit
from torch import Tensor

_DB_PER_NEPER = 20 / math.log(10)


def block_norms(values: Tensor) -> Tensor:
    """Frobenius norm of each block of [trial, time, ...], in float64 on the CPU."""
    return torch.linalg.vector_norm(values.cpu().to(torch.complex128).flatten(2), dim=2)


def block_errors(estimate: Tensor, truth: Tensor) -> Tensor:
    """Normalised error of each block, [trial, time]; NaN where the true block is all zero."""
    size = block_norms(truth)
    error = block_norms(estimate - truth).nan_to_num(math.inf, math.inf)
    return torch.where(size > 0, error / size, math.nan)


def tnrmse(estimate: Tensor, truth: Tensor) -> Tensor:
    """The paper's metric for each trial. All-zero blocks, where it is undefined, are left out."""
    return block_errors(estimate, truth).nanmean(1)


def diverged(estimate: Tensor, truth: Tensor) -> Tensor:
    """Trials over 0.5 dB worse than estimating zero, or with an error twice their largest block."""
    burst = ~(block_norms(estimate - truth).amax(1) <= 2 * block_norms(truth).amax(1))
    return (tnrmse(estimate, truth) > 10 ** (0.5 / 20)) | (burst & (block_norms(truth).amax(1) > 0))


def decibels(ratio: ArrayLike) -> np.ndarray:
    """20 log10 of an amplitude ratio."""
    with np.errstate(divide="ignore"):
        return np.asarray(20 * np.log10(ratio))


def mean_db(scores: ArrayLike) -> tuple[float, float]:
    """The mean over trials in dB, and the half-width of its 95% confidence interval."""
    values = np.asarray(scores, float)
    return paired_db(values, np.ones_like(values))


def paired_db(scores: ArrayLike, reference: ArrayLike) -> tuple[float, float]:
    """The ratio of two means over the same trials in dB, and its 95% half-width (delta method)."""
    pairs = np.array([scores, reference], float)
    pairs = pairs[:, ~np.isnan(pairs).any(0)]
    count = pairs.shape[1]
    if count == 0:
        return math.nan, math.nan
    with np.errstate(invalid="ignore", divide="ignore"):
        means = pairs.mean(1)
        centre = float(decibels(means[0] / means[1]))
        return centre, _DB_PER_NEPER * mean_interval(pairs[0] / means[0] - pairs[1] / means[1])[1]


def mean_interval(samples: ArrayLike) -> tuple[float, float]:
    """The mean, and the half-width of its 95% confidence interval, which is NaN for one sample."""
    values = np.asarray(samples, float)
    if len(values) == 1:
        return float(values[0]), math.nan
    spread = values.std(ddof=1) / math.sqrt(len(values))
    return float(values.mean()), float(stdtrit(len(values) - 1, 0.975) * spread)


def first_crossing(curve: list[tuple[float, float]], target: float) -> float | None:
    """Where a falling curve first reaches `target`, by interpolation; None if it never does."""
    if curve[0][1] <= target:
        return curve[0][0]
    for (x0, y0), (x1, y1) in pairwise(curve):
        if y1 <= target:
            return x1 - (x1 - x0) * (target - y1) / (y0 - y1)
    return None

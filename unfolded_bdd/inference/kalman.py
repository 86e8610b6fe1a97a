"""The Kalman filter's measurement update, one row of beams at a time.

For y = A x + w and the prior x ~ CN(m, C), with S = A C A^H + noise_var I,

    m <- m + C A^H S^-1 (y - A m),    C <- C - C A^H S^-1 A C.

The code holds rows, so its `matrix` is the transpose of A.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.inference.gaussian import factorise

# The process noise never falls below this share of the power, or rounding would make the
# covariance of a frozen channel indefinite.
LEAST_RENEWAL = 1e-5


class Belief(NamedTuple):
    """A Gaussian over each receive beam's row."""

    mean: Tensor  # complex [trial, rx, tx]
    covariance: Tensor  # complex [trial, rx, tx, tx]; one rx entry if all rows share it


class Correction(NamedTuple):
    """The posterior, and the whitened quantities that led to it, for S = L L^H."""

    belief: Belief
    factor: Tensor  # L
    innovation: Tensor  # L^-1 e [trial, rx, pilot, 1]
    response: Tensor  # L^-1 A [trial, rx or 1, pilot, tx]


def correct(prior: Belief, received: Tensor, matrix: Tensor, noise_var: Tensor) -> Correction:
    """Condition on `received` [trial, rx, pilot] = x matrix + noise."""
    sensing = matrix.mT[:, None]
    factor = factorise(sensing @ prior.covariance @ sensing.mH, noise_var)
    error = (received - prior.mean @ matrix)[..., None]
    innovation = torch.linalg.solve_triangular(factor, error, upper=False)
    response = torch.linalg.solve_triangular(factor, sensing, upper=False)
    gain = response @ prior.covariance
    covariance = prior.covariance - gain.mH @ gain
    mean = prior.mean + (gain.mH @ innovation)[..., 0]
    return Correction(Belief(mean, (covariance + covariance.mH) / 2), factor, innovation, response)


def variances(belief: Belief) -> Tensor:
    """The covariance's diagonal."""
    return belief.covariance.diagonal(dim1=-2, dim2=-1).real.clamp_min(0)

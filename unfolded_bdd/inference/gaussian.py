"""The LMMSE step for a prior with one variance per element, by a Cholesky factor per row.

For a row's residual e = A x + w, with x ~ CN(0, diag(v)) and white noise w,

    S = A diag(v) A^H + noise_var I,    E[x | e] = diag(v) A^H S^-1 e.

The code holds rows, so its `matrix` is the transpose of A.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.numerics.powers import abs2, trial_sum

_LEAST_INFORMATION = 1e-6  # keeps the ratios of an element that no pilot reaches finite
_MOST_FITTED = 0.9999  # keeps the extrinsic variance positive in float32


class Gaussian(NamedTuple):
    """Independent complex Gaussians: an estimate, a forecast, or a message within a layer."""

    mean: Tensor
    variance: Tensor  # broadcasts to it: an axis along which it is the same has length 1


class NoiseEvidence(NamedTuple):
    """What a fit leaves unexplained. The ratio of the fields estimates the noise variance."""

    residual_energy: Tensor  # [trial, 1, 1, 1]
    degrees_of_freedom: Tensor  # [trial, 1, 1, 1]


class Fit(NamedTuple):
    """With S the covariance of a row's residual e, and a_n the pilots' response to element n:

    the posterior mean moves by variance * score, and its variance is variance * (1 - variance *
    information).
    """

    score: Tensor  # a_n^H S^-1 e, complex [trial, rx, element]
    whitened: Tensor  # S^-1 e, complex [trial, rx, pilot]
    factor: Tensor  # Cholesky factor of S [trial, rx, pilot, pilot]


def factorise(signal_covariance: Tensor, noise_var: Tensor) -> Tensor:
    """Cholesky factor of `signal_covariance` [trial, rx, n, n] + noise_var I.

    The diagonal grows by a few roundings of its own size, so that the factor exists at any SNR.
    """
    diagonal = signal_covariance.diagonal(dim1=-2, dim2=-1).real
    rounding = 4 * diagonal.shape[-1] * torch.finfo(diagonal.dtype).eps
    loading = noise_var[..., 0] + rounding * diagonal.detach().amax(-1, keepdim=True)
    loaded = signal_covariance + torch.diag_embed(loading.expand_as(diagonal))
    factor: Tensor = torch.linalg.cholesky_ex(loaded).L
    return factor


def fit(error: Tensor, variance: Tensor, matrix: Tensor, noise_var: Tensor) -> Fit:
    """Explain `error` [trial, rx, pilot] = x matrix + noise, for x of `variance` [trial, rx, n]."""
    covariance = (matrix.mT[:, None] * variance[:, :, None]).flatten(1, 2) @ matrix.conj()
    factor = factorise(covariance.unflatten(1, (error.shape[1], -1)), noise_var)
    whitened = torch.cholesky_solve(error[..., None], factor)[..., 0]
    return Fit(whitened @ matrix.mH, whitened, factor)


def information(factor: Tensor, matrix: Tensor) -> Tensor:
    """a_n^H S^-1 a_n for each element: real [trial, rx, element]."""
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    responses = (inverse.flatten(1, 2) @ matrix.mT).unflatten(1, (factor.shape[1], -1))
    return torch.view_as_real(responses).square().sum(-3).sum(-1)


def leave_one_out(
    factor: Tensor, matrix: Tensor, variance: Tensor, noise_var: Tensor
) -> tuple[Tensor, Tensor]:
    """Each element's `information`, and the degrees of freedom that it takes; both kept in range.

    Its extrinsic observation is the prior mean + score / information, and has the variance
    (1 - degrees of freedom) / information.
    """
    found = information(factor, matrix) + _LEAST_INFORMATION / (variance + noise_var)
    return found, (variance * found).clamp(max=_MOST_FITTED)


def noise_evidence(whitened: Tensor, fitted: Tensor, noise_var: Tensor) -> NoiseEvidence:
    """Evidence from S^-1 e and from the dimensions that the fit used, summed from `fitted`."""
    dimensions = whitened[0].numel()
    left = (dimensions - trial_sum(fitted)).clamp_min(0)
    return NoiseEvidence(noise_var.square() * trial_sum(abs2(whitened)), left)

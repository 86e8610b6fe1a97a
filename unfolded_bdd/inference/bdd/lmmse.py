"""The exact LMMSE step for y = x Phi + w, one row per receive beam, in Phi's singular basis."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.inference import gaussian
from unfolded_bdd.inference.gaussian import Gaussian, NoiseEvidence
from unfolded_bdd.numerics.powers import abs2, trial_sum

TINY = 1e-12  # relative to the channel's power, which the trackers normalise to about 1


class Spectrum(NamedTuple):
    """Phi = basis rotation^H with orthogonal columns in both; there are min(tx, pilot) modes."""

    rotation: Tensor  # complex [..., pilot, mode]
    basis: Tensor  # complex [..., tx, mode]
    eigenvalues: Tensor  # [..., mode], ascending: the squared lengths of the basis columns

    def matrix(self) -> Tensor:
        """Phi."""
        return self.basis @ self.rotation.mH


class Measurement(NamedTuple):
    """One block in the singular basis: modes = x basis + white noise."""

    modes: Tensor  # [trial, 1, rx, mode]
    basis: Tensor  # [trial or 1, 1, tx, mode]
    adjoint: Tensor  # basis^H
    eigenvalues: Tensor  # [trial or 1, 1, 1, mode]
    noise_var: Tensor  # [trial, 1, 1, 1]
    received: Tensor  # [trial, 1, rx, pilot]


class Message(NamedTuple):
    """What a layer knows of the coefficients when it turns to the block: independent Gaussians."""

    mean: Tensor  # complex [trial, 1, rx, tx]
    variance: Tensor  # real; it broadcasts to the mean
    residual: Tensor  # the part of the block that the mean does not explain


def decompose(matrix: Tensor) -> Spectrum:
    """Diagonalise the smaller Gram matrix of the complex Phi [..., tx, pilot].

    Modes that are lost in rounding carry no signal. Zeroing them handles rank-deficient pilots.
    """
    few_pilots = matrix.shape[-1] <= matrix.shape[-2]
    tall = matrix if few_pilots else matrix.mH
    values, vectors = torch.linalg.eigh((tall.mH @ tall).detach())
    live = values > values[..., -1:] * (8 * torch.finfo(values.dtype).eps)
    values, columns = values * live, tall @ (vectors * live[..., None, :])
    if columns.requires_grad:  # the eigenvectors have no gradient where eigenvalues are equal
        lengths = abs2(columns).sum(-2)
        values = values + (lengths - lengths.detach())
    if few_pilots:
        return Spectrum(vectors, columns, values)
    length = torch.where(live, values, 1).sqrt()[..., None, :]
    return Spectrum(columns / length, vectors * (length * live[..., None, :]), values)


def measure(received: Tensor, spectrum: Spectrum, noise_var: Tensor) -> Measurement:
    """Rotate `received` [trial, 1, rx, pilot] into the singular basis."""
    rotation, basis, values = spectrum
    adjoint = basis.mH.resolve_conj()
    return Measurement(received @ rotation, basis, adjoint, values[:, None], noise_var, received)


def residual(mean: Tensor, measurement: Measurement) -> Tensor:
    """What `mean` leaves of the modes."""
    return measurement.modes - mean @ measurement.basis


def pool(values: Tensor, scope: str) -> Tensor:
    """Average over what shares one variance: an "element" alone, a receive "beam", or all."""
    axes = (-1,) if scope == "beam" else (-2, -1)
    return values if scope == "element" else values.mean(axes, keepdim=True)


def extrinsic(prior: Message, measurement: Measurement) -> Gaussian:
    """What the pilots add to `prior`.

    This is the LMMSE posterior, with its variance averaged over a receive beam, divided by the
    prior. With v the prior variance, s the eigenvalues and d = 1 / (v s + noise_var):

        c = sum(s d) / tx,   mean = prior mean + (d residual) basis^H / c,   variance = 1/c - v.

    The variance is computed in a form that does not cancel. A prior with a variance per element
    gets one per element back, for a Cholesky factor per receive beam.
    """
    if prior.variance.shape[-1] > 1:
        fit, information, fitted = _per_element(prior, measurement)
        return Gaussian(prior.mean + fit.score[:, None] / information, (1 - fitted) / information)
    tx, modes = prior.mean.shape[-1], prior.residual.shape[-1]
    precision = _mode_precision(prior, measurement)
    gain = (measurement.eigenvalues * precision).sum(-1, keepdim=True) + tx * TINY  # tx c
    unmeasured = (measurement.noise_var * precision).sum(-1, keepdim=True) + (tx - modes)
    correction = (prior.residual * (precision / gain)) @ measurement.adjoint
    return Gaussian(prior.mean.add(correction, alpha=tx), unmeasured / gain)


def noise_evidence(prior: Message, measurement: Measurement) -> NoiseEvidence:
    """The LMMSE fit's residual energy, and the number of dimensions that it left to the noise."""
    rx, pilots = measurement.received.shape[2:]
    if prior.variance.shape[-1] > 1:
        fit, _, fitted = _per_element(prior, measurement)
        left, freedom = gaussian.noise_evidence(fit.whitened, fitted, measurement.noise_var)
    else:
        share = (measurement.noise_var * _mode_precision(prior, measurement)).expand(-1, 1, rx, -1)
        left, freedom = trial_sum(abs2(share * prior.residual)), trial_sum(share)
    spare = pilots - prior.residual.shape[-1]
    if spare:
        outside = trial_sum(abs2(measurement.received)) - trial_sum(abs2(measurement.modes))
        left = left + outside.clamp_min(0)
    return NoiseEvidence(left, freedom + rx * spare)


def _per_element(prior: Message, measurement: Measurement) -> tuple[gaussian.Fit, Tensor, Tensor]:
    """The fit, and its `gaussian.leave_one_out`."""
    matrix, noise_var, variance = (
        measurement.basis[:, 0],
        measurement.noise_var,
        prior.variance[:, 0],
    )
    fit = gaussian.fit(prior.residual[:, 0], variance, matrix, noise_var)
    information, fitted = gaussian.leave_one_out(fit.factor, matrix, variance, noise_var[..., 0])
    return fit, information[:, None], fitted[:, None]


def _mode_precision(prior: Message, measurement: Measurement) -> Tensor:
    return measurement.noise_var.addcmul(prior.variance, measurement.eigenvalues).reciprocal()

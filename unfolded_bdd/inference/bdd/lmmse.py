"""The exact LMMSE step for y = x Phi + w, one row per receive beam, in Phi's singular basis."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.inference import gaussian
from unfolded_bdd.inference.evidence import NoiseEvidence
from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.numerics.planes import (
    abs2,
    as_planes,
    energy,
    multiply,
    real_operator,
    to_complex,
    to_planes,
    trial_sum,
)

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

    modes: Tensor  # [trial, rx, 2, mode]
    basis: Tensor  # [trial, 2 tx, 2 mode], as a real operator
    eigenvalues: Tensor  # [trial, 1, 1, mode]
    noise_var: Tensor  # [trial, 1, 1, 1]


class Message(NamedTuple):
    """The Gaussian prior of an LMMSE step."""

    mean: Tensor  # [trial, rx, 2, tx]
    variance: Tensor  # [trial, rx or 1, 1, tx or 1]
    residual: Tensor  # [trial, rx, 2, mode]: the part of the modes that the mean does not explain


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
    """Rotate `received` [trial, rx, 2, pilot] into the singular basis."""
    rotation, basis = (real_operator(as_planes(x)) for x in spectrum[:2])
    modes = multiply(received, rotation)
    return Measurement(modes, basis, spectrum.eigenvalues[:, None, None], noise_var)


def message_from(belief: Gaussian, measurement: Measurement) -> Message:
    """Attach the residual to a belief whose variance is pooled."""
    return Message(*belief, measurement.modes - multiply(belief.mean, measurement.basis))


def pool(values: Tensor, scope: str) -> Tensor:
    """Average over what shares one variance: an "element" alone, a receive "beam", or all."""
    return (
        values
        if scope == "element"
        else values.mean(-1 if scope == "beam" else (1, -1), keepdim=True)
    )


def extrinsic(prior: Message, measurement: Measurement, step: Tensor | float = 1.0) -> Gaussian:
    """What the pilots add to `prior`. A `step` other than 1 scales the correction of the mean.

    This is the LMMSE posterior, with its variance averaged over a receive beam, divided by the
    prior. With v the prior variance, s the eigenvalues and d = 1 / (v s + noise_var):

        c = sum(s d) / tx,   mean = prior mean + (d residual) basis^H / c,   variance = 1/c - v.

    The variance is computed in a form that does not cancel. A prior with a variance per element
    gets one per element back, for a Cholesky factor per receive beam.
    """
    if prior.variance.shape[-1] > 1:
        fit, information, fitted = _per_element(prior, measurement)
        correction = to_planes(fit.score) * (step / information)
        return Gaussian(prior.mean + correction, (1 - fitted) / information)
    tx, modes = prior.mean.shape[-1], prior.residual.shape[-1]
    precision = _mode_precision(prior, measurement)
    gain = (measurement.eigenvalues * precision).sum(-1, keepdim=True) / tx + TINY
    unmeasured = (tx - modes + (measurement.noise_var * precision).sum(-1, keepdim=True)) / tx
    correction = multiply(prior.residual * (precision * (step / gain)), measurement.basis.mT)
    return Gaussian(prior.mean + correction, unmeasured / gain)


def noise_evidence(prior: Message, measurement: Measurement, received: Tensor) -> NoiseEvidence:
    """The LMMSE fit's residual energy, and the number of dimensions that it left to the noise."""
    _, rx, _, pilots = received.shape
    if prior.variance.shape[-1] > 1:
        fit, _, fitted = _per_element(prior, measurement)
        left, freedom = gaussian.noise_evidence(fit.whitened, fitted, measurement.noise_var)
    else:
        share = (measurement.noise_var * _mode_precision(prior, measurement)).expand(-1, rx, 1, -1)
        left, freedom = trial_sum(energy(share * prior.residual)), trial_sum(share)
    spare = pilots - prior.residual.shape[-1]
    if spare:
        outside = trial_sum(received.square()) - trial_sum(measurement.modes.square())
        left = left + outside.clamp_min(0)
    return NoiseEvidence(left, freedom + rx * spare)


def _per_element(prior: Message, measurement: Measurement) -> tuple[gaussian.Fit, Tensor, Tensor]:
    """The fit, and its `gaussian.leave_one_out` with a plane axis."""
    tx, noise_var, variance = prior.mean.shape[-1], measurement.noise_var, prior.variance[:, :, 0]
    matrix = to_complex(measurement.basis[:, :tx].unflatten(-1, (2, -1)))
    fit = gaussian.fit(to_complex(prior.residual), variance, matrix, noise_var)
    information, fitted = gaussian.leave_one_out(fit.factor, matrix, variance, noise_var[..., 0])
    return fit, information[:, :, None], fitted[:, :, None]


def _mode_precision(prior: Message, measurement: Measurement) -> Tensor:
    return measurement.noise_var.addcmul(prior.variance, measurement.eigenvalues).reciprocal()

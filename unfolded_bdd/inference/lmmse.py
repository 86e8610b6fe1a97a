"""The exact LMMSE step for y = x Phi + w, one row per receive beam, in Phi's singular basis."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.inference.mixture import Gaussian
from unfolded_bdd.inference.planes import (
    adjoint,
    energy,
    multiply,
    real_operator,
    to_complex,
    trial_sum,
)

TINY = 1e-12  # relative to the channel's power, which the trackers normalise to about 1


class Spectrum(NamedTuple):
    """Phi = basis rotation^H with orthogonal columns in both; there are min(tx, pilot) modes.

    The trial axis has length 1 when all trials share their pilots.
    """

    rotation: Tensor  # [trial, 2 pilot, 2 mode], as a real operator
    basis: Tensor  # [trial, 2 tx, 2 mode], as a real operator
    eigenvalues: Tensor  # [trial, 1, 1, mode], the squared lengths of the basis columns


class Measurement(NamedTuple):
    """One block in the singular basis: modes = x basis + white noise."""

    modes: Tensor  # [trial, rx, 2, mode]
    basis: Tensor
    eigenvalues: Tensor
    noise_var: Tensor  # [trial, 1, 1, 1]


class Message(NamedTuple):
    """The Gaussian prior of an LMMSE step."""

    mean: Tensor  # [trial, rx, 2, tx]
    variance: Tensor  # [trial, rx or 1, 1, 1]
    residual: Tensor  # [trial, rx, 2, mode]: the part of the modes that the mean does not explain


class NoiseEvidence(NamedTuple):
    """What a fit leaves unexplained. The ratio of the fields estimates the noise variance."""

    residual_energy: Tensor  # [trial, 1, 1, 1]
    degrees_of_freedom: Tensor  # [trial, 1, 1, 1]


def decompose(matrix: Tensor) -> Spectrum:
    """Diagonalise the smaller Gram matrix of Phi, given as planes [trial, tx, 2, pilot]."""
    few_pilots = matrix.shape[-1] <= matrix.shape[1]
    wide = adjoint(matrix) if few_pilots else matrix
    operator = real_operator(wide)
    values, vectors = torch.linalg.eigh(to_complex(multiply(wide, operator.mT)))
    # Modes lost in rounding carry no signal; zeroing them handles rank-deficient pilots.
    live = (values > values[:, -1:] * (8 * torch.finfo(values.dtype).eps))[..., None, None]
    values = values[..., None, None] * live
    rows = adjoint(torch.view_as_real(vectors).mT)
    projected = multiply(rows, operator) * live
    if few_pilots:
        rotation, basis = rows, projected
    else:
        length = torch.where(live, values, 1).sqrt()
        rotation, basis = projected / length, rows * (length * live)
    eigenvalues = values.view(len(values), 1, 1, -1)
    return Spectrum(real_operator(rotation).mT, real_operator(basis).mT, eigenvalues)


def measure(received: Tensor, spectrum: Spectrum, noise_var: Tensor) -> Measurement:
    """Rotate `received` [trial, rx, 2, pilot] into the singular basis."""
    modes = multiply(received, spectrum.rotation)
    return Measurement(modes, spectrum.basis, spectrum.eigenvalues, noise_var)


def message_from(belief: Gaussian, measurement: Measurement) -> Message:
    """Attach the residual to a belief whose variance is pooled."""
    return Message(*belief, measurement.modes - multiply(belief.mean, measurement.basis))


def pool(values: Tensor, per_beam: bool) -> Tensor:
    """Average along the last axis, and over receive beams too unless `per_beam`."""
    return values.mean(-1 if per_beam else (1, -1), keepdim=True)


def extrinsic(prior: Message, measurement: Measurement, step: Tensor | float = 1.0) -> Gaussian:
    """What the pilots add to `prior`. A `step` other than 1 scales the correction of the mean.

    This is the LMMSE posterior, with its variance averaged over a receive beam, divided by the
    prior. With v the prior variance, s the eigenvalues and d = 1 / (v s + noise_var):

        c = sum(s d) / tx,   mean = prior mean + (d residual) basis^H / c,   variance = 1/c - v.

    The variance is computed in a form that does not cancel.
    """
    tx, modes = prior.mean.shape[-1], prior.residual.shape[-1]
    precision = _mode_precision(prior, measurement)
    gain = (measurement.eigenvalues * precision).sum(-1, keepdim=True) / tx + TINY
    unmeasured = (tx - modes + (measurement.noise_var * precision).sum(-1, keepdim=True)) / tx
    correction = multiply(prior.residual * (precision * (step / gain)), measurement.basis.mT)
    return Gaussian(prior.mean + correction, unmeasured / gain)


def noise_evidence(prior: Message, measurement: Measurement, received: Tensor) -> NoiseEvidence:
    """The LMMSE fit's residual energy, and the number of dimensions that it left to the noise."""
    _, rx, _, pilots = received.shape
    share = (measurement.noise_var * _mode_precision(prior, measurement)).expand(-1, rx, 1, -1)
    left = trial_sum(energy(share * prior.residual))
    spare = pilots - share.shape[-1]
    if spare:
        outside = trial_sum(received.square()) - trial_sum(measurement.modes.square())
        left = left + outside.clamp_min(0)
    return NoiseEvidence(left, trial_sum(share) + rx * spare)


def _mode_precision(prior: Message, measurement: Measurement) -> Tensor:
    return 1 / (prior.variance * measurement.eigenvalues + measurement.noise_var)

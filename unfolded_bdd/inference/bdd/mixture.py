"""The Bernoulli-Gaussian-mixture belief about each beam: predict, denoise, merge.

    p(x) = w_0 delta(x) + sum over i of w_i CN(x; m_i, v_i)

Over one block, the birth-death-drift process takes a Gaussian to the weight (1 - death_rate) w_i,
the mean alpha m_i and the variance alpha^2 v_i + (1 - alpha^2) power. It adds CN(0, power), with
the weight birth_rate w_0. An observation r = x + CN(0, s) then gives

    w_i <- w_i CN(r; m_i, v_i + s) / their sum,    g_i = v_i / (v_i + s),
    m_i <- m_i + g_i (r - m_i),    v_i <- g_i s.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.numerics.powers import abs2

# Weights stop at exp(-40): far below rounding, yet their products never become denormal.
LOG_WEIGHT_FLOOR = -40.0


class Mixture(NamedTuple):
    """Component 0 is the spike at zero (mean and variance 0); the rest run oldest to newest."""

    log_weight: Tensor  # [trial, component, rx, tx]
    mean: Tensor  # complex, of the same shape
    variance: Tensor


class BddParameters(NamedTuple):
    """The birth-death-drift process. Each field is [trial, 1, 1, 1]."""

    birth_rate: Tensor
    death_rate: Tensor
    alpha: Tensor
    power: Tensor  # variance of an active beam, 1/eta

    def reported(self, scale: Tensor) -> dict[str, Tensor]:
        """By name, with the power at the physical `scale`."""
        return self._replace(power=self.power * scale.square())._asdict()


class SparseParameters(NamedTuple):
    """A static Bernoulli-Gaussian prior. Each field is [trial, 1, 1, 1]."""

    activity: Tensor  # probability that a beam is not zero
    power: Tensor


def safe_log(probability: Tensor) -> Tensor:
    """Logarithm with a finite value and gradient at 0."""
    return probability.clamp_min(1e-17).log()


def bernoulli_gaussian(parameters: SparseParameters, rx: int, tx: int, slabs: int = 1) -> Mixture:
    """The static prior, with its Gaussian split into `slabs` equal components."""
    activity, power = parameters
    weight = torch.cat([1 - activity] + [activity / slabs] * slabs, 1)
    variance = torch.cat([torch.zeros_like(power)] + [power] * slabs, 1)
    mean = power.new_zeros(len(power), slabs + 1, rx, tx, dtype=power.dtype.to_complex())
    return Mixture(safe_log(weight).expand(mean.shape), mean, variance.expand(mean.shape))


def steady_state(parameters: BddParameters) -> SparseParameters:
    """The marginal of one block. With both rates 0 any activity is steady; 1/2 is used."""
    birth, death = parameters.birth_rate + 1e-17, parameters.death_rate + 1e-17
    return SparseParameters(birth / (birth + death), parameters.power)


def drift_variance(variance: Tensor, alpha: Tensor, power: Tensor) -> Tensor:
    """Variance of a surviving beam one block later."""
    return power.lerp(variance, alpha.square())


def zero_routes(previous: Mixture, parameters: BddParameters) -> tuple[Tensor, Tensor]:
    """Prior probability that a beam stays at zero, and that it dies. Each is [trial, 1, rx, tx]."""
    weight = previous.log_weight.exp()
    stays = weight[:, :1] * (1 - parameters.birth_rate)
    return stays, weight[:, 1:].sum(1, keepdim=True) * parameters.death_rate


def predict(previous: Mixture, parameters: BddParameters) -> Mixture:
    """The next block's prior: old components drift, and a last one is added for a birth."""
    birth, death, alpha, power = parameters
    stays, dies = zero_routes(previous, parameters)
    spike_mean, spike_variance = previous.mean[:, :1], previous.variance[:, :1]
    log_weight = [
        safe_log(stays + dies),
        previous.log_weight[:, 1:] + safe_log(1 - death),
        previous.log_weight[:, :1] + safe_log(birth),
    ]
    mean = [spike_mean, alpha * previous.mean[:, 1:], spike_mean]
    drifted = drift_variance(previous.variance[:, 1:], alpha, power)
    variance = [spike_variance, drifted, spike_variance + power]
    log_weights = torch.cat(log_weight, 1).clamp_min(LOG_WEIGHT_FLOOR)
    return Mixture(log_weights, torch.cat(mean, 1), torch.cat(variance, 1))


def denoise(prior: Mixture, observation: Gaussian) -> tuple[Mixture, Gaussian]:
    """The exact posterior and its moments, given x + Gaussian noise of `observation.variance`."""
    noise = observation.variance
    precision = (prior.variance + noise).reciprocal()
    residual = observation.mean - prior.mean
    exponent = prior.log_weight.addcmul(abs2(residual), precision, value=-1)
    exponent = exponent - exponent.detach().amax(1, keepdim=True)
    joint = exponent.clamp_min(LOG_WEIGHT_FLOOR).exp() * precision
    weight = joint / joint.sum(1, keepdim=True)
    gain = prior.variance * precision
    mean, variance = prior.mean.addcmul(gain, residual), gain * noise
    return Mixture(safe_log(weight), mean, variance), _moments(weight, mean, variance)


def moments(mixture: Mixture) -> Gaussian:
    """Mean and variance of each beam."""
    return _moments(mixture.log_weight.exp(), mixture.mean, mixture.variance)


def merge(mixture: Mixture, cap: int | None) -> Mixture:
    """Moment-match the oldest Gaussians into one, leaving at most `cap`. None keeps them all."""
    components = mixture.log_weight.shape[1]
    if cap is None or components - 1 <= cap:
        return mixture
    end = components - cap + 1
    old = Mixture(*(field[:, 1:end] for field in mixture))
    log_total = old.log_weight.logsumexp(1, keepdim=True)
    matched = moments(old._replace(log_weight=old.log_weight - log_total))
    return Mixture(
        *(
            torch.cat([field[:, :1], merged, field[:, end:]], 1)
            for field, merged in zip(mixture, (log_total, *matched), strict=True)
        )
    )


def _moments(weight: Tensor, means: Tensor, variances: Tensor) -> Gaussian:
    mean = (weight * means).sum(1, keepdim=True)
    return Gaussian(mean, (weight * (variances + abs2(means - mean))).sum(1, keepdim=True))

"""Online EM for the BDD parameters: running sufficient statistics and a closed-form M-step.

With running means of the expected numbers of each event,

    birth_rate = born / (born + stayed zero),    death_rate = died / (died + survived),
    alpha = E[Re x_t conj(x_(t-1))] / E[(|x_t|^2 + |x_(t-1)|^2) / 2] over survivors,
    power = E[|x_t|^2] over active beams.
"""

from typing import NamedTuple

from torch import Tensor

from unfolded_bdd.inference.bdd.em import ALPHA_BOUNDS, POWER_BOUNDS, RATE_BOUNDS
from unfolded_bdd.inference.bdd.mixture import (
    BddParameters,
    Mixture,
    drift_variance,
    steady_state,
    zero_routes,
)
from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.numerics.planes import energy, trial_mean

_EMPTY = 1e-12


class Statistics(NamedTuple):
    """Expectations per beam and block. Each field is [trial, 1, 1, 1]."""

    stayed_zero: Tensor
    born: Tensor
    died: Tensor
    survived: Tensor
    active_energy: Tensor  # |x_t|^2
    pair_energy: Tensor  # (|x_t|^2 + |x_{t-1}|^2) / 2 over survivors
    pair_product: Tensor  # Re x_t conj(x_{t-1}) over survivors


def implied_by(parameters: BddParameters) -> Statistics:
    """The statistics of a process that follows `parameters`."""
    birth, death, alpha, power = parameters
    active = steady_state(parameters).activity
    survived = active * (1 - death)
    return Statistics(
        (1 - active) * (1 - birth),
        (1 - active) * birth,
        active * death,
        survived,
        active * power,
        survived * power,
        survived * power * alpha,
    )


def expected(
    previous: Mixture, posterior: Mixture, observation: Gaussian, parameters: BddParameters
) -> Statistics:
    """The E-step for one block, smoothing each survivor's last value with the new observation."""
    weight = posterior.log_weight.exp()
    stays, dies = zero_routes(previous, parameters)
    zero = weight[:, 0] / (stays + dies)
    second_moment = energy(posterior.mean) + posterior.variance

    alpha, power, noise = (v[:, None] for v in (*parameters[2:], observation.variance))
    mean, variance = previous.mean[:, 1:], previous.variance[:, 1:]
    gain = alpha * variance / (drift_variance(variance, alpha, power) + noise)
    smoothed = mean + gain * (observation.mean[:, None] - alpha * mean)
    before = energy(smoothed) + variance * (1 - alpha * gain)
    product = (smoothed * posterior.mean[:, 1:-1]).sum(-2, keepdim=True) + gain * noise

    survivor = weight[:, 1:-1]
    per_beam = (
        zero * stays,
        weight[:, -1],
        zero * dies,
        survivor.sum(1),
        (weight * second_moment).sum(1),
        (survivor * (before + second_moment[:, 1:-1])).sum(1) / 2,
        (survivor * product).sum(1),
    )
    return Statistics(*map(trial_mean, per_beam))


def maximise(statistics: Statistics) -> BddParameters:
    """The parameters that the statistics support; the inverse of `implied_by`."""
    stayed_zero, born, died, survived, active_energy, pair_energy, pair_product = statistics
    return BddParameters(
        (born / (born + stayed_zero + _EMPTY)).clamp(*RATE_BOUNDS),
        (died / (died + survived + _EMPTY)).clamp(*RATE_BOUNDS),
        (pair_product / (pair_energy + _EMPTY)).clamp(*ALPHA_BOUNDS),
        (active_energy / (born + survived + _EMPTY)).clamp(*POWER_BOUNDS),
    )

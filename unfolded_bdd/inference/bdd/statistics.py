"""Online EM for the BDD parameters: running sufficient statistics and a closed-form M-step.

With running means of the expected numbers of each event,

    birth_rate = born / (born + stayed zero),    death_rate = died / (died + survived),
    alpha = E[Re x_t conj(x_(t-1))] / E[(|x_t|^2 + |x_(t-1)|^2) / 2] over survivors,
    power = E[|x_t|^2] over active beams.
"""

import torch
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
from unfolded_bdd.numerics.powers import abs2, real_dot, trial_sum

_EMPTY = 1e-12


def implied_by(parameters: BddParameters) -> Tensor:
    """The statistics [trial, 7, 1, 1] of a process that follows `parameters`; see `maximise`."""
    birth, death, alpha, power = parameters
    active = steady_state(parameters).activity
    survived = active * (1 - death)
    events = (1 - active) * (1 - birth), (1 - active) * birth, active * death, survived
    return torch.cat([*events, active * power, survived * power, survived * power * alpha], 1)


def expected(
    previous: Mixture, posterior: Mixture, observation: Gaussian, parameters: BddParameters
) -> Tensor:
    """The E-step for one block, smoothing each survivor's last value with the new observation."""
    weight = posterior.log_weight.exp()
    stays, dies = zero_routes(previous, parameters)
    zero = weight[:, :1] / (stays + dies)
    second_moment = abs2(posterior.mean) + posterior.variance

    alpha, power, noise = parameters.alpha, parameters.power, observation.variance
    mean, variance = previous.mean[:, 1:], previous.variance[:, 1:]
    gain = alpha * variance / (drift_variance(variance, alpha, power) + noise)
    smoothed = mean + gain * (observation.mean - alpha * mean)
    before = abs2(smoothed) + variance * (1 - alpha * gain)
    product = real_dot(smoothed, posterior.mean[:, 1:-1]) + gain * noise

    survivor = weight[:, 1:-1]
    events = zero * stays, weight[:, -1:], zero * dies, survivor
    pair_energy = survivor * (before + second_moment[:, 1:-1]) / 2
    terms = *events, weight * second_moment, pair_energy, survivor * product
    return torch.cat([trial_sum(x) for x in terms], 1) / zero[0].numel()


def maximise(statistics: Tensor) -> BddParameters:
    """The parameters that these expectations per beam and block support."""
    stayed_zero, born, died, survived, active_energy, pair_energy, pair_product = statistics.split(
        1, 1
    )
    return BddParameters(
        (born / (born + stayed_zero + _EMPTY)).clamp(*RATE_BOUNDS),
        (died / (died + survived + _EMPTY)).clamp(*RATE_BOUNDS),
        (pair_product / (pair_energy + _EMPTY)).clamp(*ALPHA_BOUNDS),
        (active_energy / (born + survived + _EMPTY)).clamp(*POWER_BOUNDS),
    )

"""Per-block EM: the paper's M-step for the BDD parameters, and EM-VAMP's for a static prior.

The E-step's responsibilities are the weights of the denoiser's posterior.
"""

import torch
from torch import Tensor

from unfolded_bdd.inference.bdd.mixture import (
    BddParameters,
    Mixture,
    SparseParameters,
    drift_variance,
)
from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.numerics.newton import Derivatives, minimise
from unfolded_bdd.numerics.powers import abs2, real_dot, trial_sum

# A rate of 0 or 1, or an alpha of 1, would rule out the events that could move it again.
RATE_BOUNDS = (1e-3, 1 - 1e-3)
ALPHA_BOUNDS = (0.0, 0.9999)
POWER_BOUNDS = (1e-8, 1e8)


def fit_sparse(posterior: Mixture) -> SparseParameters:
    """Closed-form M-step for the activity and power of a Bernoulli-Gaussian prior."""
    log_weight, mean, variance = (field[:, 1:] for field in posterior)
    weight = log_weight.exp()
    active, energy = trial_sum(weight), trial_sum(weight * (abs2(mean) + variance))
    activity, power = active / weight.shape[2:].numel(), energy / active
    return SparseParameters(activity.clamp(*RATE_BOUNDS), power.clamp(*POWER_BOUNDS))


@torch.no_grad()
def fit_bdd(
    previous: Mixture,
    posterior: Mixture,
    observation: Gaussian,
    start: BddParameters,
    tolerance: float = 0.01,
) -> BddParameters:
    """Solve the paper's two bounded M-step problems. No gradient flows through the result.

    Args:
        previous: the last block's posterior.
        posterior: this block's posterior under `start`, whose weights are the responsibilities.
        observation: the pseudo-observation that `posterior` was given.
        start: the current parameters.
        tolerance: relative size of the last Newton step; the error left is much smaller.
    """
    responsibility = posterior.log_weight.exp()
    point = torch.cat(start, 1).flatten(1)
    rates = _fit_rates(previous, responsibility, point[:, :2], tolerance)
    drift = _fit_drift(previous, responsibility, observation, point[:, 2:], tolerance)
    return BddParameters(*torch.cat([rates, drift], 1)[..., None, None].split(1, 1))


def _fit_rates(
    previous: Mixture, responsibility: Tensor, start: Tensor, tolerance: float
) -> Tensor:
    """Maximise q_beta = sum(zero ln(prior weight of zero)) + survivors ln(1-d) + births ln(b)."""
    weight = previous.log_weight.exp()
    was_zero, was_active = weight[:, 0].flatten(1), weight[:, 1:].sum(1).flatten(1)
    slopes = torch.stack([-was_zero, was_active], 1)  # of the prior weight of zero in (b, d)
    zero = responsibility[:, 0].flatten(1)[:, None]
    counts = torch.stack(
        [responsibility[:, -1].flatten(1).sum(1), responsibility[:, 1:-1].flatten(1).sum(1)], 1
    )
    singular = start.new_tensor([0.0, 1.0])

    def derivatives(rates: Tensor) -> Derivatives:
        relative = slopes / (was_zero[:, None] + (slopes * rates[..., None]).sum(1, keepdim=True))
        weighted = zero * relative
        distance = rates - singular
        return Derivatives(
            -weighted.sum(2) - counts / distance,
            (weighted * relative).sum(2) + counts / distance.square(),
            (weighted[:, :1] * relative[:, 1:]).sum(2),
        )

    lower, upper = start.new_tensor(RATE_BOUNDS)
    return minimise(
        derivatives, lambda r: torch.minimum(r, 1 - r), start, (lower, upper), tolerance
    )


def _fit_drift(
    previous: Mixture,
    responsibility: Tensor,
    observation: Gaussian,
    start: Tensor,
    tolerance: float,
) -> Tensor:
    """Minimise q_(alpha, eta) over alpha and power = 1/eta, with Fisher's curvature.

    q is a weighted sum of ln(total) + |observation - alpha mean|^2 / total over the components,
    where total is the component's prior variance plus the observation's.
    """
    noise = observation.variance.expand_as(responsibility[:, :1])
    old_mean, old_variance = previous.mean[:, 1:], previous.variance[:, 1:].flatten(1)
    weight = responsibility[:, 1:-1].flatten(1)
    drift_noise = noise.expand_as(previous.variance[:, 1:]).flatten(1)
    old_energy = abs2(old_mean).flatten(1)
    # Expanding the squared error about alpha = 1 keeps it accurate for slow channels.
    change = observation.mean - old_mean
    change_energy, overlap = abs2(change).flatten(1), real_dot(change, old_mean).flatten(1)
    born, birth_noise = responsibility[:, -1].flatten(1), noise.flatten(1)
    birth_energy = abs2(observation.mean).flatten(1)

    def derivatives(point: Tensor) -> Derivatives:
        alpha, power = point.split(1, 1)
        total = drift_variance(old_variance, alpha, power) + drift_noise
        pull = overlap + (1 - alpha) * old_energy
        misfit = 1 - (change_energy + (1 - alpha) * (overlap + pull)) / total
        by_alpha, by_power = 2 * alpha * (old_variance - power) / total, (1 - alpha**2) / total
        birth_total = power + birth_noise
        terms = torch.stack(
            [
                by_alpha * misfit - 2 * pull / total,
                by_power * misfit,
                by_alpha.square() + 2 * old_energy / total,
                by_power.square(),
                by_alpha * by_power,
            ],
            1,
        )
        sums = (terms * weight[:, None]).sum(2)
        sums[:, 1] += (born * (1 - birth_energy / birth_total) / birth_total).sum(1)
        sums[:, 3] += (born / birth_total.square()).sum(1)
        return Derivatives(*sums.split(2, 1))

    lower, upper = start.new_tensor([ALPHA_BOUNDS, POWER_BOUNDS]).T
    singular = start.new_tensor([1.0, 0.0])
    return minimise(derivatives, lambda p: (p - singular).abs(), start, (lower, upper), tolerance)

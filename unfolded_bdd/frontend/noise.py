"""The one estimate of the noise variance: a fit's residual energy over its degrees of freedom.

It is a running mean of

    noise_var = |Y - H P|^2 / (samples - dimensions that the fit has used).
"""

import math

import torch
from torch import Tensor

from unfolded_bdd.frontend.level import Level, Strength
from unfolded_bdd.inference.gaussian import NoiseEvidence
from unfolded_bdd.numerics.running import newest_weight

UNOBSERVED_NOISE = 1e10  # a block drowned in this much noise leaves the prediction as it is
# A noise estimate starts at this share of the received power: too high is safe, too low fits noise.
FIRST_NOISE_SHARE = 0.8
FIRST_NOISE_PASSES = 8  # over the first block, which bring that estimate down
# Noise counts as at least this many roundings of the channel's power, and at least the second
# share of it. That keeps noiseless problems well conditioned.
_ROUNDINGS, _QUIETEST = 100, 1e-9
_RATE, _WARM_UP = 0.02, 3.0  # noise changes slowly, and the first estimates are poor
_HALF_TRUST = 4  # degrees of freedom at which a block's evidence counts half
_LARGEST_STEP = 10  # factor on the variance by which one block's evidence may differ
_BLOCKED = 1.5  # factor within which a received amplitude is taken to be just the noise
_NO_EVIDENCE = 1e-30


def guess_noise(level: Level, strength: Strength) -> Tensor:
    """The physical standard deviation to assume: as learned, and at most what was received."""
    first = math.sqrt(FIRST_NOISE_SHARE) * strength.received
    guess = torch.where(level.noise_std > 0, level.noise_std, first)
    return torch.where(strength.observed, guess.minimum(strength.received), level.noise_std)


def across_jump(before: Level, after: Level, strength: Strength, jumped: Tensor) -> Level:
    """The level `after` a block. An AGC step scales the noise too, and a blockage does not.

    A jump is taken for the first, unless it leaves just the noise. The noise is then learned anew.
    """
    expected = torch.hypot(before.scale * before.power.sqrt() * strength.pilots, before.noise_std)
    step, left = strength.received / expected, strength.received / before.noise_std
    gain_step = jumped & ((left > _BLOCKED) | (left < 1 / _BLOCKED))
    return after._replace(
        scale=torch.where(gain_step, before.scale * step, after.scale),
        power=torch.where(gain_step, before.power, after.power),
        noise_std=torch.where(gain_step, before.noise_std * step, after.noise_std),
        noise_age=after.noise_age * ~jumped,
    )


def noise_in_unit(noise_std: Tensor, power: Tensor) -> Tensor:
    """The variance for a `noise_std` in the unit, beside a channel of this `power`."""
    floor = max(_ROUNDINGS * torch.finfo(power.dtype).eps, _QUIETEST) * power
    return noise_std.clamp(max=math.sqrt(UNOBSERVED_NOISE)).square() + floor


def learn_noise(level: Level, observed: Tensor, evidence: NoiseEvidence) -> Level:
    """Move the level toward the `evidence`, whose energy is in units of the assumed variance."""
    residual_energy, freedom = evidence
    ratio = (residual_energy / (freedom + _NO_EVIDENCE)).clamp(1 / _LARGEST_STEP, _LARGEST_STEP)
    weight = newest_weight(level.noise_age, _RATE, _WARM_UP) * freedom / (freedom + _HALF_TRUST)
    factor = torch.where(observed, 1 + weight * (ratio - 1), 1).sqrt()
    return level._replace(noise_std=level.noise_std * factor, noise_age=level.noise_age + observed)

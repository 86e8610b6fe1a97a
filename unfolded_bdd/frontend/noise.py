"""The noise level: in the tracker's unit, and learned when nobody tells it."""

import math

import torch
from torch import Tensor

from unfolded_bdd.frontend.level import Level, Strength
from unfolded_bdd.inference.evidence import NoiseEvidence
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
_NO_EVIDENCE = 1e-30


def assume_noise(level: Level, strength: Strength, told: Tensor | None) -> Level:
    """The level with this block's noise: as told, or as learned and at most what was received."""
    if told is None:
        first = math.sqrt(FIRST_NOISE_SHARE) * strength.received
        guess = torch.where(level.noise_std > 0, level.noise_std, first)
        told = torch.where(strength.observed, guess.minimum(strength.received), level.noise_std)
    return level._replace(noise_std=told)


def noise_in_unit(noise_std: Tensor, strength: Strength, level: Level) -> Tensor:
    """The noise variance that goes with `level.in_unit`."""
    floor = max(_ROUNDINGS * torch.finfo(noise_std.dtype).eps, _QUIETEST) * level.power
    scaled = (noise_std / (strength.pilots * level.scale)).clamp(max=math.sqrt(UNOBSERVED_NOISE))
    return torch.where(strength.observed, scaled.square() + floor, UNOBSERVED_NOISE)


def learn_noise(
    level: Level, noise_var: Tensor, observed: Tensor, evidence: NoiseEvidence
) -> tuple[Level, Tensor]:
    """Move the level toward what a fit at `noise_var` left over, and give its variance."""
    residual_energy, freedom = evidence
    ratio = residual_energy / (freedom * noise_var.detach() + _NO_EVIDENCE)
    weight = newest_weight(level.noise_age, _RATE, _WARM_UP) * freedom / (freedom + _HALF_TRUST)
    factor = (1 + weight * (ratio.clamp(1 / _LARGEST_STEP, _LARGEST_STEP) - 1)).sqrt()
    noise_std = level.noise_std * torch.where(observed, factor, 1)
    wide = noise_std.dtype if noise_std.is_mps else torch.double  # it can be as small as 1e-48
    level = level._replace(noise_std=noise_std.detach(), noise_age=level.noise_age + observed)
    return level, noise_std.to(wide).square()

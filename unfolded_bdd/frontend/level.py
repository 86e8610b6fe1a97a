"""The unit in which a tracker works, which follows the channel's power.

Physical levels are kept as amplitudes: their squares can leave the range of float32. Every tensor
here that has one value per trial is [trial, 1, 1, 1].
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.numerics.planes import trial_mean

_POWER_RATE = 0.3  # weight of the newest block in the running power: it must keep up with fading
# The signal's share of the received energy is taken as at least this many standard deviations of
# the noise's; the second, smaller floor is for the cautious level that follows a jump.
_LEAST_SHARE, _LEAST_CAUTIOUS_SHARE = 0.5, 0.1
_CAUTION = 2  # standard deviations of the noise's energy that the cautious level leaves out
# Fading moves a block's amplitude by under _FADE exp(_FEW_PILOTS_FADE / sqrt(pilots)): 9 dB with 32
# pilots, 23 dB with one. A larger change is a jump.
_FADE, _FEW_PILOTS_FADE = 2, 2
_SIGNAL_RANGE = 1e6  # of a block's amplitude in the unit, either way, so that its square is finite
_LOUDEST = 1e7  # a received value in the unit, for the same reason
_SHORTEST = 1e-30  # stands in for the length of pilots that are all zero


class Level(NamedTuple):
    """What the front end carries from block to block."""

    scale: Tensor  # the channel amplitude that counts as 1
    power: Tensor  # running mean power of the channel, in that unit
    noise_std: Tensor  # physical
    blocks: Tensor  # observed so far
    fingerprint: Tensor  # of the last observed block's pilots
    noise_age: Tensor  # observed blocks that the learned noise rests on


class Strength(NamedTuple):
    """How strong one block is. Both amplitudes are physical, and 1 where it is not observed."""

    received: Tensor  # root mean square of a received sample
    pilots: Tensor  # root-mean-square length of a pilot
    observed: Tensor  # false where the block is missing, or exactly zero
    silent: Tensor  # true where pilots were sent and exactly zero was received


def initial_level(like: Tensor) -> Level:
    """The level before any block, for the trials and in the precision of the real `like`."""
    return Level(*(like.new_full((len(like), 1, 1, 1), value) for value in (1, 1, 0, 0, 0, 0)))


def at_unit_length(pilots: Tensor) -> tuple[Tensor, Tensor]:
    """Planes [trial, tx, 2, pilot] over their root-mean-square column length, and that length."""
    norm = torch.linalg.vector_norm(pilots.detach(), dim=(1, 2, 3), keepdim=True)
    norm = norm / math.sqrt(pilots.shape[-1])
    return pilots / norm.clamp_min(_SHORTEST), norm


def root_mean_square(planes: Tensor) -> Tensor:
    """Of the complex values in `planes`, without squaring one at its physical scale."""
    peak = planes.detach().abs().amax((1, 2, 3), keepdim=True)
    unit = torch.where(peak > 0, peak, 1)
    return peak * (2 * trial_mean((planes.detach() / unit).square())).sqrt()


def strength_of(received: Tensor, pilots: Tensor, missing: Tensor) -> Strength:
    """From the two amplitudes as measured."""
    sent = ~missing & (pilots > 0)
    observed = sent & (received > 0)
    amplitudes = torch.where(observed, received, 1), torch.where(observed, pilots, 1)
    return Strength(*amplitudes, observed, sent & ~observed)


def follow(
    level: Level, strength: Strength, doubt: Tensor | float, fade: float | None
) -> tuple[Level, Tensor]:
    """The level after a block, and that block's mean channel power in the unit.

    The first observed block sets the unit. It then follows only a change of amplitude by more than
    the factor `fade`, if that is given, so that a tracker carries what it has learned across a
    blockage or a gain step. `doubt` is the relative spread of the noise's energy in one block.
    """
    first, observed = level.blocks == 0, strength.observed
    gain = strength.received / strength.pilots
    noise_share = (level.noise_std / strength.received).square()
    amplitude = gain * (1 - noise_share).clamp_min(_LEAST_SHARE * doubt).sqrt()

    usual = level.scale * level.power.sqrt()
    target = torch.where(first, amplitude, usual)
    if fade is not None:
        # Too high a level would put the prediction's error above the channel, so err low.
        cautious = 1 - noise_share * (1 + _CAUTION * doubt)
        least = gain * cautious.clamp_min(_LEAST_CAUTIOUS_SHARE * doubt).sqrt()
        jumped = ~first & ((least > fade * usual) | (amplitude < usual / fade))
        target = torch.where(jumped, least, target)
    scale = torch.where(observed, level.scale * (target / usual), level.scale)
    signal = (amplitude / scale).clamp(1 / _SIGNAL_RANGE, _SIGNAL_RANGE).square()
    signal = torch.where(observed, signal, level.power)
    power = level.power + _POWER_RATE * (signal - level.power)
    return level._replace(scale=scale, power=power), signal


def deepest_fade(pilots: int) -> float:
    """The largest factor on a block's amplitude that fading explains."""
    return _FADE * math.exp(_FEW_PILOTS_FADE / math.sqrt(pilots))


def in_unit(received: Tensor, strength: Strength, level: Level) -> Tensor:
    """Real parts of received values, for the tracker's unit and pilots of unit length."""
    scaled = received / (strength.pilots * level.scale)
    return torch.where(strength.observed, scaled, 0).clamp(-_LOUDEST, _LOUDEST)

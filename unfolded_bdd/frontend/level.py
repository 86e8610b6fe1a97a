"""The unit in which a tracker works, and the one test for an abrupt change in power.

Physical levels are kept as amplitudes: their squares can leave the range of float32. Each tensor is
[trial, 1, 1, 1], or [trial, subcarrier, 1, 1] for a tracker that takes each subcarrier alone.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_POWER_RATE = 0.3  # weight of the newest block in the running power: it must keep up with fading
# The signal's share of the received energy is taken as at least this many standard deviations of
# the noise's; the second, smaller floor is for the cautious level that follows a jump.
_LEAST_SHARE, _LEAST_CAUTIOUS_SHARE = 0.5, 0.1
_CAUTION = 2  # standard deviations of the noise's energy that the cautious level leaves out
# Fading moves a block's amplitude by under _FADE exp(_FEW_PILOTS_FADE / sqrt(pilots)): 9 dB with 32
# pilots, 23 dB with one. A larger change is a jump.
_FADE, _FEW_PILOTS_FADE = 2, 2
_SIGNAL_RANGE = 1e6  # of a block's amplitude in the unit, either way, so that its square is finite


class Level(NamedTuple):
    """The powers of channel and noise, which are carried from block to block."""

    scale: Tensor  # the channel amplitude that counts as 1
    power: Tensor  # running mean power of the channel, in that unit
    noise_std: Tensor  # physical
    blocks: Tensor  # observed so far; see `count_up`
    fingerprint: Tensor  # of the last observed block's pilots
    noise_age: Tensor  # observed blocks that the learned noise rests on

    def unit(self) -> Tensor:
        """[trial, 1, 1, 1]: the one scale of the whole band, which is its largest."""
        if self.scale.shape[1] == 1:
            return self.scale
        largest = (self.scale * (self.blocks > 0)).amax(1, keepdim=True)
        return torch.where(largest > 0, largest, 1)


class Strength(NamedTuple):
    """How strong one block is. Both amplitudes are physical, and 1 where it is not observed."""

    received: Tensor  # root mean square of a received sample
    pilots: Tensor  # root-mean-square length of a pilot
    observed: Tensor  # false where the block is missing, or exactly zero
    noise_spread: Tensor | float  # the relative spread of the noise's energy in the block


def initial_level(like: Tensor, rows: int) -> Level:
    """The level before any block, for the trials and in the precision of the real `like`."""
    return Level(*(like.new_full((len(like), rows, 1, 1), value) for value in (1, 1, 0, 0, 0, 0)))


def follow(
    level: Level, strength: Strength, noise_std: Tensor, fade: Tensor | float
) -> tuple[Level, Tensor, Tensor]:
    """The level after a block, that block's mean channel power in the unit, and if it jumped.

    The first observed block sets the unit. It then follows only a change of amplitude by more than
    the factor `fade`, so that a tracker carries what it has learned across a blockage or an AGC
    step. `noise_std` is that of noise plus interference.
    """
    first, observed, noise_spread = level.blocks == 0, strength.observed, strength.noise_spread
    gain = strength.received / strength.pilots
    noise_share = (noise_std / strength.received).square()
    amplitude = gain * (1 - noise_share).clamp_min(_LEAST_SHARE * noise_spread).sqrt()
    # Too high a level would put the prediction's error above the channel, so a jump errs low.
    cautious = 1 - noise_share * (1 + _CAUTION * noise_spread)
    least = gain * cautious.clamp_min(_LEAST_CAUTIOUS_SHARE * noise_spread).sqrt()

    usual = level.scale * level.power.sqrt()
    jumped = observed & ~first & ((least > fade * usual) | (amplitude < usual / fade))
    target = torch.where(jumped, least, torch.where(first & observed, amplitude, usual))
    scale = level.scale * (target / usual)
    signal = (amplitude / scale).clamp(1 / _SIGNAL_RANGE, _SIGNAL_RANGE).square()
    signal = torch.where(observed, signal, level.power)
    return level._replace(scale=scale, power=level.power.lerp(signal, _POWER_RATE)), signal, jumped


def deepest_fade(pilots: int) -> float:
    """The largest factor on a block's amplitude that fading explains."""
    return _FADE * math.exp(_FEW_PILOTS_FADE / math.sqrt(pilots))

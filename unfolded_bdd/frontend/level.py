"""The unit in which a tracker works, and the noise level when nobody tells it.

Physical levels are kept as amplitudes: their squares can leave the range of float32.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.inference.bdd.repetition import fingerprint
from unfolded_bdd.inference.evidence import NoiseEvidence
from unfolded_bdd.numerics.planes import trial_mean
from unfolded_bdd.numerics.running import newest_weight

UNOBSERVED_NOISE = 1e10  # a block drowned in this much noise leaves the prediction as it is
# A noise estimate starts at this share of the received power: too high is safe, too low fits noise.
FIRST_NOISE_SHARE = 0.8


class Level(NamedTuple):
    """Each field is [trial, 1, 1, 1]."""

    scale: Tensor  # the channel amplitude that counts as 1
    power: Tensor  # running mean power of the channel, in that unit
    noise_std: Tensor  # physical
    blocks: Tensor  # observed so far
    fingerprint: Tensor  # of the last observed block's pilots


class Normalised(NamedTuple):
    """One block in the tracker's unit, for pilots of unit length."""

    received: Tensor  # [trial, rx, 2, pilot]
    noise_var: Tensor
    signal: Tensor  # this block's mean channel power, from its received energy
    observed: Tensor  # false where the block is missing, or exactly zero
    silent: Tensor  # true where pilots were sent and exactly zero was received
    repeated: Tensor  # true where the pilots are those of the last observed block
    level: Level  # updated, except that `blocks` leaves this block out


def initial_level(like: Tensor) -> Level:
    """The level before any block, with the shape of `like`."""
    return Level(*(torch.full_like(like, value) for value in (1, 1, 0, 0, 0)))


def at_unit_length(pilots: Tensor) -> tuple[Tensor, Tensor]:
    """Pilots [trial, tx, pilot, 2] over their root-mean-square column length, and that length."""
    norm = torch.linalg.vector_norm(pilots.detach(), dim=(1, 2, 3), keepdim=True)
    norm = norm / math.sqrt(pilots.shape[2])
    return pilots / norm.clamp_min(1e-30), norm


def normalise(
    received: Tensor,
    pilots_sent: Tensor,
    noise_std: Tensor | None,
    missing: Tensor,
    level: Level,
    follow_jumps: bool,
) -> Normalised:
    """Scale one block. The first observed block sets the unit.

    With `follow_jumps`, the unit also follows a change of power too large to be fading, so that
    the tracker carries what it has learned across a blockage or a gain step.
    """
    _, rx, _, pilots = received.shape
    pilots_sent, pilot_norm = at_unit_length(pilots_sent.detach())
    mark = fingerprint(pilots_sent)
    limits = torch.finfo(received.dtype)
    peak = received.detach().abs().amax((1, 2, 3), keepdim=True)
    sent = ~missing & (pilot_norm > 0)
    observed = sent & (peak > 0)
    first = level.blocks == 0
    peak, pilot_norm = torch.where(observed, peak, 1), torch.where(observed, pilot_norm, 1)
    rms = peak * (2 * trial_mean((received.detach() / peak).square())).sqrt()
    rms = torch.where(observed, rms, 1)

    if noise_std is None:
        guess = torch.where(
            level.noise_std > 0, level.noise_std, math.sqrt(FIRST_NOISE_SHARE) * rms
        )
        noise_std = torch.where(observed, torch.minimum(guess, rms), level.noise_std)
    # `doubt` is the relative spread of the noise's energy in one block; `share` is the signal's.
    noise_share, doubt = (noise_std / rms).square(), 1 / math.sqrt(rx * pilots)
    share = (1 - noise_share).clamp_min(0.5 * doubt)
    amplitude = rms / pilot_norm * share.sqrt()

    usual = level.scale * level.power.sqrt()
    target = torch.where(first, amplitude, usual)
    if follow_jumps:
        margin = 2 * math.exp(2 / math.sqrt(pilots))  # 9 dB with 32 pilots, 23 dB with one
        # Too high a level would put the prediction's error above the channel, so err low.
        least = rms / pilot_norm * (1 - noise_share * (1 + 2 * doubt)).clamp_min(0.1 * doubt).sqrt()
        jumped = ~first & ((least > margin * usual) | (amplitude < usual / margin))
        target = torch.where(jumped, least, target)
    scale = torch.where(observed, level.scale * (target / usual), level.scale)
    signal = torch.where(observed, (amplitude / scale).clamp(1e-6, 1e6).square(), level.power)
    power = level.power + 0.3 * (signal - level.power)

    unit = pilot_norm * scale
    floor = max(100 * limits.eps, 1e-9) * power  # keeps noiseless problems well conditioned
    noise_var = (noise_std / unit).clamp(max=1e5).square() + floor
    return Normalised(
        torch.where(observed, received / unit, 0).clamp(-1e7, 1e7),
        torch.where(observed, noise_var, UNOBSERVED_NOISE),
        signal,
        observed,
        sent & ~observed,
        observed & ((mark - level.fingerprint).abs() < 1e-5 * mark),
        Level(
            scale, power, noise_std, level.blocks, torch.where(observed, mark, level.fingerprint)
        ),
    )


def learn_noise(block: Normalised, evidence: NoiseEvidence) -> Level:
    """Move the noise level toward what this block's residual shows."""
    residual_energy, freedom = (value.detach() for value in evidence)
    ratio = residual_energy / (freedom * block.noise_var.detach() + 1e-30)
    weight = newest_weight(block.level.blocks, 0.02, 3.0) * freedom / (freedom + 4)
    factor = (1 + weight * (ratio.clamp(0.1, 10) - 1)).sqrt()
    noise_std = block.level.noise_std * torch.where(block.observed, factor, 1)
    return block.level._replace(noise_std=noise_std)

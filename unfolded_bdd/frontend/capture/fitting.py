"""Corrections to an estimate along the pilots of one block."""

import torch
from torch import Tensor

from unfolded_bdd.frontend.capture.probe import TINY, Probe, energy, per_trial
from unfolded_bdd.inference.gaussian import factorise
from unfolded_bdd.numerics.trees import surely

# A residual counts as explained up to this many times the noise, plus as many standard deviations.
_MARGIN, _DEVIATIONS = 1.2, 1.0
_LARGEST_RIDGE = 1e12
_ILL_POSED = 1e-3  # squared singular value under which a direction counts as not sounded


def inverse(pilots: Tensor, ridge: Tensor) -> Tensor:
    """(P^H P + ridge)^-1 P^H, for a `ridge` [trial]; solved on the smaller side."""
    few = pilots.shape[3] <= pilots.shape[2]
    wide = pilots.mH if few else pilots
    solved = torch.cholesky_solve(wide, factorise(wide @ wide.mH, per_trial(ridge) + TINY))
    return solved if few else solved.mH


def pseudo_inverse(pilots: Tensor) -> tuple[Tensor, Tensor]:
    """It, and the number [trial, subcarrier or 1] of directions that the pilots sound."""
    solver = inverse(pilots, pilots.real.new_full((len(pilots),), _ILL_POSED))
    solver = solver + _ILL_POSED * solver @ solver.mH @ solver  # undoes the ridge's own shrinkage
    return solver, (solver * pilots.mT).real.sum((2, 3))


def seen_part(channel: Tensor, probe: Probe) -> tuple[Tensor, Tensor]:
    """`channel` along the block's pilots, and the share [trial] of directions that they span."""
    solver, rank = pseudo_inverse(probe.pilots)
    observed = probe.observed()
    share = observed * rank.amax(1) / solver.shape[3]
    return channel @ probe.pilots @ solver * per_trial(observed), share


def unseen_error(channel: Tensor, probe: Probe, noise: Tensor) -> Tensor:
    """[trial]: the least error of `channel` if the pilots never change, in the probe's unit.

    The directions that they leave out hold their share of the power, and what the estimate lacks
    of that is error. A small lack is mostly the scatter of that share, and is discounted.
    """
    seen, share = seen_part(channel, probe)
    unseen = (1 - noise).clamp_min(0) * (1 - share).clamp_min(0) + TINY
    return (
        unseen
        * (1 - energy(channel - seen) / (channel.shape[1:].numel() * unseen)).clamp_min(0) ** 3
    )


def toward_least_squares(channel: Tensor, probe: Probe, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Give `channel` back what its residual holds beyond the `noise` [trial], in the probe's unit.

    That excess is taken for a white part of the channel, as by James and Stein. Returns the
    correction, and the share [trial] of the residual that it takes.
    """
    residual = probe.received - probe.sounded(channel)
    power = probe.mean_power(residual)
    excess = (
        power - noise * (_MARGIN + _DEVIATIONS * probe.samples.clamp_min(1).rsqrt())
    ).clamp_min(0)
    if surely(excess == 0):
        return torch.zeros_like(channel), excess
    ridge = (noise / (excess + TINY)).clamp(max=_LARGEST_RIDGE)
    correction = residual @ inverse(probe.pilots, ridge) * per_trial(excess > 0)
    return correction, excess / (excess + noise + TINY)

"""What the layers know of a block before they run.

With A the map from cells to subcarriers, the forecast H of a block Y has

    score = A^H R^-1 (Y - H P) P^H,    innovation = |score|^2 / information.

The innovation of a cell is about 1 if the residual is only noise.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.inference.wideband.conditions import Conditions, Link, Sounding
from unfolded_bdd.inference.wideband.dynamics import HIDDEN
from unfolded_bdd.inference.wideband.grid import DelayTransform
from unfolded_bdd.inference.wideband.maps import BEAM, COPY, DELAY, beside, features, pooled
from unfolded_bdd.inference.wideband.memory import Averages
from unfolded_bdd.inference.wideband.window import Likelihood

CONTEXT = 11 + HIDDEN  # features in `LayerInputs.context`
_EVEN_SHARES = 0.2  # noise variances added to each copy's power: faint copies share evenly
# A delay with a likelier alias has this many nepers less prior, from this lateness on.
_ALIAS_PENALTY, _ALIAS_FROM, _ALIAS_EDGE = 7, 1.15, 0.05


class Observation(NamedTuple):
    """The newest block on the `Link.tones`. Single values are [trial, 1, 1, 1, 1]."""

    block: Likelihood  # with `boost` times its real noise variance
    transform: DelayTransform
    tones: Tensor | None
    band: DelayTransform  # for all subcarriers
    first: Tensor  # [trial, 1]: the delay window's earliest delay, in steps of the grid
    boost: Tensor  # at least 1: the factor on the noise variance that caps the layers' SNR
    information: Tensor  # the inverse variance to which the block measures one cell
    sounded: Tensor  # the number of tones that it sounds, and at least 1
    summary: Tensor  # [trial, SUMMARY]: the conditions that the networks read
    whole: Tensor  # it is observed, and not partial
    sounding: Sounding
    link: Link

    def independent(self) -> Tensor:
        """How many values it measures in the delay window."""
        return self.sounded.clamp(max=self.band.grid.independent())


class LayerInputs(NamedTuple):
    """The cells' forecast, and how it compares with the newest block."""

    block: Likelihood
    grid: DelayTransform
    information: Tensor  # the inverse variance to which the block measures one cell
    mean: Tensor
    variance: Tensor
    score: Tensor  # the gradient of the block's log-likelihood at `mean`
    innovation: Tensor  # its map, relative to the noise
    context: Tensor  # features of the cells, [trial, CONTEXT, ...]
    summary: Tensor  # [trial, SUMMARY]: the conditions that the networks read
    shares: Tensor  # ln of each copy's power over its cell's mean
    plausibility: Tensor  # the prior's factor on each delay: small where it has a likelier alias


def score_at(cells: Tensor, block: Likelihood, grid: DelayTransform) -> Tensor:
    """The gradient of the `block`'s log-likelihood."""
    return grid.to_delays(block.gradient(grid.to_subcarriers(cells)))


def layer_inputs(
    block: Likelihood,
    grid: DelayTransform,
    mean: Tensor,
    channel: Tensor,
    variance: Tensor,
    averages: Averages,
    conditions: Conditions,
    summary: Tensor,
) -> LayerInputs:
    """For a forecast of this `mean` and `variance`, which is the `channel` on the subcarriers."""
    information, lateness = conditions.information, conditions.lateness
    score = grid.to_delays(block.gradient(channel))
    innovation, copies = pooled(score) / information, information * averages.powers
    power = copies.mean(COPY, keepdim=True)
    per_beam, per_delay = (innovation.mean(axis, keepdim=True) for axis in (DELAY, BEAM))
    ratios = [power, power.mean(BEAM, keepdim=True), information * pooled(mean)]
    ratios += [information * variance, innovation, beside(innovation, DELAY), per_beam, per_delay]
    ratios += [per_beam.mean(BEAM, keepdim=True), averages.innovation, lateness]
    context = torch.cat([features(ratios), averages.hidden], 1)
    shares = ((copies + _EVEN_SHARES) / (power + _EVEN_SHARES)).log()
    plausibility = (-_ALIAS_PENALTY * ((lateness - _ALIAS_FROM) / _ALIAS_EDGE).sigmoid()).exp()
    forecast = mean, variance, score, innovation
    return LayerInputs(block, grid, information, *forecast, context, summary, shares, plausibility)

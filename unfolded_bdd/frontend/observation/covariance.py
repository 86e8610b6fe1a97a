"""R: the noise that a tracker assumes, corrected by what the blocks show.

The assumed variance is the caller's, or else the one that `frontend/noise.py` learns. A floor far
above it overrules it, and a learned one is also kept under the floor's bound.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.block import Block, Interference
from unfolded_bdd.frontend.noise import noise_in_unit
from unfolded_bdd.frontend.observation import floor as floors
from unfolded_bdd.frontend.observation.floor import Floor, Reading
from unfolded_bdd.frontend.observation.interference import (
    Interferers,
    Spatial,
    add_spatial,
    no_spatial,
)
from unfolded_bdd.frontend.observation.shared import ALIKE, DEVIATIONS, DIFFUSE, FAR, SLOW_RATE
from unfolded_bdd.numerics.branches import surely
from unfolded_bdd.numerics.trees import choose, update

_LARGE_BLOCK = 64  # samples; a smaller one gains too little from taking such a part for noise


class Covariance(NamedTuple):
    """What is carried from block to block, in the tracker's unit."""

    floor: Floor
    spatial: Spatial | None  # on a band, with several antennas
    assumed: Tensor  # [trial, 1, 1, 1]: the highest variance that was assumed of late
    interference: Interference  # as found in the last observed block


def no_covariance(block: Block, whitens: bool) -> Covariance:
    """Before any block, for a tracker that `whitens` or does not."""
    (trials, _, rx, _), zero = block.received.shape, torch.zeros_like(block.unit)
    floor, spatial, nulls = floors.no_floor(block), None, None
    if floors.over_band(block) and rx > 1:
        spatial = no_spatial(floor.covariance, rx)
        nulls = block.received.new_zeros(trials, rx, rx // 2) if whitens else None
    return Covariance(floor, spatial, zero, Interference(zero, zero, nulls))


def update_covariance(
    old: Covariance,
    block: Block,
    residual: Tensor,
    gain: Tensor,
    due: Tensor,
    after_gap: Tensor,
    correct: bool,
) -> tuple[Covariance, Block, Tensor, Tensor]:
    """Add a block, and give it the R to use.

    Args:
        old: after the last block.
        block: without its offsets.
        residual: what the prediction leaves of it.
        gain: [trial, 1, 1, 1]: the power gain that it was divided by, which has scaled its noise.
        due: [trial, 1, 1, 1]; elsewhere R stays as it is.
        after_gap: [trial, 1, 1, 1]: the block before was missing.
        correct: if not, the block keeps its noise variance even if that is overruled.

    Returns:
        The new covariance, the block, and two [trial, 1, 1, 1]: whether it seems to hold far more
        noise than was assumed, and the variance that is surely not channel. The last is infinite
        if the tracker can be trusted.
    """
    if not surely(~block.jumped):
        steady = ~(block.jumped.all(1, keepdim=True) & due)
        old = old._replace(floor=old.floor.forgotten(steady), assumed=old.assumed * steady)
    new, (bound, floor, may_be_white), interferers = _read(old, block, residual, after_gap)
    own = block.mean(block.noise_var)
    assumed = own.maximum(old.assumed.lerp(own, SLOW_RATE))
    power = block.mean(block.level.power * (block.level.scale / block.unit).square())
    # Unevenly spaced samples smear the channel over all delays or Doppler shifts.
    least = (FAR * assumed).maximum(power * (DIFFUSE + new.floor.uneven))

    white, nulls = floor, old.interference.nulls
    if interferers is not None:
        found = interferers.levels.any(2).view(floor.shape)
        floor = torch.where(found, interferers.floor, floor)
        white = floor if nulls is None else torch.where(found, interferers.white, white)
        bound, may_be_white = torch.where(found, white, bound), may_be_white & ~found
    # The running means forget slowly, but no block holds more noise than its residual.
    most = block.power_of(residual) * (1 + DEVIATIONS * block.samples.rsqrt()).square()
    floor, white = floor.minimum(most), white.minimum(most)
    trusted = ~may_be_white & (block.samples >= _LARGE_BLOCK)
    # A band that is all floor, and that the past does not foretell, may be channel or interferer.
    undecided = may_be_white & floors.over_band(block) & (block.level.blocks.amax(1, True) > FAR)
    undecided = undecided & block.orthogonal & (bound.minimum(most) > least.maximum(power / 2))
    overruled = ((floor > least) | undecided) & due
    surely_noise = torch.where(trusted, torch.inf, floor * (floor > DIFFUSE * power))
    new = new._replace(assumed=assumed)
    if correct:
        if block.known_noise:
            white = torch.where(white > least, white, own)
            extra = white - own
        else:
            bound = bound.maximum(most.minimum(bound / gain))  # a fade leaves the noise as it was
            capped = own.minimum(ALIKE * bound + 2 * noise_in_unit(0 * power, power))
            white, extra = torch.where(white > least, white, capped), 0 * own
            factor = torch.where(block.observed, white / own, 1)
            level = block.level._replace(noise_std=block.level.noise_std * factor.sqrt())
            block = block._replace(noise_var=block.noise_var * factor, level=level)
        new = new._replace(interference=_interference(extra, white, interferers, nulls))
    new = update(due, new, old)
    return new, block._replace(interference=new.interference), overruled, surely_noise


def _interference(
    extra: Tensor, white: Tensor, interferers: Interferers | None, nulls: Tensor | None
) -> Interference:
    if nulls is None or interferers is None:
        return Interference(extra, 0 * extra, None if nulls is None else torch.zeros_like(nulls))
    return Interference(extra, interferers.excess(white), interferers.nulls(white))


def _read(
    old: Covariance, block: Block, residual: Tensor, after_gap: Tensor
) -> tuple[Covariance, Reading, Interferers | None]:
    """Look where this block's pilots let the floor show."""
    tx, count = block.pilots.matrix.shape[2:]
    by_lags, new, reading, interferers = block.orthogonal & (count == tx), old, None, None
    if not block.pilots.are_few() and not surely(~block.orthogonal):
        floor, lags = floors.add_lags(old.floor, block, after_gap)
        spatial, independent = None, lags.total
        if old.spatial is not None:
            spatial, concentration, interferers = add_spatial(old.spatial, lags)
            independent = independent / concentration
        reading = floors.read_lags(floor, lags, independent)
        new = update(block.orthogonal, old._replace(floor=floor, spatial=spatial), old)
        if block.pilots.identity or surely(by_lags):
            return new, reading, interferers
    usable = block.observed.any(1, keepdim=True) & ~by_lags
    new = new._replace(floor=floors.add_modes(new.floor, block, residual, usable))
    by_modes = floors.read_modes(new.floor)
    return new, by_modes if reading is None else choose(by_lags, reading, by_modes), interferers

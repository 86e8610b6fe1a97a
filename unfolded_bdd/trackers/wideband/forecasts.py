"""What the forecaster remembers of each block, and its forecast for a missing one."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from unfolded_bdd.inference.forecast.forecaster import FEWEST_BLOCKS, FittedProcess, Forecaster
from unfolded_bdd.inference.forecast.past import Past, remember, with_places
from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.inference.wideband.conditions import Link
from unfolded_bdd.inference.wideband.filter import Filtered
from unfolded_bdd.inference.wideband.grid import DelayGrid, on_tones
from unfolded_bdd.inference.wideband.maps import scaled
from unfolded_bdd.inference.wideband.space import Layout
from unfolded_bdd.inference.wideband.window import Window
from unfolded_bdd.numerics.branches import call_host, surely
from unfolded_bdd.numerics.trees import choose, select, update

# A wide band is remembered on fewer subcarriers: this many times those that its delay window needs,
# but no fewer than the second number, under which the band's ends would matter.
_OVERSAMPLING, _FEWEST_TONES = 4 / 3, 256


@dataclass(frozen=True)
class Fitted:
    """The rows that are being forecast, and the forecaster's fit to them."""

    rows: Tensor
    process: FittedProcess


def remembered_tones(grid: DelayGrid) -> Tensor | None:
    """The indices of the subcarriers in the `Past`; None is all."""
    stride = _stride(grid)
    return None if stride <= 1 else grid.frequencies.argsort()[::stride]


def fit_process(
    forecaster: Forecaster, past: Past, grid: DelayGrid, layout: Layout
) -> FittedProcess:
    """The forecaster's fit to the `past`."""
    frequencies = on_tones(grid.frequencies[None], remembered_tones(grid))[0]
    return forecaster.fit(past, frequencies, layout.beam_axes())


@torch.no_grad()
def with_block(
    past: Past | None, places: int, block: Window, link: Link, filtered: Filtered, elapsed: Tensor
) -> Past:
    """Add a block that comes `elapsed` usual intervals after the last observed one.

    It is kept as measured, since that noise is white; or else as estimated, if that leaves gaps.
    """
    tones = remembered_tones(link.grid)
    estimated = (block.precision == 0).any(1, keepdim=True) | (block.orthogonal == 0)
    whole_band = link.layout.users == 1 and link.tones is None and tones is None
    estimated = estimated | (not whole_band)
    values, noise = on_tones(filtered.channel.detach(), tones), filtered.variance
    if whole_band and not surely(estimated):
        own = 1 / torch.where(block.precision > 0, block.precision, 1)
        as_measured = scaled(block.matched, own), own.mean(1, keepdim=True)
        values, noise = update(~estimated, as_measured, (values, noise))
    single = (x.flatten(1) for x in (noise * block.observed(), estimated.to(noise.dtype), elapsed))
    return remember(with_places(past, places, values.flatten(2)), values.flatten(2), *single)


def with_forecast(
    forecaster: Forecaster,
    past: Past,
    fitted: Fitted | None,
    missing: Tensor,
    link: Link,
    filtered: Filtered,
) -> tuple[Filtered, Fitted | None]:
    """The forecaster's channel in place of the atoms', in the rows whose block is `missing`."""
    channel, variance, memory = filtered.channel, filtered.variance, filtered.memory
    wanted, gap = missing.flatten() & (past.counts() >= FEWEST_BLOCKS), memory.conditions.gap
    forecast = partial(_forecast, forecaster, link.grid, link.layout)
    like = Gaussian(past.blocks[0], gap)
    (mean, error), fitted = call_host(forecast, fitted, past, wanted, gap, like=like)
    mean = mean.reshape(len(mean), -1, *channel.shape[2:])
    if (tones := remembered_tones(link.grid)) is not None:
        # Its difference from the atoms' forecast is interpolated.
        grid, first = link.grid, memory.first
        band = grid.placed(first, 0 * first)
        cells = band.on(tones).to_delays(mean - on_tones(channel, tones))
        mean = channel + band.to_subcarriers(cells * (_stride(grid) * grid.step))
    # It does no worse than the atoms, so their error variance is a second opinion from above.
    error = error.minimum((error * variance).sqrt())
    channel, variance = choose(wanted, (mean, error), (channel, variance))
    return filtered._replace(channel=channel, variance=variance), fitted


def _forecast(
    forecaster: Forecaster,
    grid: DelayGrid,
    layout: Layout,
    fitted: Fitted | None,
    past: Past,
    wanted: Tensor,
    gap: Tensor,
) -> tuple[Gaussian, Fitted | None]:
    """The block `gap` intervals after the `past`. Rows that are not `wanted` get CN(0, 1)."""
    mean, variance = torch.zeros_like(past.blocks[0]), torch.ones_like(gap)
    if not len(rows := wanted.nonzero()[:, 0]):
        return Gaussian(mean, variance), None
    if fitted is None or not torch.equal(fitted.rows, rows):
        fitted = Fitted(rows, fit_process(forecaster, select(past, rows), grid, layout))
    blocks, errors = forecaster(fitted.process, gap[rows].flatten(1))
    mean[rows], variance[rows] = blocks[:, 0], errors.view(-1, *gap.shape[1:])
    return Gaussian(mean, variance), fitted


def _stride(grid: DelayGrid) -> int:
    needed = max(_OVERSAMPLING * grid.independent(), _FEWEST_TONES)
    return math.floor(len(grid.frequencies) / needed)

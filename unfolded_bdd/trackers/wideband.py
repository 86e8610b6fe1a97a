"""`wideband`: all subcarriers together, in learned beams, delays and Doppler shifts."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.errors import require, require_count
from unfolded_bdd.frontend.block import Block
from unfolded_bdd.frontend.inputs import ONE_SUBCARRIER, Frequencies, Inputs
from unfolded_bdd.frontend.method import Prediction, Update
from unfolded_bdd.frontend.options import Options, array_shape
from unfolded_bdd.frontend.records import State
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.inference.evidence import NoiseEvidence
from unfolded_bdd.inference.forecast.forecaster import FEWEST_BLOCKS, Forecaster, Outlook
from unfolded_bdd.inference.forecast.past import Past, remember, with_places
from unfolded_bdd.inference.wideband.filter import AtomPrior, Filtered, Link, WidebandFilter
from unfolded_bdd.inference.wideband.grid import DelayGrid, delay_grid
from unfolded_bdd.inference.wideband.maps import BEAM, DELAY, scaled
from unfolded_bdd.inference.wideband.memory import Memory
from unfolded_bdd.inference.wideband.space import Layout, layout_of
from unfolded_bdd.inference.wideband.window import Window, measure
from unfolded_bdd.numerics.trees import choose, select, surely

MAX_ATOMS = 2**27  # per trial: 1 GiB in single precision, of which a block needs about ten
_SAME_BAND = 1e-2  # of the spacing: rounding in a caller's frequencies is not another band


@dataclass(frozen=True, kw_only=True)
class WidebandOptions(Options):
    """Options of `wideband`. One checkpoint serves all hints."""

    rx_array: Sequence[int] | None = None  # the shape of the antenna axis, slowest index first
    tx_array: Sequence[int] | None = None
    shifts: int = 8  # Doppler shifts per delay
    window: int = 6  # blocks that are fitted together when each sounds only a part
    history: int = 0  # blocks that the forecaster reads; 0 is no forecaster
    synchronise: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("rx_array", "tx_array"):
            if (shape := getattr(self, name)) is not None:
                object.__setattr__(self, name, array_shape(name, shape))
        require_count("shifts", self.shifts, 1, 64)
        require_count("window", self.window, 1, 64)
        require_count("history", self.history, 0, 64)


@dataclass(frozen=True)
class _Fitted:
    rows: Tensor
    outlook: Outlook


class WidebandMemory(NamedTuple):
    """The filter's memory, and the band that it is for."""

    filter: Memory
    frequencies: Tensor  # [trial, subcarrier], as in `DelayGrid`
    past: Past | None = None
    # Within a gap, the trials that are forecast and the forecaster's fit to them; never saved.
    fitted: _Fitted | None = None


class Wideband(Tracker[WidebandOptions, WidebandMemory]):
    """The wideband filter behind the shared interface."""

    corrects_noise = holds = whitens = True

    def __init__(self, options: WidebandOptions) -> None:
        super().__init__(options)
        self.filter = WidebandFilter(options.window)
        self.forecaster = Forecaster() if options.history else None

    def hinted(self, rx_array: Sequence[int] | None, tx_array: Sequence[int] | None) -> "Wideband":
        own, other = self.options, copy.copy(self)
        other.options = replace(
            own, rx_array=own.rx_array or rx_array, tx_array=own.tx_array or tx_array
        )
        return other

    def memory_layout(self) -> tuple[int, ...]:
        options = self.options
        hints = *(options.rx_array or ()), 0, *(options.tx_array or ())
        return options.shifts, options.window, *hints

    def work(self, inputs: Inputs) -> int:
        entries = inputs.received.shape[-2] * inputs.pilots.shape[-2]
        return self.options.shifts * len(inputs.subcarriers or ONE_SUBCARRIER) * entries

    def fit_state(self, state: State[WidebandMemory], inputs: Inputs) -> State[WidebandMemory]:
        fitted = super().fit_state(state, inputs)
        known = fitted.memory.frequencies
        band = _grid(inputs.subcarriers or ONE_SUBCARRIER, inputs.received).frequencies
        same = known.shape[1:] == band.shape and known.dist(band, math.inf) < _SAME_BAND
        require(same, "state is for other subcarriers; mark those without pilots as missing")
        if fitted is state:
            return state
        return fitted._replace(memory=fitted.memory._replace(fitted=None))

    def initial_memory(self, block: Block) -> WidebandMemory:
        link = self._link(block)
        memory = self.filter.begin(_window(block, link.layout), link, self.options.shifts)
        return WidebandMemory(memory, link.grid.frequencies.expand(len(block.unit), -1))

    def restart(
        self, fresh: Tensor, initial: WidebandMemory, memory: WidebandMemory
    ) -> WidebandMemory:
        window, past = memory.filter.window, memory.past
        kept = ~fresh.view(-1, 1, 1, 1, 1)
        own = choose(fresh, initial.filter._replace(window=window), memory.filter)
        past = past and past._replace(noise=past.noise * kept.flatten(1))
        return WidebandMemory(own._replace(window=window.weighted(kept)), memory.frequencies, past)

    def predict_block(self, block: Block, memory: WidebandMemory) -> Prediction:
        link = self._link(block)
        prior = self.filter.predict(memory.filter, block.observed[..., None], link)
        channel = link.layout.join(prior.basis.to_antennas(prior.channel.detach()))[:, :, 0]
        variance = prior.variance().detach().sum(DELAY, keepdim=True).mean(BEAM)
        return Prediction(channel, variance, (prior, link))

    def update_block(
        self, block: Block, memory: WidebandMemory, prior: tuple[AtomPrior, Link]
    ) -> Update[WidebandMemory]:
        predicted, link = prior
        window = _window(block, link.layout)
        nulls = None if block.interference is None else block.interference.active_nulls()
        filtered = self.filter(window, predicted, link, nulls)
        past, fitted = memory.past, None
        if self.forecaster is not None:
            past = _remember(past, self.options.history, window, filtered, memory.filter)
        # In training, the atoms must learn to cross a gap too.
        if self.forecaster is not None and past and not (self.training or surely(block.observed)):
            rows = (~block.observed.flatten() & (past.counts() >= FEWEST_BLOCKS)).nonzero()[:, 0]
            if len(rows):
                fitted = memory.fitted
                if fitted is None or not torch.equal(fitted.rows, rows):
                    fitted = _Fitted(rows, self.outlook(select(past, rows), link.grid, link.layout))
                filtered = self._with_forecast(filtered, rows, fitted.outlook)

        evidence, level = None, block.level
        if filtered.noise_ratio is not None:
            evidence = NoiseEvidence(filtered.noise_ratio[..., 0] * block.samples, block.samples)
        return Update(
            link.layout.join(filtered.channel)[:, :, 0],
            filtered.variance[..., 0],
            WidebandMemory(filtered.memory, memory.frequencies, past, fitted),
            {"power": level.power * level.scale.square()},
            filtered.layers.to(level.power.dtype),
            evidence,
        )

    def outlook(self, past: Past, grid: DelayGrid, layout: Layout) -> Outlook:
        """The forecaster's fit to the `past`."""
        assert self.forecaster is not None
        return self.forecaster.fit(past, grid.frequencies, layout.beam_axes())

    def geometry(
        self, subcarriers: Frequencies, received: Tensor, tx: int
    ) -> tuple[DelayGrid, Layout]:
        """Of blocks like `received` [..., rx, pilot], from `tx` antennas."""
        grid = _grid(subcarriers, received)
        return grid, self._layout(received.shape[-2], tx, grid)

    def _link(self, block: Block) -> Link:
        geometry = self.geometry(block.subcarriers, block.received, block.pilots.matrix.shape[2])
        level = block.level
        return Link(*geometry, level.blocks[..., None], level.power[..., None], block.known_noise)

    def _with_forecast(self, filtered: Filtered, rows: Tensor, outlook: Outlook) -> Filtered:
        """The forecaster's channel in place of the atoms', in the trials at `rows`."""
        assert self.forecaster is not None
        channel, variance = filtered[:2]
        mean, error = self.forecaster(outlook, filtered.memory.conditions.gap[rows].flatten(1))
        # It does no worse than the atoms, so their error variance is a second opinion from above.
        error = error.view(-1, *variance.shape[1:])
        error = error.minimum((error * variance[rows]).sqrt())
        return filtered._replace(
            channel=channel.index_copy(0, rows, mean.reshape(-1, *channel.shape[1:])),
            variance=variance.index_copy(0, rows, error),
        )

    def _layout(self, rx: int, tx: int, grid: DelayGrid) -> Layout:
        shapes = []
        for side, size in (("rx", rx), ("tx", tx)):
            shape = getattr(self.options, f"{side}_array") or (size,)
            fits = math.prod(shape) == size
            require(fits, f"{side}_array={list(shape)} does not fit the {size} {side} antennas")
            shapes.append(shape)
        layout = layout_of(*shapes)
        atoms = len(grid.delays) * self.options.shifts * layout.copies * layout.beams
        require(
            atoms <= MAX_ATOMS,
            f"wideband would need {atoms:,} atoms for these subcarriers and antennas, over the "
            f"limit of {MAX_ATOMS:,}; split the band",
        )
        return layout


def _grid(subcarriers: Frequencies, like: Tensor) -> DelayGrid:
    return delay_grid(subcarriers, like.dtype.to_real(), like.device)


def _window(block: Block, layout: Layout) -> Window:
    matched = block.pilots.match(block.received)
    orthogonal = block.orthogonal | ~block.observed
    weights = block.present / block.white_noise()
    return measure(matched, block.pilots.spectrum, orthogonal, weights, layout)


@torch.no_grad()
def _remember(
    past: Past | None, places: int, block: Window, filtered: Filtered, before: Memory
) -> Past:
    """Add the block as measured, whose noise is white; or its estimate if it is partial."""
    partial, observed = block.partial(), block.precision.amax(1, keepdim=True) > 0
    noise = 1 / torch.where(block.precision > 0, block.precision, 1)
    values, noise = scaled(block.matched, noise), noise.mean(1, keepdim=True)
    if partial.any():
        values, noise = choose(partial, filtered[:2], (values, noise))
    gap = before.conditions.gap
    single = (x.flatten(1) for x in (noise * observed, partial.to(noise.dtype), gap))
    return remember(with_places(past, places, values.flatten(2)), values.flatten(2), *single)

"""`wideband`: all subcarriers together, in learned beams, delays and Doppler shifts."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from unfolded_bdd.errors import require, require_count
from unfolded_bdd.frontend.band import Band, normalise_band
from unfolded_bdd.frontend.capture.method import Remedies
from unfolded_bdd.frontend.inputs import ONE_SUBCARRIER, Inputs
from unfolded_bdd.frontend.level import Level, initial_level
from unfolded_bdd.frontend.noise import FIRST_NOISE_PASSES, learn_noise
from unfolded_bdd.frontend.options import Options, array_shape
from unfolded_bdd.frontend.records import Estimate, State, map_fields
from unfolded_bdd.frontend.tracker import Tracked, Tracker
from unfolded_bdd.inference.evidence import NoiseEvidence
from unfolded_bdd.inference.forecast.forecaster import FEWEST_BLOCKS, Forecaster, Outlook
from unfolded_bdd.inference.forecast.past import Past, remember, with_places
from unfolded_bdd.inference.wideband.filter import Filtered, Link, WidebandFilter
from unfolded_bdd.inference.wideband.grid import DelayGrid, delay_grid
from unfolded_bdd.inference.wideband.maps import scaled
from unfolded_bdd.inference.wideband.memory import Memory, blank_memory
from unfolded_bdd.inference.wideband.space import Layout, layout_of
from unfolded_bdd.inference.wideband.window import Window, measure
from unfolded_bdd.numerics.trees import choose, map_tensors, select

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


class WidebandMemory(NamedTuple):
    """The filter's memory, and the band that it is for."""

    filter: Memory
    frequencies: Tensor  # [trial, subcarrier], as in `DelayGrid`
    past: Past | None = None


class Wideband(Tracker[WidebandOptions, WidebandMemory]):
    """The wideband filter behind the shared interface."""

    remedies = Remedies(noise=True, cycles=True)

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

    def arrange(self, inputs: Inputs) -> Inputs:
        """A call without subcarriers has one."""
        return inputs.with_band()

    def restore(self, estimate: Estimate, inputs: Inputs) -> Estimate:
        if inputs.subcarriers is not None:
            return estimate
        return Estimate(
            estimate.channel.squeeze(-3), estimate.error_variance.squeeze(-3), *estimate[2:]
        )

    def fit_state(self, state: State[WidebandMemory], inputs: Inputs) -> State[WidebandMemory]:
        state = super().fit_state(state, inputs)
        known, band = state.memory.frequencies, _grid(inputs).frequencies
        same = known.shape[1:] == band.shape and known.dist(band, math.inf) < _SAME_BAND
        require(same, "state is for other subcarriers; mark those without pilots as missing")
        return state

    def run_block(
        self, inputs: Inputs, state: State[WidebandMemory] | None
    ) -> Tracked[WidebandMemory]:
        tensors = inputs.received, inputs.pilots, self.filter.logit_rates
        if torch.is_grad_enabled() and (self.training or any(x.requires_grad for x in tensors)):
            return self._run(inputs, map_tensors(_recordable, state))
        with torch.inference_mode():  # a block is hundreds of small operations, so this saves 10%
            estimate, state, _ = self._run(inputs, state)
        return map_fields(_recordable, estimate), state, ()

    def outlook(self, past: Past, grid: DelayGrid, layout: Layout) -> Outlook:
        """The forecaster's fit to the `past`."""
        assert self.forecaster is not None
        return self.forecaster.fit(past, grid.frequencies, layout.beam_axes())

    def geometry(self, inputs: Inputs) -> tuple[DelayGrid, Layout]:
        """Of a block or a sequence that has subcarriers."""
        grid = _grid(inputs)
        return grid, self._layout(inputs, grid)

    def _run(self, inputs: Inputs, state: State[WidebandMemory] | None) -> Tracked[WidebandMemory]:
        grid, layout = self.geometry(inputs)
        if state is None:
            level, memory, past = initial_level(inputs.received.real), None, None
        else:
            level, (memory, _, past) = state.level, state.memory
            if not state.started:
                level, memory, past = self._forget(level, memory, past, grid, layout)
        if inputs.noise_std is None and not (state and state.started):
            level = self._first_noise(inputs, level, memory, grid, layout)
        band, block, filtered = self._filter(inputs, level, memory, grid, layout)
        level, parameters = _learn(band, filtered)
        prepared = None
        if self.forecaster is not None:
            past = _remember(past, self.options.history, block, filtered, memory)
            rows = (~band.observed.flatten() & (past.counts() >= FEWEST_BLOCKS)).nonzero()[:, 0]
            if len(rows) and not self.training:  # the atoms must learn to cross a gap too
                prepared = state.prepared if state else None
                if prepared is None or not torch.equal(prepared[0], rows):
                    prepared = rows, self.outlook(select(past, rows), grid, layout)
                filtered = self._with_forecast(filtered, rows, cast(Outlook, prepared[1]))

        channel = scaled(layout.join(filtered.channel)[:, :, 0], level.scale * ~band.silent)
        variance = (filtered.variance[..., 0] * level.scale.square()).expand(channel.shape)
        layers = filtered.layers.flatten().to(variance.dtype)
        own = WidebandMemory(filtered.memory, grid.frequencies.expand(len(channel), -1), past)
        shape, started = self.state_shape(inputs), bool(level.blocks.all())
        state = State(self.method, shape, started, level, own, prepared)
        return Estimate(channel, variance, parameters, layers), state, ()

    def _forget(
        self, level: Level, memory: Memory, past: Past | None, grid: DelayGrid, layout: Layout
    ) -> tuple[Level, Memory, Past | None]:
        """Clear what the trials hold that count as having observed nothing."""
        fresh, like = level.blocks == 0, map_tensors(lambda x: x[:, :, :1], memory.window)
        blank = blank_memory(like, grid, layout, self.options.shifts, self.options.window)
        past = past and past._replace(noise=past.noise * ~fresh.flatten(1))
        return choose(fresh, initial_level(level.scale), level), choose(fresh, blank, memory), past

    def _filter(
        self, inputs: Inputs, level: Level, memory: Memory | None, grid: DelayGrid, layout: Layout
    ) -> tuple[Band, Window, Filtered]:
        band = normalise_band(inputs, level)
        block, level = measure(band.received, band.pilots, band.weights, layout), band.level
        if memory is None:
            memory = blank_memory(block, grid, layout, self.options.shifts, self.options.window)
        told = inputs.noise_std is not None
        link = Link(grid, layout, level.blocks[..., None], level.power[..., None], told)
        return band, block, self.filter(block, memory, link)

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

    @torch.no_grad()
    def _first_noise(
        self, inputs: Inputs, level: Level, memory: Memory | None, grid: DelayGrid, layout: Layout
    ) -> Level:
        """Settle the noise level of the trials for which this is the first block."""
        for _ in range(FIRST_NOISE_PASSES):
            band, _, filtered = self._filter(inputs, level, memory, grid, layout)
            found = _learn(band, filtered)[0].noise_std
            level = level._replace(noise_std=torch.where(level.blocks == 0, found, level.noise_std))
        return level

    def _layout(self, inputs: Inputs, grid: DelayGrid) -> Layout:
        shapes = []
        for side, size in zip(("rx", "tx"), self.state_shape(inputs)[1:3], strict=True):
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


def _grid(inputs: Inputs) -> DelayGrid:
    like = inputs.received
    return delay_grid(inputs.subcarriers or ONE_SUBCARRIER, like.dtype.to_real(), like.device)


def _learn(band: Band, filtered: Filtered) -> tuple[Level, dict[str, Tensor]]:
    """The level after a block, and the parameters to report."""
    level = band.level
    parameters = {"power": (level.power * level.scale.square()).flatten()}
    if filtered.noise_ratio is not None:
        freedom = (band.weights > 0).sum(1, keepdim=True) * band.received.shape[2:].numel()
        evidence = NoiseEvidence(filtered.noise_ratio[..., 0] * band.noise_var * freedom, freedom)
        level, noise_var = learn_noise(level, band.noise_var, band.observed, evidence)
        parameters["noise_var"] = noise_var.flatten()
    return level._replace(blocks=level.blocks + band.observed), parameters


@torch.no_grad()
def _remember(
    past: Past | None, places: int, block: Window, filtered: Filtered, before: Memory | None
) -> Past:
    """Add the block as measured, whose noise is white; or its estimate if it is partial."""
    partial, observed = block.partial(), block.precision.amax(1, keepdim=True) > 0
    noise = 1 / torch.where(block.precision > 0, block.precision, 1)
    values, noise = scaled(block.matched, noise), noise.mean(1, keepdim=True)
    if partial.any():
        values, noise = choose(partial, filtered[:2], (values, noise))
    gap = torch.zeros_like(noise) if before is None else before.conditions.gap
    single = (x.flatten(1) for x in (noise * observed, partial.to(noise.dtype), gap))
    return remember(with_places(past, places, values.flatten(2)), values.flatten(2), *single)


def _recordable(values: Tensor) -> Tensor:
    """As an ordinary tensor, which may be changed in place or take part in a gradient."""
    return values.clone(memory_format=torch.contiguous_format) if values.is_inference() else values

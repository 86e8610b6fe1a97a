"""`wideband`: all subcarriers together, in learned beams, delays and Doppler shifts."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.errors import require, require_count
from unfolded_bdd.frontend.band import normalise_band
from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.frontend.level import Level, initial_level
from unfolded_bdd.frontend.noise import FIRST_NOISE_PASSES, learn_noise
from unfolded_bdd.frontend.options import Options, array_shape
from unfolded_bdd.frontend.records import Estimate, State, map_fields
from unfolded_bdd.frontend.tracker import Tracked, Tracker
from unfolded_bdd.inference.evidence import NoiseEvidence
from unfolded_bdd.inference.wideband.filter import Link, WidebandFilter
from unfolded_bdd.inference.wideband.grid import DelayGrid, delay_grid
from unfolded_bdd.inference.wideband.maps import scaled
from unfolded_bdd.inference.wideband.memory import Memory, blank_memory
from unfolded_bdd.inference.wideband.space import Layout, layout_of
from unfolded_bdd.inference.wideband.window import measure
from unfolded_bdd.numerics.trees import map_tensors

MAX_ATOMS = 2**27  # per trial: 1 GiB in single precision, of which a block needs about ten
_ONE_SUBCARRIER = (0.0,)
_SAME_BAND = 1e-2  # of the spacing: rounding in a caller's frequencies is not another band


@dataclass(frozen=True, kw_only=True)
class WidebandOptions(Options):
    """Options of `wideband`. One checkpoint serves all hints."""

    rx_array: Sequence[int] | None = None  # the shape of the antenna axis, slowest index first
    tx_array: Sequence[int] | None = None
    shifts: int = 8  # Doppler shifts per delay
    window: int = 6  # blocks that are fitted together when each sounds only a part

    def __post_init__(self) -> None:
        for name in ("rx_array", "tx_array"):
            if (shape := getattr(self, name)) is not None:
                object.__setattr__(self, name, array_shape(name, shape))
        require_count("shifts", self.shifts, 1, 64)
        require_count("window", self.window, 1, 64)


class WidebandMemory(NamedTuple):
    """The filter's memory, and the band that it is for."""

    filter: Memory
    frequencies: Tensor  # [trial, subcarrier], as in `DelayGrid`


class Wideband(Tracker[WidebandOptions, WidebandMemory]):
    """The wideband filter behind the shared interface."""

    def __init__(self, options: WidebandOptions) -> None:
        super().__init__(options)
        self.filter = WidebandFilter(options.window)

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
        return self.options.shifts * inputs.received.shape[-3:-1].numel() * inputs.pilots.shape[-2]

    def arrange(self, inputs: Inputs) -> Inputs:
        """A call without subcarriers has one."""
        if inputs.subcarriers is not None:
            return inputs
        axis = inputs.missing.dim()
        return inputs.map(lambda x: x.unsqueeze(axis))._replace(subcarriers=_ONE_SUBCARRIER)

    def restore(self, estimate: Estimate, inputs: Inputs) -> Estimate:
        if inputs.subcarriers is not None:
            return estimate
        return Estimate(
            estimate.channel.squeeze(-3), estimate.error_variance.squeeze(-3), *estimate[2:]
        )

    def run_block(
        self, inputs: Inputs, state: State[WidebandMemory] | None
    ) -> Tracked[WidebandMemory]:
        tensors = inputs.received, inputs.pilots, self.filter.logit_rates
        if torch.is_grad_enabled() and (self.training or any(x.requires_grad for x in tensors)):
            return self._run(inputs, map_tensors(_recordable, state))
        with torch.inference_mode():  # a block is hundreds of small operations, so this saves 10%
            estimate, state, _ = self._run(inputs, state)
        return map_fields(_recordable, estimate), state, ()

    def _run(self, inputs: Inputs, state: State[WidebandMemory] | None) -> Tracked[WidebandMemory]:
        received = inputs.received
        grid = delay_grid(inputs.subcarriers, received.dtype.to_real(), received.device)
        layout = self._layout(inputs, grid)
        if state is None:
            level, memory = initial_level(received.real), None
        else:
            state = self.fit_state(state, inputs)
            level, (memory, band) = state.level, state.memory
            same = band.shape[1:] == grid.frequencies.shape
            same = same and bool(band.dist(grid.frequencies, math.inf) < _SAME_BAND)
            require(same, "state is for other subcarriers; mark those without pilots as missing")
        if inputs.noise_std is None and not (state and state.started):
            level = self._first_noise(inputs, level, memory, grid, layout)
        estimate, level, memory = self._track(inputs, level, memory, grid, layout)
        own = WidebandMemory(memory, grid.frequencies.expand(len(received), -1))
        shape, started = self.state_shape(inputs), bool(level.blocks.all())
        return estimate, State(self.method, shape, started, level, own), ()

    def _track(
        self, inputs: Inputs, level: Level, memory: Memory | None, grid: DelayGrid, layout: Layout
    ) -> tuple[Estimate, Level, Memory]:
        band = normalise_band(inputs, level)
        block, level = measure(band.received, band.pilots, band.weights, layout), band.level
        if memory is None:
            memory = blank_memory(block, grid, layout, self.options.shifts, self.options.window)
        told = inputs.noise_std is not None
        link = Link(grid, layout, level.blocks[..., None], level.power[..., None], told)
        filtered = self.filter(block, memory, link)
        parameters = {"power": (level.power * level.scale.square()).flatten()}
        if filtered.noise_ratio is not None:
            freedom = (band.weights > 0).sum(1, keepdim=True) * inputs.received.shape[2:].numel()
            evidence = NoiseEvidence(
                filtered.noise_ratio[..., 0] * band.noise_var * freedom, freedom
            )
            level, noise_var = learn_noise(level, band.noise_var, band.observed, evidence)
            parameters["noise_var"] = noise_var.flatten()
        channel = scaled(layout.join(filtered.channel)[:, :, 0], level.scale * ~band.silent)
        variance = (filtered.variance[..., 0] * level.scale.square()).expand(channel.shape)
        layers = filtered.layers.flatten().to(variance.dtype)
        estimate = Estimate(channel, variance, parameters, layers)
        return estimate, level._replace(blocks=level.blocks + band.observed), filtered.memory

    @torch.no_grad()
    def _first_noise(
        self, inputs: Inputs, level: Level, memory: Memory | None, grid: DelayGrid, layout: Layout
    ) -> Level:
        """Settle the noise level of the trials for which this is the first block."""
        for _ in range(FIRST_NOISE_PASSES):
            found = self._track(inputs, level, memory, grid, layout)[1].noise_std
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


def _recordable(values: Tensor) -> Tensor:
    """As an ordinary tensor, which may be changed in place or take part in a gradient."""
    return values.clone(memory_format=torch.contiguous_format) if values.is_inference() else values

"""Runs the parts of `compact` on each block."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_bdd import parts
from unfolded_bdd.errors import require_count
from unfolded_bdd.frontend.block import Block
from unfolded_bdd.frontend.inputs import Frequencies
from unfolded_bdd.frontend.own_parts import checksum_of_own, declared
from unfolded_bdd.inference.wideband.beams import first_beams, is_due
from unfolded_bdd.inference.wideband.conditions import Link, Sounding, first_window
from unfolded_bdd.inference.wideband.grid import DelayGrid, DelayTransform, delay_grid
from unfolded_bdd.inference.wideband.space import Basis
from unfolded_bdd.inference.wideband.window import Window
from unfolded_bdd.numerics.branches import Work, needs
from unfolded_bdd.numerics.kronecker import times
from unfolded_bdd.numerics.trees import update
from unfolded_bdd.parts.loop import Parts
from unfolded_bdd.trackers.band.link import measured, nulls_of
from unfolded_bdd.trackers.band.options import BandOptions
from unfolded_bdd.trackers.band.tracker import BandTracker, Predicted, Updated
from unfolded_bdd.trackers.compact.denoiser import Gains
from unfolded_bdd.trackers.compact.dynamics import Autoregression
from unfolded_bdd.trackers.compact.likelihood import (
    GradientStep,
    band_first,
    measurement_of,
    on_band,
)
from unfolded_bdd.trackers.compact.maps import (
    BEAM,
    COPY,
    DELAY,
)
from unfolded_bdd.trackers.compact.memory import CompactMemory
from unfolded_bdd.trackers.compact.noise import NoiseRatio

_OVERSAMPLING = 1.4  # delays per resolution cell
_MOST_LAYERS = 16
_FEWER_LAYERS = {1: 0.15, 2: 0.25}  # share of the training batches that have at most so many


@dataclass(frozen=True, kw_only=True)
class CompactOptions(BandOptions):
    """Options of `compact`."""

    layers: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("layers", self.layers, 1, _MOST_LAYERS)

    def grid(self, subcarriers: Frequencies, width: float, like: Tensor) -> DelayGrid:
        return delay_grid(subcarriers, width, like.dtype, like.device, _OVERSAMPLING, fft_from=0)


class _Prior(NamedTuple):
    memory: CompactMemory  # in the beams that the block will use
    atoms: parts.Belief
    band: DelayTransform
    basis: Basis
    channel: Tensor  # of the atoms' mean, in beams


class Compact(BandTracker[CompactOptions, CompactMemory]):
    """Predicts the atoms, and takes a few denoised gradient steps from there."""

    replaceable, fusion_weights = ("denoiser",), "compact_fusion"
    planned_work = Work.NONE, Work.SEARCH  # a graph would learn new beams no faster

    def __init__(self, options: CompactOptions) -> None:
        super().__init__(options)
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(0)  # an untrained tracker is always the same
            self.likelihood, self.dynamics = GradientStep(), Autoregression()
            self.denoiser: nn.Module = Gains()
            self.noise = NoiseRatio()

    def replace(self, name: str, part: nn.Module) -> None:
        super().replace(name, part)
        self.fusion = None  # a researcher wants to see what the part itself gives

    def memory_layout(self) -> tuple[int, ...]:
        return *super().memory_layout(), *checksum_of_own(self.denoiser)

    def varied(self, chance: float) -> "Compact":
        """Some batches run fewer layers, so that one set of weights serves each number."""
        fewer = [count for count, share in _FEWER_LAYERS.items() if chance < share]
        return self.with_options(layers=min([self.options.layers, *fewer]))

    def begin_filter(self, first: Window, sounding: Sounding, link: Link) -> CompactMemory:
        zero, beams = 0 * link.level[..., 0], first_beams(first, link.layout)
        whole = 1 + zero.repeat(1, 3, 1, 1)
        blank = CompactMemory(beams, first_window(first, link), whole, zero, {}, {})
        block = blank.block(sounding.observed[..., 0], zero + 1, link, self.options.layers)
        dynamics, denoiser = (declared(part, block) for part in (self.dynamics, self.denoiser))
        return blank._replace(dynamics=dynamics, denoiser=denoiser)

    def predict_filter(
        self, memory: CompactMemory, sounding: Sounding, link: Link
    ) -> tuple[parts.Gaussian, _Prior, Link]:
        seen, due_next = sounding.observed[..., 0], is_due(link.blocks + sounding.observed)
        if needs(Work.BEAMS, due := is_due(link.blocks) & sounding.observed, then=due_next):
            memory = update(due, memory.with_new_beams(link), memory)
        if link.interval is not None:
            stretched = self.dynamics.stretched(memory.dynamics, link.interval[..., 0])
            memory = memory._replace(dynamics=stretched)
        block = memory.block(seen, memory.dynamics["noise"][..., :1, :1], link, self.options.layers)
        atoms = self.dynamics.predict(memory.dynamics, block)
        band, basis = (
            link.grid.placed(memory.first, 0 * memory.first),
            Basis.of(memory.beams.vectors),
        )
        channel = on_band(atoms.mean, band)
        predicted = _per_antenna(channel.detach(), atoms.variance.detach(), basis)
        return predicted, _Prior(memory, atoms, band, basis, channel), link

    def update_filter(self, block: Block, predicted: Predicted) -> Updated:
        group, link, sounding, *_, (memory, prior, band, basis, channel) = predicted
        seen, layers = sounding.observed[..., 0], self.options.layers
        expected = prior.mean, channel if link.tones is None else channel[..., link.tones]
        block = block._replace(noise_var=block.noise_var.detach())  # it has a loss of its own
        pilots = measured(block, link), nulls_of(block)
        measurement = measurement_of(*pilots, basis, band.on(link.tones), expected, sounding, link)
        memory = memory._replace(sounded=measurement.shares.where(seen, memory.sounded))
        own = memory.block(seen, measurement.noise, link, layers)
        known = {"conditions": own.prepared.conditions, "safe_gain": measurement.safe_gain()}
        prior = prior._replace(state=prior.state | known | memory.denoiser)

        steps = Parts(self.likelihood, self.denoiser, self.dynamics)
        last = _unfolding(layers)(steps, own, measurement, prior, memory.dynamics)
        look, estimate = last.first_look, last.estimate
        state = self.dynamics.observe(last.state, own, look, prior.mean)
        kept = {name: estimate.state[name] for name in memory.denoiser}
        memory = memory._replace(
            dynamics=self.dynamics.update(state, own, last.look, estimate),
            denoiser=update(seen, kept, memory.denoiser),
            gap=(memory.gap + 1) * ~seen,
        ).with_covariances(seen, link)

        channel = _per_antenna(on_band(estimate.mean, band), estimate.variance, basis)
        one, overflows = torch.ones_like(link.level), torch.zeros_like(seen)
        ratio = one if link.known_noise else self.noise(look, prior, estimate, own)
        return Updated(group._replace(filter=memory), channel, one * layers, ratio, overflows)


@cache
def _unfolding(layers: int) -> parts.Unfolding:
    """They have no weights of their own."""
    return parts.Unfolding([parts.Layer()] * layers)


def _per_antenna(channel: Tensor, variance: Tensor, basis: Basis) -> parts.Gaussian:
    """From a `channel` in beams, and its atoms' `variance`."""
    mean = times(channel, basis.synthesis, channel.shape[3])
    variance = variance.sum(DELAY, keepdim=True).mean((COPY, BEAM), keepdim=True)
    return parts.Gaussian(band_first(mean), variance)

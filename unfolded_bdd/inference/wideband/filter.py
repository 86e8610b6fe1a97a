"""One block of the wideband filter: forecast the atoms, run the layers, and learn."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_bdd.inference.wideband import dynamics
from unfolded_bdd.inference.wideband.assessor import Assessor, Fit, through_gap
from unfolded_bdd.inference.wideband.conditions import conditions_of
from unfolded_bdd.inference.wideband.dynamics import Dynamics, Forecast
from unfolded_bdd.inference.wideband.grid import DelayGrid
from unfolded_bdd.inference.wideband.layers import (
    AtomLayer,
    CellLayer,
    Cells,
    Readout,
    Replay,
)
from unfolded_bdd.inference.wideband.maps import (
    DELAY,
    DOPPLER,
)
from unfolded_bdd.inference.wideband.memory import Memory, observe, with_new_beams
from unfolded_bdd.inference.wideband.remainder import Remainder
from unfolded_bdd.inference.wideband.scene import Scene, scene_of, score_at
from unfolded_bdd.inference.wideband.space import Basis, Layout
from unfolded_bdd.inference.wideband.window import Likelihood, Window, push
from unfolded_bdd.numerics.running import newest_weight
from unfolded_bdd.numerics.trees import choose

ATOM_LAYERS = 2
# The layers see no higher SNR than this, and the remainder takes it from there. A partial block has
# the lower limit: without noise to speak of, a few gradient steps would hardly feel the prior.
_BEST_SNR, _BEST_PARTIAL_SNR = 1e4, 300.0
# Training starts from these forgetting rates, of the two powers of atoms and of two `Averages`, and
# from this loss of weight, in nepers, per block of age in the window.
_RATES, _AGEING = (0.3, 0.05, 0.15, 0.07), 0.3


class Filtered(NamedTuple):
    """One block's result."""

    channel: Tensor  # per antenna, in the order of `Layout.split`
    variance: Tensor  # [trial, 1, 1, 1, 1]
    layers: Tensor  # how many ran
    noise_ratio: Tensor | None  # the noise that the block shows over the assumed, unless told
    memory: Memory


class Link(NamedTuple):
    """What the filter is given besides the block. Single values are [trial, 1, 1, 1, 1]."""

    grid: DelayGrid
    layout: Layout
    blocks: Tensor  # observed before this one
    level: Tensor  # the channel's mean power
    told: bool  # the noise variance is the caller's, and not an estimate


class WidebandFilter(nn.Module):
    """Untrained, it is a plain adaptive filter: the networks only supply corrections."""

    def __init__(self, window: int) -> None:
        super().__init__()
        self.dynamics, self.cell_layer = Dynamics(), CellLayer()
        self.atom_layers = nn.ModuleList(AtomLayer() for _ in range(ATOM_LAYERS))
        self.readout, self.remainder, self.assessor = Readout(), Remainder(), Assessor()
        self.logit_rates = nn.Parameter(torch.tensor(_RATES).logit())
        self.log_weights = nn.Parameter(-_AGEING * torch.arange(window).float())

    def forward(self, block: Window, memory: Memory, link: Link) -> Filtered:
        """Filter one block."""
        grid, layout, blocks, level, told = link
        highest = block.precision.detach().amax(1, keepdim=True)
        observed = highest > 0
        partial = block.partial() & observed
        limit = torch.where(partial, _BEST_PARTIAL_SNR * block.coverage(), _BEST_SNR)
        boost = (highest * level / limit).clamp_min(1)
        block = block.weighted(1 / boost) if boost.max() > 1 else block
        memory = _admit(
            with_new_beams(memory, block, blocks, observed, layout), block, observed, link
        )
        conditions, averages = memory.conditions, memory.averages
        summary, information = conditions.summary(blocks, observed), conditions.information
        grid = grid.moved(memory.offsets)
        likelihood = Likelihood(block, Basis.of(memory.beams.vectors), layout)

        # Forecast, and fit.
        forecast = self.dynamics(memory.atoms, averages.hidden, conditions, summary, level)
        expected, renewal = (x.sum(DOPPLER, keepdim=True) for x in forecast)
        prior = renewal + averages.backlog
        scene = scene_of(likelihood, grid, expected, prior, averages, conditions, summary)
        amplitudes, cells, replay = self._fit(
            forecast.mean, forecast.variance / renewal, scene, memory, blocks, partial
        )

        # Read out.
        mean = expected + cells.change
        estimate, calibration, message = self.readout(mean, cells, scene)
        channel = grid.to_subcarriers(estimate)
        gradient = likelihood.gradient(channel)
        unfitted = 1 / (1 + cells.variance * (information * observed))
        fitted = 1 - unfitted.mean(DELAY, keepdim=True)
        correction, left = self.remainder(gradient, likelihood, boost, fitted, summary)

        # Learn.
        rates = self.logit_rates.to(level).sigmoid()[:, None, None, None]
        weights = (newest_weight(blocks, rates, 1.0) * observed).split(2, 1)
        atoms = dynamics.learn(memory.atoms, forecast, amplitudes, weights[0], information)
        averages = averages.after(mean, prior, scene.innovation, message, weights[1])
        with torch.no_grad():
            beams = observe(memory.beams, channel, gradient, block.precision, layout)
            offsets = grid.refine(memory.offsets, estimate, gradient, information)
            if replay is not None:
                offsets = choose(partial, replay.refine(memory.offsets, amplitudes), offsets)
        gap = (conditions.gap + 1) * ~observed
        memory = Memory(
            atoms, averages, beams, offsets, conditions._replace(gap=gap), memory.window
        )

        # Assess.
        doubt = calibration * (cells.variance * unfitted).detach()
        fit, noise = Fit(scene.innovation, averages.innovation, cells.misfit, doubt), None
        incomplete = partial | ~observed
        variance = self.assessor.error_variance(fit, left, incomplete, level, conditions, summary)
        if not observed.all():
            variance = through_gap(variance, channel, level, gap, blocks + observed > 0)
        if not told:
            noise = boost * self.assessor.noise_ratio(fit, block, conditions, summary)
        antennas = likelihood.basis.to_antennas(channel + correction)
        return Filtered(antennas, variance, 1 + ATOM_LAYERS * partial, noise, memory)

    def _fit(
        self,
        mean: Tensor,
        split: Tensor,
        scene: Scene,
        memory: Memory,
        blocks: Tensor,
        partial: Tensor,
    ) -> tuple[Tensor, Cells, Replay | None]:
        """The atoms and cells after the layers, from the atoms' forecast `mean`; and any replay.

        A cell's change is `split` among its atoms as its variance is. The atom layers run only for
        `partial` blocks: after a whole one they gain little, for three times the time.
        """
        block, grid, replaying = scene.block, scene.grid, bool(partial.any())
        overlaps = (
            grid.overlaps(block.window.precision.detach(), 1) * partial if replaying else None
        )
        cells = self.cell_layer(scene, blocks, overlaps)
        amplitudes = torch.addcmul(mean, split.to(mean.dtype), cells.change)
        if not replaying:
            return amplitudes, cells, None
        window = memory.window.weighted(self.log_weights.to(split).exp()[:, None, None])
        replay = Replay(Likelihood(window, block.basis, block.layout), grid, memory.atoms.angles())
        prior = Forecast(mean, split * cells.variance)
        change, score = amplitudes - mean, replay.score(amplitudes)
        for layer in self.atom_layers:
            change, score = layer(change, score, prior, memory.atoms.power, scene, replay)
        summed = change.sum(DOPPLER, keepdim=True)
        score = score_at(scene.mean + summed, block, grid)
        replayed = mean + change, Cells.of(summed, score, cells.variance, scene)
        if not partial.all():
            replayed = choose(partial, replayed, (amplitudes, cells))
        return *replayed, replay


def _admit(memory: Memory, block: Window, observed: Tensor, link: Link) -> Memory:
    """Put the block in the window, and take its conditions if it is observed."""
    window, last = push(memory.window, block), memory.conditions
    newest = conditions_of(block, window, link.grid, link.level, link.told, last.gap)
    conditions = newest if observed.all() else choose(observed, newest, last)
    return memory._replace(window=window, conditions=conditions)

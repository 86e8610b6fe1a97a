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
    scaled,
)
from unfolded_bdd.inference.wideband.memory import (
    Memory,
    blank_memory,
    observe,
    with_first_beams,
    with_new_beams,
)
from unfolded_bdd.inference.wideband.nulled import correct_nulled
from unfolded_bdd.inference.wideband.remainder import Remainder
from unfolded_bdd.inference.wideband.scene import Scene, scene_of, score_at
from unfolded_bdd.inference.wideband.space import Basis, Layout
from unfolded_bdd.inference.wideband.window import Likelihood, Window, push
from unfolded_bdd.numerics.running import newest_weight
from unfolded_bdd.numerics.trees import choose, surely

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


class AtomPrior(NamedTuple):
    """The prediction of the next block."""

    memory: Memory  # in the beams that the block will use
    grid: DelayGrid
    basis: Basis
    forecast: Forecast  # of the atoms
    cells: Forecast  # its sum over Doppler shifts
    channel: Tensor  # the cells' mean on the subcarriers, in beams

    def variance(self) -> Tensor:
        """The map of the cells' variance, with what missing blocks have built up."""
        return self.cells.variance + self.memory.averages.backlog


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

    def begin(self, block: Window, link: Link, shifts: int) -> Memory:
        """No paths and no past, with the conditions and beams of the first `block`."""
        blank = blank_memory(block, link.grid, link.layout, shifts, len(self.log_weights))
        block, _, observed, _ = _limited(block, link.level)
        conditions = _admit(blank, block, observed, link).conditions
        return with_first_beams(blank._replace(conditions=conditions), block, link.layout)

    def predict(self, memory: Memory, observed: Tensor, link: Link) -> AtomPrior:
        """Step the atoms one block ahead, under the last observed block's conditions."""
        grid, layout, blocks, level, _ = link
        memory = with_new_beams(memory, blocks, observed, layout)
        conditions, grid = memory.conditions, grid.moved(memory.offsets)
        summary = conditions.summary(blocks, observed)
        forecast = self.dynamics(memory.atoms, memory.averages.hidden, conditions, summary, level)
        cells = Forecast(*(x.sum(DOPPLER, keepdim=True) for x in forecast))
        basis = Basis.of(memory.beams.vectors)
        return AtomPrior(memory, grid, basis, forecast, cells, grid.to_subcarriers(cells.mean))

    def forward(
        self, block: Window, predicted: AtomPrior, link: Link, nulls: Tensor | None
    ) -> Filtered:
        """Condition the prediction on one block, whose noise has this `Likelihood.nulls`."""
        _, layout, blocks, level, told = link
        memory, grid, basis, forecast, (expected, renewal), channel = predicted
        block, boost, observed, partial = _limited(block, level)
        memory = _admit(memory, block, observed, link)
        conditions, averages, prior = memory.conditions, memory.averages, predicted.variance()
        summary, information = conditions.summary(blocks, observed), conditions.information
        likelihood = Likelihood(block, basis, layout, nulls)
        rates = self.logit_rates.to(level).sigmoid()[:, None, None, None]
        weights = (newest_weight(blocks, rates, 1.0) * observed).split(2, 1)

        # Fit. A cell's change is split among its atoms as its variance is.
        start, split, hidden_error = forecast.mean, forecast.variance / renewal, 0 * level
        if nulls is not None:
            lost = Likelihood(block, basis, layout).gradient(channel) - likelihood.gradient(channel)
            residual = scaled(grid.to_delays(lost), 1 / information)
            jammed = nulls.flatten(1).any(1).view(level.shape)
            change, running, left = correct_nulled(
                residual, averages.powers, averages.nulled, weights[1][:, 1:] * jammed
            )
            start, expected = start + scaled(change, split), expected + change
            channel, hidden_error = grid.to_subcarriers(expected), left * jammed
            averages = averages._replace(nulled=running)
        scene = scene_of(likelihood, grid, expected, channel, prior, averages, conditions, summary)
        amplitudes, cells, replay = self._fit(start, split, scene, memory, blocks, partial)

        # Read out.
        mean = expected + cells.change
        estimate, calibration, message = self.readout(mean, cells, scene)
        channel = grid.to_subcarriers(estimate)
        gradient = likelihood.gradient(channel)
        unfitted = 1 / (1 + cells.variance * (information * observed))
        fitted = 1 - unfitted.mean(DELAY, keepdim=True)
        correction, left = self.remainder(gradient, likelihood, boost, fitted, summary)

        # Learn.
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
        variance = variance + hidden_error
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
        likelihood = Likelihood(window, block.basis, block.layout, block.nulls)
        replay = Replay(likelihood, grid, memory.atoms.angles())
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


def _limited(block: Window, level: Tensor) -> tuple[Window, Tensor, Tensor, Tensor]:
    """The block at an SNR that the layers can take, and the factor on its noise variance for that.

    Also whether it is observed, and whether it is partial.
    """
    highest = block.precision.detach().amax(1, keepdim=True)
    observed = highest > 0
    partial = block.partial() & observed
    limit = torch.where(partial, _BEST_PARTIAL_SNR * block.coverage(), _BEST_SNR)
    boost = (highest * level / limit).clamp_min(1)
    return block if surely(boost == 1) else block.weighted(1 / boost), boost, observed, partial


def _admit(memory: Memory, block: Window, observed: Tensor, link: Link) -> Memory:
    """Put the block in the window, and take its conditions if it is observed."""
    window, last = push(memory.window, block), memory.conditions
    newest = conditions_of(block, window, link.grid, link.level, link.told, last.gap)
    conditions = newest if observed.all() else choose(observed, newest, last)
    return memory._replace(window=window, conditions=conditions)

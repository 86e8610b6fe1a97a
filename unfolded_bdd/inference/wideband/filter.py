"""One block of the wideband filter: forecast the atoms, run the layers, and learn.

It is an approximate Kalman filter on the amplitudes x of the atoms, with a diagonal covariance:

    H[k] = sum of x[delay, shift, beam] exp(-2 pi j delay f[k]) beam,    Y[k] = H[k] P[k] + W.

`predict` is its time update (`dynamics.py`), and `forward` its measurement update (`layers.py`).
Powers are in the tracker's unit, which the first observed block sets.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.inference.wideband import dynamics
from unfolded_bdd.inference.wideband.acquisition import Acquisition
from unfolded_bdd.inference.wideband.assessor import (
    Assessor,
    FitQuality,
    through_gap,
    with_open_part,
)
from unfolded_bdd.inference.wideband.completion import complete, refitted
from unfolded_bdd.inference.wideband.conditions import Link, Sounding, conditions_of
from unfolded_bdd.inference.wideband.dynamics import Dynamics
from unfolded_bdd.inference.wideband.grid import DelayTransform, overlaps_of
from unfolded_bdd.inference.wideband.handover import surprise_of, take_over
from unfolded_bdd.inference.wideband.layer_inputs import (
    LayerInputs,
    Observation,
    layer_inputs,
    score_at,
)
from unfolded_bdd.inference.wideband.layers import (
    AtomLayer,
    CellLayer,
    Cells,
    Readout,
)
from unfolded_bdd.inference.wideband.maps import (
    DELAY,
    DOPPLER,
    largest_of_users,
    pooled,
    scaled,
    to_rows,
)
from unfolded_bdd.inference.wideband.memory import (
    Memory,
    blank_memory,
    is_due,
    observe,
    with_first_beams,
    with_new_beams,
    with_window_at,
)
from unfolded_bdd.inference.wideband.nulled import correct_nulled
from unfolded_bdd.inference.wideband.placement import place, usual_first
from unfolded_bdd.inference.wideband.remainder import Remainder
from unfolded_bdd.inference.wideband.replay import Replay
from unfolded_bdd.inference.wideband.space import Basis
from unfolded_bdd.inference.wideband.window import Likelihood, Window, push
from unfolded_bdd.numerics.branches import Work, needs, surely
from unfolded_bdd.numerics.running import newest_weight
from unfolded_bdd.numerics.trees import choose, update

ATOM_LAYERS = 2
# The layers see no higher SNR than this, and the remainder takes it from there. A partial block has
# the lower limit: without noise to speak of, a few gradient steps would hardly feel the prior.
_BEST_SNR, _BEST_PARTIAL_SNR = 1e4, 300.0
# Training starts from these forgetting rates, of the two powers of atoms and of two `Averages`, and
# from this loss of weight, in nepers, per block of age in the window.
_RATES, _AGEING = (0.3, 0.05, 0.15, 0.07), 0.3


class Filtered(NamedTuple):
    """One block's result."""

    channel: Tensor  # [trial, subcarrier, 1, copy, antenna], in the order of `Layout.split`
    variance: Tensor  # [trial, 1, 1, 1, 1]: the expected squared error of an entry
    layers: Tensor  # how many ran
    noise_ratio: Tensor  # the noise that the block shows over the assumed; 1 if it is known
    overflows: Tensor  # the channel does not fit the delay window
    lost: Tensor  # the past is that of another channel, as after a handover
    memory: Memory


class AtomPrior(NamedTuple):
    """The prediction of the next block."""

    memory: Memory  # in the beams and the delay window that the block will use
    band: DelayTransform
    transform: DelayTransform  # for the `Link.tones`
    basis: Basis
    forecast: Gaussian  # of the atoms
    cells: Gaussian  # its sum over Doppler shifts
    channel: Tensor  # the cells' mean on those tones, in beams

    def per_antenna(self) -> Tensor:
        """That mean on all subcarriers, without its gradient."""
        if self.transform is self.band:
            return self.basis.to_antennas(self.channel.detach())
        return self.band.to_subcarriers(self.basis.to_antennas(self.cells.mean.detach()))

    def variance(self) -> Tensor:
        """The map of the cells' variance, with what missing blocks have built up."""
        return self.cells.variance + self.memory.averages.backlog


class WidebandFilter(nn.Module):
    """Untrained, it is a plain adaptive filter: the networks only supply corrections."""

    def __init__(self, window: int) -> None:
        super().__init__()
        self.dynamics, self.cell_layer = Dynamics(), CellLayer()
        self.atom_layers = nn.ModuleList(AtomLayer() for _ in range(ATOM_LAYERS))
        self.readout, self.remainder, self.assessor = Readout(), Remainder(), Assessor()
        self.logit_rates = nn.Parameter(torch.tensor(_RATES).logit())
        self.log_weights = nn.Parameter(-_AGEING * torch.arange(window).float())

    def begin(self, block: Window, sounding: Sounding, link: Link, shifts: int) -> Memory:
        """No paths and no past, with the first `block`'s conditions, beams and delay window."""
        grid, allowed, layout, level = link.grid, link.allowed, link.layout, link.level
        first = level.new_full((len(level), 1), usual_first(grid, allowed))
        block, observed = limited(block, sounding, link)[0], sounding.observed
        cells = grid.placed(first, 0 * first).on(link.tones).to_delays(block.matched.detach())
        first = place(first, pooled(cells), grid, allowed, layout.users)
        conditions = conditions_of(block, block, sounding, link, first, 0 * level)
        conditions = conditions._replace(information=conditions.information.where(observed, 1))
        blank = blank_memory(block, conditions, first, layout, shifts, len(self.log_weights))
        return with_first_beams(blank, block, layout)

    def predict(self, memory: Memory, observed: Tensor, link: Link) -> AtomPrior:
        """Step the atoms one block ahead, under the last observed block's conditions."""
        grid, layout, blocks = link.grid, link.layout, link.blocks
        due, due_next = is_due(torch.cat([blocks, blocks + observed], 1)).split(1, 1)
        if needs(Work.BEAMS, due := due & observed, then=due_next):
            powers = memory.averages.powers.detach()
            first = place(memory.first, powers, grid, link.allowed, layout.users)
            first = choose(largest_of_users(due, layout.users), first, memory.first)
            memory = with_window_at(memory, first, grid)
            memory = with_new_beams(memory, due, layout)
        conditions, band = memory.conditions, grid.placed(memory.first, memory.offsets)
        summary = conditions.summary(blocks, observed)
        forecast = self.dynamics(memory.atoms, memory.averages.hidden, conditions, summary, link)
        cells = Gaussian(*(x.sum(DOPPLER, keepdim=True) for x in forecast))
        basis, transform = Basis.of(memory.beams.vectors), band.on(link.tones)
        channel = transform.to_subcarriers(cells.mean)
        return AtomPrior(memory, band, transform, basis, forecast, cells, channel)

    def forward(
        self,
        block: Window,
        sounding: Sounding,
        predicted: AtomPrior,
        link: Link,
        nulls: Tensor | None,
        acquisition: Acquisition | None,
    ) -> Filtered:
        """Condition the prediction on one block.

        Args:
            block: Y P^H and P P^H over the noise variance, as a window of one block.
            sounding: which tones and delays its pilots determine.
            predicted: from `predict`.
            link: the sizes, the delay grid, the channel's power and the time since the last block.
            nulls: [trial, rx, n]: the interferers' directions, as in `Likelihood`; or None.
            acquisition: the layers for a block with no useful past; or None.
        """
        tones, layout, blocks, level = link.tones, link.layout, link.blocks, link.level
        memory, band, grid, basis, forecast, (expected, renewal), channel = predicted
        block, boost = limited(block, sounding, link)
        memory = _admit(memory, block, sounding, link)
        observed, partial = sounding.observed, sounding.partial
        conditions, averages, prior = memory.conditions, memory.averages, predicted.variance()
        summary, information = conditions.summary(blocks, observed), conditions.information
        likelihood = Likelihood(block, basis, layout, nulls)
        rates = self.logit_rates.to(level).sigmoid()[:, None, None, None]
        weights = (newest_weight(blocks, rates, 1.0) * observed).split(2, 1)

        # Fit. A cell's change is split among its atoms as its variance is.
        start, split, hidden_error = forecast.mean, forecast.variance / renewal, 0 * level
        if nulls is not None:
            cut = Likelihood(block, basis, layout).gradient(channel) - likelihood.gradient(channel)
            residual = scaled(grid.to_delays(cut), 1 / information)
            jammed = to_rows(nulls.flatten(1).any(1), layout.users).view(level.shape)
            change, running, left = correct_nulled(
                residual, averages.powers, averages.nulled, weights[1][:, 1:] * jammed
            )
            start, expected = start + scaled(change, split), expected + change
            channel, hidden_error = grid.to_subcarriers(expected), left * jammed
            averages = averages._replace(nulled=running)
        inputs = layer_inputs(
            likelihood, grid, expected, channel, prior, averages, conditions, summary
        )
        amplitudes, cells, replay = self._fit(start, split, inputs, tones, memory, blocks, partial)

        # Read out.
        mean = expected + cells.change
        estimate, calibration, message = self.readout(mean, cells, inputs)
        channel = grid.to_subcarriers(estimate)
        gradient = likelihood.gradient(channel)
        unfitted = 1 / (1 + cells.variance * (information * observed))
        fitted = 1 - unfitted.mean(DELAY, keepdim=True)
        count = (block.precision > 0).sum(1, keepdim=True, dtype=level.dtype).clamp_min(1)
        whole = observed & ~partial
        seen = Observation(
            likelihood, grid, tones, band, memory.first, boost, information, count, summary, whole
        )
        averages = averages.after(mean, prior, inputs.innovation, message, weights[1])
        with torch.no_grad():
            offsets = grid.refine(memory.offsets, estimate, gradient, information)
            if replay is not None:
                offsets = choose(partial, replay.refine(memory.offsets, amplitudes), offsets)

        # Acquire, where the prediction was of no use.
        layers, found, lost = 1 + ATOM_LAYERS * partial, None, torch.zeros_like(whole)
        if acquisition is not None:
            usual = memory.averages.innovation
            acquired, lost = surprise_of(likelihood, predicted.channel, usual, whole)
            if needs(Work.ACQUISITION, acquired, then=False):
                found = take_over(acquired, acquisition, estimate, seen, link)
                # Only a new filter starts from it: any other would never add up faint blocks.
                amplitudes = amplitudes + scaled(found.cells, split * (blocks == 0))
                estimate, channel = estimate + found.cells, channel + found.channel
                gradient = likelihood.gradient(channel)
                fitted = torch.where(acquired, found.fitted, fitted)
                layers = layers + len(acquisition.denoisers) * acquired
        everywhere, left, narrow = complete(
            self.remainder, estimate, channel, gradient, fitted, seen, found and found.remainder
        )

        # Assess.
        cell_error = calibration * (cells.variance * unfitted).detach()
        fit = FitQuality(inputs.innovation, averages.innovation, cells.misfit, cell_error)
        variance = self.assessor.error_variance(fit, left, ~whole, level, conditions, summary)
        if found is not None:
            variance = torch.where(acquired, found.variance, variance)
            everywhere = everywhere if narrow is None else everywhere + found.beyond
        variance, overflows = variance + hidden_error, torch.zeros_like(observed)
        if narrow is not None:
            everywhere, errors = refitted(everywhere, narrow, seen)
            variance, overflows = with_open_part(variance, errors, averages.powers, sounding, link)
        gap = (conditions.gap + link.elapsed()) * ~observed
        if not surely(observed):
            variance = through_gap(variance, everywhere, level, gap, blocks + observed > 0)
        noise = torch.ones_like(level)
        if not link.known_noise:
            noise = boost * self.assessor.noise_ratio(fit, block, conditions, summary)

        # Learn.
        atoms = dynamics.learn(
            memory.atoms, forecast, amplitudes, weights[0], information, link.interval
        )
        with torch.no_grad():
            beams = observe(memory.beams, channel, gradient, block.precision, layout)
        conditions = conditions._replace(gap=gap)
        memory = Memory(atoms, averages, beams, memory.first, offsets, conditions, *memory[-2:])
        return Filtered(everywhere, variance, layers, noise, overflows, lost, memory)

    def _fit(
        self,
        mean: Tensor,
        split: Tensor,
        inputs: LayerInputs,
        tones: Tensor | None,
        memory: Memory,
        blocks: Tensor,
        partial: Tensor,
    ) -> tuple[Tensor, Cells, Replay | None]:
        """The atoms and cells after the layers, from the atoms' forecast `mean`; and any replay.

        A cell's change is `split` among its atoms as its variance is. The atom layers run only for
        `partial` blocks: after a whole one they gain little, for three times the time.
        """
        block, grid, replaying = inputs.block, inputs.grid, needs(Work.PARTIAL, partial)
        overlaps = None
        if replaying:
            overlaps = overlaps_of(grid.grid, tones, block.window.precision.detach(), 1) * partial
        cells = self.cell_layer(inputs, blocks, overlaps)
        amplitudes = torch.addcmul(mean, split.to(mean.dtype), cells.change)
        if not replaying:
            return amplitudes, cells, None
        window = memory.window.weighted(self.log_weights.to(split).exp()[:, None, None])
        replay = Replay(window, block, grid, tones, memory.atoms.angles(), memory.ages)
        prior = Gaussian(mean, split * cells.variance)
        change, score = amplitudes - mean, replay.score(amplitudes)
        for layer in self.atom_layers:
            change, score = layer(change, score, prior, memory.atoms.power, inputs, replay)
        summed = change.sum(DOPPLER, keepdim=True)
        score = score_at(inputs.mean + summed, block, grid)
        replayed = mean + change, Cells.of(summed, score, cells.variance, inputs)
        if not surely(partial):
            replayed = choose(partial, replayed, (amplitudes, cells))
        return *replayed, replay


def limited(block: Window, sounding: Sounding, link: Link) -> tuple[Window, Tensor]:
    """The block at an SNR that the layers can take, and the factor on its noise variance for that.

    The SNR is that of a subcarrier, in a band with no more of them than the delay window needs.
    """
    precision = block.precision.detach()
    snr = precision.amax(1, keepdim=True) * link.level
    if link.grid.width() < 1:
        needed = (sounding.share * link.grid.independent()).clamp_min(1)
        snr = snr * ((precision > 0).sum(1, keepdim=True) / needed).clamp_min(1)
    limit = torch.where(sounding.partial, _BEST_PARTIAL_SNR * block.coverage(), _BEST_SNR)
    boost = largest_of_users((snr / limit).clamp_min(1), link.layout.users)  # they share the noise
    return block if surely(boost == 1) else block.weighted(1 / boost), boost


def _admit(memory: Memory, block: Window, sounding: Sounding, link: Link) -> Memory:
    """Put the block in the window, and take its conditions if it is observed."""
    window, last = push(memory.window, block), memory.conditions
    newest = conditions_of(block, window, sounding, link, memory.first, last.gap)
    older = (memory.ages[:, :-1, None, None, None] + link.elapsed()).flatten(1)
    ages, conditions = nn.functional.pad(older, (1, 0)), update(sounding.observed, newest, last)
    return memory._replace(window=window, ages=ages, conditions=conditions)

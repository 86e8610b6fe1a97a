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
from unfolded_bdd.inference.wideband.beams import is_due, observe
from unfolded_bdd.inference.wideband.completion import complete, refitted
from unfolded_bdd.inference.wideband.conditions import Link, Sounding, conditions_of, first_window
from unfolded_bdd.inference.wideband.dynamics import Dynamics
from unfolded_bdd.inference.wideband.grid import DelayTransform, overlaps_of
from unfolded_bdd.inference.wideband.handover import Solved, surprise_of, take_over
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
    scaled,
    to_rows,
)
from unfolded_bdd.inference.wideband.memory import (
    Averages,
    Memory,
    blank_memory,
    with_new_beams,
    with_window_at,
)
from unfolded_bdd.inference.wideband.nulled import correct_nulled
from unfolded_bdd.inference.wideband.placement import place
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


class _Fit(NamedTuple):
    """What the layers have found, and from what."""

    amplitudes: Tensor  # of the atoms
    cells: Cells
    replay: Replay | None
    inputs: LayerInputs
    averages: Averages  # without this block
    weights: tuple[Tensor, ...]  # of this block, in the atoms' powers and in the averages
    split: Tensor  # each atom's share of its cell's variance
    hidden: Tensor  # the variance that the nulls hide


class WidebandFilter(nn.Module):
    """Untrained, it is a plain adaptive filter: the networks only supply corrections."""

    def __init__(self, window: int) -> None:
        super().__init__()
        self.dynamics, self.cell_layer = Dynamics(), CellLayer()
        self.atom_layers = nn.ModuleList(AtomLayer() for _ in range(ATOM_LAYERS))
        self.readout, self.remainder, self.assessor = Readout(), Remainder(), Assessor()
        self.logit_rates = nn.Parameter(torch.tensor(_RATES).logit())
        self.log_weights = nn.Parameter(-_AGEING * torch.arange(window).float())

    def logged(self) -> dict[str, Tensor]:
        """The trained scalars, as they act."""
        rates = (f"forgetting/{name}" for name in ("recent", "power", "innovation", "copies"))
        weights = {f"weight/{age}": weight for age, weight in enumerate(self.log_weights.exp())}
        return dict(zip(rates, self.logit_rates.sigmoid(), strict=True)) | weights

    def begin(self, block: Window, sounding: Sounding, link: Link, shifts: int) -> Memory:
        """No paths and no past, with the first `block`'s conditions, beams and delay window."""
        layout, level = link.layout, link.level
        block, observed = limited(block, sounding, link)[0], sounding.observed
        first = first_window(block, link)
        conditions = conditions_of(block, block, sounding, link, first, 0 * level)
        conditions = conditions._replace(information=conditions.information.where(observed, 1))
        return blank_memory(block, conditions, first, layout, shifts, len(self.log_weights))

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
        block, boost = limited(block, sounding, link)
        predicted = predicted._replace(memory=_admit(predicted.memory, block, sounding, link))
        likelihood = Likelihood(block, predicted.basis, link.layout, nulls)
        seen = _observation(likelihood, boost, sounding, predicted, link)
        fit = self._fit(seen, predicted)
        estimate, quality, memory = self._read_out(fit, seen, predicted.memory)
        layers, lost = 1 + ATOM_LAYERS * sounding.partial, torch.zeros_like(seen.whole)
        if acquisition is not None:
            acquired, lost = surprise_of(seen, predicted.channel, fit.averages.innovation)
            if needs(Work.ACQUISITION, acquired, then=False):
                estimate = take_over(acquired, acquisition, estimate, fit.split, seen)
                layers = layers + len(acquisition.denoisers) * acquired
        memory = _learn(memory, predicted.forecast, estimate, fit.weights[0], seen)
        channel, variance, overflows = self._complete(estimate, quality, fit.hidden, seen, memory)
        noise = torch.ones_like(link.level)
        if not link.known_noise:
            noise = self.assessor.noise_ratio(quality, block, memory.conditions, seen.summary)
            noise = boost * noise
        return Filtered(channel, variance, layers, noise, overflows, lost, memory)

    def _fit(self, seen: Observation, predicted: AtomPrior) -> _Fit:
        """Run the layers, after correcting for what the nulls of interferers hide."""
        memory, _, grid, basis, forecast, (expected, renewal), channel = predicted
        block, link, averages, level = seen.block, seen.link, memory.averages, seen.link.level
        rates = self.logit_rates.to(level).sigmoid()[:, None, None, None]
        weights = (newest_weight(link.blocks, rates, 1.0) * seen.sounding.observed).split(2, 1)
        start, split, hidden = forecast.mean, forecast.variance / renewal, 0 * level
        if block.nulls is not None:
            cut = Likelihood(block.window, basis, link.layout).gradient(channel)
            residual = scaled(grid.to_delays(cut - block.gradient(channel)), 1 / seen.information)
            jammed = to_rows(block.nulls.flatten(1).any(1), link.layout.users).view(level.shape)
            change, running, left = correct_nulled(
                residual, averages.powers, averages.nulled, weights[1][:, 1:] * jammed
            )
            start, expected = start + scaled(change, split), expected + change
            channel, hidden = grid.to_subcarriers(expected), left * jammed
            averages = averages._replace(nulled=running)
        prior = expected, channel, predicted.variance()
        inputs = layer_inputs(block, grid, *prior, averages, memory.conditions, seen.summary)
        found = self._layers(start, split, inputs, seen, memory)
        return _Fit(*found, inputs, averages, weights, split, hidden)

    def _read_out(
        self, fit: _Fit, seen: Observation, old: Memory
    ) -> tuple[Solved, FitQuality, Memory]:
        """The layers' estimate, how well it fits, and the memory's new averages and delays."""
        amplitudes, cells, replay, inputs, averages, weights, *_ = fit
        mean, grid, innovation = inputs.mean + cells.change, seen.transform, inputs.innovation
        estimate, calibration, message = self.readout(mean, cells, inputs)
        channel = grid.to_subcarriers(estimate)
        gradient = seen.block.gradient(channel)
        unfitted = 1 / (1 + cells.variance * (seen.information * seen.sounding.observed))
        averages = averages.after(mean, inputs.variance, innovation, message, weights[1])
        with torch.no_grad():
            offsets = grid.refine(old.offsets, estimate, gradient, seen.information)
            if replay is not None:
                replayed = replay.refine(old.offsets, amplitudes)
                offsets = choose(seen.sounding.partial, replayed, offsets)
        cell_error = calibration * (cells.variance * unfitted).detach()
        return (
            Solved(amplitudes, estimate, channel, gradient, 1 - unfitted.mean(DELAY, keepdim=True)),
            FitQuality(innovation, averages.innovation, cells.misfit, cell_error),
            old._replace(averages=averages, offsets=offsets),
        )

    def _complete(
        self, own: Solved, quality: FitQuality, hidden: Tensor, seen: Observation, memory: Memory
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The channel on all subcarriers, its variance, and whether it overflows the window."""
        link, sounding, found, conditions = (
            seen.link,
            seen.sounding,
            own.takeover,
            memory.conditions,
        )
        channel, left, narrow = complete(self.remainder, own, seen)
        variance = self.assessor.error_variance(
            quality, left, ~seen.whole, link.level, conditions, seen.summary
        )
        if found is not None:
            variance = torch.where(found.rows, found.variance, variance)
            channel = channel if narrow is None else channel + found.beyond
        variance, overflows = variance + hidden, torch.zeros_like(seen.whole)
        if narrow is not None:
            channel, errors = refitted(channel, narrow, seen)
            powers = memory.averages.powers
            variance, overflows = with_open_part(variance, errors, powers, sounding, link)
        if not surely(sounding.observed):
            started = link.blocks + sounding.observed > 0
            variance = through_gap(variance, channel, link.level, conditions.gap, started)
        return channel, variance, overflows

    def _layers(
        self, mean: Tensor, split: Tensor, inputs: LayerInputs, seen: Observation, memory: Memory
    ) -> tuple[Tensor, Cells, Replay | None]:
        """The atoms and cells after the layers, from the atoms' forecast `mean`; and any replay.

        A cell's change is `split` among its atoms as its variance is. The atom layers run only for
        partial blocks: after a whole one they gain little, for three times the time.
        """
        tones, partial = seen.tones, seen.sounding.partial
        block, grid, replaying = inputs.block, inputs.grid, needs(Work.PARTIAL, partial)
        overlaps = None
        if replaying:
            overlaps = overlaps_of(grid.grid, tones, block.window.precision.detach(), 1) * partial
        cells = self.cell_layer(inputs, seen.link.blocks, overlaps)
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


def _observation(
    block: Likelihood, boost: Tensor, sounding: Sounding, prior: AtomPrior, link: Link
) -> Observation:
    """The block in the delays of its prediction."""
    conditions, observed = prior.memory.conditions, sounding.observed
    count = (block.window.precision > 0).sum(1, keepdim=True, dtype=boost.dtype).clamp_min(1)
    delays = prior.transform, link.tones, prior.band, prior.memory.first
    strength = boost, conditions.information, count, conditions.summary(link.blocks, observed)
    return Observation(block, *delays, *strength, observed & ~sounding.partial, sounding, link)


def _learn(old: Memory, prior: Gaussian, own: Solved, weights: Tensor, seen: Observation) -> Memory:
    """Move the atoms' powers and Doppler shifts, and the beams, toward this block."""
    link, precision, information = seen.link, seen.block.window.precision, seen.information
    atoms = dynamics.learn(old.atoms, prior, own.amplitudes, weights, information, link.interval)
    with torch.no_grad():
        beams = observe(old.beams, own.channel, own.gradient, precision, link.layout)
    gap = (old.conditions.gap + link.elapsed()) * ~seen.sounding.observed
    return old._replace(atoms=atoms, beams=beams, conditions=old.conditions._replace(gap=gap))

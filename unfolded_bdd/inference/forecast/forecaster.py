"""From the last blocks to the channel at any time ahead, with its error variance.

    forecast = fade (mean of the forecasts in two bases + that of what lies outside the subspace)

Each basis gives the share of the power that its predictor expects to miss. A network turns those,
and the disagreement of the two forecasts, into the error variance. `fade` is 1 up to the furthest
horizon that training shows.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_bdd.inference.forecast.cells import (
    COLUMN,
    AxisTransform,
    SignalSubspace,
    basis_rules,
    undo,
)
from unfolded_bdd.inference.forecast.groups import Groups, by_place, combine, sample_factor
from unfolded_bdd.inference.forecast.network import WIDTH, Spectra, SpectrumNetwork
from unfolded_bdd.inference.forecast.past import Past
from unfolded_bdd.inference.forecast.process import Times
from unfolded_bdd.numerics.networks import Perceptron
from unfolded_bdd.numerics.powers import abs2

FEWEST_BLOCKS = 3  # fewer say nothing about a spectrum
FURTHEST = 20  # steps ahead that training shows
_FADE = 20  # steps past that, over which the forecast falls to 1/e in power
_WIDEST_BAND = 320  # subcarriers that are forecast together: their basis costs their cube
_UNTRAINED_TRUST = 3.0  # logit of the factor on a cell's forecast
_LOG_GAIN, _FAINT = 0.25, 1e-5
_CALIBRATION_REACH = 3  # nepers by which a network may move the error variance
_LEAST_SIGNAL = 0.05  # share of the blocks' power that is taken as the channel's
_TINY = 1e-30


class BasisFit(NamedTuple):
    """The fit in one basis."""

    groups: Groups
    power: Tensor  # [trial, group, 1]
    spectra: Spectra
    shape: torch.Size  # of the cells, without places and copies
    back: list[AxisTransform]


class FittedProcess(NamedTuple):
    """All that does not depend on the horizon. Each part of a wide band is a trial of its own."""

    fits: list[BasisFit]
    subspace: SignalSubspace
    outside: Tensor  # [trial, n, place, copy]: the blocks, less their part in it
    times: Times
    conditions: Tensor
    signal: Tensor  # [trial, 1]: the channel's mean power
    total: Tensor  # the same, with what blocks that are estimates lack of it
    order: Tensor  # of the subcarriers, by frequency
    parts: int


class Forecaster(nn.Module):
    """`fit` once, then ask for any horizons."""

    def __init__(self) -> None:
        super().__init__()
        self.spectra = SpectrumNetwork()
        self.trust, self.calibration = Perceptron(WIDTH + 3, 1), Perceptron(8, 1)

    def fit(self, past: Past, frequencies: Tensor, axes: tuple[int, ...]) -> FittedProcess:
        """Find the cells and their Doppler spectra.

        Args:
            past: its blocks are [trial, subcarrier, copy and antenna].
            frequencies: [subcarrier], in any unit; only their order counts.
            axes: the sizes of the array's axes, such as its columns and rows.
        """
        places, order = int(past.counts().max()), frequencies.argsort()
        parts = math.ceil(len(order) / _WIDEST_BAND)
        values = torch.stack(past.blocks[:places], 2).unflatten(3, (-1, math.prod(axes)))
        values = values.movedim(4, 2).index_select(1, order)
        if extra := -len(order) % parts:
            values = nn.functional.pad(values, (0, 0, 0, 0, 0, 0, 0, extra))
        values = values.reshape(len(values) * parts, 1, -1, *axes, *values.shape[3:])
        ages, noise, estimated = (x[:, :places].repeat_interleave(parts, 0) for x in past[1:])

        count = (noise > 0).sum(1).to(noise.dtype)
        conditions = torch.stack([count.rsqrt(), estimated.sum(1) / count], 1)
        subspace = SignalSubspace(values, noise.sum(1) / count, count / places)
        times = Times(ages, noise > 0)
        outside = by_place((values - undo(subspace.back, subspace.values)).flatten(1, -3))
        dimensions = ((1 - subspace.share) * outside.shape[1]).round()
        fits, rest = [], sample_factor(outside)
        for steps in basis_rules(len(axes)):
            cells, back = subspace.cells(steps)
            groups = Groups(cells[:, 0].flatten(COLUMN - 1, -3), rest, dimensions, noise)
            series, power = groups.series(conditions)
            spectra = self.spectra(series, times)
            fits.append(BasisFit(groups, power, spectra, cells.shape[:-2], back))
        power = abs2(values).flatten(1).mean(1) / subspace.filled
        signal = (power - subspace.noise).maximum(_LEAST_SIGNAL * power)[:, None] + _TINY
        total = signal + 2 * (subspace.noise * conditions[:, 1])[:, None]
        return FittedProcess(
            fits, subspace, outside, times, conditions, signal, total, order, parts
        )

    def forward(self, process: FittedProcess, ahead: Tensor) -> tuple[Tensor, Tensor]:
        """Forecast `ahead` [trial, horizon] usual intervals after the newest block.

        Returns the blocks [trial, horizon, subcarrier, copy and antenna], and the error variance of
        an entry, [trial, horizon].
        """
        _, subspace, outside, times, conditions, signal, total, order, parts = process
        ahead = ahead.repeat_interleave(parts, 0)
        steps = ahead / times.step
        distance = steps.clamp(1, FURTHEST).log() / 2
        (first, first_missed, weights), (second, second_missed, _) = (
            self._predict(fit, times, ahead, distance) for fit in process.fits
        )
        mean = undo(subspace.back, (first + second) / 2)
        mean = (mean + combine(weights, outside).reshape(mean.shape)).movedim(-2, 1).movedim(-1, 4)

        with torch.no_grad():
            entries = mean[0, 0].numel()
            disagreement = abs2(first - second).movedim(-2, 1).flatten(2).sum(2) / entries
            kept = abs2(mean).flatten(2).mean(2)
            powers = disagreement, kept, subspace.noise[:, None]
            ratios = first_missed, second_missed, *(x / signal for x in powers)
            features = [_LOG_GAIN * (x + _FAINT).log() for x in ratios]
            features += distance, *conditions[:, None].unbind(2)
            odds = ((first_missed + second_missed) / 2).logit(_FAINT)
        shift = self.calibration(torch.stack(torch.broadcast_tensors(*features), 2))[..., 0]
        # The blocks are a short sample of the fading, so the error can exceed their own power.
        share = (1 + distance / 4) * (odds + _CALIBRATION_REACH * shift.tanh()).sigmoid()
        fade = (-(((steps - FURTHEST).clamp_min(0) / _FADE) ** 2)).exp()
        variance = total * (1 + fade * (share - 1))
        mean = mean.flatten(4)[:, :, 0] * fade.sqrt()[..., None, None]
        mean = mean.unflatten(0, (-1, parts)).movedim(1, 2).flatten(2, 3)[:, :, order.argsort()]
        return mean, variance.unflatten(0, (-1, parts)).mean(1)

    def _predict(
        self, fit: BasisFit, times: Times, ahead: Tensor, distance: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The subspace's forecast, the share that it expects to miss, and the outside's weights."""
        spectrum, whitener, hidden = fit.spectra
        weights, left = times.predictor(spectrum, whitener, ahead)
        prior = spectrum.mean(2, keepdim=True)
        missed = (left / prior).clamp(max=1)
        own = torch.broadcast_tensors(missed, _LOG_GAIN * missed.log(), distance[:, None])
        features = [torch.stack(own, 3), hidden[:, :, None].expand(*missed.shape, -1)]
        # The spectrum is itself a guess, so the forecast is shrunk by what it leaves unexplained.
        shrink = (-_UNTRAINED_TRUST - self.trust(torch.cat(features, 3))).sigmoid()
        weights = weights * (1 - shrink * missed.sqrt()[..., None])
        cells = fit.groups.apply(weights)
        energy = fit.power * fit.groups.sizes[..., None]
        share = (energy * left).sum(1) / ((energy * prior).sum(1) + _TINY)
        cells = cells.view(*fit.shape, *cells.shape[2:])
        return undo(fit.back, cells), share.detach(), weights[:, -1]

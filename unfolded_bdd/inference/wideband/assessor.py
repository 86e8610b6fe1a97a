"""The filter's error variance, and its estimate of the noise, for a block as a whole.

A cell with the prior variance v, measured with the `information` J, would be left with the variance
v / (1 + v J) if the cells were independent. The error variance is a weighted sum of that and of
four other sources; see `Assessor.error_variance`.
"""

from typing import NamedTuple

import torch
from scipy.special import gammaincinv
from torch import Tensor, nn

from unfolded_bdd.inference.wideband.completion import WindowErrors
from unfolded_bdd.inference.wideband.conditions import SUMMARY, Conditions, Link, Sounding
from unfolded_bdd.inference.wideband.dynamics import forgotten
from unfolded_bdd.inference.wideband.maps import BEAM, COPY, DELAY, factor, features, pooled
from unfolded_bdd.inference.wideband.placement import aliased_power
from unfolded_bdd.inference.wideband.window import Window
from unfolded_bdd.numerics.networks import MapPerceptron

_UNTRAINED_WEIGHTS = 1.0, 1.0, 0.3, 0.05, 0.01  # of the error's five sources, in order
_FEW_PILOTS = 0.6  # coverage; square random pilots have a half
_SILENT = 1e-12
_FOLDING = 1.1  # pilots that resolve no more than this many windows fold what lies outside into it
# What the delay window misses is worth a warning from this share of the power, and this block on.
_NOTABLE, _SETTLED = 0.003, 8


class FitQuality(NamedTuple):
    """Maps of the cells. Misfits are relative to the noise."""

    innovation: Tensor  # the forecast's misfit
    usual: Tensor  # its running mean
    misfit: Tensor  # the estimate's
    cell_error: Tensor  # the estimate's error variance, if the cells were independent


class Assessor(nn.Module):
    """Both figures start from a formula, which a network corrects for how the layers behave."""

    def __init__(self) -> None:
        super().__init__()
        self.error = MapPerceptron(7, SUMMARY, len(_UNTRAINED_WEIGHTS) + 1)
        self.noise = MapPerceptron(8, SUMMARY, 1)

    def error_variance(
        self,
        fit: FitQuality,
        left: Tensor,
        partial: Tensor,
        level: Tensor,
        conditions: Conditions,
        summary: Tensor,
    ) -> Tensor:
        """The mean squared error of an entry.

        It is a weighted sum of five terms: the cells' error, what the remainder has `left`, the
        power `level` of directions that no pilot reaches, the usual innovation if the block is
        `partial`, and the error of least squares. All are [trial, 1, 1, 1, 1].
        """
        noise = len(fit.cell_error[0]) / conditions.information
        usual, innovation, misfit = (
            _mean(x.detach()) for x in (fit.usual, fit.innovation, fit.misfit)
        )
        cell_error = _mean(fit.cell_error) * len(fit.cell_error[0])
        sources = torch.cat(
            [cell_error, left, level * conditions.unseen, partial * usual * noise, noise], 1
        )
        ratios = cell_error.detach() / noise, left / noise, level / noise, usual, innovation, misfit
        factors = factor(self.error(features([*ratios, conditions.unseen]), summary))[:, :, 0]
        weights = sources.new_tensor(_UNTRAINED_WEIGHTS)[:, None, None, None] * factors[:, 1:]
        return (factors[:, :1] * (weights * sources).sum(1, keepdim=True)).minimum(level)

    def noise_ratio(
        self, fit: FitQuality, block: Window, conditions: Conditions, summary: Tensor
    ) -> Tensor:
        """The noise variance that the block shows, over the assumed one.

        The forecast's misfit exceeds the noise by the factor by which the estimate's falls short
        of it, so their geometric mean is the noise. The median over cells ignores those that were
        misjudged.

        With fewer pilots than antennas, noise passes for a white channel. So as far as the forecast
        has explained nothing of the `block`, its typical misfit is all taken for noise.
        """
        innovation, usual, misfit, cell_error = (x.detach() for x in fit)
        copies = block.matched.shape[COPY]
        median_of_noise = float(gammaincinv(copies, 0.5) / copies)
        typical = _median(innovation * misfit).sqrt() / median_of_noise
        quietest = (
            usual.mean(across, keepdim=True).amin(along, keepdim=True)
            for across, along in ((DELAY, BEAM), (BEAM, DELAY))
        )
        ratios = [typical, _median(usual), *quietest, *map(_mean, (innovation, usual, misfit))]
        ratios += [_mean(cell_error) * conditions.information]
        found = typical * factor(self.noise(features(ratios), summary)[:, 0])
        received = (
            _mean(pooled(block.matched.detach())) * len(block.matched[0]) / conditions.information
        )
        unexplained = (_mean(innovation) / received.clamp_min(_SILENT)).clamp(max=1)
        least = unexplained * _median(innovation) / median_of_noise
        return found.maximum(least * (block.coverage() < _FEW_PILOTS))


def with_open_part(
    variance: Tensor, errors: WindowErrors, powers: Tensor, sounding: Sounding, link: Link
) -> tuple[Tensor, Tensor]:
    """The error `variance` with what the pilots cannot tell apart, from the cells' `powers`.

    Also whether the channel overflows the delay window.
    """
    outside, gain, own, profile = errors
    variance = variance * (1 - gain) + own
    folds = sounding.observed & (sounding.resolved < _FOLDING * link.grid.width())
    profile = powers.detach() if profile is None else profile  # which has the lower skirts
    aliased = aliased_power(profile, link.layout.users) * (folds & ~sounding.partial)
    lost = outside + aliased
    notable = (lost > _NOTABLE * link.level) & (lost > variance - own) & (link.blocks >= _SETTLED)
    return variance + 2 * aliased, notable  # an alias is missed at one delay, and added at another


def through_gap(
    variance: Tensor, forecast: Tensor, level: Tensor, gap: Tensor, started: Tensor
) -> Tensor:
    """The error `variance` after `gap` missing blocks, which ends at the channel's power `level`.

    The power that the `forecast` has lost is error too. Early in a gap, fading hides that loss.
    """
    lost = (level - _mean(pooled(forecast.detach()))) * (1 - 1 / gap.clamp_min(1))
    return variance.maximum(lost).lerp(level, torch.where(started, forgotten(gap), 1))


def _mean(cells: Tensor) -> Tensor:
    return cells.mean((DELAY, BEAM), keepdim=True)


def _median(cells: Tensor) -> Tensor:
    return cells.flatten(1).median(1).values.view(-1, 1, 1, 1, 1)

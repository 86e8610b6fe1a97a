"""The strength of what the layers leave unexplained, and its LMMSE estimate; see `completion.py`.

    estimate = snr / (1 + snr) x the least-squares fit to the residual

with one `snr` per beam: the remainder's variance over the noise's. A *misfit* is the residual's
mean power over the noise's.
"""

import torch
from torch import Tensor, nn

from unfolded_bdd.inference.wideband.conditions import SUMMARY
from unfolded_bdd.inference.wideband.layer_inputs import Observation
from unfolded_bdd.inference.wideband.maps import BEAM, DELAY, factor, features, pooled, scaled
from unfolded_bdd.inference.wideband.window import Likelihood
from unfolded_bdd.numerics.networks import MapPerceptron

# A residual counts only above (1 + _SIGNIFICANT / sqrt(samples))^2 times the noise. Noise alone
# gets there in under one block in 10,000.
_SIGNIFICANT = 2.2
_SATURATED = 0.1  # bounds the odds that a beam is fitted
_EMPTY = 1e-12  # stands in for the eigenvalue of a direction that is not sounded
_WIDTH = 16


class Remainder(nn.Module):
    """Its `snr` is the misfit's clear excess over the noise, plus what a network expects.

    `fitted` is, per beam, the share of the cells that the layers have fitted.
    """

    def __init__(self) -> None:
        super().__init__()
        self.network = MapPerceptron(4, SUMMARY, 1, _WIDTH)

    def on_tones(self, gradient: Tensor, fitted: Tensor, seen: Observation) -> Tensor:
        """For a white remainder, from the log-likelihood's `gradient` on the tones."""
        return self._snr(_misfit(gradient, seen), fitted, seen.sounded, seen)

    def in_window(self, score: Tensor, fitted: Tensor, seen: Observation) -> Tensor:
        """For a diffuse one, from that gradient's `score` at the delays."""
        misfit = pooled(score).mean(DELAY, keepdim=True) * seen.boost / seen.information
        return self._snr(misfit, fitted, seen.independent(), seen)

    def _snr(self, misfit: Tensor, fitted: Tensor, count: Tensor, seen: Observation) -> Tensor:
        overall, orthogonal = misfit.mean(BEAM, keepdim=True), seen.block.window.orthogonal > 0
        misfit, chance = _pooled(misfit, count, seen.block)
        fitted = torch.where(orthogonal, fitted, fitted.mean(BEAM, keepdim=True))
        output = self.network(features([misfit, overall, fitted, chance]), seen.summary)[:, 0]
        # Where the layers have fitted nearly everything, their residual is more likely signal.
        expected = factor(output) * misfit * fitted**3 / (1 + _SATURATED - fitted)
        return _excess(misfit, chance) + expected


def white(gradient: Tensor, snr: Tensor, seen: Observation) -> tuple[Tensor, Tensor]:
    """The white remainder on the tones, and the variance that it leaves in an entry of the band."""
    block, boost = seen.block, seen.boost
    orthogonal, coverage = block.window.orthogonal > 0, block.window.coverage()
    precision, variance = block.window.precision.detach() * boost, snr * _noise(seen.sounded, seen)
    snr = variance * precision / coverage  # on each tone
    found = (coverage * snr / (1 + snr)).sum(1, keepdim=True) / len(seen.band.grid.frequencies)
    correction = scaled(gradient, boost * variance / (1 + snr))
    if block.window.pilots.shape[-1] and block.layout.users == 1:
        uneven = _through_pilots(scaled(gradient, boost), variance[..., :1], precision, block)
        correction = torch.where(orthogonal, correction, uneven)
    return correction, (variance * (1 - found)).mean(BEAM, keepdim=True).detach()


def diffuse(
    score: Tensor, gradient: Tensor, snr: Tensor, seen: Observation
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The diffuse remainder as cells and on the tones; the `gradient` and variance after it."""
    block, count = seen.block, seen.independent()
    gain = block.window.coverage() * snr / (1 + snr)
    cells = scaled(score, gain * count / (seen.information * seen.band.grid.size))
    change = seen.transform.to_subcarriers(cells)
    response = block.curvature(change)
    # That is exact for a comb. For other pilots, a line search keeps it from overshooting.
    length = (block.dot(gradient, change) / (block.dot(change, response) + _EMPTY)).clamp(0, 1)
    left = (snr * _noise(count, seen) * (1 - gain)).mean(BEAM, keepdim=True).detach()
    return scaled(cells, length), scaled(change, length), gradient - scaled(response, length), left


def clear_excess(gradient: Tensor, seen: Observation) -> tuple[Tensor, Tensor]:
    """The `snr` of a white remainder that noise cannot explain, and its power in an entry."""
    excess = _excess(*_pooled(_misfit(gradient, seen), seen.sounded, seen.block))
    return excess, (excess * _noise(seen.sounded, seen)).mean(BEAM, keepdim=True).detach()


def _noise(count: Tensor, seen: Observation) -> Tensor:
    """The noise variance in an entry of a fit of `count` values; 0 for a missing block."""
    window = seen.block.window
    return window.observed() * window.coverage() * count / (seen.information * seen.boost)


def _misfit(gradient: Tensor, seen: Observation) -> Tensor:
    """Gradients must pass through here: with a fixed variance, overshooting would seem to pay."""
    precision = seen.block.window.precision.detach()
    misfit = pooled(gradient) / torch.where(precision > 0, precision, 1)
    return misfit.sum(1, keepdim=True) * seen.boost / seen.sounded


def _pooled(misfit: Tensor, count: Tensor, block: Likelihood) -> tuple[Tensor, Tensor]:
    """The misfit to use, and its relative scatter. Uneven pilots mix the beams, so those pool."""
    orthogonal = block.window.orthogonal > 0
    beams = torch.where(orthogonal, 1, block.window.coverage() * misfit.shape[BEAM])
    chance = (count * block.layout.copies * beams).rsqrt()
    return torch.where(orthogonal, misfit, misfit.mean(BEAM, keepdim=True)), chance


def _excess(misfit: Tensor, chance: Tensor) -> Tensor:
    return (misfit - (1 + _SIGNIFICANT * chance).square()).clamp_min(0)


def _through_pilots(
    gradient: Tensor, variance: Tensor, precision: Tensor, block: Likelihood
) -> Tensor:
    """gradient (I / variance + precision P P^H)^-1, along the pilots' singular directions."""
    pilots, values = block.window.pilots.detach(), block.window.eigenvalues()
    gain = variance / ((values + _EMPTY) * (1 + variance * precision * values))
    rows = scaled(block.layout.join(block.basis.to_antennas(gradient)) @ pilots, gain)
    return block.basis.to_beams(block.layout.split(rows @ pilots.mH))

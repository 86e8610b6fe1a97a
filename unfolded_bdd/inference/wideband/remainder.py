"""What the atoms leave unexplained, as at the start or at a very high SNR.

It is taken as white and estimated per subcarrier. That keeps the filter at least as good as least
squares on any channel.
"""

import torch
from torch import Tensor, nn

from unfolded_bdd.inference.wideband.conditions import SUMMARY
from unfolded_bdd.inference.wideband.maps import BEAM, COPY, factor, features, pooled, scaled
from unfolded_bdd.inference.wideband.window import Likelihood
from unfolded_bdd.numerics.networks import MapPerceptron

# A residual counts only above (1 + _SIGNIFICANT / sqrt(samples))^2 times the noise. Noise alone
# gets there in under one block in 10,000.
_SIGNIFICANT = 2.2
_SATURATED = 0.1  # bounds the odds that a beam is fitted
_EMPTY = 1e-12  # stands in for the eigenvalue of a direction that is not sounded
_WIDTH = 16


class Remainder(nn.Module):
    """Its variance is the residual's clear excess over the noise, plus what a network expects."""

    def __init__(self) -> None:
        super().__init__()
        self.network = MapPerceptron(4, SUMMARY, 1, _WIDTH)

    def forward(
        self, gradient: Tensor, block: Likelihood, boost: Tensor, fitted: Tensor, summary: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The LMMSE correction, and the variance that it leaves per entry.

        Args:
            gradient: of `block` at the estimate.
            block: the likelihood, for `boost` times the real noise.
            boost: see there.
            fitted: per beam, the share of the cells that the layers have fitted.
            summary: of the conditions.
        """
        window = block.window
        precision, orthogonal = window.precision.detach() * boost, window.orthogonal > 0
        present, coverage = precision > 0, window.coverage()
        count = present.sum(1, keepdim=True).clamp_min(1)
        # Gradients must pass through here: with a fixed variance, overshooting would seem to pay.
        misfit = pooled(gradient) * boost.square() / torch.where(present, precision, 1)
        misfit = misfit.sum(1, keepdim=True) / count
        overall = misfit.mean(BEAM, keepdim=True)
        # Uneven pilots mix the beams, so that only their means say anything.
        misfit = torch.where(orthogonal, misfit, overall)
        fitted = torch.where(orthogonal, fitted, fitted.mean(BEAM, keepdim=True))
        beams = torch.where(orthogonal, 1, coverage * misfit.shape[BEAM])
        chance = (count * gradient.shape[COPY] * beams).rsqrt()
        excess = (misfit - (1 + _SIGNIFICANT * chance).square()).clamp_min(0)
        output = self.network(features([misfit, overall, fitted, chance]), summary)[:, 0]
        # Where the layers have fitted nearly everything, their residual is more likely signal.
        expected = factor(output) * misfit * fitted**3 / (1 + _SATURATED - fitted)
        mean_precision = precision.sum(1, keepdim=True) / count
        variance = (
            (excess + expected)
            * coverage
            / torch.where(mean_precision > 0, mean_precision, torch.inf)
        )
        snr = variance * precision / coverage
        left = (variance * (1 - coverage * snr / (1 + snr))).mean((1, BEAM), keepdim=True)
        correction = scaled(gradient, boost * variance / (1 + snr))
        if not orthogonal.all():
            uneven = _through_pilots(scaled(gradient, boost), variance[..., :1], precision, block)
            correction = torch.where(orthogonal, correction, uneven)
        return correction, left.detach()


def _through_pilots(
    gradient: Tensor, variance: Tensor, precision: Tensor, block: Likelihood
) -> Tensor:
    """gradient (I / variance + precision P P^H)^-1, along the pilots' singular directions."""
    pilots, values = block.window.pilots.detach(), block.window.eigenvalues()
    gain = variance / ((values + _EMPTY) * (1 + variance * precision * values))
    rows = scaled(block.layout.join(block.basis.to_antennas(gradient)) @ pilots, gain)
    return block.basis.to_beams(block.layout.split(rows @ pilots.mH))

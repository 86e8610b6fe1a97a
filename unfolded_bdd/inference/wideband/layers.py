"""The layers. Each is a denoiser, which revises the prior, and a linear step under that prior.

With the prior x ~ CN(m, diag(v)) on the amplitudes, the linear step minimises

    |Y - H(x) P|^2 / noise_var + sum of |x - m|^2 / v,

whose minimum is the LMMSE estimate. It takes a few conjugate gradients. They can only lower that
cost, whatever the pilots and the networks' outputs.

The *score* is the log-likelihood's gradient in x. The *information* is the inverse variance to
which the block measures one cell, so information * power is an SNR.
"""

from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.inference.wideband.conditions import SUMMARY
from unfolded_bdd.inference.wideband.dynamics import HIDDEN
from unfolded_bdd.inference.wideband.layer_inputs import CONTEXT, LayerInputs
from unfolded_bdd.inference.wideband.maps import (
    BEAM,
    DELAY,
    DOPPLER,
    beside,
    convolve,
    factor,
    features,
    pooled,
    scaled,
)
from unfolded_bdd.inference.wideband.replay import Replay
from unfolded_bdd.inference.wideband.window import Likelihood
from unfolded_bdd.numerics.conjugate import conjugate_gradients
from unfolded_bdd.numerics.networks import MapPerceptron

_CELL_STEPS, _ATOM_STEPS = 2, 3  # more gain at most 0.4 dB, since every block continues the last
_ATOM_WIDTH = 16
_BIRTH = 0.02  # share of a cell's innovation that is taken for a new path, after the first blocks
_UNTRAINED_SHARING = 0.7  # the exponent on each copy's share of its cell's power


class Cells(NamedTuple):
    """The newest block's estimate, as a change from its forecast."""

    change: Tensor
    score: Tensor  # the gradient of the block's log-likelihood there
    variance: Tensor  # the map of the change's prior
    misfit: Tensor  # the map of the score, relative to the noise

    @classmethod
    def of(cls, change: Tensor, score: Tensor, variance: Tensor, inputs: LayerInputs) -> "Cells":
        """With the misfit filled in."""
        return cls(change, score, variance, pooled(score) / inputs.information)

    def features(self, inputs: LayerInputs) -> Tensor:
        """The inputs' context, and this estimate's three maps."""
        own = (
            inputs.information * self.variance,
            inputs.information * pooled(self.change),
            self.misfit,
        )
        return torch.cat([inputs.context, features(own)], 1)


def linear_step(
    curvature: Callable[[Tensor], Tensor],
    score: Tensor,
    change: Tensor,
    variance: Tensor,
    diagonal: Tensor,
    likelihood: Likelihood,
    steps: int,
) -> tuple[Tensor, Tensor]:
    """Move `change` toward the maximum of log-likelihood - sum(|change|^2 / variance).

    `score` is the log-likelihood's gradient at `change`, and `curvature` applies its negative
    Hessian, of about this `diagonal`. Returns the new change and score.
    """
    precision = 1 / variance
    stiffness, gain = precision.to(score.dtype), (1 / (precision + diagonal)).to(score.dtype)
    iterates = conjugate_gradients(
        lambda x: torch.addcmul(curvature(x), stiffness, x),
        torch.addcmul(score, stiffness, change, value=-1),
        lambda residual: gain * residual,
        likelihood.dot,
    )
    step, residual = next(islice(iterates, steps - 1, None))
    change = change + step
    return change, torch.addcmul(residual, stiffness, change)


def crowding(variance: Tensor, overlaps: Tensor) -> Tensor:
    """The variance of the atoms that look like each one, over its own.

    Look-alikes share a measurement in proportion to their variance. Without this in the
    preconditioner, the first gradient steps would share it evenly.
    """
    return convolve(variance, overlaps) / variance


class CellLayer(nn.Module):
    """Fits the newest block alone, in which the Doppler shifts of a cell all look the same."""

    def __init__(self) -> None:
        super().__init__()
        self.denoiser = MapPerceptron(CONTEXT, SUMMARY, 5)

    def forward(self, inputs: LayerInputs, blocks: Tensor, overlaps: Tensor | None) -> Cells:
        """After `blocks` observed ones. `overlaps` are those of a block that sounds only a part."""
        block, grid, information = inputs.block, inputs.grid, inputs.information
        outputs = self.denoiser(inputs.context, inputs.summary)
        widen, birth, _, damping, yielding = factor(outputs).unbind(1)
        sharing = _UNTRAINED_SHARING + outputs[:, 2].tanh()
        born = (_BIRTH + (blocks + 1) ** -2) / information * birth * inputs.innovation
        variance = born.addcmul(inputs.variance, widen) * inputs.plausibility
        diagonal = information * damping
        if overlaps is not None:
            diagonal = diagonal * (1 + yielding * crowding(variance, overlaps))
        change, score = linear_step(
            lambda cells: grid.to_delays(block.curvature(grid.to_subcarriers(cells))),
            inputs.score,
            torch.zeros_like(inputs.score),
            variance * (sharing * inputs.shares).exp(),
            diagonal,
            block,
            _CELL_STEPS,
        )
        return Cells.of(change, score, variance, inputs)


class AtomLayer(nn.Module):
    """Fits the last blocks together, which ties up what each of them sounded only in part."""

    def __init__(self) -> None:
        super().__init__()
        self.cells = MapPerceptron(CONTEXT, SUMMARY, _ATOM_WIDTH)
        self.denoiser = MapPerceptron(13, SUMMARY, 4, _ATOM_WIDTH)

    def forward(
        self,
        change: Tensor,
        score: Tensor,
        prior: Gaussian,
        power: Tensor,
        inputs: LayerInputs,
        replay: Replay,
    ) -> tuple[Tensor, Tensor]:
        """Improve the atoms' `change` from their `prior`, and update its `score`."""
        information = inputs.information
        energy, misfit = information * pooled(prior.mean + change), pooled(score) / information
        own = [information * x for x in (pooled(change), prior.variance, power)]
        own += [energy, beside(energy, DELAY), beside(energy, DOPPLER)]
        own += [energy.mean(BEAM, keepdim=True), misfit, misfit.mean(BEAM, keepdim=True)]
        own += [crowding(prior.variance, replay.overlaps), replay.periodogram]
        own += [replay.periodogram.mean(axis, keepdim=True) for axis in (BEAM, DOPPLER)]
        outputs = self.denoiser(
            features(own), inputs.summary, self.cells(inputs.context, inputs.summary)
        )
        widen, damping, yielding, forget = outputs.unbind(1)
        variance = prior.variance * factor(widen)
        crowded = 1 + factor(yielding) * crowding(variance, replay.overlaps)
        diagonal = replay.information * factor(damping) * crowded
        variance = variance * (_UNTRAINED_SHARING * inputs.shares).exp()
        dropped = scaled(prior.mean, forget.tanh())  # the prior's mean loses this much
        change, score = linear_step(
            replay.curvature,
            score,
            change + dropped,
            variance,
            diagonal,
            replay.window,
            _ATOM_STEPS,
        )
        return change - dropped, score


class Readout(nn.Module):
    """The last denoiser. What the atoms must keep to learn is not quite the best estimate."""

    def __init__(self) -> None:
        super().__init__()
        self.denoiser = MapPerceptron(CONTEXT + 3, SUMMARY, 5 + HIDDEN)

    def forward(
        self, mean: Tensor, cells: Cells, inputs: LayerInputs
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The cells, a factor on their error variance, and what they tell the next block."""
        outputs = self.denoiser(cells.features(inputs), inputs.summary)
        keep, follow, push, sharing = outputs[:, :4].tanh().unbind(1)
        faintness = 1 / (1 + inputs.information * pooled(mean.detach()))
        estimate = scaled(mean, 1 + faintness * (keep + sharing * inputs.shares))
        estimate = estimate.addcmul(cells.change, follow.to(mean.dtype))
        estimate = estimate.addcmul(cells.score, (push / inputs.information).to(mean.dtype))
        return estimate, factor(outputs[:, 4]), outputs[:, 5:]

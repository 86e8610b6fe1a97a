"""`genie_kalman`: the Kalman filter that knows which beams are active."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.method import Update
from unfolded_bdd.frontend.narrowband import NarrowbandTracker
from unfolded_bdd.inference import kalman
from unfolded_bdd.inference.bdd.mixture import BddParameters
from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.inference.kalman import Belief
from unfolded_bdd.parts.records import Block
from unfolded_bdd.trackers.known import KnownParameters


class GenieMemory(NamedTuple):
    """The belief, the last block's support (1 or 0) and the known parameters."""

    belief: Belief
    support: Tensor  # [trial, rx, tx]
    parameters: BddParameters


class GenieKalman(NarrowbandTracker[KnownParameters, GenieMemory]):
    """The Kalman filter that knows which beams are active: the lower bound on BDD data."""

    learns = False
    needs_truth = True
    no_forecast = "it would have to be told which beams will be active"

    def begin(self, block: Block) -> GenieMemory:
        nothing = block.zeros()[:, 0]
        belief = Belief(nothing, torch.diag_embed(nothing))
        return GenieMemory(belief, nothing.real, self.options.in_unit_of(block))

    def expect(self, block: Block, memory: GenieMemory) -> tuple[Gaussian, Belief]:
        prior = _prior(block, memory)
        return Gaussian(prior.mean[:, None], kalman.variances(prior)), prior

    def advance(self, block: Block, memory: GenieMemory, prior: Belief) -> Update[GenieMemory]:
        received = block.received[:, 0]
        belief = kalman.correct(prior, received, block.pilots[:, 0], block.noise_var).belief
        return Update(
            belief.mean[:, None],
            kalman.variances(belief),
            GenieMemory(belief, _support(block), memory.parameters),
            memory.parameters.reported(block.scale),
            torch.ones_like(block.signal),
        )


def _support(block: Block) -> Tensor:
    assert block.truth is not None
    size = block.truth[:, 0].abs()
    # The transform to beams leaves single-precision rounding where the truth is zero.
    return (size > 2e-6 * size.amax((1, 2), keepdim=True)).to(size.dtype)


def _prior(block: Block, memory: GenieMemory) -> Belief:
    support = _support(block)
    decay = memory.parameters.alpha[..., 0] * support * memory.support
    renewal = (1 - decay.square()).clamp_min(kalman.LEAST_RENEWAL) * support
    covariance = decay[..., None] * decay[..., None, :] * memory.belief.covariance
    covariance = covariance + torch.diag_embed(renewal * memory.parameters.power[..., 0])
    return Belief(decay * memory.belief.mean, covariance)

"""`genie_kalman`: the Kalman filter that knows which beams are active."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.block import Block
from unfolded_bdd.frontend.method import Update
from unfolded_bdd.frontend.narrowband import BeamBlock, NarrowbandTracker, in_beams
from unfolded_bdd.inference import kalman
from unfolded_bdd.inference.bdd.lmmse import Spectrum
from unfolded_bdd.inference.bdd.mixture import BddParameters
from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.inference.kalman import Belief
from unfolded_bdd.numerics.planes import to_complex, to_planes
from unfolded_bdd.trackers.known import KnownParameters


class GenieMemory(NamedTuple):
    """The belief, the last block's support (1 or 0) and the known parameters."""

    belief: Belief
    support: Tensor  # [trial, rx, tx]
    parameters: BddParameters


class GenieKalman(NarrowbandTracker[KnownParameters, Tensor, GenieMemory]):
    """The Kalman filter that knows which beams are active: the lower bound on BDD data."""

    learns = False
    needs_truth = True
    no_forecast = "it would have to be told which beams will be active"

    def prepare(self, spectrum: Spectrum) -> Tensor:
        return spectrum.matrix()

    def begin(self, block: BeamBlock[Tensor]) -> GenieMemory:
        assert block.truth is not None
        nothing = torch.zeros_like(block.truth)
        belief = Belief(nothing, torch.diag_embed(nothing))
        return GenieMemory(belief, nothing.real, self.options.in_unit_of(block))

    def expect(self, block: Block, memory: GenieMemory) -> tuple[Gaussian, Belief]:
        prior = _prior(in_beams(block), memory)
        return Gaussian(to_planes(prior.mean), kalman.variances(prior)[:, :, None]), prior

    def advance(
        self, block: BeamBlock[Tensor], memory: GenieMemory, prior: Belief
    ) -> Update[GenieMemory]:
        received = to_complex(block.received)
        belief = kalman.correct(prior, received, block.pilots, block.noise_var).belief
        return Update(
            to_planes(belief.mean),
            kalman.variances(belief),
            GenieMemory(belief, _support(block), memory.parameters),
            block.reported(memory.parameters._asdict(), memory.parameters.power),
            torch.ones_like(block.signal),
        )


def _support(block: BeamBlock[Tensor]) -> Tensor:
    assert block.truth is not None
    size = block.truth.abs()
    # The transform to beams leaves single-precision rounding where the truth is zero.
    return (size > 2e-6 * size.amax((1, 2), keepdim=True)).to(size.dtype)


def _prior(block: BeamBlock[Tensor], memory: GenieMemory) -> Belief:
    support = _support(block)
    decay = memory.parameters.alpha[..., 0] * support * memory.support
    renewal = (1 - decay.square()).clamp_min(kalman.LEAST_RENEWAL) * support
    covariance = decay[..., None] * decay[..., None, :] * memory.belief.covariance
    covariance = covariance + torch.diag_embed(renewal * memory.parameters.power[..., 0])
    return Belief(decay * memory.belief.mean, covariance)

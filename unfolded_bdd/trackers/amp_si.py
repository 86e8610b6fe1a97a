"""`amp_si`: AMP with side information from the previous block, with known parameters."""

from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import torch

from unfolded_bdd.frontend.method import Update
from unfolded_bdd.frontend.narrowband import NarrowbandTracker
from unfolded_bdd.frontend.noise import UNOBSERVED_NOISE
from unfolded_bdd.inference import amp
from unfolded_bdd.inference.bdd import mixture
from unfolded_bdd.inference.bdd.mixture import BddParameters, Mixture
from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.numerics.powers import abs2, trial_sum
from unfolded_bdd.numerics.trees import choose
from unfolded_bdd.parts.loop import settled
from unfolded_bdd.parts.records import Block
from unfolded_bdd.trackers.known import KnownParameters
from unfolded_bdd.trackers.options import DampingOptions, StoppingOptions


@dataclass(frozen=True, kw_only=True)
class AmpOptions(KnownParameters, DampingOptions, StoppingOptions):
    """Options of `amp_si`."""

    iterations: int = 100


class AmpMemory(NamedTuple):
    """The side information is the previous block's last pseudo-observation, with its variance."""

    side_information: Gaussian
    parameters: BddParameters


def side_information_prior(memory: AmpMemory) -> Mixture:
    """p(x_t | side information), where x_{t-1} is otherwise in the steady state."""
    rx, tx = memory.side_information.mean.shape[2:]
    steady = mixture.bernoulli_gaussian(mixture.steady_state(memory.parameters), rx, tx)
    previous, _ = mixture.denoise(steady, memory.side_information)
    return mixture.predict(previous, memory.parameters)


class AmpSi(NarrowbandTracker[AmpOptions, AmpMemory]):
    """AMP-SI with the BDD denoiser."""

    learns = False

    def begin(self, block: Block) -> AmpMemory:
        mean = block.zeros()
        nothing = Gaussian(mean, torch.full_like(mean[..., :1].real, UNOBSERVED_NOISE))
        return AmpMemory(nothing, self.options.in_unit_of(block))

    def expect(self, block: Block, memory: AmpMemory) -> tuple[Gaussian, Mixture]:
        prior = side_information_prior(memory)
        return mixture.moments(prior), prior

    def advance(self, block: Block, memory: AmpMemory, prior: Mixture) -> Update[AmpMemory]:
        options = self.options
        steps = amp.iterate(block.received, block.pilots, block.noise_var, prior, options.damping)
        kept = next(steps)
        moving, count = torch.ones_like(block.observed), torch.ones_like(block.signal)
        for newest in islice(steps, options.iterations - 1):
            change = trial_sum(abs2(newest[1].mean - kept[1].mean))
            kept, count = choose(moving, newest, kept), count + moving
            moving = moving & ~settled(change, kept[1].variance, options.tolerance)
            if not moving.any():
                break
        observation, estimate = kept
        memory = memory._replace(side_information=observation)
        parameters = memory.parameters.reported(block.scale)
        return Update(*estimate, memory, parameters, count)

"""What the trackers with the birth-death-drift prior share: their memory and its prediction."""

from typing import NamedTuple, TypeVar

from torch import Tensor

from unfolded_bdd.frontend.block import Block
from unfolded_bdd.frontend.narrowband import BeamBlock
from unfolded_bdd.inference.bdd import mixture, statistics
from unfolded_bdd.inference.bdd.lmmse import Spectrum
from unfolded_bdd.inference.bdd.mixture import BddParameters, Mixture
from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.numerics.trees import choose
from unfolded_bdd.trackers.options import MixtureOptions
from unfolded_bdd.trackers.stack import VampTracker

BddOptions = TypeVar("BddOptions", bound=MixtureOptions)


class BddMemory(NamedTuple):
    """The last posterior, and the parameters for the next prediction."""

    posterior: Mixture
    parameters: BddParameters
    statistics: statistics.Statistics


class BddTracker(VampTracker[BddOptions, BddMemory]):
    """A stack of VAMP layers that keeps a Gaussian mixture per beam."""

    def memory_layout(self) -> tuple[int, ...]:
        return (self.options.components or 0,)

    def memory_for(self, block: BeamBlock[Spectrum], parameters: BddParameters) -> BddMemory:
        """The steady state of `parameters`, which the prediction leaves as it is."""
        rx, slabs = block.received.shape[1], self.options.components or 1
        prior = mixture.bernoulli_gaussian(mixture.steady_state(parameters), rx, block.tx, slabs)
        return BddMemory(prior, parameters, statistics.implied_by(parameters))

    def restart(self, fresh: Tensor, begun: BddMemory, memory: BddMemory) -> BddMemory:
        _, components, rx, _, tx = memory.posterior.mean.shape  # an exact mixture has grown
        steady = mixture.steady_state(begun.parameters)
        prior = mixture.bernoulli_gaussian(steady, rx, tx, components - 1)
        return choose(fresh, begun._replace(posterior=prior), memory)

    def expect(self, block: Block, memory: BddMemory) -> tuple[Gaussian, Mixture]:
        prior = mixture.predict(memory.posterior, memory.parameters)
        return mixture.moments(prior), prior

"""`em_vamp`: each block on its own, with a learned Bernoulli-Gaussian prior."""

from unfolded_bdd.frontend.method import Update
from unfolded_bdd.frontend.narrowband import BeamBlock
from unfolded_bdd.frontend.tracker import NO_MEMORY
from unfolded_bdd.inference.bdd.lmmse import Spectrum
from unfolded_bdd.trackers.options import IterationOptions
from unfolded_bdd.trackers.stack import VampTracker, measurement_of, report


class EmVamp(VampTracker[IterationOptions, None]):
    """VAMP that learns the prior's activity and power in every block."""

    no_forecast = NO_MEMORY

    def begin(self, block: BeamBlock[Spectrum]) -> None:
        return None

    def advance(self, block: BeamBlock[Spectrum], memory: None, prior: None) -> Update[None]:
        measurement = measurement_of(block)
        solution = self.solve_static(block, measurement)
        return report(block, measurement, solution, None, solution.parameters)

"""`vamp` and `em_vamp`: each block on its own, with a Bernoulli-Gaussian prior."""

from dataclasses import dataclass

from unfolded_bdd.frontend.records import Block, Update
from unfolded_bdd.inference.bdd.mixture import SparseParameters, steady_state
from unfolded_bdd.trackers.options import IterationOptions
from unfolded_bdd.trackers.stack import VampTracker, measurement_of, report
from unfolded_bdd.trackers.told import ToldOptions


@dataclass(frozen=True, kw_only=True)
class VampOptions(IterationOptions, ToldOptions):
    """Options of `vamp`, whose prior is the steady state of the told process."""


class Vamp(VampTracker):
    """VAMP with a known static prior."""

    learns = False
    options: VampOptions

    def begin(self, block: Block) -> SparseParameters:
        return steady_state(self.options.in_unit_of(block))

    def advance(self, block: Block, memory: SparseParameters) -> Update:
        measurement = measurement_of(block)
        solution = self.solve_static(block, measurement, memory)
        return report(block, measurement, solution, memory, memory._asdict())


class EmVamp(VampTracker):
    """VAMP that learns the prior's activity and power in every block."""

    def advance(self, block: Block, memory: None) -> Update:
        measurement = measurement_of(block)
        solution = self.solve_static(block, measurement)
        return report(block, measurement, solution, None, solution.parameters._asdict())

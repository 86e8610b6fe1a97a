"""`bdd_vamp`: VAMP layers with a told birth-death-drift prior."""

from dataclasses import dataclass

from unfolded_bdd.frontend.block import Block
from unfolded_bdd.frontend.narrowband import Update
from unfolded_bdd.inference.bdd import mixture
from unfolded_bdd.inference.bdd.lmmse import Spectrum
from unfolded_bdd.trackers.birth_death import BddMemory, BddTracker, problem_of
from unfolded_bdd.trackers.options import (
    MixtureOptions,
)
from unfolded_bdd.trackers.stack import measurement_of, report
from unfolded_bdd.trackers.vamp import VampOptions


@dataclass(frozen=True, kw_only=True)
class BddVampOptions(VampOptions, MixtureOptions):
    """Options of `bdd_vamp`."""


class BddVamp(BddTracker[BddVampOptions]):
    """BDD-VAMP with known parameters."""

    learns = False

    def begin(self, block: Block[Spectrum]) -> BddMemory:
        return self.memory_for(block, self.options.in_unit_of(block))

    def advance(self, block: Block[Spectrum], memory: BddMemory) -> Update[BddMemory]:
        measurement = measurement_of(block)
        solution = self.solve(problem_of(measurement, memory), None)
        posterior = mixture.merge(solution.output.posterior, self.options.components)
        memory = memory._replace(posterior=posterior)
        return report(block, measurement, solution, memory, memory.parameters)

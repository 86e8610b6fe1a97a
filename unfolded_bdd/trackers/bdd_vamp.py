"""`bdd_vamp`: VAMP layers with a known birth-death-drift prior."""

from dataclasses import dataclass

from unfolded_bdd.frontend.method import Update
from unfolded_bdd.frontend.narrowband import BeamBlock
from unfolded_bdd.inference.bdd import mixture
from unfolded_bdd.inference.bdd.lmmse import Spectrum
from unfolded_bdd.inference.bdd.mixture import Mixture
from unfolded_bdd.inference.bdd.solver import Problem
from unfolded_bdd.trackers.birth_death import BddMemory, BddTracker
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

    def begin(self, block: BeamBlock[Spectrum]) -> BddMemory:
        return self.memory_for(block, self.options.in_unit_of(block))

    def advance(
        self, block: BeamBlock[Spectrum], memory: BddMemory, prior: Mixture
    ) -> Update[BddMemory]:
        measurement = measurement_of(block)
        solution = self.solve(Problem(measurement, prior, memory.parameters), None)
        posterior = mixture.merge(solution.output.posterior, self.options.components)
        memory = memory._replace(posterior=posterior)
        return report(block, measurement, solution, memory, memory.parameters)

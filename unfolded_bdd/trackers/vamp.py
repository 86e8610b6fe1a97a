"""`vamp`: each block on its own, with a known Bernoulli-Gaussian prior."""

from dataclasses import dataclass

from unfolded_bdd.frontend.method import Update
from unfolded_bdd.frontend.narrowband import BeamBlock
from unfolded_bdd.frontend.tracker import NO_MEMORY
from unfolded_bdd.inference.bdd.lmmse import Spectrum
from unfolded_bdd.inference.bdd.mixture import SparseParameters, steady_state
from unfolded_bdd.trackers.known import KnownParameters
from unfolded_bdd.trackers.options import IterationOptions
from unfolded_bdd.trackers.stack import VampTracker, measurement_of, report


@dataclass(frozen=True, kw_only=True)
class VampOptions(IterationOptions, KnownParameters):
    """Options of `vamp`, whose prior is the steady state of the known process."""


class Vamp(VampTracker[VampOptions, SparseParameters]):
    """VAMP with a known static prior."""

    learns = False
    no_forecast = NO_MEMORY

    def begin(self, block: BeamBlock[Spectrum]) -> SparseParameters:
        return steady_state(self.options.in_unit_of(block))

    def advance(
        self, block: BeamBlock[Spectrum], memory: SparseParameters, prior: None
    ) -> Update[SparseParameters]:
        measurement = measurement_of(block)
        solution = self.solve_static(block, measurement, memory)
        return report(block, measurement, solution, memory, memory)

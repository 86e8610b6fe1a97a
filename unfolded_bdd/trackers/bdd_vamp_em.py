"""`bdd_vamp_em` and `unfolded`: VAMP layers that learn their birth-death-drift prior."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from unfolded_bdd.errors import require_choice, require_count
from unfolded_bdd.frontend.method import Update
from unfolded_bdd.frontend.narrowband import BeamBlock
from unfolded_bdd.inference.bdd import mixture, statistics
from unfolded_bdd.inference.bdd.em import fit_bdd
from unfolded_bdd.inference.bdd.layer import LayerOutput
from unfolded_bdd.inference.bdd.lmmse import Measurement, Spectrum
from unfolded_bdd.inference.bdd.mixture import BddParameters, Mixture
from unfolded_bdd.inference.bdd.repetition import temper
from unfolded_bdd.inference.bdd.solver import Problem
from unfolded_bdd.numerics.running import blend, newest_weight
from unfolded_bdd.numerics.trees import choose
from unfolded_bdd.trackers.birth_death import BddMemory, BddTracker
from unfolded_bdd.trackers.options import (
    ForgettingOptions,
    IterationOptions,
    MixtureOptions,
)
from unfolded_bdd.trackers.stack import measurement_of, report

MAX_LAYERS = 8
# One block says nothing about dynamics, so the learning trackers start from these.
_NEUTRAL_TURNOVER = 0.25  # birth rate + death rate
_NEUTRAL_ALPHA = 0.7


@dataclass(frozen=True, kw_only=True)
class LearningOptions(MixtureOptions, ForgettingOptions):
    """The "paper"'s EM in every iteration, or "running" statistics once per block."""

    learning: str = "paper"
    repetition_guard: bool = True  # see inference/bdd/repetition.py

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("learning", self.learning, ("paper", "running"))
        require_choice("repetition_guard", self.repetition_guard, (True, False))


@dataclass(frozen=True, kw_only=True)
class BddVampEmOptions(IterationOptions, LearningOptions):
    """Options of `bdd_vamp_em`."""


@dataclass(frozen=True, kw_only=True)
class UnfoldedOptions(LearningOptions):
    """Options of `unfolded`. Training starts from `damping` and `forgetting`."""

    layers: int = MAX_LAYERS
    components: int | None = 1
    learning: str = "running"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("layers", self.layers, 1, MAX_LAYERS)


class BddVampEm(BddTracker[BddVampEmOptions | UnfoldedOptions]):
    """BDD-VAMP that learns its parameters: analytic or unfolded, according to its options."""

    def __init__(self, options: BddVampEmOptions | UnfoldedOptions) -> None:
        unfolded = isinstance(options, UnfoldedOptions)
        super().__init__(options, options.layers if isinstance(options, UnfoldedOptions) else 1)
        # Logarithms of the factors by which training has moved the forgetting rate and warm-up.
        self.log_memory_factors = nn.Parameter(torch.zeros(2), requires_grad=unfolded)
        self.corrects_noise = unfolded
        self.compiles = unfolded and options.learning == "running" and bool(options.components)

    def forgetting(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The rate and warm-up of `newest_weight`."""
        rate, warm_up = self.log_memory_factors.to(like).exp().unbind()
        return (self.options.forgetting * rate).clamp(max=1), 3 * warm_up

    def begin(self, block: BeamBlock[Spectrum]) -> BddMemory:
        activity, power = self.solve_static(block, measurement_of(block)).parameters
        rates = _NEUTRAL_TURNOVER * activity, _NEUTRAL_TURNOVER * (1 - activity)
        alpha = torch.full_like(power, _NEUTRAL_ALPHA)
        return self.memory_for(block, BddParameters(*rates, alpha, power))

    def advance(
        self, block: BeamBlock[Spectrum], memory: BddMemory, prior: Mixture
    ) -> Update[BddMemory]:
        return self.advance_measured(block, measurement_of(block), memory, prior)

    def advance_measured(
        self,
        block: BeamBlock[Spectrum],
        measurement: Measurement,
        memory: BddMemory,
        prior: Mixture,
    ) -> Update[BddMemory]:
        """`advance`, for a caller that has the block's measurement already."""
        blocks = block.level.blocks
        informative = block.observed & (blocks > 0)
        problem, running = Problem(measurement, prior, memory.parameters), memory.statistics
        if self.options.learning == "paper":
            solution = self.solve(problem._replace(context=(memory.posterior, informative)), _refit)
            output, parameters = solution.output, solution.parameters
        else:
            solution = self.solve(problem, None)
            output = solution.output
            newest = statistics.expected(
                memory.posterior, output.posterior, output.observation, memory.parameters
            )
            weight = newest_weight(blocks, *self.forgetting(blocks)) * informative
            running = blend(running, newest, weight)
            parameters = statistics.maximise(running)
        memory = BddMemory(
            mixture.merge(output.posterior, self.options.components), parameters, running
        )
        update = report(block, measurement, solution, memory, parameters)
        if not self.options.repetition_guard:
            return update
        return update._replace(channel=temper(update.channel, measurement, block.repeated))


def _refit(problem: Problem, output: LayerOutput) -> Problem:
    """The paper's EM update, for the trials whose block says something about the dynamics."""
    previous, informative = problem.context
    fitted = fit_bdd(previous, output.posterior, output.observation, problem.parameters)
    parameters = choose(informative, fitted, problem.parameters)
    return problem._replace(prior=mixture.predict(previous, parameters), parameters=parameters)

"""What the VAMP-based trackers share: the layers, their options, and EM-VAMP on one block."""

from typing import TypeVar

import torch
from torch import nn

from unfolded_bdd.frontend.method import Update
from unfolded_bdd.frontend.narrowband import BeamBlock, NarrowbandTracker
from unfolded_bdd.frontend.records import Memory
from unfolded_bdd.inference.bdd import lmmse
from unfolded_bdd.inference.bdd.em import fit_sparse
from unfolded_bdd.inference.bdd.layer import LayerOutput, VampLayer
from unfolded_bdd.inference.bdd.lmmse import Spectrum
from unfolded_bdd.inference.bdd.mixture import (
    BddParameters,
    SparseParameters,
    bernoulli_gaussian,
)
from unfolded_bdd.inference.bdd.solver import Problem, Refit, Solution, converge, run_stack
from unfolded_bdd.trackers.options import IterationOptions, LayerOptions

_NEUTRAL_ACTIVITY = 0.3  # EM starts between a sparse and a dense channel

StackOptions = TypeVar("StackOptions", bound=LayerOptions)


class VampTracker(NarrowbandTracker[StackOptions, Spectrum, Memory]):
    """A stack of `depth` trainable layers, or, with `IterationOptions`, one repeated layer."""

    def __init__(self, options: StackOptions, depth: int = 1) -> None:
        super().__init__(options)
        self.layers = nn.ModuleList(
            VampLayer(options.damping, options.extrinsic, options.adaptive_damping)
            for _ in range(depth)
        )
        self.layers.requires_grad_(not isinstance(options, IterationOptions))

    def prepare(self, spectrum: Spectrum) -> Spectrum:
        return spectrum

    def solve(self, problem: Problem, refit: Refit | None) -> Solution:
        """Run the layers on one block."""
        options = self.options
        if not isinstance(options, IterationOptions):
            return run_stack(self.layers, options.extrinsic, problem, refit)
        (layer,) = self.layers
        assert isinstance(layer, VampLayer)
        return converge(layer, problem, refit, options.iterations, options.tolerance)

    def solve_static(
        self,
        block: BeamBlock[Spectrum],
        measurement: lmmse.Measurement,
        known: SparseParameters | None = None,
    ) -> Solution:
        """VAMP with a `known` Bernoulli-Gaussian prior, or EM-VAMP from a neutral one."""
        signal = block.signal
        size = block.received.shape[1], block.tx

        def refit(problem: Problem, output: LayerOutput) -> Problem:
            fitted = fit_sparse(output.posterior)
            return problem._replace(parameters=fitted, prior=bernoulli_gaussian(fitted, *size))

        neutral = torch.full_like(signal, _NEUTRAL_ACTIVITY)
        start = known or SparseParameters(neutral, signal / neutral)
        problem = Problem(measurement, bernoulli_gaussian(start, *size), start)
        return self.solve(problem, None if known else refit)


def measurement_of(block: BeamBlock[Spectrum]) -> lmmse.Measurement:
    """The block in the singular basis of its pilots."""
    return lmmse.measure(block.received, block.pilots, block.noise_var)


def report(
    block: BeamBlock[Spectrum],
    measurement: lmmse.Measurement,
    solution: Solution,
    memory: Memory,
    parameters: BddParameters | SparseParameters,
) -> Update[Memory]:
    """A solution as the tracker interface wants it."""
    output = solution.output
    evidence = None
    if block.estimate_noise:
        evidence = lmmse.noise_evidence(output.message, measurement, block.received)
    named, early = block.reported(parameters._asdict(), parameters.power), solution.layer_means[:-1]
    return Update(*output.estimate, memory, named, solution.iterations, evidence, early)

"""What the VAMP-based trackers share: the layers, their options, and EM-VAMP on one block."""

import torch
from torch import Tensor, nn

from unfolded_bdd.frontend.records import Block, Update
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.inference.bdd import lmmse
from unfolded_bdd.inference.bdd.em import fit_sparse
from unfolded_bdd.inference.bdd.layer import LayerOutput, VampLayer
from unfolded_bdd.inference.bdd.mixture import SparseParameters, bernoulli_gaussian
from unfolded_bdd.inference.bdd.solver import Problem, Refit, Solution, converge, run_stack
from unfolded_bdd.trackers.options import IterationOptions, LayerOptions

_NEUTRAL_ACTIVITY = 0.3


class VampTracker(Tracker):
    """A stack of `depth` trainable layers, or, with `IterationOptions`, one repeated layer."""

    def __init__(self, options: LayerOptions, depth: int = 1) -> None:
        super().__init__()
        self.options = options
        per_beam = options.extrinsic == "beam"
        self.layers = nn.ModuleList(
            VampLayer(options.damping, per_beam, options.adaptive_damping) for _ in range(depth)
        )
        self.layers.requires_grad_(not isinstance(options, IterationOptions))

    def prepare_pilots(self, matrix: Tensor) -> lmmse.Spectrum:
        return lmmse.decompose(matrix)  # `measurement_of` scales it

    def solve(self, problem: Problem, refit: Refit | None) -> Solution:
        """Run the layers on one block."""
        options = self.options
        if not isinstance(options, IterationOptions):
            return run_stack(self.layers, options.extrinsic == "beam", problem, refit)
        (layer,) = self.layers
        assert isinstance(layer, VampLayer)
        return converge(layer, problem, refit, options.iterations, options.tolerance)

    def solve_static(
        self, block: Block, measurement: lmmse.Measurement, told: SparseParameters | None = None
    ) -> Solution:
        """VAMP with a `told` Bernoulli-Gaussian prior, or EM-VAMP from a neutral one."""
        signal = block.data.signal
        size = block.data.received.shape[1], block.tx

        def refit(problem: Problem, output: LayerOutput) -> Problem:
            fitted = fit_sparse(output.posterior)
            return problem._replace(parameters=fitted, prior=bernoulli_gaussian(fitted, *size))

        neutral = torch.full_like(signal, _NEUTRAL_ACTIVITY)
        start = told or SparseParameters(neutral, signal / neutral)
        problem = Problem(measurement, bernoulli_gaussian(start, *size), start)
        return self.solve(problem, None if told else refit)


def measurement_of(block: Block) -> lmmse.Measurement:
    """The block in the singular basis of its pilots."""
    spectrum = lmmse.rescale(block.pilots)
    return lmmse.measure(block.data.received, spectrum, block.data.noise_var)


def report(
    block: Block,
    measurement: lmmse.Measurement,
    solution: Solution,
    memory: object,
    parameters: dict[str, Tensor],
) -> Update:
    """A solution as the tracker interface wants it."""
    output = solution.output
    evidence = None
    if block.estimate_noise:
        evidence = lmmse.noise_evidence(output.message, measurement, block.data.received)
    iterations, means = solution.iterations, solution.layer_means
    return Update(*output.estimate, memory, parameters, iterations, evidence, means)

"""The loops that run VAMP layers on one block: a fixed stack, or iteration to convergence."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.inference.bdd.layer import LayerOutput, VampLayer
from unfolded_bdd.inference.bdd.lmmse import TINY, Measurement, Message, message_from, pool
from unfolded_bdd.inference.bdd.mixture import Mixture, moments
from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.numerics.planes import trial_sum
from unfolded_bdd.numerics.trees import map_tensors, select


class Problem(NamedTuple):
    """One block to solve. `context` is whatever else a `Refit` needs, with a trial axis."""

    measurement: Measurement
    prior: Mixture
    parameters: Any
    context: Any = None


# An EM update between two layers: it returns the problem with new parameters and their prior.
Refit = Callable[[Problem, LayerOutput], Problem]


class Solution(NamedTuple):
    """The last layer's output, the final parameters and each trial's iteration count."""

    output: LayerOutput
    parameters: Any
    iterations: Tensor  # [trial, 1, 1, 1]
    layer_means: tuple[Tensor, ...] = ()


def first_message(problem: Problem, scope: str) -> Message:
    """The prior's own moments, which start the first LMMSE step."""
    mean, variance = moments(problem.prior)
    return message_from(Gaussian(mean, pool(variance, scope)), problem.measurement)


def settled(change: Tensor, variance: Tensor, tolerance: float) -> Tensor:
    """Whether a trial's squared `change` is under `tolerance`^2 of its summed error `variance`.

    Measured against the error and not the estimate, one tolerance serves every SNR.
    """
    return change < tolerance**2 * (trial_sum(variance) + TINY)


def run_stack(
    layers: Iterable[Callable[..., LayerOutput]],
    scope: str,
    problem: Problem,
    refit: Refit | None,
) -> Solution:
    """Run each layer once. There is no branch on the data."""
    message = first_message(problem, scope)
    means = []
    for layer in layers:
        output = layer(message, problem.prior, problem.measurement)
        message = output.message
        means.append(output.estimate.mean)
        if refit is not None:
            problem = refit(problem, output)
    count = torch.full_like(problem.measurement.noise_var, len(means))
    return Solution(output, problem.parameters, count, tuple(means))


def converge(
    layer: VampLayer,
    problem: Problem,
    refit: Refit | None,
    iterations: int,
    tolerance: float,
) -> Solution:
    """Repeat one layer until each trial has `settled`.

    A converged trial leaves the batch. With adaptive damping, a trial's damping factor shrinks
    whenever its estimate, per unit of that factor, moves further than in the iteration before.
    """
    message = first_message(problem, layer.scope)
    estimate = message.mean
    brake = torch.ones_like(problem.measurement.noise_var)
    last_stride = torch.full_like(brake, torch.inf)
    running = torch.arange(len(brake), device=brake.device)
    finished: list[tuple[Tensor, Solution]] = []
    for iteration in range(1, iterations + 1):
        output = layer(message, problem.prior, problem.measurement, brake)
        if refit is not None:
            problem = refit(problem, output)
        with torch.no_grad():
            change = trial_sum((output.estimate.mean - estimate).square())
            done = settled(change, output.estimate.variance, tolerance).flatten() & (iteration > 1)
            done |= iteration == iterations
            if layer.adaptive_damping:
                stride = change / brake.square()
                brake = torch.where(stride > last_stride, 0.7 * brake, brake).clamp_min(1e-4)
                last_stride = stride
        message, estimate = output.message, output.estimate.mean

        if done.any():
            leaving, staying = done.nonzero()[:, 0], (~done).nonzero()[:, 0]
            solution = Solution(output, problem.parameters, torch.full_like(brake, iteration))
            finished.append((running[leaving], select(solution, leaving)))
            if not len(staying):
                break
            running, problem, message, estimate, brake, last_stride = select(
                (running, problem, message, estimate, brake, last_stride), staying
            )
    trials, solutions = zip(*finished, strict=True)
    order = torch.cat(trials).argsort()
    result: Solution = map_tensors(lambda *parts: torch.cat(parts)[order], *solutions)
    return result

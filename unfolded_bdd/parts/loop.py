"""The loops that run the parts on one block: a fixed stack, or iteration to convergence."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from unfolded_bdd.errors import InputError
from unfolded_bdd.inference.bdd.lmmse import TINY, Message
from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.numerics.powers import abs2, trial_sum
from unfolded_bdd.numerics.trees import map_tensors, select, update
from unfolded_bdd.parts.denoisers import exact_posterior
from unfolded_bdd.parts.dynamics import Dynamics
from unfolded_bdd.parts.layers import Steps, VampLayer
from unfolded_bdd.parts.likelihoods import Likelihood
from unfolded_bdd.parts.records import Belief, Block, Look, PartState


class Parts(NamedTuple):
    """What the layers unfold."""

    likelihood: Likelihood
    denoiser: Callable[[Look, Belief], Belief]
    dynamics: Dynamics

    def steps(self, measurement: Any, prior: Belief, index: int) -> Steps:
        """For the layer with this `index`."""

        def denoise(look: Gaussian) -> Belief:
            seen = Look(look.mean, look.variance, index)
            estimate = checked(self.denoiser(seen, prior), prior.mean.shape, "the denoiser")
            if estimate.mixture is None and prior.mixture is not None:  # the dynamics need one
                return estimate._replace(mixture=exact_posterior(seen, prior).mixture)
            return estimate

        def send(mean: Tensor, variance: Tensor) -> Message:
            return Message(mean, variance, self.likelihood.residual(mean, measurement))

        return Steps(lambda message: self.likelihood(message, measurement), denoise, send)


class Solution(NamedTuple):
    """What a layer hands to the next. The last one's is the block's result."""

    message: Message
    state: PartState  # of the dynamics
    look: Any = None
    estimate: Any = None  # with the denoiser's state
    iterations: Any = None  # [trial, 1, 1, 1]
    early: tuple[Belief, ...] = ()  # the estimates of the layers before, in a stack
    first_look: Any = None  # of a stack


class Unfolding(nn.ModuleList):
    """A list of `Layer`s. Each runs once per block, so there is no branch on the data."""

    def logged(self) -> dict[str, Tensor]:
        """What each layer logs, with its number."""
        numbered = enumerate(map(logged_by, self), 1)
        return {f"{name}/{n}": x for n, named in numbered for name, x in named.items()}

    def forward(
        self, parts: Parts, block: Block, measurement: Any, prior: Belief, state: PartState
    ) -> Solution:
        """Condition the `prior` on the block. Where it is missing, the prior is the estimate."""
        first: Any = self[0]
        start = Solution(first.begin(prior, parts.steps(measurement, prior, 0)), state)
        last = self._run(parts, block, measurement, prior, start)
        mean, variance, mixture, kept = last.estimate
        moments = update(block.observed, (mean, variance.expand(mean.shape)), prior[:2])
        if mixture is not None and prior.mixture is not None:
            mixture = update(block.observed, mixture, prior.mixture)
        return last._replace(estimate=Belief(*moments, mixture, kept))

    def _run(
        self, parts: Parts, block: Block, measurement: Any, prior: Belief, last: Solution
    ) -> Solution:
        estimates, looks = [], []
        for index, layer in enumerate(self):
            last, prior = _one_layer(layer, index, parts, block, measurement, prior, last)
            estimates.append(last.estimate)
            looks.append(last.look)
        count = torch.full_like(block.noise_var, len(self))
        return last._replace(iterations=count, early=tuple(estimates[:-1]), first_look=looks[0])


class Iteration(Unfolding):
    """Repeats one layer until each trial has `settled`.

    A converged trial leaves the batch. With adaptive damping, a trial's damping factor shrinks
    whenever its estimate, per unit of that factor, moves further than in the iteration before.
    """

    def __init__(self, layer: VampLayer, iterations: int, tolerance: float) -> None:
        super().__init__([layer])
        self.iterations, self.tolerance = iterations, tolerance

    def _run(
        self, parts: Parts, block: Block, measurement: Any, prior: Belief, last: Solution
    ) -> Solution:
        layer, before, brake = self[0], last.message.mean, torch.ones_like(block.noise_var)
        last_stride = torch.full_like(brake, torch.inf)
        running = torch.arange(len(brake), device=brake.device)
        finished: list[tuple[Tensor, Solution]] = []
        for index in range(self.iterations):
            last, prior = _one_layer(layer, index, parts, block, measurement, prior, last, brake)
            with torch.no_grad():
                mean, variance = last.estimate[:2]
                change = trial_sum(abs2(mean - before))
                done = settled(change, variance.expand(mean.shape), self.tolerance) & (index > 0)
                before, done = mean, done.flatten() | (index == self.iterations - 1)
                if layer.adaptive_damping:
                    stride = change / brake.square()
                    brake = torch.where(stride > last_stride, 0.7 * brake, brake).clamp_min(1e-4)
                    last_stride = stride

            if done.any():
                leaving, staying = done.nonzero()[:, 0], (~done).nonzero()[:, 0]
                solution = last._replace(iterations=torch.full_like(brake, index + 1))
                finished.append((running[leaving], select(solution, leaving)))
                if not len(staying):
                    break
                carried = block, measurement, prior, Solution(*last[:2]), before, brake, last_stride
                block, measurement, prior, last, before, brake, last_stride = select(
                    carried, staying
                )
                running = running[staying]
        trials, solutions = zip(*finished, strict=True)
        order = torch.cat(trials).argsort()
        result: Solution = map_tensors(lambda *pieces: torch.cat(pieces)[order], *solutions)
        return result


def _one_layer(
    layer: Any,
    index: int,
    parts: Parts,
    block: Block,
    measurement: Any,
    prior: Belief,
    last: Solution,
    *brake: Tensor,
) -> tuple[Solution, Belief]:
    """The layer's solution, and the prior for the next."""
    seen, estimate, message = layer(last.message, parts.steps(measurement, prior, index), *brake)
    look, kept = Look(seen.mean, seen.variance, index), prior.state
    state, prior = parts.dynamics.refit(last.state, block, look, estimate) or (last.state, prior)
    if kept or estimate.state:
        kept = {**(kept or {}), **(estimate.state or {})}
        estimate, prior = estimate._replace(state=kept), prior._replace(state=kept)
    return Solution(message, state, look, estimate), prior


def checked(belief: Any, shape: tuple[int, ...], source: str) -> Belief:
    """What a part has returned, if it is a belief about coefficients of this `shape`."""
    if isinstance(belief, Belief) and all(isinstance(x, Tensor) for x in belief[:2]):
        mean, variance = belief[:2]
        fits = variance.dim() == len(shape) and not variance.is_complex()
        if fits and mean.shape == shape and mean.is_complex():
            return belief
    raise InputError(
        f"{source} must return a Belief with a complex mean of shape {list(shape)}, "
        f"and a real variance with {len(shape)} axes"
    )


def logged_by(part: Any) -> dict[str, Tensor]:
    """Any module may have `logged()`, which gives single numbers by name for TensorBoard."""
    return dict(part.logged()) if hasattr(part, "logged") else {}


def settled(change: Tensor, variance: Tensor, tolerance: float) -> Tensor:
    """Whether a trial's squared `change` is under `tolerance`^2 of its summed error `variance`.

    Measured against the error and not the estimate, one tolerance serves every SNR.
    """
    return change < tolerance**2 * (trial_sum(variance) + TINY)

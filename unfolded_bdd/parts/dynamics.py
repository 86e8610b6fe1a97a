"""Dynamics: how the coefficients go from one block to the next."""

from collections.abc import Callable, Sequence
from typing import cast

import torch
from torch import Tensor, nn

from unfolded_bdd.errors import require_choice, require_count, require_number
from unfolded_bdd.inference.bdd import mixture, statistics
from unfolded_bdd.inference.bdd.em import fit_bdd, fit_sparse
from unfolded_bdd.inference.bdd.mixture import BddParameters, Mixture, SparseParameters
from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.numerics.running import newest_weight
from unfolded_bdd.numerics.trees import choose
from unfolded_bdd.parts.records import Belief, Block, Look, PartState

_NEUTRAL_ACTIVITY = 0.3  # EM starts between a sparse and a dense channel
# One block says nothing about dynamics, so learning starts from these.
_NEUTRAL_TURNOVER = 0.25  # birth rate + death rate
_NEUTRAL_ALPHA = 0.7

Refitted = tuple[PartState, Belief] | None
Fit = Callable[["Dynamics"], PartState]  # runs the layers on the block under these other dynamics


class Dynamics(nn.Module):
    """The base of dynamics, which must define `begin`, `predict` and `update`."""

    def begin(self, block: Block) -> PartState:
        """The state to start from. The same block is then predicted and taken in."""
        raise NotImplementedError

    def predict(self, state: PartState, block: Block) -> Belief:
        """The coefficients before the block is seen. It must not read `block.received`."""
        raise NotImplementedError

    def update(self, state: PartState, block: Block, look: Look, estimate: Belief) -> PartState:
        """The state after the last layer. A missing block's `estimate` is its prediction."""
        raise NotImplementedError

    def refit(self, state: PartState, block: Block, look: Look, estimate: Belief) -> Refitted:
        """After each layer: a new state and the prediction from it, as in EM; or None."""
        return None

    def reported(self, state: PartState, block: Block) -> dict[str, Tensor]:
        """Entries [trial, 1, 1, 1] for `Estimate.parameters`."""
        return {}

    def _settle(self, state: PartState, block: Block, fit: Fit) -> PartState:
        """Improve what `begin` gave, by a first pass over the block."""
        return state

    def _restart(self, fresh: Tensor, begun: PartState, state: PartState) -> PartState:
        return choose(fresh, begun, state)


class BernoulliGaussian(Dynamics):
    """No dynamics: each block has a sparse prior of its own, which EM fits after each layer."""

    def begin(self, block: Block) -> PartState:
        activity = torch.full_like(block.signal, _NEUTRAL_ACTIVITY)
        return {"parameters": torch.cat([activity, block.signal / activity], 1)}

    def predict(self, state: PartState, block: Block) -> Belief:
        return sparse_prior(self.begin(block)["parameters"].split(1, 1), block)

    def refit(self, state: PartState, block: Block, look: Look, estimate: Belief) -> Refitted:
        fitted = fit_sparse(cast(Mixture, estimate.mixture))
        return {"parameters": torch.cat(fitted, 1)}, sparse_prior(fitted, block)

    def update(self, state: PartState, block: Block, look: Look, estimate: Belief) -> PartState:
        return state

    def reported(self, state: PartState, block: Block) -> dict[str, Tensor]:
        activity, power = state["parameters"].split(1, 1)
        return {"activity": activity, "power": power * block.scale.square()}


class MixtureDynamics(Dynamics):
    """The birth-death-drift process with fixed parameters, and a Gaussian mixture per beam."""

    def __init__(self, components: int | None) -> None:
        super().__init__()
        if components is not None:
            require_count("components", components, 1, 1000)
        self.components = components

    def steady(self, parameters: BddParameters, size: tuple[int, ...], slabs: int = 0) -> PartState:
        """The steady state of these `parameters`, which the prediction leaves as it is."""
        sparse, slabs = mixture.steady_state(parameters), slabs or self.components or 1
        return mixture.bernoulli_gaussian(sparse, size[-2], size[-1], slabs)._asdict() | {
            "parameters": torch.cat(parameters, 1),
            "statistics": statistics.implied_by(parameters),
        }

    def predict(self, state: PartState, block: Block) -> Belief:
        prior = mixture.predict(*_unpacked(state))
        return Belief(*mixture.moments(prior), prior)

    def update(self, state: PartState, block: Block, look: Look, estimate: Belief) -> PartState:
        return state | mixture.merge(cast(Mixture, estimate.mixture), self.components)._asdict()

    def reported(self, state: PartState, block: Block) -> dict[str, Tensor]:
        return _unpacked(state)[1].reported(block.scale)

    def _restart(self, fresh: Tensor, begun: PartState, state: PartState) -> PartState:
        shape = state["mean"].shape  # an exact mixture has grown
        return choose(fresh, begun | self.steady(_unpacked(begun)[1], shape, shape[1] - 1), state)


class BirthDeathDrift(MixtureDynamics):
    """The paper's process, with EM for its four parameters.

    A zero beam is born with probability birth_rate, and an active one dies with death_rate. A
    survivor drifts: x <- alpha x + CN(0, (1 - alpha^2) power).

    Args:
        components: Gaussians that each beam keeps between blocks; None keeps all.
        learning: the "paper"'s EM after every layer, or "running" statistics once per block.
        forgetting: the long-run weight of the newest block in those, before training.
    """

    def __init__(
        self, components: int | None = 1, learning: str = "running", forgetting: float = 0.03
    ) -> None:
        super().__init__(components)
        require_choice("learning", learning, ("paper", "running"))
        require_number("forgetting", forgetting, 0, 1, above=True)
        self.learning, self.forgetting = learning, forgetting
        # Logarithms of the factors by which training has moved the forgetting rate and warm-up.
        self.log_memory_factors = nn.Parameter(torch.zeros(2))

    def logged(self) -> dict[str, Tensor]:
        """The rate and warm-up of `newest_weight`."""
        return dict(zip(("forgetting", "warm_up"), self._rates(torch.zeros(())), strict=True))

    def _rates(self, like: Tensor) -> tuple[Tensor, Tensor]:
        rate, warm_up = self.log_memory_factors.to(like).exp().unbind()
        return (self.forgetting * rate).clamp(max=1), 3 * warm_up

    def begin(self, block: Block) -> PartState:
        return self._neutral(BernoulliGaussian().begin(block), block)

    def _settle(self, state: PartState, block: Block, fit: Fit) -> PartState:
        return state | self._neutral(fit(BernoulliGaussian()), block)

    def _neutral(self, static: PartState, block: Block) -> PartState:
        activity, power = static["parameters"].split(1, 1)
        rates = _NEUTRAL_TURNOVER * activity, _NEUTRAL_TURNOVER * (1 - activity)
        alpha = torch.full_like(power, _NEUTRAL_ALPHA)
        return self.steady(BddParameters(*rates, alpha, power), block.size)

    def refit(self, state: PartState, block: Block, look: Look, estimate: Belief) -> Refitted:
        if self.learning != "paper":
            return None
        (previous, start), posterior = _unpacked(state), cast(Mixture, estimate.mixture)
        fitted = torch.cat(fit_bdd(previous, posterior, Gaussian(*look[:2]), start), 1)
        state = state | {"parameters": fitted.where(_informative(block), state["parameters"])}
        return state, self.predict(state, block)

    def update(self, state: PartState, block: Block, look: Look, estimate: Belief) -> PartState:
        after = super().update(state, block, look, estimate)
        if self.learning == "paper":
            return after
        (previous, parameters), posterior = _unpacked(state), cast(Mixture, estimate.mixture)
        newest = statistics.expected(previous, posterior, Gaussian(*look[:2]), parameters)
        weight = newest_weight(block.age, *self._rates(block.age)) * _informative(block)
        running = state["statistics"].lerp(newest, weight)
        return after | {
            "statistics": running,
            "parameters": torch.cat(statistics.maximise(running), 1),
        }


def sparse_prior(parameters: Sequence[Tensor], block: Block) -> Belief:
    """For an activity and a power."""
    prior = mixture.bernoulli_gaussian(SparseParameters(*parameters), *block.size[1:])
    return Belief(block.zeros(), parameters[0] * parameters[1], prior)


def _unpacked(state: PartState) -> tuple[Mixture, BddParameters]:
    posterior = Mixture(state["log_weight"], state["mean"], state["variance"])
    return posterior, BddParameters(*state["parameters"].split(1, 1))


def _informative(block: Block) -> Tensor:
    """Whether the block says anything about the dynamics."""
    return block.observed & (block.age > 0)

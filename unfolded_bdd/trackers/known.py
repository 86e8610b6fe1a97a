"""The BDD parameters of the trackers that do not learn them."""

from dataclasses import dataclass

import torch

from unfolded_bdd.errors import require_number
from unfolded_bdd.frontend.options import Options
from unfolded_bdd.inference.bdd.mixture import BddParameters, steady_state
from unfolded_bdd.parts.dynamics import BernoulliGaussian, MixtureDynamics, sparse_prior
from unfolded_bdd.parts.records import Belief, Block, PartState

_CONTRADICTION = 100.0  # ratio of powers, 20 dB, that no fading explains


@dataclass(frozen=True, kw_only=True)
class KnownParameters(Options):
    """The process that the tracker assumes; the defaults are the paper's.

    `power` is the variance of an active beam, 1/eta, in the channel's own unit.
    """

    birth_rate: float = 0.0125
    death_rate: float = 0.05
    alpha: float = 0.9
    power: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("birth_rate", "death_rate", "alpha"):
            require_number(name, getattr(self, name), 0, 1)
        require_number("power", self.power, 0, above=True)

    def in_unit_of(self, block: Block) -> BddParameters:
        """The parameters for a tracker that starts at `block`.

        A `power` that the block contradicts by over 20 dB is in another unit, as when a physical
        channel meets the paper's default. The block's own level then replaces it.
        """
        rates = self.birth_rate, self.death_rate, self.alpha
        birth, death, alpha = (torch.full_like(block.signal, value) for value in rates)
        power = (self.power**0.5 / block.scale).clamp(1e-15, 1e15).square()
        known = BddParameters(birth, death, alpha, power)
        activity = steady_state(known).activity.clamp_min(1e-6)
        expected = activity * known.power
        # A known activity near 0 may itself be what is wrong, so it cannot condemn the power.
        too_low = _CONTRADICTION * activity.clamp_min(0.05) * known.power < block.signal
        too_high = expected > _CONTRADICTION * (block.signal + block.noise_var)
        power = torch.where(too_low | too_high, block.signal / activity, known.power)
        return known._replace(power=power)


class KnownProcess(MixtureDynamics):
    """The birth-death-drift process with `known` parameters."""

    def __init__(self, known: KnownParameters, components: int | None) -> None:
        super().__init__(components)
        self.known = known

    def begin(self, block: Block) -> PartState:
        return self.steady(self.known.in_unit_of(block), block.size)


class KnownSparsity(BernoulliGaussian):
    """Its steady state, as the prior of every block."""

    def __init__(self, known: KnownParameters) -> None:
        super().__init__()
        self.known = known

    def begin(self, block: Block) -> PartState:
        return {"parameters": torch.cat(steady_state(self.known.in_unit_of(block)), 1)}

    def predict(self, state: PartState, block: Block) -> Belief:
        return sparse_prior(state["parameters"].split(1, 1), block)

    def refit(self, *_: object) -> None:
        return None

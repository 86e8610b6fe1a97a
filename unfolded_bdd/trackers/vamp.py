"""`unfolded` and the paper's four VAMP trackers: the same parts, under different dynamics."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

from torch import Tensor, nn

from unfolded_bdd import parts
from unfolded_bdd.errors import require, require_choice, require_count
from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.frontend.method import Update
from unfolded_bdd.frontend.narrowband import NarrowbandTracker
from unfolded_bdd.frontend.own_parts import checksum_of_own, declared
from unfolded_bdd.frontend.tracker import NO_MEMORY
from unfolded_bdd.inference.bdd.repetition import temper
from unfolded_bdd.inference.gaussian import Gaussian, NoiseEvidence
from unfolded_bdd.numerics.trees import choose, update
from unfolded_bdd.parts.denoisers import exact_posterior
from unfolded_bdd.parts.dynamics import BernoulliGaussian
from unfolded_bdd.parts.loop import Iteration, Parts, checked
from unfolded_bdd.parts.records import Belief, Block, PartState
from unfolded_bdd.trackers.known import KnownParameters, KnownProcess, KnownSparsity
from unfolded_bdd.trackers.options import DampingOptions, ForgettingOptions, StoppingOptions

MAX_LAYERS = 64
_BASES = {
    "likelihood": parts.Likelihood,
    "denoiser": nn.Module,
    "dynamics": parts.Dynamics,
    "layers": parts.Unfolding,
}


@dataclass(frozen=True, kw_only=True)
class LayerOptions(DampingOptions):
    """Those of `VampLayer`, which checks them, and the resolution of coarse ADCs."""

    adc_bits: int | None = None
    extrinsic: str = "beam"
    adaptive_damping: bool = True

    def layer(self) -> parts.VampLayer:
        """A new one."""
        return parts.VampLayer(self.damping, self.extrinsic, self.adaptive_damping)


@dataclass(frozen=True, kw_only=True)
class IterationOptions(LayerOptions, StoppingOptions):
    """Options of `em_vamp`, and of any tracker that repeats one layer until it converges."""

    def loop(self) -> Iteration:
        """With nothing to train."""
        return Iteration(self.layer(), self.iterations, self.tolerance).requires_grad_(False)


@dataclass(frozen=True, kw_only=True)
class VampOptions(IterationOptions, KnownParameters):
    """Options of `vamp`."""


@dataclass(frozen=True, kw_only=True)
class BddVampOptions(VampOptions):
    """Options of `bdd_vamp`."""

    components: int | None = 2


@dataclass(frozen=True, kw_only=True)
class LearningOptions(LayerOptions, ForgettingOptions):
    """Those of `BirthDeathDrift`, which checks them."""

    components: int | None = 2
    learning: str = "paper"
    repetition_guard: bool = True  # see inference/bdd/repetition.py

    def dynamics(self) -> parts.BirthDeathDrift:
        """New ones."""
        require_choice("repetition_guard", self.repetition_guard, (True, False))
        return parts.BirthDeathDrift(self.components, self.learning, self.forgetting)


@dataclass(frozen=True, kw_only=True)
class BddVampEmOptions(IterationOptions, LearningOptions):
    """Options of `bdd_vamp_em`."""


@dataclass(frozen=True, kw_only=True)
class UnfoldedOptions(LearningOptions):
    """Options of `unfolded`. Training starts from `damping` and `forgetting`."""

    layers: int = 8
    components: int | None = 1
    learning: str = "running"


class PartStates(NamedTuple):
    """What each part has declared in its `begin`."""

    dynamics: PartState
    denoiser: PartState


StackOptions = TypeVar("StackOptions", bound=LayerOptions)


class VampTracker(NarrowbandTracker[StackOptions, PartStates]):
    """Runs its four parts, any of which may be replaced."""

    replaceable = tuple(_BASES)

    def __init__(self, options: StackOptions, dynamics: parts.Dynamics, loop: nn.Module) -> None:
        super().__init__(options)
        bits = options.adc_bits
        self.likelihood = parts.Lmmse() if bits is None else parts.Quantised(bits)
        self.denoiser: nn.Module = parts.MixtureDenoiser()
        self.dynamics, self.layers = dynamics, loop
        self.register_load_state_dict_pre_hook(_from_before_parts)

    def replace(self, name: str, part: nn.Module) -> None:
        kind = _BASES[name]
        require(isinstance(part, kind), f"{name} must be a subclass of parts.{kind.__name__}")
        unused = name == "likelihood" and self.options.adc_bits
        require(not unused, "adc_bits chooses the likelihood, so give only one of them")
        if isinstance(part, parts.Unfolding):
            require_count("the number of layers", len(part), 1, MAX_LAYERS)
            if isinstance(self.options, UnfoldedOptions):
                self.options = replace(self.options, layers=len(part))
        super().replace(name, part)
        self.fusion = None  # a researcher wants to see what the part itself gives

    def is_linear(self) -> bool:
        return self.likelihood.linear

    def check(self, *arguments: Any, **named: Any) -> tuple[Inputs, bool]:
        inputs, batched = super().check(*arguments, **named)
        if not self.is_linear():
            name = type(self.likelihood).__name__
            require(
                not self.options.synchronise, f"synchronise cannot go with the likelihood {name}"
            )
            absent = inputs.missing[..., None] | (False if inputs.absent is None else inputs.absent)
            self.likelihood.check(inputs.received.detach(), ~absent[..., None])
        return inputs, batched

    def memory_layout(self) -> tuple[int, ...]:
        """A checksum of their names follows if the user's parts have a say in the state."""
        layout = (self.options.components or 0,) if hasattr(self.options, "components") else ()
        return *layout, *checksum_of_own(self.likelihood, self.denoiser, self.dynamics)

    def begin(self, block: Block) -> PartStates:
        block = self._sized(block)

        def fit(other: parts.Dynamics) -> PartState:
            state, exact = other.begin(block), Parts(self.likelihood, exact_posterior, other)
            measurement, prior = self.likelihood.measure(block), other.predict(state, block)
            return dict(self.layers(exact, block, measurement, prior, state).state)

        dynamics = self.dynamics._settle(declared(self.dynamics, block), block, fit)
        return PartStates(dynamics, declared(self.denoiser, block))

    def restart(self, fresh: Tensor, begun: PartStates, memory: PartStates) -> PartStates:
        dynamics = self.dynamics._restart(fresh, begun.dynamics, memory.dynamics)
        return PartStates(dynamics, choose(fresh, begun.denoiser, memory.denoiser))

    def expect(self, block: Block, memory: PartStates) -> tuple[Gaussian, Belief]:
        block = self._sized(block)
        prior = self.dynamics.predict(memory.dynamics, block)
        prior = checked(prior, (len(block.received), *block.size), "the dynamics' predict")
        return self._beams(prior), prior._replace(state=memory.denoiser)

    def advance(self, block: Block, memory: PartStates, prior: Belief) -> Update[PartStates]:
        block, own = self._sized(block), Parts(self.likelihood, self.denoiser, self.dynamics)
        measurement, evidence = own.likelihood.measure(block), None
        last = self.layers(own, block, measurement, prior, memory.dynamics)
        state = own.dynamics.update(last.state, block, last.look, last.estimate)
        kept = {name: last.estimate.state[name] for name in memory.denoiser}
        memory = PartStates(state, update(block.observed, kept, memory.denoiser))
        if block.estimate_noise:
            evidence = NoiseEvidence(*own.likelihood.noise_evidence(last.message, measurement))
        mean, variance = self._beams(last.estimate)
        if getattr(self.options, "repetition_guard", False):
            mean = temper(mean, block.spectrum, block.noise_var, block.repeated)
        early = tuple(self._beams(x).mean for x in last.early) if self.training else ()
        named = own.dynamics.reported(state, block)
        return Update(mean, variance, memory, named, last.iterations, evidence, early)

    def _sized(self, block: Block) -> Block:
        return block._replace(size=tuple(self.likelihood.size(block)))

    def _beams(self, belief: Belief) -> Gaussian:
        return self.likelihood.beams(Gaussian(belief.mean, belief.variance))


class Unfolded(VampTracker[UnfoldedOptions]):
    """BDD-VAMP-EM, cut to a fixed number of trained layers."""

    corrects_noise = True

    def __init__(self, options: UnfoldedOptions) -> None:
        require_count("layers", options.layers, 1, MAX_LAYERS)
        layers = parts.Unfolding(options.layer() for _ in range(options.layers))
        super().__init__(options, options.dynamics(), layers)
        self.compiles = options.learning == "running" and bool(options.components)


class BddVampEm(VampTracker[BddVampEmOptions]):
    """The paper's tracker."""

    def __init__(self, options: BddVampEmOptions) -> None:
        super().__init__(options, options.dynamics().requires_grad_(False), options.loop())


class BddVamp(VampTracker[BddVampOptions]):
    """The same with known parameters."""

    learns = False

    def __init__(self, options: BddVampOptions) -> None:
        super().__init__(options, KnownProcess(options, options.components), options.loop())


class EmVamp(VampTracker[IterationOptions]):
    """Each block on its own, with a learned Bernoulli-Gaussian prior."""

    no_forecast = NO_MEMORY

    def __init__(self, options: IterationOptions) -> None:
        super().__init__(options, BernoulliGaussian(), options.loop())


class Vamp(VampTracker[VampOptions]):
    """Each block on its own, with the known process's steady state as its prior."""

    learns, no_forecast = False, NO_MEMORY

    def __init__(self, options: VampOptions) -> None:
        super().__init__(options, KnownSparsity(options), options.loop())


def _from_before_parts(_: nn.Module, weights: dict[str, Any], prefix: str, *__: Any) -> None:
    """In checkpoints of version 1, the dynamics' weights are the tracker's own."""
    if (old := weights.pop(f"{prefix}log_memory_factors", None)) is not None:
        weights[f"{prefix}dynamics.log_memory_factors"] = old

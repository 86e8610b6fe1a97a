"""Groups of options that several trackers share. A tracker's options class combines groups."""

from dataclasses import dataclass

from unfolded_bdd.errors import require_choice, require_count, require_number
from unfolded_bdd.frontend.options import Options


@dataclass(frozen=True, kw_only=True)
class StoppingOptions(Options):
    """A trial stops when its estimate moves by under `tolerance` of its own expected error."""

    iterations: int = 1000
    tolerance: float = 0.02

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("iterations", self.iterations, 1, 1000)
        require_number("tolerance", self.tolerance, 0, 1)


@dataclass(frozen=True, kw_only=True)
class DampingOptions(Options):
    """The share of each new message that is kept; 1 is no damping."""

    damping: float = 0.8

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("damping", self.damping, 0, 1, above=True)


@dataclass(frozen=True, kw_only=True)
class ForgettingOptions(Options):
    """The long-run weight of the newest block in running statistics."""

    forgetting: float = 0.03

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("forgetting", self.forgetting, 0, 1, above=True)


@dataclass(frozen=True, kw_only=True)
class LayerOptions(DampingOptions):
    """Options of `VampLayer`."""

    extrinsic: str = "beam"  # one variance per "element" or receive "beam"; or a "global" one
    adaptive_damping: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("extrinsic", self.extrinsic, ("element", "beam", "global"))
        require_choice("adaptive_damping", self.adaptive_damping, (True, False))


@dataclass(frozen=True, kw_only=True)
class IterationOptions(LayerOptions, StoppingOptions):
    """Options of a tracker that repeats one layer until it converges."""


@dataclass(frozen=True, kw_only=True)
class MixtureOptions(LayerOptions):
    """How many Gaussians each beam keeps between blocks; None is the exact, growing mixture."""

    components: int | None = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.components is not None:
            require_count("components", self.components, 1, 1000)

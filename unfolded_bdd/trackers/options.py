"""Groups of options that several trackers share. A tracker's options class combines groups."""

from dataclasses import dataclass

from unfolded_bdd.errors import require_count, require_number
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

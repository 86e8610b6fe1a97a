"""The root of every tracker's options, and the checks of a list among them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from unfolded_bdd.errors import require, require_choice, require_count, require_number


@dataclass(frozen=True, kw_only=True)
class Options:
    """Each subclass checks its own fields, after calling `super().__post_init__()`."""

    synchronise: bool = False  # take out each block's own phase, gain and timing
    trust_noise_var: bool = False  # take the caller's figure even if the blocks contradict it

    def __post_init__(self) -> None:
        for name in ("synchronise", "trust_noise_var"):
            require_choice(name, getattr(self, name), (True, False))


def array_shape(name: str, value: Any) -> tuple[int, ...]:
    """Validate the shape of an antenna axis."""
    lengths = value.tolist() if hasattr(value, "tolist") else value
    listed = isinstance(lengths, Sequence) and not isinstance(lengths, str) and len(lengths) > 0
    require(listed, f"{name} must be a list of lengths, such as [2, 8, 4]; got {value!r}")
    for length in lengths:
        require_count(f"each length in {name}", length)
    return tuple(map(int, lengths))


def interval(name: str, value: Any) -> tuple[float, float]:
    """Validate [earliest, latest]."""
    ends = value.tolist() if hasattr(value, "tolist") else value
    listed = isinstance(ends, Sequence) and not isinstance(ends, str) and len(ends) == 2
    require(listed, f"{name} must be [earliest, latest], such as [0, 2.3e-6]; got {value!r}")
    for end in ends:
        require_number(f"each end of {name}", end)
    require(ends[0] < ends[1], f"{name} must be [earliest, latest], in that order; got {value!r}")
    return float(ends[0]), float(ends[1])

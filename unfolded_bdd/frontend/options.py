"""The root of every tracker's options, and the array hint."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from unfolded_bdd.errors import require, require_choice, require_count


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

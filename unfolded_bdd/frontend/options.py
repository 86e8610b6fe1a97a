"""The root of every tracker's options."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Options:
    """Each subclass checks its own fields, after calling `super().__post_init__()`."""

    def __post_init__(self) -> None:
        pass

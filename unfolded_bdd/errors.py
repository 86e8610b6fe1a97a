"""The error that bad input raises, and the checks that raise it."""

import math
from collections.abc import Collection
from numbers import Integral, Real


class InputError(ValueError):
    """Bad data, file or setting. The message is one line that names the cause."""


def require(condition: object, message: str) -> None:
    """Raise `InputError(message)` unless `condition` holds."""
    if not condition:
        raise InputError(message)


def require_number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> None:
    """Require a finite number in [low, high], or in (low, high] with `above`."""
    valid = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if valid and isinstance(value, Real):
        valid = (float(value) > low if above else float(value) >= low) and float(value) <= high
    opening = "(" if above or low == -math.inf else "["
    closing = ")" if high == math.inf else "]"
    require(valid, f"{name} must be a number in {opening}{low:g}, {high:g}{closing}, got {value!r}")


def require_count(name: str, value: object, low: int = 1, high: int | None = None) -> None:
    """Require a whole number from `low` to `high`."""
    valid = False
    if isinstance(value, Integral) and not isinstance(value, bool):
        valid = low <= int(value) and (high is None or int(value) <= high)
    span = f"of at least {low}" if high is None else f"from {low} to {high}"
    require(valid, f"{name} must be a whole number {span}, got {value!r}")


def require_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Require one of `choices`."""
    listed = ", ".join(str(choice) for choice in choices)
    require(value in list(choices), f"{name} must be one of {listed}; got {value!r}")

"""What a tracker hands to its caller."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from torch import Tensor

from unfolded_bdd.frontend.arrays import Array
from unfolded_bdd.frontend.level import Level

Memory = TypeVar("Memory")


class Estimate(NamedTuple):
    """A tracker's output, with the input's leading axes, scale and array type."""

    channel: Array  # complex [..., rx, tx]
    error_variance: Array  # [..., rx, tx]: E|H - channel|^2, the same for all antennas
    parameters: dict[str, Array]  # each [...]: the model's values after the block
    iterations: Array  # [...]


class State(NamedTuple, Generic[Memory]):
    """What a tracker carries from block to block. Treat it as opaque."""

    method: str
    shape: tuple[int, ...]  # trials, rx, tx, then `Tracker.memory_layout`
    started: bool  # every trial has had an observed block
    level: Level
    memory: Memory
    # The last pilots, and the work done on them, for when they repeat. It is never saved.
    prepared: tuple[Tensor, object] | None = None


def map_fields(function: Callable[..., Array], *estimates: Estimate) -> Estimate:
    """Apply `function` to each array of the first estimate and its counterparts in the others."""
    channels, variances, parameters, iterations = zip(*estimates, strict=True)
    named = {name: function(*(each[name] for each in parameters)) for name in parameters[0]}
    return Estimate(function(*channels), function(*variances), named, function(*iterations))

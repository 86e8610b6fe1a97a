"""What a tracker hands to its caller."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from torch import Tensor

from unfolded_bdd.frontend.arrays import Array
from unfolded_bdd.frontend.capture.holding import Held
from unfolded_bdd.frontend.capture.synchronise import Synchroniser
from unfolded_bdd.frontend.capture.watch import Watch
from unfolded_bdd.frontend.level import Level

Memory = TypeVar("Memory")


class Estimate(NamedTuple):
    """A tracker's output, with the input's leading axes, scale and array type."""

    channel: Array  # complex [..., rx, tx]
    error_variance: Array  # [..., rx, tx]: E|H - channel|^2, the same for all antennas
    parameters: dict[str, Array]  # each [...]: the model's values after the block
    iterations: Array  # [...]


class Call(NamedTuple):
    """The form of the caller's last block, in which forecasts are returned."""

    batched: bool  # it had a trial axis
    numpy: bool
    subcarriers: tuple[float, ...] | None
    pilots: int
    told: bool  # the noise variance was given

    def band_size(self) -> int:
        """The number of subcarriers, which is 1 without that axis."""
        return 1 if self.subcarriers is None else len(self.subcarriers)


class Capture(NamedTuple):
    """What `capture/` carries from block to block. A part is None until it is needed."""

    watch: Watch | None = None
    synchroniser: Synchroniser | None = None
    held: Held | None = None


class State(NamedTuple, Generic[Memory]):
    """What a tracker carries from block to block. Treat it as opaque."""

    method: str
    shape: tuple[int, ...]  # trials, rx, tx, then `Tracker.memory_layout`
    started: bool  # every trial has had an observed block
    level: Level
    memory: Memory
    # Work that the next block may reuse, after what it depends on. It is never saved.
    prepared: tuple[Tensor, object] | None = None
    call: Call | None = None
    capture: Capture = Capture()


Step = tuple[Estimate, State[Memory]]


def map_fields(function: Callable[..., Array], *estimates: Estimate) -> Estimate:
    """Apply `function` to each array of the first estimate and its counterparts in the others."""
    channels, variances, parameters, iterations = zip(*estimates, strict=True)
    named = {name: function(*(each[name] for each in parameters)) for name in parameters[0]}
    return Estimate(function(*channels), function(*variances), named, function(*iterations))

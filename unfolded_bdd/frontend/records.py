"""What a tracker hands to its caller."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from torch import Tensor

from unfolded_bdd.frontend.arrays import Array
from unfolded_bdd.frontend.clock import Clock
from unfolded_bdd.frontend.level import Level
from unfolded_bdd.frontend.observation.covariance import Covariance
from unfolded_bdd.frontend.observation.fusion import Record
from unfolded_bdd.frontend.observation.hold import Held
from unfolded_bdd.frontend.observation.offsets import Offsets
from unfolded_bdd.frontend.observation.schedule import Schedule
from unfolded_bdd.frontend.pilots import Pattern, Pilots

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
    known_noise: bool

    def band_size(self) -> int:
        """The number of subcarriers, which is 1 without that axis."""
        return 1 if self.subcarriers is None else len(self.subcarriers)


class Impairments(NamedTuple):
    """What the observation model carries from block to block. A part is None if it is not used."""

    gap: Tensor  # [trial, 1, 1, 1]: blocks that were missing since the last observed one
    misled: Tensor  # the same shape; 1 if the tracker began by taking offsets for Doppler shifts
    absences: Tensor  # [trial, 1, rx, 1]: observed blocks in a row that each antenna has lacked
    pattern: Pattern
    schedule: Schedule
    offsets: Offsets | None = None
    covariance: Covariance | None = None
    held: Held | None = None
    record: Record | None = None


class State(NamedTuple, Generic[Memory]):
    """What a tracker carries from block to block. Treat it as opaque."""

    method: str
    shape: tuple[int, ...]  # trials x rows, rx, tx, then `Tracker.memory_layout`
    started: bool  # every row has had an observed block
    level: Level
    memory: Memory
    impairments: Impairments | None = None
    pilots: Pilots | None = None  # the last block's, for reuse if they repeat; never saved
    call: Call | None = None
    clocks: tuple[Clock, ...] | None = None  # one per trial, once a block has had a time


def map_fields(function: Callable[..., Array], *estimates: Estimate) -> Estimate:
    """Apply `function` to each array of the first estimate and its counterparts in the others."""
    channels, variances, parameters, iterations = zip(*estimates, strict=True)
    named = {name: function(*(each[name] for each in parameters)) for name in parameters[0]}
    return Estimate(function(*channels), function(*variances), named, function(*iterations))

"""The blocks' times. A tracker counts them in its stream's usual interval, so any unit serves."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from unfolded_bdd.errors import InputError, require
from unfolded_bdd.frontend.arrays import Array, real_numbers

_SLOWEST_RATE = 0.005  # of the usual interval: a change in it moves every Doppler shift
_LONGEST = 16  # usual intervals that a pause counts as in that mean
_YOUNG = 3  # intervals, which may all have been pauses
_COARSE = 0.5  # a rounding step from which equal times are rounding, and not a repeated time
_EVEN = 1e-3  # an interval this near the usual one is that one, as rounded by the caller


class Clock(NamedTuple):
    """One trial's, in the caller's unit. Python's floats can hold an epoch time."""

    last: float  # the time of the last block
    # The square of the intervals' running mean root, which neither a burst nor a pause takes over.
    usual: float = 0.0
    intervals: int = 0  # in that mean

    def tick(self, time: float | None) -> tuple["Clock", float]:
        """The clock after a block at `time`, and the interval before it over the usual one.

        A block without a time comes after the usual interval.
        """
        if time is None:
            return self._replace(last=self.last + self.usual), 1.0
        interval = time - self.last
        require(interval >= 0, f"times must not run backward, but {time!r} follows {self.last!r}")
        if not interval:
            return self, 0.0
        if self.intervals <= _YOUNG and _LONGEST * interval < self.usual:
            return Clock(self.last).tick(time)  # the stream began with a pause
        ratio = interval / self.usual if self.usual else 1.0
        rate = max(1 / (self.intervals + 1), _SLOWEST_RATE)
        usual = (self.usual or interval) * (1 + rate * (math.sqrt(min(ratio, _LONGEST)) - 1)) ** 2
        steps = 1.0 if abs(ratio - 1) < _EVEN else interval / usual
        return Clock(time, usual, self.intervals + 1), steps


def tick_all(
    clocks: tuple[Clock, ...] | None, times: list[float] | None
) -> tuple[tuple[Clock, ...] | None, list[float] | None]:
    """`Clock.tick` for each trial. The intervals are None if all are the usual one."""
    if clocks is None:
        return None if times is None else tuple(map(Clock, times)), None
    pairs = (clock.tick(times[trial] if times else None) for trial, clock in enumerate(clocks))
    ticked, steps = zip(*pairs, strict=True)
    return ticked, None if set(steps) == {1.0} else list(steps)


def check_times(times: Array, lead: tuple[int, ...]) -> np.ndarray:
    """As float64 of the shape `lead`, which is [trial, time], or [trial] for one block."""
    values = real_numbers("times", times)
    if values.size == lead[-1] == max(values.shape, default=1):
        values = values.ravel()
    shared = values.shape == lead[1:] or (len(lead) == 1 and values.size == 1)
    wanted = f"{lead[1:]} or {lead}" if lead[1:] else f"() or {lead}"
    require(shared or values.shape == lead, f"times must have shape {wanted}, got {values.shape}")
    require(np.isfinite(values).all(), "times holds NaN or infinite values")
    values = np.broadcast_to(values.reshape(lead[1:]) if shared else values, lead).copy()
    if lead[1:] and len(backward := np.argwhere(np.diff(values) < 0)):
        trial, block = backward[0]
        raise InputError(
            f"times must not run backward, but they do at block {block + 1} of trial {trial} "
            "(counting from 0); unwrap a counter that overflows"
        )
    if lead[1:] and lead[1] > 1:
        require_resolved(times, np.ptp(values, axis=1).min() / (lead[1] - 1))
    return values


def require_resolved(times: Array, interval: float) -> None:
    """Refuse `times` of a type too coarse for this `interval`, as float32 is for epoch times."""
    values = np.asarray(times.detach().cpu() if isinstance(times, Tensor) else times)
    if values.dtype.kind == "f" and values.itemsize < 8:
        step = float(np.spacing(abs(values).max()))
        require(
            step <= max(interval / 2, _COARSE * (interval == 0)),
            f"times in {values.dtype} are rounded to steps of {step:g}, too coarse for their "
            "intervals; give them in float64, or count from the first block",
        )

"""From a card's time stamps, some of them absent or damaged, to times that never run backward."""

from typing import NamedTuple

import numpy as np

_MOST_DAMAGED = 3  # stamps in a row
_FAR = 10  # times the longest of all other intervals: a doubtful one beyond that is not believed
_FEWEST = 5  # other intervals from which that can be said


class Stamps(NamedTuple):
    """One clock's reading for each packet of a log."""

    seconds: np.ndarray  # NaN where it gave none
    period: float | None  # after which it starts again


def most_complete(*clocks: Stamps) -> Stamps:
    """The first of the clocks that stamped the most packets; the others get times in between."""
    seconds, period = min(clocks, key=lambda clock: np.isnan(clock.seconds).sum())
    known, every = np.flatnonzero(~np.isnan(seconds)), np.arange(len(seconds))
    if len(known) in (0, len(every)):
        return Stamps(np.nan_to_num(seconds), period)
    values = seconds[known] if period is None else np.unwrap(seconds[known], period=period)
    usual = np.median(np.diff(values) / np.diff(known)) if known[1:].size else 0
    beyond = every - every.clip(known[0], known[-1])
    return Stamps(np.interp(every, known, values) + usual * beyond, period)


def repaired(stamps: np.ndarray, period: float | None) -> tuple[np.ndarray, int]:
    """Seconds from the first packet, and how many faults of the clock were mended.

    Stamps that are out of order between two that are in order are damaged, and are placed evenly
    between those. Any other step back is a reboot, and counts as the usual interval.
    """
    read = np.diff(stamps)
    steps = read.copy() if period is None else (read + period / 2) % period - period / 2
    # These may be a reboot that looks like the counter's overflow, or a damaged stamp at an end.
    doubtful, faults = read < 0, 0
    doubtful[:1] = doubtful[-1:] = True
    for back in np.flatnonzero(steps < 0).tolist():
        if steps[back] < 0 and (span := _narrowest_span(steps, back)):
            steps[span], doubtful[span], faults = steps[span].mean(), False, faults + 1
    wrong, sure = steps < 0, steps[~doubtful & (steps >= 0)]
    if len(sure) >= _FEWEST:
        wrong |= doubtful & (steps > _FAR * sure.max())
    steps[wrong] = 0 if wrong.all() else np.median(steps[~wrong])
    return np.r_[0, steps.cumsum()], faults + int(wrong.sum())


def _narrowest_span(steps: np.ndarray, back: int) -> slice | None:
    """The few steps around one that goes `back`, whose sum is the least that goes forward."""
    spans = [
        slice(first, first + count)
        for count in range(2, _MOST_DAMAGED + 2)
        for first in range(max(back - count + 1, 0), min(back, len(steps) - count) + 1)
    ]
    forward = (span for span in spans if steps[span].sum() >= 0)
    return min(forward, key=lambda span: steps[span].sum(), default=None)

"""Track a channel from slot to slot, and follow it through the symbols of each.

A slot's mean over its pilot symbols is one block for `wideband`. The path through the slot is a
parabola through the last, the present and the forecast mean, as far as forecasts have proved right.
Several pilot symbols also measure how the channel departs from that path. Those departures are
expanded in orthonormal polynomials of time, and tracked as channels of their own.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_bdd.frontend.records import Estimate, State
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.numerics.planes import abs2

_HIGHEST_DEGREE = 3
# A forecast's error over that of holding. Independent slots give a half at best, so the path is
# followed from under the first figure, and fully from the second.
_USEFUL, _RELIABLE = 0.45, 0.2
_RATE = 0.3  # of that ratio's running mean


class Course(NamedTuple):
    """What is carried from slot to slot. Channels are [trial, frequency, antenna, 1]."""

    state: State
    departures: State | None
    mean: Tensor
    forecast: Tensor
    ratio: Tensor  # [trial, 1, 1, 1]: see `_USEFUL`


class SlotTracker:
    """For streams whose pilots lie at the same `times`, in symbols, and `frequencies`."""

    def __init__(
        self, tracker: Tracker, times: np.ndarray, frequencies: np.ndarray, symbols: int
    ) -> None:
        self.tracker, self.frequencies = tracker, frequencies
        at_pilots, everywhere = ((t - times.mean()) / symbols for t in (times, np.arange(symbols)))
        terms = min(len(times), _HIGHEST_DEGREE + 1)
        basis, triangle = np.linalg.qr(np.vander(at_pilots, terms, increasing=True))
        self.analysis = basis.T[1:]  # [degree, pilot symbol]
        self.synthesis = (np.vander(everywhere, terms, increasing=True) @ np.linalg.inv(triangle))[
            :, 1:
        ]
        # The parabola's weights on the steps to the last and the forecast mean.
        at_pilots, everywhere = (
            np.stack([t * (t - 1), t * (t + 1)], 1) / 2 for t in (at_pilots, everywhere)
        )
        self.path_at_pilots, self.path = at_pilots, everywhere - at_pilots.mean(0)

    def __call__(
        self, noisy: Tensor, noise_var: Tensor, old: Course | None
    ) -> tuple[Tensor, Tensor, Course]:
        """The channel [symbol, trial, frequency, antenna, 1], its error variance, and the course.

        Args:
            noisy: [pilot symbol, trial, frequency, antenna, 1].
            noise_var: [trial, frequency].
            old: after the last slot.
        """
        estimate, state = self._step(
            noisy.mean(0), noise_var / len(noisy), old.state if old else None
        )
        mean, ahead = estimate.channel, self.tracker.predict(state, 1)
        forecast, variance = ahead.channel[:, 0], estimate.error_variance[:, :1, :1]
        ratio = torch.ones_like(variance)
        if old is not None:
            missed, moved = (
                abs2(mean - x).mean((1, 2), keepdim=True) for x in (old.forecast, old.mean)
            )
            newest = (missed / moved).nan_to_num(1).clamp(max=1)
            ratio = old.ratio.lerp(newest, _RATE).maximum(newest)
        trust = ((_USEFUL - ratio) / (_USEFUL - _RELIABLE)).clamp(0, 1)
        steps = trust * (torch.stack([old.mean if old else mean, forecast]) - mean)
        channel = mean + _apply(self.path, steps)

        departures = None
        if len(self.analysis):
            terms = _apply(self.analysis, noisy - _apply(self.path_at_pilots, steps))
            told, before = noise_var.repeat(len(terms), 1), old.departures if old else None
            found, departures = self._step(terms.flatten(0, 1), told, before)
            channel = channel + _apply(self.synthesis, found.channel.view(terms.shape))
            errors = found.error_variance.view(terms.shape)[:, :, :1, :1]
            variance = variance + _apply(self.synthesis**2, errors)
        else:
            growth = trust * (ahead.error_variance[:, 0, :1, :1] - variance).clamp_min(0)
            variance = variance + _apply(self.path[:, 1:] ** 2, growth[None])
        return channel, variance, Course(state, departures, mean, forecast, ratio)

    def _step(
        self, noisy: Tensor, noise_var: Tensor, state: State | None
    ) -> tuple[Estimate, State]:
        return self.tracker.step(noisy, None, state, noise_var, subcarriers=self.frequencies)


def _apply(matrix: np.ndarray, values: Tensor) -> Tensor:
    return torch.tensordot(values.new_tensor(matrix), values, 1)

"""Track a channel from slot to slot, and follow it through the symbols of each.

A slot's mean over its pilot symbols is one block for `wideband`. The path through the slot is a
parabola through the last, the present and the forecast mean, as far as the channel continues.
Several pilot symbols also measure how the channel departs from that path. Those departures are
expanded in orthonormal polynomials of time, and tracked as channels of their own.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_bdd.frontend.records import Estimate, State
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.numerics.powers import abs2
from unfolded_bdd.numerics.trees import map_tensors

_HIGHEST_DEGREE = 3
_NOISE_GAIN = 2  # over the slot, that a curve may have; adjacent pilot symbols give far more
# The squared change from slot to slot, over the power. Independent slots give 2. A parabola serves
# up to about 1, so the path is followed from under that, and fully from the last figure.
_INDEPENDENT, _CONTINUING, _SMOOTH = 2.0, 1.0, 0.6
_RATE = 0.3  # of that change's running mean


class Course(NamedTuple):
    """What is carried from slot to slot. Channels are [trial, frequency, antenna, 1]."""

    state: State
    departures: State | None
    mean: Tensor
    change: Tensor  # [trial, 1, 1, 1]: see `_INDEPENDENT`


class SlotTracker:
    """For streams whose pilots lie at the same `times`, in symbols, and the same frequencies.

    The channel is wanted at `frequencies`, in ascending order. Those of the pilots are `sounded`.
    """

    def __init__(
        self,
        tracker: Tracker,
        times: np.ndarray,
        sounded: np.ndarray,
        frequencies: np.ndarray,
        symbols: int,
    ) -> None:
        self.tracker, self.frequencies = tracker, np.union1d(sounded, frequencies)
        self.tones = np.searchsorted(self.frequencies, sounded)
        at_pilots, everywhere = ((t - times.mean()) / symbols for t in (times, np.arange(symbols)))
        terms = min(len(times), _HIGHEST_DEGREE + 1)
        basis, triangle = np.linalg.qr(np.vander(at_pilots, terms, increasing=True))
        synthesis = np.vander(everywhere, terms, increasing=True) @ np.linalg.inv(triangle)
        kept = [d for d in range(1, terms) if d == 1 or np.mean(synthesis[:, d] ** 2) < _NOISE_GAIN]
        self.analysis, self.synthesis = basis.T[kept], synthesis[:, kept]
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
            noisy: [pilot symbol, trial, sounded frequency, antenna, 1].
            noise_var: [trial, sounded frequency].
            old: after the last slot.
        """
        estimate, state = self._step(
            noisy.mean(0), noise_var / len(noisy), old.state if old else None
        )
        mean, variance = estimate.channel, estimate.error_variance[:, :, :1]
        last, moved = mean, torch.zeros_like(variance[:, :1])
        change = moved + _INDEPENDENT
        if old is not None:
            last = old.mean.to(mean)
            moved = _power(mean - last)
            newest = (2 * moved / (_power(mean) + _power(last))).nan_to_num(_INDEPENDENT)
            change = old.change.to(newest).lerp(newest, _RATE).maximum(newest)
            moved = moved * (change < _CONTINUING)
        trust = ((_CONTINUING - change) / (_CONTINUING - _SMOOTH)).clamp(0, 1)
        forecast, growth = mean, 0 * variance
        if trust.any():
            ahead = self.tracker.predict(state, 1)
            forecast, growth = ahead.channel[:, 0], ahead.error_variance[:, 0, :, :1] - variance
        steps = trust * (torch.stack([last, forecast]) - mean)
        channel = mean + _apply(self.path, steps)

        departures = None
        if len(self.analysis):
            expected = _apply(self.path_at_pilots, steps[:, :, self.tones])
            terms = _apply(self.analysis, noisy - expected)
            variances, before = noise_var.repeat(len(terms), 1), old.departures if old else None
            found, departures = self._step(terms.flatten(0, 1), variances, before)
            shape = len(terms), -1
            channel = channel + _apply(self.synthesis, found.channel.unflatten(0, shape))
            errors = found.error_variance[:, :, :1].unflatten(0, shape)
            variance = variance + _apply(self.synthesis**2, errors)
        else:
            unfollowed = (1 - trust).square() * (moved - 2 * variance)
            errors = torch.stack([trust.square() * growth, unfollowed]).clamp_min(0)
            weights = np.stack([self.path[:, 1], self.path[:, 1] - self.path[:, 0]], 1)
            variance = variance + _apply(weights**2, errors)
        course = Course(state, departures, mean, change)
        return channel, variance, map_tensors(Tensor.detach, course)

    def _step(
        self, noisy: Tensor, noise_var: Tensor, state: State | None
    ) -> tuple[Estimate, State]:
        shape = len(noisy), len(self.frequencies)
        received = noisy.new_zeros(*shape, *noisy.shape[2:])
        variances = noise_var.mean(1, keepdim=True).repeat(1, shape[1])
        missing = torch.ones_like(variances, dtype=torch.bool)
        received[:, self.tones], variances[:, self.tones], missing[:, self.tones] = (
            noisy,
            noise_var,
            False,
        )
        return self.tracker.step(
            received, None, state, variances, missing=missing, subcarriers=self.frequencies
        )


def _power(channel: Tensor) -> Tensor:
    return abs2(channel.detach()).mean((1, 2), keepdim=True)


def _apply(matrix: np.ndarray, values: Tensor) -> Tensor:
    return torch.tensordot(values.new_tensor(matrix), values, 1)

"""How much of a fitted offset is the receiver's, and not the prediction's error.

A fit measures the change d of an offset with an error variance V. If the offset itself has the
variance q, its best estimate is q / (q + V) d. q is learned online, as what the differences of d
hold beyond V. It is 0 on a synchronised stream, which therefore passes untouched; so does a steady
CFO, which is a Doppler shift to the tracker.

A `kind` axis holds the common phase, the timing offset and the gain. Their units are radians, the
root mean square of the radians that the band turns by, and nepers.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.observation.shared import FAST_RATE, SETTLED
from unfolded_bdd.inference.bdd.lmmse import TINY
from unfolded_bdd.numerics.running import newest_weight

# The `excess` from which an offset is removed, which a tracker's first blocks do not reach; and the
# one under which that ends.
EVIDENCE, _RELEASE = 8, 4


class Jitter(NamedTuple):
    """The statistics of the offsets."""

    change: Tensor  # [trial, kind]: the last d
    error: Tensor  # [trial, 1]: the running mean of V, or 0 before any fit
    excess: Tensor  # [trial, kind]: running sum of (squared difference of d) / (its variance) - 1
    precision: Tensor  # [trial, 1]: running sum of 1 / that variance
    removed: Tensor  # [trial, kind]: 1 while the `excess` is significant, and else q counts as 0

    def found(self) -> Tensor:
        """[trial, kind]: whether q is above 0."""
        return self.removed > 0

    def offset(self, error: Tensor) -> Tensor:
        """[trial, kind]: q / (q + V) d for the last d, whose `error` V errs high for the test."""
        variance = self.excess * self.removed / (self.precision + TINY)
        return self.change * variance / (variance + error / 2)


def add_fit(old: Jitter, change: Tensor, error: Tensor, age: Tensor) -> Jitter:
    """Add a `change` d of the `error` variance V, from a stream that is `age` blocks old.

    A channel that changes fast fits well now and then by chance, so V counts at least as usual.
    """
    usual = old.error.lerp(error, newest_weight(age * (old.error > 0), FAST_RATE, SETTLED))
    variance = error.maximum(usual) + old.error
    weight = (old.error > 0) / variance
    excess = (1 - FAST_RATE) * old.excess + weight * (_roughness(change, old.change) - variance)
    removed = (excess > torch.where(old.found(), _RELEASE, EVIDENCE)).to(excess.dtype)
    return Jitter(change, usual, excess, (1 - FAST_RATE) * old.precision + weight, removed)


def _roughness(change: Tensor, last: Tensor) -> Tensor:
    """The squared difference of two d, as a chord, which bounds that of an outlier.

    A tracker that is still learning a Doppler shift leaves a phase between the last one and 0, so
    such a phase counts as no difference.
    """
    phase, before, difference = change[:, :1], last[:, :1], change - last
    beyond = phase - phase.clamp(before.clamp(max=0), before.clamp(min=0))
    of_phase = beyond.cos().maximum(difference[:, :1].cos())
    return 2 - 2 * torch.cat([of_phase, difference[:, 1:].clamp(-math.pi, math.pi).cos()], 1)

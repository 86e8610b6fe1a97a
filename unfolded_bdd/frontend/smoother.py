"""The two-filter smoother, which estimates each block from the whole recording.

The tracker runs forward and backward in time. One run's estimate f of a block and the other's
prediction p of it rest on different blocks, and on the same prior of power P. So they combine as

    1 / V = 1 / V_f + 1 / V_p - 1 / P,    h = V (f / V_f + p / V_p)

That can be done both ways round. The two results would be equal for an exact Kalman filter; here
their mean is taken. A prediction's error variance V_p is measured: it is that of its own run's
estimate, plus the power of the step between the two.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.aligned import reported_factor
from unfolded_bdd.frontend.inputs import Frequencies
from unfolded_bdd.frontend.pipeline import Tracked
from unfolded_bdd.frontend.records import Estimate
from unfolded_bdd.numerics.powers import abs2

_EXACT = 1e-100  # stands in for a variance of 0, as of a block that is exactly zero


class Pass(NamedTuple):
    """What one run knows of one block. Arrays are [trial, (subcarrier), rx, tx]."""

    estimate: Estimate
    prediction: Tensor
    begun: Tensor  # broadcasts to that shape: the run has observed a block

    @classmethod
    def of(cls, tracked: Tracked) -> "Pass":
        """Keeps no part of the state."""
        shape, begun = tracked.estimate.channel.shape, tracked.state.level.blocks > 0
        return cls(tracked.estimate, tracked.prediction(), begun if shape[3:] else begun[:, 0])


def smoothed(
    forward: list[Pass],
    backward: Iterable[Pass],
    observed: Tensor,
    subcarriers: Frequencies | None,
    pooled: tuple[int, ...],
) -> Iterator[Estimate]:
    """Yield the blocks' estimates from the last to the first, and empty the `forward` list.

    Args:
        forward: the forward run, from the first block on.
        backward: the backward run, from the last block on.
        observed: [trial, time]: the blocks that are not missing.
        subcarriers: of the band.
        pooled: the axes over which the tracker's errors are alike.
    """
    last = None  # G of the block that the backward run observed last
    for seen, later in zip(observed.flip(1).unbind(1), backward, strict=True):
        earlier = forward.pop()
        # A missing block has the offsets of each run's last observed one. The forward run's count.
        factor = reported_factor(earlier.estimate.parameters, subcarriers, 1)
        factor = torch.ones_like(earlier.prediction[..., :1, :1]) if factor is None else factor
        last = (
            factor if last is None else factor.where(seen.view(-1, *[1] * (factor.dim() - 1)), last)
        )
        yield _combined(earlier, later, factor / last, pooled)


class _Terms(NamedTuple):
    """One run's terms of the equation, in double precision."""

    estimate: Tensor
    precision: Tensor  # 1 / V_f
    prediction: Tensor
    predicted: Tensor  # 1 / V_p
    power: Tensor


def _terms(run: Pass, turn: Tensor, pooled: tuple[int, ...]) -> _Terms:
    """For its channels times `turn`."""
    own, prediction = (x.to(torch.cdouble) * turn for x in (run.estimate.channel, run.prediction))
    variance = run.estimate.error_variance.double() * abs2(turn) + _EXACT
    step, power = (variance + abs2(x).mean(pooled, keepdim=True) for x in (own - prediction, own))
    return _Terms(own, run.begun / variance, prediction, run.begun / step, power)


def _two_filter(one: _Terms, other: _Terms) -> tuple[Tensor, Tensor]:
    """h / V and 1 / V, from `one` run's estimate and the `other`'s prediction."""
    weighted = one.estimate * one.precision + other.prediction * other.predicted
    return weighted, one.precision + (other.predicted - 1 / other.power).clamp_min(0)


def _combined(earlier: Pass, later: Pass, turn: Tensor, pooled: tuple[int, ...]) -> Estimate:
    """With the `later` run's channels times `turn`, and the `earlier` run's parameters."""
    ahead, back = _terms(earlier, torch.ones_like(turn), pooled), _terms(later, turn, pooled)
    (first, one), (second, other) = _two_filter(ahead, back), _two_filter(back, ahead)
    own, known = earlier.estimate, one + other > 0
    total = (one + other).where(known, 1)
    channel = ((first + second) / total).to(own.channel.dtype)
    variance = (2 / total).to(own.error_variance.dtype).where(known, own.error_variance)
    return own._replace(channel=channel, error_variance=variance)

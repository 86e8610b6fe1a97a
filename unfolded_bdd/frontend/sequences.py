"""Runs through the blocks of a whole sequence: filtering, forecasting and smoothing."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.frontend.pipeline import Tracked
from unfolded_bdd.frontend.records import Estimate, State
from unfolded_bdd.frontend.smoother import Pass, smoothed

Progress = Callable[[int], object] | None
# Forecasts from a state, for blocks at these times; None comes after the usual interval.
LookAhead = Callable[[State, Sequence[Tensor | None]], list[Estimate]]


class Run(NamedTuple):
    """A sequence, and the tracker's step. Each method returns one estimate per block."""

    inputs: Inputs
    advance: Callable[[Inputs, State | None], Tracked]
    progress: Progress

    def filtered(self) -> list[Estimate]:
        """Each from the blocks up to it."""
        return [tracked.estimate for tracked in self._blocks()]

    def forecast(self, ahead: int, look_ahead: LookAhead) -> list[Estimate]:
        """Each of the block that comes `ahead` later."""
        estimates, times = [], self.inputs.times
        for t, tracked in enumerate(self._blocks()):
            later = () if times is None else times[:, t + 1 : t + 1 + ahead].unbind(1)
            estimates.append(
                look_ahead(tracked.state, [*later, *[None] * (ahead - len(later))])[-1]
            )
        return estimates

    def smoothed(self, per_subcarrier: bool) -> list[Estimate]:
        """Each from all blocks, for a tracker that takes each subcarrier alone or does not."""
        missing, subcarriers = self.inputs.missing, self.inputs.subcarriers
        forward = [Pass.of(tracked) for tracked in self._blocks()]
        backward = map(Pass.of, self._blocks(backward=True))
        observed = ~missing.reshape(*missing.shape[:2], -1).all(2)
        pooled = (-2, -1) if per_subcarrier or subcarriers is None else (-3, -2)
        return list(smoothed(forward, backward, observed, subcarriers, pooled))[::-1]

    def _blocks(self, backward: bool = False) -> Iterator[Tracked]:
        """Backward, time runs the other way."""
        inputs = self.inputs
        if backward and inputs.times is not None:
            inputs = inputs._replace(times=-inputs.times)
        (trials, blocks), state = inputs.received.shape[:2], None
        for t in reversed(range(blocks)) if backward else range(blocks):
            tracked = self.advance(inputs.at(t), state)
            state = tracked.state
            if self.progress is not None:
                self.progress(trials)
            yield tracked

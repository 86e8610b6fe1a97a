"""The two usual SRS estimators, which take each block alone: despreading, and a delay window.

Delays are given as shares of the window that the pilots resolve. One setting then suits any comb
and any number of cyclic shifts.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from unfolded_bdd.data.sources import Source
from unfolded_bdd.errors import require, require_count, require_number
from unfolded_bdd.evaluation.baselines.base import Baseline, Trial
from unfolded_bdd.evaluation.baselines.least_squares import interpolate
from unfolded_bdd.frontend.options import interval
from unfolded_bdd.inference.wideband.band import Band, band_of
from unfolded_bdd.inference.wideband.resolution import resolution_of
from unfolded_bdd.numerics.powers import abs2


@dataclass(frozen=True)
class Despreading(Baseline):
    """Matches each port's pilots, averages over adjacent tones, and interpolates linearly."""

    cycles: int = 1  # of the cyclic shifts, in each average
    delay: float = 0.0  # is taken out of the channel before the average

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("cycles", self.cycles)
        require_number("delay", self.delay, -1, 1)

    def prepare(self, trial: Trial, source: Source) -> Callable[[], Tensor]:
        blocks = list(zip(*(x[trial.scored] for x in trial[:3]), strict=True))
        return lambda: torch.stack([self._estimate(_band(source), *block) for block in blocks])

    def _estimate(self, band: Band, received: Tensor, pilots: Tensor, present: Tensor) -> Tensor:
        matched, sounded = received @ pilots.mH, band.order[present.cpu().numpy()[band.order]]
        if len(sounded) < 2:
            return 0 * matched
        width, own = _width(band, pilots, present), band.positions[sounded]
        tones = min(self.cycles * round(1 / (width * np.median(np.diff(own)))), len(own))
        turn = torch.from_numpy(np.exp(2j * np.pi * self.delay * width * band.positions))
        turn = turn.to(matched)[:, None, None]
        sums, energies = (
            x[sounded].unfold(0, tones, 1).sum(-1)
            for x in (matched * turn, abs2(pilots).sum(2)[:, None])
        )
        centres = np.convolve(own, np.ones(tones) / tones, "valid")
        values = torch.cat([sums / torch.where(energies > 0, energies, 1), matched])
        known = np.arange(len(values)) < len(centres)
        return interpolate(values, known, np.r_[centres, band.positions])[len(centres) :] / turn


@dataclass(frozen=True)
class DelayWindow(Baseline):
    """The LMMSE estimate for paths that are spread evenly over a window. It knows the powers."""

    delays: Sequence[float] = (-0.125, 0.875)

    def __post_init__(self) -> None:
        super().__post_init__()
        interval("delays", self.delays)

    def prepare(self, trial: Trial, source: Source) -> Callable[[], Tensor]:
        return partial(self._estimate, trial, _band(source), abs2(trial.channel).mean((0, 1, 2)))

    def _estimate(self, trial: Trial, band: Band, powers: Tensor) -> Tensor:
        estimates, last, weights = [], None, powers
        for received, pilots, present in zip(*(x[trial.scored] for x in trial[:3]), strict=True):
            if last is None or not torch.equal(pilots, last):  # a receiver would store the weights
                earliest, latest = (x * _width(band, pilots, present) for x in self.delays)
                known = powers, trial.noise_var, earliest, latest
                last, weights = pilots, window_weights(band.positions, pilots, present, *known)
            estimates.append((weights @ received[present].mT.flatten(0, 1)).mT)
        return torch.stack(estimates)


def window_weights(
    frequencies: np.ndarray,
    pilots: Tensor,
    present: Tensor,
    powers: Tensor,
    noise_var: float,
    earliest: float,
    latest: float,
) -> Tensor:
    """[subcarrier, tx, present subcarrier x pilot]: the LMMSE filter for one receive antenna.

    Args:
        frequencies: [subcarrier], in the inverse unit of the delays.
        pilots: [subcarrier, tx, pilot].
        present: [subcarrier].
        powers: [tx]: of each port's channel.
        noise_var: of a received sample.
        earliest: the window's first delay.
        latest: and its last.
    """
    own = torch.from_numpy(frequencies).to(pilots.device)
    apart, sent = own[:, None] - own[present], pilots[present].to(torch.cdouble)
    kernel = (apart * (latest - earliest)).sinc() * (
        -1j * math.pi * (latest + earliest) * apart
    ).exp()
    cross = torch.einsum("ks,sup->kusp", kernel, sent.conj() * powers[:, None]).flatten(2)
    covariance = (sent.mT @ cross[present]).flatten(0, 1)
    covariance.diagonal().add_(noise_var)
    weights: Tensor = torch.linalg.solve(covariance, cross.flatten(0, 1), left=False)
    return weights.resolve_conj().reshape(cross.shape).to(pilots.dtype)


def _band(source: Source) -> Band:
    require(source.subcarriers is not None, "despreading and delay_window need data.subcarriers")
    assert source.subcarriers is not None
    return band_of(tuple(source.subcarriers.tolist()))


def _width(band: Band, pilots: Tensor, present: Tensor) -> float:
    return resolution_of(band, present.cpu().numpy(), pilots.cpu().numpy()).width

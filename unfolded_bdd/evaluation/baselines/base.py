"""What the baselines share: they take one trial at a time, and may look at its source."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.data.dataset import ChannelBatches
from unfolded_bdd.data.sounding import Batch
from unfolded_bdd.data.sources import Source
from unfolded_bdd.errors import require_count
from unfolded_bdd.evaluation.scoring import Timed


class Trial(NamedTuple):
    """One trial of a batch, always with a subcarrier axis."""

    received: Tensor  # [time, subcarrier, rx, pilot]
    pilots: Tensor  # [time, subcarrier, tx, pilot], zero where missing
    present: Tensor  # [time, subcarrier]
    noise_var: float
    channel: Tensor  # the truth
    number: int  # within the split
    scored: slice  # the blocks whose estimates are wanted
    ahead: int = 0  # the estimate that is made at block t is of block t + ahead


@dataclass(frozen=True)
class Baseline:
    """Its fields are its options."""

    every: int = 1  # a slow one may estimate only every so many blocks, and is scored on those

    def __post_init__(self) -> None:
        require_count("every", self.every)

    def check_horizon(self, name: str, blocks: int) -> None:
        """Refuse to forecast, if the method cannot."""

    def prepare(self, trial: Trial, source: Source) -> Callable[[], Tensor]:
        """Gather what the method knows. The result estimates the scored blocks, and is timed."""
        raise NotImplementedError

    def run(self, batches: ChannelBatches, batch: Batch, first: int = 0, ahead: int = 0) -> Timed:
        """Estimate each trial of one of the `batches`, from block `first` on."""
        source = batches.source_of(int(batch.trial[0]))
        channels, seconds, scored = [], 0.0, slice(first, None, self.every)
        for trial in trials_of(batch, scored, ahead):
            estimate = self.prepare(trial, source)
            channels.append(torch.full_like(trial.channel, torch.nan))
            start = time.perf_counter()
            channels[-1][scored] = estimate()
            seconds += time.perf_counter() - start
        channel = torch.stack(channels).view(batch.H.shape)
        return Timed(channel, scored, seconds / channel[:, scored].shape[:2].numel())


def trials_of(batch: Batch, scored: slice, ahead: int = 0) -> Iterator[Trial]:
    """One at a time."""
    Y, P, H = (x if batch.subcarriers else x[:, :, None] for x in batch[:3])
    present = torch.ones(Y.shape[:3], dtype=torch.bool, device=Y.device)
    present = present if batch.missing is None else ~batch.missing.view(present.shape)
    for row, number in enumerate(batch.trial.tolist()):
        pilots, noise_var = P[row] * present[row, ..., None, None], float(batch.noise_var[row])
        yield Trial(Y[row], pilots, present[row], noise_var, H[row], number, scored, ahead)


def windows(values: Tensor, length: int) -> Tensor:
    """[time, ...] to [time, length, ...]: the blocks up to each, with zeros before the first."""
    padded = torch.cat([values.new_zeros(length - 1, *values.shape[1:]), values])
    return padded.unfold(0, length, 1).movedim(-1, 1).contiguous()

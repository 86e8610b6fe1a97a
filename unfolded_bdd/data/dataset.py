"""Batches of channels sounded with simulated pilots."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from unfolded_bdd.channel.pilots import draw_pilots, noise_variance, receive
from unfolded_bdd.data.settings import DataSettings, draw, generator
from unfolded_bdd.data.sources import Channel, Source
from unfolded_bdd.errors import require_count
from unfolded_bdd.io.files import require_size


class Batch(NamedTuple):
    """Trials in the layout that trackers take."""

    Y: Tensor
    P: Tensor  # with a time axis of length 1 if the pilots are fixed
    H: Tensor
    noise_var: Tensor  # [trial, 1], float64
    truth: Tensor  # [trial, time, 4]: the BDD parameters, or NaN
    trial: Tensor  # index within the split


def sound(
    channels: Sequence[Channel],
    trials: Sequence[int],
    settings: DataSettings,
    key: tuple[object, ...],
) -> Batch:
    """Send pilots through each channel. The pilot count and its repetition are drawn per batch."""
    rng = generator(*key, trials[0], "batch")
    count, fixed = round(draw(settings.pilots, rng)), draw(settings.fixed_pilots, rng)
    condition = draw(settings.condition, rng)
    rows = []
    for channel, trial in zip(channels, trials, strict=True):
        rng = generator(*key, trial, "sounding")
        blocks, _, tx = channel.values.shape
        require_size("the pilots", (len(trials), 1 if fixed else blocks, tx, count))
        noise_var = noise_variance(channel.power, tx, draw(settings.snr_db, rng))
        pilots = draw_pilots(rng, 1 if fixed else blocks, tx, count, condition)
        arrays = receive(rng, channel.values, pilots, noise_var), pilots, channel.values
        rows.append((*(a.astype(np.complex64) for a in arrays), [noise_var], channel.truth, trial))
    return Batch(*(torch.from_numpy(np.array(column)) for column in zip(*rows, strict=True)))


class ChannelBatches(Dataset[Batch]):
    """A map-style set whose items are whole batches, so that ranks and workers never repeat one."""

    def __init__(
        self, settings: DataSettings, seed: int, split: str, trials: int, batch_size: int
    ) -> None:
        require_count("seed", seed, 0)
        require_count(f"the number of {split} trials", trials)
        require_count("batch_size", batch_size)
        shape = min(trials, batch_size), settings.blocks, settings.rx, settings.tx
        self.source = Source(settings, seed, split)
        if self.source.recorded is None:
            require_size("a batch of channels", shape)
        elif split != "train":
            trials = min(trials, len(self.source.recorded))
        self.trials, self.batch_size, self.epoch = trials, batch_size, 0

    def __len__(self) -> int:
        return math.ceil(self.trials / self.batch_size)

    def __getitem__(self, index: int) -> Batch:
        if not 0 <= index < len(self):
            raise IndexError(index)
        source = self.source
        trials = range(self.trials)[index * self.batch_size : (index + 1) * self.batch_size]
        channels = [source.channel(self.epoch, trial) for trial in trials]
        return sound(channels, trials, source.settings, (source.seed, source.split, self.epoch))

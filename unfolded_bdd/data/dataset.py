"""Batches of channels sounded with simulated pilots."""

import math

from torch.utils.data import Dataset

from unfolded_bdd.data.rays import rays_batch
from unfolded_bdd.data.settings import DataSettings, generator
from unfolded_bdd.data.sounding import Batch, sound
from unfolded_bdd.data.sources import Source
from unfolded_bdd.data.withheld import withheld_batch
from unfolded_bdd.errors import require_count
from unfolded_bdd.io.files import require_size


class ChannelBatches(Dataset[Batch]):
    """A map-style set whose items are whole batches, so that ranks and workers never repeat one."""

    def __init__(
        self, settings: DataSettings, seed: int, split: str, trials: int, batch_size: int
    ) -> None:
        require_count("seed", seed, 0)
        require_count(f"the number of {split} trials", trials)
        require_count("batch_size", batch_size)
        self.sources = [Source(variant, seed, split) for variant in settings.variants()]
        for source in self.sources:
            own, band = (
                source.settings,
                () if source.subcarriers is None else source.subcarriers.shape,
            )
            if source.recorded is None:
                shape = min(trials, batch_size), own.blocks, *band, own.rx, own.users * own.tx
                require_size("a batch of channels", shape)
            elif split != "train":
                trials = min(trials, len(source.recorded.channels))
        self.trials, self.batch_size, self.epoch = trials, batch_size, 0

    def __len__(self) -> int:
        return math.ceil(self.trials / self.batch_size)

    def withholds(self) -> bool:
        """Whether it lacks true channels, and scores pilots that it holds out."""
        return any(own.recorded and own.recorded.pilots is not None for own in self.sources)

    def source_of(self, trial: int) -> Source:
        """Where a trial comes from."""
        return self.sources[trial // self.batch_size % len(self.sources)]

    def __getitem__(self, index: int) -> Batch:
        if not 0 <= index < len(self):
            raise IndexError(index)
        trials = range(self.trials)[index * self.batch_size : (index + 1) * self.batch_size]
        source = self.source_of(trials[0])
        key = source.seed, source.split, self.epoch
        if source.settings.source == "rays":
            return rays_batch(generator(*key, trials[0], "rays"), trials, source.settings.blocks)
        if source.recorded is not None and source.recorded.pilots is not None:
            places = [source.place(self.epoch, trial) for trial in trials]
            return withheld_batch(source.recorded, source.settings, trials, places)
        channels = [source.channel(self.epoch, trial) for trial in trials]
        return sound(channels, trials, source.settings, key, source.subcarriers)

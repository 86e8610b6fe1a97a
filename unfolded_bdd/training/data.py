"""The DataModule: three splits whose seeds never meet."""

from collections.abc import Mapping
from typing import Any

from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader

from unfolded_bdd.data.dataset import Batch, ChannelBatches
from unfolded_bdd.data.settings import SPLITS, settings_for
from unfolded_bdd.errors import require

_SCORING_BATCH = 25


class ChannelData(LightningDataModule):
    """Training trials are new in every epoch; validation and test trials are fixed."""

    def __init__(
        self, data: Mapping[str, Any], seed: int, trials: Mapping[str, int], batch_size: int
    ) -> None:
        super().__init__()
        require(isinstance(trials, Mapping), "trials is a section: set trials.train=N")
        sizes = dict.fromkeys(SPLITS, _SCORING_BATCH) | {"train": batch_size}
        self.sets = {
            split: ChannelBatches(
                settings_for(data, split), seed, split, trials[split], sizes[split]
            )
            for split in SPLITS
        }

    def train_dataloader(self) -> DataLoader[Batch]:
        """Called at every epoch, which lets a resumed run draw what an unbroken one would."""
        self.sets["train"].epoch = self.trainer.current_epoch if self.trainer else 0
        return DataLoader(self.sets["train"], batch_size=None)

    def val_dataloader(self) -> DataLoader[Batch]:
        return DataLoader(self.sets["validation"], batch_size=None)

    def test_dataloader(self) -> DataLoader[Batch]:
        return DataLoader(self.sets["test"], batch_size=None)

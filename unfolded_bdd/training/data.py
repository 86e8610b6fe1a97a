"""The DataModule: three splits whose seeds never meet."""

from collections.abc import Callable, Mapping
from itertools import islice
from typing import Any

from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader

from unfolded_bdd.data.dataset import ChannelBatches
from unfolded_bdd.data.settings import SPLITS, settings_for
from unfolded_bdd.data.sounding import Batch
from unfolded_bdd.errors import require, require_count

_SCORING_BATCH = 25


class _ResumableLoader(DataLoader[Batch]):
    """Lightning saves its place with a checkpoint, so that it can go on within an epoch."""

    _served = _skipped = 0

    def __iter__(self) -> Any:
        self._served, self._skipped = self._skipped, 0
        for item in islice(super().__iter__(), self._served, None):
            self._served += 1
            yield item

    def state_dict(self) -> dict[str, int]:
        return {"served": self._served % len(self)}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self._skipped = state["served"]


class ChannelData(LightningDataModule):
    """Training trials are new in every epoch; validation and test trials are fixed."""

    def __init__(
        self,
        data: Mapping[str, Any],
        seed: int,
        trials: Mapping[str, int],
        batch_size: int,
        interleave: int = 1,
    ) -> None:
        super().__init__()
        require(isinstance(trials, Mapping), "trials is a section: set trials.train=N")
        # Each batch has one entry of a mix, so a mix needs many of them.
        scoring = batch_size if data.get("mix") else _SCORING_BATCH
        sizes = dict.fromkeys(SPLITS, scoring) | {"train": batch_size}
        data = {**data, "split_by": data.get("split_by") or "auto"}
        require_count("interleave", interleave)
        self.interleave = interleave
        self.steps: Callable[[int], int] | None = None  # per epoch, for a fit that takes no batches
        self.sets = {
            split: ChannelBatches(
                settings_for(data, split), seed, split, trials[split], sizes[split]
            )
            for split in SPLITS
        }

    def train_dataloader(self) -> DataLoader[Batch]:
        """Lists of batches. A call in every epoch lets a resumed run draw as an unbroken one."""
        self.sets["train"].epoch = self.trainer.current_epoch if self.trainer else 0
        if self.steps is not None:
            steps: Any = range(self.steps(self.sets["train"].epoch))
            return _ResumableLoader(steps, batch_size=None)
        return _ResumableLoader(self.sets["train"], self.interleave, collate_fn=list)

    def val_dataloader(self) -> DataLoader[Batch]:
        return DataLoader(self.sets["validation"], batch_size=None)

    def test_dataloader(self) -> DataLoader[Batch]:
        return DataLoader(self.sets["test"], batch_size=None)

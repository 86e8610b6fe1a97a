"""When and how a run's checkpoints are written."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import CheckpointIO

from unfolded_bdd.io.archives import write_archive
from unfolded_bdd.io.checkpoints import read_checkpoint
from unfolded_bdd.training.module import TrackerModule


class SafeCheckpoints(CheckpointIO):
    """Makes Lightning write atomically, and read without unpickling objects."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        write_archive(path, checkpoint)

    def load_checkpoint(
        self,
        path: Any,
        map_location: Callable[..., Any] | None = None,
        weights_only: bool | None = None,
    ) -> dict[str, Any]:
        checkpoint = read_checkpoint(path)
        # Lightning would act on hyper-parameters, which no checkpoint of ours has. Callbacks start
        # afresh, so that `max_time` counts for each command.
        kept = {key: value for key, value in checkpoint.items() if "hyper_parameters" not in key}
        return kept | {"callbacks": {}}

    def remove_checkpoint(self, path: Any) -> None:
        """Files are only ever replaced in place."""


class Saver(Checkpoint):
    """Writes last.ckpt after each epoch, and best.ckpt when the validation error is a new low.

    Lightning counts an epoch that a limit cuts short as complete. So last.ckpt is then written at
    the last batch instead, and a resumed run does the rest.
    """

    def __init__(self, folder: Path, best_db: float = math.inf) -> None:
        self.folder, self.best_db, self.cut_short = folder, best_db, False

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        stopping = trainer.should_stop or 0 <= trainer.max_steps <= trainer.global_step
        self.cut_short = stopping and not trainer.is_last_batch
        if self.cut_short:
            self._save(trainer, "last")

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, TrackerModule)
        if self.cut_short:
            return
        step, error_db = pl_module.validated
        if step == trainer.global_step and error_db < self.best_db:
            self.best_db = error_db
            self._save(trainer, "best")
        self._save(trainer, "last")

    def _save(self, trainer: Trainer, name: str) -> None:
        trainer.save_checkpoint(self.folder / f"{name}.ckpt", weights_only=False)

"""A quiet Lightning `Trainer` from the `trainer` config."""

import inspect
import logging
import signal
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from unfolded_bdd.errors import InputError, require

# Advice that does not apply: batches are simulated in process, metrics are gathered by hand, and
# a resumed run reuses its folder.
_IGNORED = (
    ".*does not have many workers",
    ".*sync_dist=True",
    ".*exists and is not empty",
    ".*Using `DistributedSampler` with the dataloaders",
    r".*isinstance\(treespec, LeafSpec\)",
    ".*module.s. in eval mode",
)


class _ExitOnSigterm(Callback):
    """Lightning ignores a SIGTERM during a loop's last batch, and otherwise exits with status 0."""

    STATUS = 128 + signal.SIGTERM

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if trainer.received_sigterm:
            raise SystemExit(self.STATUS)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        if isinstance(exception, SIGTERMException):
            exception.code = self.STATUS


def make_trainer(
    settings: Mapping[str, Any], callbacks: Sequence[Callback] = (), **fixed: Any
) -> Trainer:
    """A trainer with the user's `settings` and the command's own `fixed` arguments."""
    for name in settings:
        known = name in inspect.signature(Trainer.__init__).parameters
        require(known, f"trainer.{name} is not an argument of Lightning's Trainer")
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for pattern in _IGNORED:
        warnings.filterwarnings("ignore", pattern)
    fixed["callbacks"] = [*callbacks, _ExitOnSigterm()]
    try:
        return Trainer(**{"enable_model_summary": False, **settings, **fixed})
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"trainer: {error}") from error

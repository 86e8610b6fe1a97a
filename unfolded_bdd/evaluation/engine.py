"""A quiet Lightning `Trainer` from the `trainer` config."""

import inspect
import logging
import signal
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from unfolded_bdd.errors import InputError, require

# Advice that does not apply: batches are simulated in process, and metrics are gathered by hand.
_IGNORED = (
    ".*does not have many workers",
    ".*sync_dist=True",
    ".*Using `DistributedSampler` with the dataloaders",
    r".*isinstance\(treespec, LeafSpec\)",
    ".*module.s. in eval mode",
    ".*will run with no optimizer",  # as EM does
)
_PRECISIONS = ("32", "32-true", "64", "64-true")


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
    _check(settings, fixed)
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for pattern in _IGNORED:
        warnings.filterwarnings("ignore", pattern)
    fixed["callbacks"] = [*callbacks, _ExitOnSigterm()]
    try:
        trainer = Trainer(**{"enable_model_summary": False, **settings, **fixed})
    except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"trainer: {error}") from error
    require(
        not isinstance(trainer.accelerator, MPSAccelerator),
        "Apple's GPU has no float64 and no eigendecomposition in torch; use trainer=cpu",
    )
    return trainer


def _check(settings: Mapping[str, Any], fixed: Mapping[str, Any]) -> None:
    for name, value in settings.items():
        known = name in inspect.signature(Trainer.__init__).parameters
        require(known, f"trainer.{name} is not an argument of Lightning's Trainer")
        own = name == "callbacks" or (name in fixed and value != fixed[name])
        require(not own or value is None, f"trainer.{name} is not supported: the command sets it")
    require(
        str(settings.get("precision") or 32) in _PRECISIONS,
        "trainer.precision must be 32 or 64: torch has no complex linear algebra in 16 bits",
    )
    partial = settings.get("fast_dev_run") or settings.get("limit_test_batches") == 0
    require(
        not partial, "trainer.fast_dev_run and limit_test_batches=0 give no report; lower trials"
    )

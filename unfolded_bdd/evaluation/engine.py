"""A quiet Lightning `Trainer` from the `trainer` config."""

import inspect
import logging
import warnings
from collections.abc import Mapping
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.utilities.exceptions import MisconfigurationException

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


def make_trainer(settings: Mapping[str, Any], **fixed: Any) -> Trainer:
    """A trainer with the user's `settings` and the command's own `fixed` arguments."""
    for name in settings:
        known = name in inspect.signature(Trainer.__init__).parameters
        require(known, f"trainer.{name} is not an argument of Lightning's Trainer")
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for pattern in _IGNORED:
        warnings.filterwarnings("ignore", pattern)
    try:
        return Trainer(**{"enable_model_summary": False, **settings, **fixed})
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"trainer: {error}") from error

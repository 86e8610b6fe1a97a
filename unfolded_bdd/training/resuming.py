"""Where a run continues from, and the best that it has reached so far."""

import math
from pathlib import Path
from typing import Any

from unfolded_bdd.data.dataset import ChannelBatches
from unfolded_bdd.data.settings import SPLITS, settings_for
from unfolded_bdd.errors import require
from unfolded_bdd.evaluation.metrics import mean_db
from unfolded_bdd.evaluation.scoring import runner_for, score
from unfolded_bdd.evaluation.targets import built
from unfolded_bdd.io.checkpoints import read_checkpoint
from unfolded_bdd.io.files import located
from unfolded_bdd.loading import load_tracker
from unfolded_bdd.training.forecast_loss import NEAR

_DEFINING = (
    "seed",
    "model",
    "data",
    "optimiser",
    "loss",
    "trials",
    "batch_size",
    "interleave",
    "unknown_noise",
    "forecast",
    "acquisition",
)


def resume_from(resume: Any, last: Path, recipe: dict[str, Any]) -> Path | None:
    """The checkpoint to continue from. A folder that holds another run is never overwritten."""
    require(resume or not last.exists(), f"{last} exists; choose another output_dir, or resume it")
    path = located(resume) if isinstance(resume, str) else last
    if not isinstance(resume, str) and not last.exists():
        return None
    for file in {path, last} if last.exists() else {path}:
        checkpoint = read_checkpoint(file)
        hint = "start from its weights with model.checkpoint=FILE"
        require("optimizer_states" in checkpoint, f"{file} holds no training state; {hint}")
        changed = _differences(checkpoint, recipe)
        require(
            not changed,
            f"{file} is from a run with another {' and '.join(changed)}; "
            "repeat its settings to resume it, or choose another output_dir",
        )
    return path


def best_so_far(
    resume: Path | None, best: Path, recipe: dict[str, Any], validation: ChannelBatches
) -> tuple[Path | None, float]:
    """The checkpoint of this run with the least validation error, and that error in dB.

    The candidates are scored anew, so that it does not matter where they have been moved.
    """
    if resume is None:
        return None, math.inf
    files = [best, resume.with_name(best.name)]
    # The run's own last.ckpt has been compared already, or else is from the middle of an epoch.
    files += [] if resume.parent.resolve() == best.parent.resolve() else [resume]
    errors: dict[Path | None, float] = {None: math.inf}
    for file in dict.fromkeys(file.resolve() for file in files if file.is_file()):
        if not _differences(checkpoint := read_checkpoint(file), recipe):
            parts = {k: built(x) for k, x in recipe["model"].items() if isinstance(x, dict)}
            ahead = NEAR if recipe["forecast"] else 0
            run = runner_for(load_tracker(checkpoint["method"], file, **parts), ahead=ahead)
            rows = [
                row
                for index in range(len(validation))
                for row in score(run, validation[index], ahead=ahead)[0]
            ]
            errors[file] = mean_db([row["tnrmse"] for row in rows])[0]
    return min(errors.items(), key=lambda item: item[1])


def _differences(checkpoint: dict[str, Any], recipe: dict[str, Any]) -> list[str]:
    """The settings that a resumed run must keep, and has not."""
    return [
        key for key in _DEFINING if _meaning(checkpoint["config"], key) != _meaning(recipe, key)
    ]


def _meaning(config: dict[str, Any], key: str) -> Any:
    """A config's value, with the defaults of the keys that an earlier release lacked."""
    if key == "data":
        return [settings_for(config[key], split) for split in SPLITS]
    defaults = {"interleave": 1, "unknown_noise": 0, "forecast": False, "acquisition": False}
    return ({"loss": {}} | defaults | config).get(key)

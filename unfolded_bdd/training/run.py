"""One training run, from a plain config to checkpoints and a tested comparison."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import CheckpointIO

from unfolded_bdd.data.settings import SPLITS, settings_for
from unfolded_bdd.errors import require, require_choice, require_count
from unfolded_bdd.evaluation.engine import make_trainer
from unfolded_bdd.evaluation.scoring import format_table
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.io.archives import write_archive
from unfolded_bdd.io.checkpoints import describe, read_checkpoint
from unfolded_bdd.io.files import write_json
from unfolded_bdd.io.results import RESULT_VERSION
from unfolded_bdd.loading import load_tracker
from unfolded_bdd.trackers.registry import METHODS, build_tracker
from unfolded_bdd.training.data import ChannelData
from unfolded_bdd.training.module import TrackerModule
from unfolded_bdd.training.monitor import Monitor, learned_scalars

_DEFINING = (
    "seed",
    "model",
    "data",
    "optimiser",
    "trials",
    "batch_size",
    "interleave",
    "unknown_noise",
)  # what a resume must keep


class _SafeCheckpoints(CheckpointIO):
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
        # Lightning would act on these, and no checkpoint of ours has them.
        return {key: value for key, value in checkpoint.items() if "hyper_parameters" not in key}

    def remove_checkpoint(self, path: Any) -> None:
        """Files are only ever replaced in place."""


def train(config: dict[str, Any]) -> dict[str, Any]:
    """Train, test the best epoch beside the benchmark, and return what metrics.json holds."""
    output = Path(config["output_dir"]).expanduser()
    folder = output / "checkpoints"
    recipe = {key: value for key, value in config.items() if key not in ("output_dir", "resume")}
    recipe["data"] = {key: value for key, value in config["data"].items() if key != "cache_dir"}
    require_count("trainer.max_epochs", config["trainer"]["max_epochs"])
    module = TrackerModule(_new_tracker(config["model"]), load_tracker(config["benchmark"]), recipe)
    data = ChannelData(
        config["data"], config["seed"], config["trials"], config["batch_size"], config["interleave"]
    )
    resume = _resume_from(config["resume"], folder / "last.ckpt", recipe)

    saving: dict[str, Any] = {"enable_version_counter": False, "save_on_train_epoch_end": True}
    best = ModelCheckpoint(folder, "best", "validation/tnrmse_db", **saving)
    trainer = make_trainer(
        config["trainer"],
        default_root_dir=output,
        logger=TensorBoardLogger(output, "tensorboard", "", default_hp_metric=False),
        callbacks=[Monitor(), best, ModelCheckpoint(folder, "last", **saving)],
        plugins=[_SafeCheckpoints()],
        reload_dataloaders_every_n_epochs=1,
        num_sanity_val_steps=0,
        log_every_n_steps=1,
    )
    write_json(output / "config.json", config)
    trainer.fit(module, datamodule=data, ckpt_path=resume)
    trainer.strategy.barrier()
    if (folder / "best.ckpt").exists():
        module.load_state_dict(read_checkpoint(folder / "best.ckpt")["state_dict"])
    trainer.test(module, datamodule=data, verbose=False)

    metrics = {
        "format_version": RESULT_VERSION,
        "epochs": trainer.current_epoch,
        "best_validation_tnrmse_db": None
        if best.best_model_score is None
        else float(best.best_model_score),
        "test": module.summaries["test"],
        "learned": learned_scalars(module.tracker),
    }
    if trainer.is_global_zero:
        write_archive(output / "tracker.ckpt", describe(module.tracker, recipe))
        write_json(output / "metrics.json", metrics)
        print(f"\nBest epoch on the test trials:\n{format_table(module.summaries['test'])}")
        print(f"Checkpoints, metrics.json and TensorBoard events are in {output}")
    return metrics


def _new_tracker(model: dict[str, Any]) -> Tracker:
    options = dict(model)
    method, start = options.pop("method"), options.pop("checkpoint")
    require_choice("model.method", method, [name for name in METHODS if METHODS[name].trainable])
    tracker = build_tracker(method, options)
    if start is not None:
        tracker.load_state_dict(load_tracker(method, start, **options).state_dict())
    return tracker


def _resume_from(resume: Any, last: Path, recipe: dict[str, Any]) -> Path | None:
    """The checkpoint to continue from. A folder that holds another run is never overwritten."""
    require(resume or not last.exists(), f"{last} exists; choose another output_dir, or resume it")
    path = Path(resume).expanduser() if isinstance(resume, str) else last
    if not isinstance(resume, str) and not last.exists():
        return None
    for file in {path, last} if last.exists() else {path}:
        checkpoint = read_checkpoint(file)
        hint = "start from its weights with model.checkpoint=FILE"
        require("optimizer_states" in checkpoint, f"{file} holds no training state; {hint}")
        changed = [
            key for key in _DEFINING if _meaning(checkpoint["config"], key) != _meaning(recipe, key)
        ]
        require(
            not changed,
            f"{file} is from a run with another {' and '.join(changed)}; "
            "repeat its settings to resume it, or choose another output_dir",
        )
    return path


def _meaning(config: dict[str, Any], key: str) -> Any:
    """A config's value, with the defaults of the keys that an earlier release lacked."""
    if key == "data":
        return [settings_for(config[key], split) for split in SPLITS]
    return ({"interleave": 1, "unknown_noise": 0} | config).get(key)

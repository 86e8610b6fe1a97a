"""One training run, from a plain config to checkpoints and a tested comparison."""

import math
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger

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
from unfolded_bdd.trackers.wideband.tracker import Wideband
from unfolded_bdd.training.data import ChannelData
from unfolded_bdd.training.module import TrackerModule
from unfolded_bdd.training.monitor import Monitor, learned_scalars
from unfolded_bdd.training.resuming import best_so_far, resume_from
from unfolded_bdd.training.saving import SafeCheckpoints, Saver

# Arguments of Lightning's Trainer that cannot work here: the values that can, and why.
_CLIPPING = "the gradient of each window is clipped to the norm optimiser.clip"
_REFUSED = {
    "gradient_clip_val": ((None, 0), _CLIPPING),
    "gradient_clip_algorithm": ((None, "norm"), _CLIPPING),
    "accumulate_grad_batches": ((1,), "each window takes a step; raise batch_size instead"),
    "overfit_batches": ((0,), "every epoch draws new trials; lower trials.train instead"),
    "barebones": ((False,), "a run always writes checkpoints"),
}
# The config keys that select a part of `wideband`: its module, and the option that sizes it.
_PARTS = {
    "forecast": ("forecaster", "history"),
    "acquisition": ("acquisition", "acquisition_layers"),
}


def train(config: dict[str, Any]) -> dict[str, Any]:
    """Train, test the best epoch beside the benchmark, and return what metrics.json holds."""
    output = Path(config["output_dir"]).expanduser()
    folder = output / "checkpoints"
    recipe = {key: value for key, value in config.items() if key not in ("output_dir", "resume")}
    recipe["data"] = {key: value for key, value in config["data"].items() if key != "cache_dir"}
    require_count("trainer.max_epochs", config["trainer"]["max_epochs"])
    tracker = _new_tracker(config["model"], _trained_part(config))
    module = TrackerModule(tracker, load_tracker(config["benchmark"]), recipe)
    data = ChannelData(
        config["data"], config["seed"], config["trials"], config["batch_size"], config["interleave"]
    )
    resume = resume_from(config["resume"], folder / "last.ckpt", recipe)
    best_file, best_db = best_so_far(resume, folder / "best.ckpt", recipe, data.sets["validation"])
    saver = Saver(folder, best_db)
    trainer = _make_trainer(config["trainer"], output, saver)
    write_json(output / "config.json", config)
    if trainer.is_global_zero and best_file not in (None, (folder / "best.ckpt").resolve()):
        write_archive(folder / "best.ckpt", read_checkpoint(str(best_file)))
    trainer.fit(module, datamodule=data, ckpt_path=resume)
    trainer.strategy.barrier()
    if math.isfinite(saver.best_db):
        module.load_state_dict(read_checkpoint(folder / "best.ckpt")["state_dict"])
    trainer.test(module, datamodule=data, verbose=False)

    metrics = {
        "format_version": RESULT_VERSION,
        "epochs": trainer.current_epoch - saver.cut_short,
        "best_validation_tnrmse_db": saver.best_db,
        "test": module.summaries["test"],
        "learned": learned_scalars(module.tracker),
    }
    if trainer.is_global_zero:
        write_archive(output / "tracker.ckpt", describe(module.tracker, recipe))
        write_json(output / "metrics.json", metrics)
        print(f"\nBest epoch on the test trials:\n{format_table(module.summaries['test'])}")
        print(f"Checkpoints, metrics.json and TensorBoard events are in {output}")
    return metrics


def _make_trainer(settings: dict[str, Any], output: Path, saver: Saver) -> Trainer:
    for name, (allowed, reason) in _REFUSED.items():
        require(
            settings.get(name, allowed[0]) in allowed, f"trainer.{name} is not supported: {reason}"
        )
    own = {
        "default_root_dir": output,
        "num_sanity_val_steps": 0,
        "log_every_n_steps": 1,
        **settings,
    }
    require_choice("trainer.logger", own.get("logger"), (None, True, False))
    if own.get("logger") is not False:
        own["logger"] = TensorBoardLogger(output, "tensorboard", "", default_hp_metric=False)
    return make_trainer(
        own,
        [Monitor(), saver],
        plugins=[SafeCheckpoints()],
        enable_checkpointing=True,
        reload_dataloaders_every_n_epochs=1,
    )


def _trained_part(config: dict[str, Any]) -> str:
    """`wideband` trains one of its parts at a time. Other trackers are all "filter"."""
    chosen = []
    for key, (part, option) in _PARTS.items():
        require_choice(key, config.get(key, False), (True, False))
        if config.get(key):
            valid = config["model"]["method"] == "wideband" and config["model"].get(option)
            require(valid, f"{key}=true trains wideband's {part}: use experiment={key}")
            chosen.append(part)
    require(len(chosen) < 2, f"only one of {' and '.join(_PARTS)} can be true")
    return chosen[0] if chosen else "filter"


def _new_tracker(model: dict[str, Any], part: str) -> Tracker:
    """With all but that `part` frozen."""
    options = dict(model)
    method, start = options.pop("method"), options.pop("checkpoint")
    require_choice("model.method", method, [name for name in METHODS if METHODS[name].trainable])
    weights = {}
    if start is not None or part != "filter":
        # The start may lack the part; if it has it, that is kept, unless it is the shipped one.
        names = [option for _, option in _PARTS.values()]
        sizes = {name: options.pop(name) for name in names if name in options}
        without: dict[str, Any] = {} if start else dict.fromkeys(sizes, 0)
        source = load_tracker(method, start, **options, **without)
        if isinstance(source, Wideband):
            options |= {name: getattr(source.options, name) for name in names} | sizes
        weights = source.state_dict()
    tracker = build_tracker(method, options)
    tracker.load_state_dict(weights, strict=False)
    if isinstance(tracker, Wideband):
        for name, module in tracker.named_children():
            module.requires_grad_(name == part)
    return tracker

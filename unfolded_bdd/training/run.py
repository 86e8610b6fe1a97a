"""One training run, from a plain config to checkpoints and a tested comparison."""

import math
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from unfolded_bdd.errors import require, require_choice, require_count
from unfolded_bdd.evaluation.engine import make_trainer
from unfolded_bdd.evaluation.plan import with_adc
from unfolded_bdd.evaluation.scoring import format_table
from unfolded_bdd.evaluation.targets import with_parts
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.io.archives import write_archive
from unfolded_bdd.io.checkpoints import (
    describe,
    read_checkpoint,
    restore_tracker,
    shipped_checkpoint,
    with_fusion,
)
from unfolded_bdd.io.files import located, write_json
from unfolded_bdd.io.results import RESULT_VERSION
from unfolded_bdd.loading import load_tracker
from unfolded_bdd.trackers.registry import ALL_METHODS, build_tracker
from unfolded_bdd.training.data import ChannelData
from unfolded_bdd.training.module import STAGE_LOSSES, TrackerModule
from unfolded_bdd.training.monitor import Monitor, learned_scalars
from unfolded_bdd.training.resuming import best_so_far, resume_from
from unfolded_bdd.training.saving import SafeCheckpoints, Saver
from unfolded_bdd.training.site import SiteModule

# Arguments of Lightning's Trainer that cannot work here: the values that can, and why.
_CLIPPING = "the gradient of each window is clipped to the norm optimiser.clip"
_REFUSED = {
    "gradient_clip_val": ((None, 0), _CLIPPING),
    "gradient_clip_algorithm": ((None, "norm"), _CLIPPING),
    "accumulate_grad_batches": ((1,), "each window takes a step; raise batch_size instead"),
    "overfit_batches": ((0,), "every epoch draws new trials; lower trials.train instead"),
    "barebones": ((False,), "a run always writes checkpoints"),
}


def train(config: dict[str, Any]) -> dict[str, Any]:
    """Train, test the best epoch beside the benchmark, and return what metrics.json holds."""
    output = located(config["output_dir"])
    folder = output / "checkpoints"
    recipe = {key: value for key, value in config.items() if key not in ("output_dir", "resume")}
    recipe["data"] = {key: value for key, value in config["data"].items() if key != "cache_dir"}
    require_count("trainer.max_epochs", config["trainer"]["max_epochs"])
    require_count("seed", config["seed"], 0)
    site = config["model"]["method"] == "site"
    if not site:  # its settings are checked before any data are read
        benchmark = with_adc({"method": config["benchmark"]}, config["data"])
        module = TrackerModule(_new_tracker(config), load_tracker(**benchmark), recipe)
    data = ChannelData(
        config["data"], config["seed"], config["trials"], config["batch_size"], config["interleave"]
    )
    module = SiteModule(data, recipe) if site else module
    resume = resume_from(config["resume"], folder / "last.ckpt", recipe)
    best_file, best_db = best_so_far(resume, folder / "best.ckpt", recipe, data.sets["validation"])
    saver = Saver(folder, best_db)
    trainer = _make_trainer(config["trainer"], output, [saver] if site else [Monitor(), saver])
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
        "scored_on": "held-out pilots" if data.sets["test"].withholds() else "true channels",
        "learned": learned_scalars(module.tracker),
    }
    if trainer.is_global_zero:
        write_archive(output / "tracker.ckpt", describe(module.tracker, recipe))
        write_json(output / "metrics.json", metrics)
        print(f"\nBest epoch on the test trials:\n{format_table(module.summaries['test'])}")
        if data.sets["test"].withholds():
            print("The file has no true channels. So these are the errors in foretelling a quarter")
            print("of its pilots, which were held out; they include those pilots' own noise.")
        print(f"Checkpoints, metrics.json and TensorBoard events are in {output}")
    return metrics


def _make_trainer(settings: dict[str, Any], output: Path, callbacks: list[Callback]) -> Trainer:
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
        callbacks,
        plugins=[SafeCheckpoints()],
        enable_checkpointing=True,
        reload_dataloaders_every_n_epochs=1,
    )


def _new_tracker(config: dict[str, Any]) -> Tracker:
    """With all frozen that the config does not train."""
    torch.manual_seed(config["seed"])  # for the weights of a user's parts
    options = with_parts(with_adc(config["model"], config["data"]))
    method, start = options.pop("method"), options.pop("checkpoint")
    require_choice(
        "model.method", method, [name for name in ALL_METHODS if ALL_METHODS[name].trainable]
    )
    stages, weights = ALL_METHODS[method].tracker.stages, {}
    for key in STAGE_LOSSES:
        require_choice(key, config[key], (True, False))
        valid = not config[key] or any(x.key == key and options.get(x.option) for x in stages)
        require(valid, f"{key}=true trains a stage of wideband: use experiment={key}")
    chosen = [stage.module for stage in stages if config[stage.key]]
    require(len(chosen) < 2, f"only one of {' and '.join(STAGE_LOSSES)} can be true")
    if start is not None or chosen:
        # The start may lack the stage; if it has it, that is kept, unless it is the shipped one.
        sizes = {x.option: options.pop(x.option) for x in stages if x.option in options}
        without = {} if start else dict.fromkeys(sizes, 0)
        path = start or shipped_checkpoint(method)
        source = restore_tracker(path, method, options | without, as_start=True)
        options |= {x.option: getattr(source.options, x.option) for x in stages} | sizes
        weights = source.state_dict()
    tracker = with_fusion(build_tracker(method, options))
    tracker.load_state_dict(weights, strict=False)
    for name, module in tracker.named_children():
        if name not in chosen and (chosen or name in [stage.module for stage in stages]):
            module.requires_grad_(False)
    return tracker

"""Checkpoints: a tracker's method, options and weights, and the run that made them."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from unfolded_bdd.errors import require
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.io.archives import read_archive
from unfolded_bdd.io.files import PathLike, reading
from unfolded_bdd.trackers.registry import build_tracker

CHECKPOINT_VERSION = 1
_PREFIX = "tracker."  # of the weights, as in the training module


def packaged(folder: str) -> Path:
    """A folder that the wheel holds inside the package, and a checkout beside it."""
    package = Path(__file__).resolve().parents[1]
    return package / folder if (package / folder).is_dir() else package.parent / folder


def shipped_checkpoint(method: str, options: Mapping[str, Any] | None = None) -> Path:
    """The checkpoint that comes with the package, for a method with these `options`."""
    per_element = method == "unfolded" and (options or {}).get("extrinsic") == "element"
    return packaged("checkpoints") / f"{method}{'_element' * per_element}.ckpt"


def describe(tracker: Tracker, config: dict[str, Any]) -> dict[str, Any]:
    """The entries of a checkpoint; Lightning adds its own for resuming."""
    return {
        "kind": "checkpoint",
        "format_version": CHECKPOINT_VERSION,
        "method": tracker.method,
        "options": asdict(tracker.options),
        "config": config,
        "seed": config["seed"],
        "state_dict": tracker.state_dict(prefix=_PREFIX),
    }


def read_checkpoint(path: PathLike) -> dict[str, Any]:
    """Read and check a checkpoint of this or an earlier release."""
    return read_archive(path, "checkpoint", CHECKPOINT_VERSION)


def restore_tracker(path: PathLike, method: str, overrides: dict[str, Any]) -> Tracker:
    """Build `method` from a checkpoint. Overriding `layers` with fewer keeps the first ones."""
    checkpoint = read_checkpoint(path)
    with reading(path, "a checkpoint"):
        trained, options = checkpoint["method"], dict(checkpoint["options"])
        require(trained == method, f"{path} is a checkpoint of {trained}, not of {method}")
        tracker = build_tracker(method, {**options, **overrides})
        weights = {name.removeprefix(_PREFIX): w for name, w in checkpoint["state_dict"].items()}
        wanted = tracker.state_dict()
        fits = all(name in weights and weights[name].shape == w.shape for name, w in wanted.items())
        require(fits, f"the weights in {path} do not fit the options {overrides or options}")
        require(all(w.isfinite().all() for w in weights.values()), f"{path} holds NaN weights")
        tracker.load_state_dict({name: weights[name] for name in wanted})
    return tracker

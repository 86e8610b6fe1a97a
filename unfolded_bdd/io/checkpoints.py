"""Checkpoints: a tracker's method, options, parts and weights, and the run that made them."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torch import nn

from unfolded_bdd.errors import InputError, require
from unfolded_bdd.frontend.own_parts import Description, described
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.io.archives import read_archive
from unfolded_bdd.io.files import PathLike, reading
from unfolded_bdd.trackers.registry import build_tracker

CHECKPOINT_VERSION = 2  # version 1 names no parts
FUSION_VERSION = 1
_PREFIX = "tracker."  # of the weights, as in the training module


def packaged(folder: str) -> Path:
    """A folder that the wheel holds inside the package, and a checkout beside it."""
    package = Path(__file__).resolve().parents[1]
    return package / folder if (package / folder).is_dir() else package.parent / folder


def shipped_checkpoint(method: str, options: Mapping[str, Any] | None = None) -> Path:
    """The checkpoint that comes with the package, for a method with these `options`."""
    per_element = method == "unfolded" and (options or {}).get("extrinsic") == "element"
    return packaged("checkpoints") / f"{method}{'_element' * per_element}.ckpt"


def with_fusion(tracker: Tracker) -> Tracker:
    """Give it the shipped weights of the fusion step, if it has that step."""
    if tracker.fusion is not None:
        shipped = read_archive(shipped_checkpoint(tracker.fusion_weights), "fusion", FUSION_VERSION)
        for name, buffer in tracker.fusion.weigher.named_buffers():
            buffer.copy_(shipped["weights"][name])
    return tracker


def describe(tracker: Tracker, config: dict[str, Any]) -> dict[str, Any]:
    """The entries of a checkpoint; Lightning adds its own for resuming."""
    return {
        "kind": "checkpoint",
        "format_version": CHECKPOINT_VERSION,
        "method": tracker.method,
        "options": asdict(tracker.options),
        "parts": _replaced(tracker),
        "config": config,
        "seed": config["seed"],
        "state_dict": tracker.state_dict(prefix=_PREFIX),
    }


def read_checkpoint(path: PathLike) -> dict[str, Any]:
    """Read and check a checkpoint of this or an earlier release."""
    return read_archive(path, "checkpoint", CHECKPOINT_VERSION)


def restore_tracker(
    path: PathLike, method: str, overrides: dict[str, Any], as_start: bool = False
) -> Tracker:
    """Build `method` from a checkpoint. Overriding `layers` with fewer keeps the first ones.

    The parts among the `overrides` must be the checkpoint's. `as_start`, a part may also take the
    place of a stock one, and then keeps its own weights.
    """
    checkpoint = read_checkpoint(path)
    with reading(path, "a checkpoint"):
        trained, options = checkpoint["method"], dict(checkpoint["options"])
        require(trained == method, f"{path} is a checkpoint of {trained}, not of {method}")
        tracker, saved = (
            build_tracker(method, {**options, **overrides}),
            checkpoint.get("parts", {}),
        )
        given = {name for name, value in overrides.items() if isinstance(value, nn.Module)}
        new = given - {_top(place) for place in saved} if as_start else set()
        _require_parts(
            path, saved, {p: x for p, x in _replaced(tracker).items() if _top(p) not in new}
        )
        weights = {name.removeprefix(_PREFIX): w for name, w in checkpoint["state_dict"].items()}
        require(all(w.isfinite().all() for w in weights.values()), f"{path} holds NaN weights")
        kept = {name: w.clone() for name, w in tracker.state_dict().items() if _top(name) in new}
        named = {name: overrides[name] for name in overrides.keys() - given}
        misfit = f"the weights in {path} do not fit the {'parts, or the ' * bool(given)}"
        misfit += f"options {named or options}"
        try:
            missing, unused = tracker.load_state_dict(weights, strict=False)
        except RuntimeError as error:
            raise InputError(misfit) from error
        require(kept.keys() >= set(missing) and not (given - new) & set(map(_top, unused)), misfit)
        tracker.load_state_dict(kept, strict=False)
    return tracker


def _replaced(tracker: Tracker) -> dict[str, Description]:
    """Its modules that are not as its options would make them."""
    stock = described(build_tracker(tracker.method, asdict(tracker.options)))
    return {place: own for place, own in described(tracker).items() if own != stock.get(place)}


def _require_parts(
    path: PathLike, saved: dict[str, Description], given: dict[str, Description]
) -> None:
    """Settings that only one side has are left out: a class may have gained one since."""
    for place in sorted(saved.keys() | given.keys()):
        old, new = saved.get(place), given.get(place)
        if not (old and new and all(old[name] == new[name] for name in old.keys() & new.keys())):
            raise InputError(
                f"{path} was trained with {_shown(old)} as its {place}, and is given "
                f"{_shown(new)}; pass the same {_top(place)} as in training"
            )


def _shown(part: Description | None) -> str:
    settings = (f"{name}={value}" for name, value in (part or {}).items() if name != "class")
    return f"{part['class']}({', '.join(settings)})" if part else "no part of yours"


def _top(place: str) -> str:
    return place.partition(".")[0]

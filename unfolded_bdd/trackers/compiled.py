"""Run a tracker's two pure steps through `torch.compile`."""

import os
import shutil
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unfolded_bdd.inference.trees import map_tensors
from unfolded_bdd.trackers.base import Tracker
from unfolded_bdd.trackers.bdd import UnfoldedOptions

# One C++ function calls all kernels, so a block makes no trips through Python.
_INDUCTOR_OPTIONS: dict[str, Any] = {"cpp_wrapper": True}
_MAX_SHAPES = 64  # distinct input shapes in one process


def compile_tracker(tracker: Tracker) -> None:
    """Compile `tracker` in place, at its first use; or warn once and leave it eager."""
    options = tracker.options
    if not (
        isinstance(options, UnfoldedOptions)
        and options.learning == "running"
        and options.components
    ):
        reason = "only `unfolded` with running statistics and a capped mixture has a fixed graph"
    elif not _has_compiler():
        reason = "no C++ compiler was found; install one or set CXX"
    else:
        names = ("transform_pilots", "track_block")
        tracker.compiled = {name: _compile(getattr(tracker, name)) for name in names}
        return
    warnings.warn(f"running eagerly: {reason}", RuntimeWarning, stacklevel=3)


def _has_compiler() -> bool:
    named = os.environ.get("CXX")
    return any(shutil.which(name) for name in ([named] if named else ["g++", "clang++", "cl"]))


def _compile(step: Callable[..., Any]) -> Callable[..., Any]:
    compiled = torch.compile(step, fullgraph=True, dynamic=False, options=_INDUCTOR_OPTIONS)
    warnings.filterwarnings("ignore", ".*code generation for complex operators")  # that is eigh
    config = torch._dynamo.config
    config.recompile_limit = max(config.recompile_limit, _MAX_SHAPES)

    def run(*arguments: Any) -> Any:
        with torch.no_grad():
            return compiled(*map_tensors(_standard, arguments))

    return run


def _standard(values: Tensor) -> Tensor:
    """A slice of a sequence, or an eager first state, must not look new to the compiler."""
    return values.contiguous()

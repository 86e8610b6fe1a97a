"""Run a tracker's `track_block` through `torch.compile`."""

import os
import shutil
import subprocess
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, cast
from unittest import mock

import torch
from torch import Tensor

from unfolded_bdd.frontend.block import Sounding
from unfolded_bdd.frontend.narrowband import NarrowbandTracker
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.trackers.bdd_vamp_em import UnfoldedOptions

_INDUCTOR_OPTIONS: dict[str, Any] = {
    "cpp_wrapper": True,  # one C++ function calls all kernels, with no trips through Python
    "cpp.vec_isa_ok": True,  # trusts the CPU's flags, which saves several trial compilations
}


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
        assert isinstance(tracker, NarrowbandTracker)
        tracker.compiled = _compile(tracker)
        return
    _run_eagerly(reason)


def _run_eagerly(reason: str) -> None:
    warnings.warn(f"running eagerly: {reason}", RuntimeWarning, stacklevel=2)


def _has_compiler() -> bool:
    named = os.environ.get("CXX")
    return any(shutil.which(name) for name in ([named] if named else ["g++", "clang++", "cl"]))


def _compile(tracker: NarrowbandTracker) -> Callable[..., Any]:
    """Compile `track_block` once per input signature.

    At batch 1, torch.compile's own guards and frame evaluation cost as much as the arithmetic. Here
    the sounding's shapes decide the graph, so it is compiled ahead of time and called
    directly. `Tracker` passes a state that fits the block, and strides that the shapes decide.
    """
    graphs: dict[object, Callable[..., Any]] = {}

    def run(sounding: Sounding, *state: Any) -> Any:
        key = tracker.training, tracker.anchor.dtype, _signature(sounding)
        if key not in graphs:
            try:
                graphs[key] = _build(tracker, sounding, *state)
            except (RuntimeError, OSError, subprocess.SubprocessError) as error:
                tracker.compiled = None
                _run_eagerly(f"compiling failed: {str(error).strip().splitlines()[:1]}")
                return tracker.track_block(sounding, *state)
        return graphs[key](tracker, sounding, *state)

    return run


def _signature(value: object) -> object:
    if isinstance(value, Tensor):
        return value.shape, value.dtype, value.device
    return tuple(map(_signature, value)) if isinstance(value, tuple) else value


def _build(*example: Any) -> Callable[..., Any]:
    no_guards: dict[str, Any] = {"guard_filter_fn": lambda guards: [False] * len(guards)}
    compiler: Any = torch.compile(
        NarrowbandTracker.track_block,
        fullgraph=True,
        dynamic=False,
        backend=_cached_inductor,
        options=no_guards,
    )
    with torch.no_grad(), _skip_simplifying_linear_indices():
        graph = compiler.aot_compile((example, {}))
    graph.disable_guard_check()
    return cast(Callable[..., Any], graph)


def _cached_inductor(graph: Any, inputs: list[Any], **_: Any) -> Any:
    """Inductor, without the random graph name that would make every process miss its disk cache."""
    graph._backend_id = None
    return torch._inductor.compile(graph, inputs, _INDUCTOR_OPTIONS)


@contextmanager
def _skip_simplifying_linear_indices() -> Iterator[None]:
    """Inductor spends a third of the compile time in `sympy.simplify` on sums like 64 x + y."""
    from torch._inductor import sizevars

    name = "simplify_index_in_vec_range"
    simplify: Any = getattr(sizevars, name, None)  # a torch without it never calls the stand-in

    def quick(index: Any, *arguments: Any, **named: Any) -> Any:
        return index if index.is_polynomial() else simplify(index, *arguments, **named)

    with mock.patch.object(sizevars, name, quick, create=True):
        yield

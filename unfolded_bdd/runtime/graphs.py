"""A function of tensor trees as an AOTInductor package, whose tensors are flat and real."""

import logging
import os
import re
import shutil
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.export import ExportedProgram, export

from unfolded_bdd.frontend.own_parts import own_modules
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.numerics.branches import Branches, Work
from unfolded_bdd.numerics.trees import leaves, map_tensors
from unfolded_bdd.runtime.flat import flatten, places_in, reader
from unfolded_bdd.runtime.host_calls import HostCalls
from unfolded_bdd.runtime.own_code import RESTLESS, NoPythonValues, require_alike, snapshot
from unfolded_bdd.runtime.real_graph import RealGraph

_TRUSTING = {"cpp.vec_isa_ok": True}  # of the CPU's flags: it saves seconds of trial compilations
_SETTINGS = {
    "realize_reads_threshold": 0,  # what is used twice, or broadcast, is computed once
    # Otherwise a result may overwrite a slice of a concatenation, whose memory Inductor then hands
    # to another tensor while that result is still needed.
    "inplace_buffers": False,
    # Our graphs hold none of its patterns, and the others serve debugging. All cost build time.
    "pattern_matcher": False,
    "size_asserts": False,
    "aot_inductor.enable_line_tables": False,
}
# Up to these rows, one pool replaces hundreds of allocations per block. A large batch's pool would
# be over 32 MB, for which glibc maps fresh pages every time.
_POOLED_ROWS = 8
_DEEPEST = 20_000  # calls: Inductor recurses along a graph, and acquisition makes a long one
_USUAL_WARNINGS = (
    "Torchinductor does not support code generation for complex operators",
    "`torch._prims_common.check` is deprecated",
    "`isinstance(treespec, LeafSpec)` is deprecated",
)


def obstacle(tracker: Tracker) -> str | None:
    """Why no graph can be built for `tracker`, if none can."""
    named = os.environ.get("CXX")
    if not tracker.compiles:
        return (
            "only wideband, compact, adaptive, and unfolded with a running, capped mixture compile"
        )
    if not any(shutil.which(name) for name in ([named] if named else ["g++", "clang++", "cl"])):
        return "no C++ compiler was found; install one or set CXX"
    return None


def failure(error: Exception) -> str:
    """One line on a build that has raised this."""
    return f"compiling failed: {(str(error).strip() or repr(error)).splitlines()[0]}"


def rehearse(
    tracker: Tracker, function: Callable[..., Any], example: tuple, kind: Work
) -> tuple[Any, Branches]:
    """`function(tracker, *example)`, run eagerly on the branches of a graph of this `kind`."""
    branches = Branches(kind, tracker.usual_work, calls=HostCalls())
    before, watch = snapshot(tracker), NoPythonValues if own_modules(tracker) else nullcontext
    with torch.no_grad(), branches.followed(), watch():
        result = function(tracker, *example)
    if snapshot(tracker) != before:
        raise RuntimeError(RESTLESS)
    return result, branches


class _Flat(nn.Module):
    def __init__(
        self, tracker: Tracker, function: Callable[..., Any], example: tuple, kind: Work
    ) -> None:
        super().__init__()
        # The rehearsal also fills the caches of constants with real tensors.
        self.answers = rehearse(tracker, function, example, kind)[1].answered()
        self.tracker, self.function, self.kind = tracker, function, kind
        self.read = reader(example, places_in(example))

    def forward(self, *flat: Tensor) -> tuple[Tensor, ...]:
        with Branches(
            self.kind, self.tracker.usual_work, self.answers, calls=HostCalls()
        ).followed():
            result = self.function(self.tracker, *self.read(flat))
        return tuple(x.clone() for x in flatten(result))  # so that no output is also an input


class _Real(nn.Module):
    def __init__(self, graph: fx.GraphModule) -> None:
        super().__init__()
        self.traced = graph

    def forward(self, *flat: Tensor) -> Any:
        return RealGraph(self.traced).run(*flat, enable_io_processing=False)


@torch.no_grad()
def program(
    tracker: Tracker, function: Callable[..., Any], example: tuple, kind: Work
) -> ExportedProgram:
    """`function(tracker, *example)` on `flatten`ed arguments and results."""
    example = map_tensors(torch.clone, example)  # no two inputs may be one tensor
    return export(_Flat(tracker, function, example, kind), tuple(flatten(example)))


@torch.no_grad()
def real_program(
    tracker: Tracker, function: Callable[..., Any], example: tuple, kind: Work
) -> ExportedProgram:
    """The same in real arithmetic."""
    traced = program(tracker, function, example, kind)
    return export(_Real(traced.module(check_guards=False)), traced.example_inputs[0])


def build_package(
    tracker: Tracker,
    function: Callable[..., Any],
    example: tuple,
    kind: Work,
    path: Path,
    metadata: dict[str, str] | None = None,
) -> None:
    """Write the `real_program`, with the weights as constants, to a .pt2 file.

    The `example`'s first tensor is Y.
    """
    import torch._inductor  # slow to import

    settings = {"aot_inductor.metadata": metadata or {}, **_TRUSTING, **_SETTINGS}
    lead = leaves(example)[0].shape[: -2 if tracker.per_subcarrier else 1]
    settings["memory_planning"] = lead.numel() <= _POOLED_ROWS
    if Work.ACQUISITION in kind:  # optimising its many calls takes minutes, and gains nothing
        settings["aot_inductor.compile_wrapper_opt_level"] = "O0"
    sys.setrecursionlimit(max(sys.getrecursionlimit(), _DEEPEST))
    with torch.no_grad(), _quiet():
        torch._inductor.aoti_compile_and_package(
            real_program(tracker, function, example, kind),
            package_path=str(path),
            inductor_configs=settings,
        )
    if own_modules(tracker):
        expected = rehearse(tracker, function, example, kind)[0]
        require_alike(load_package(path)(flatten(example)), flatten(expected))


@contextmanager
def _quiet() -> Iterator[None]:
    """Hide only what torch says at every build. Other threads keep their warnings and logs."""
    for message in _USUAL_WARNINGS:  # not undone: that would also undo other threads' filters
        warnings.filterwarnings("ignore", re.escape(message))
    builder, logger = threading.get_ident(), logging.getLogger("torch._inductor.ir")

    def from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != builder or record.levelno > logging.WARNING

    logger.addFilter(from_elsewhere)  # it logs each operation that it calls and does not fuse
    try:
        yield
    finally:
        logger.removeFilter(from_elsewhere)


def load_package(path: Path) -> Callable[[list[Tensor]], list[Tensor]]:
    """What `build_package` wrote, by the loader that C++ uses."""
    import torch._inductor

    with torch._inductor.config.patch(_TRUSTING):
        return torch._inductor.aoti_load_package(str(path)).loader.run

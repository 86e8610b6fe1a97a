"""A function of tensor trees as an AOTInductor package, whose tensors are flat and real."""

import logging
import os
import re
import shutil
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, fx, nn

from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.numerics.real_graph import RealGraph
from unfolded_bdd.numerics.trees import leaves
from unfolded_bdd.trackers.adaptive import AdaptiveOptions
from unfolded_bdd.trackers.bdd_vamp_em import UnfoldedOptions

_TRUSTING = {"cpp.vec_isa_ok": True}  # of the CPU's flags: it saves seconds of trial compilations
_USUAL_WARNINGS = (
    "Torchinductor does not support code generation for complex operators",
    "`isinstance(treespec, LeafSpec)` is deprecated",
)


def obstacle(tracker: Tracker) -> str | None:
    """Why no graph can be built for `tracker`, if none can."""
    options, named = tracker.options, os.environ.get("CXX")
    fixed = (
        isinstance(options, UnfoldedOptions)
        and options.learning == "running"
        and options.components
    )
    if not (fixed or isinstance(options, AdaptiveOptions)):
        return "only adaptive, and unfolded with running statistics and a capped mixture, compile"
    if not any(shutil.which(name) for name in ([named] if named else ["g++", "clang++", "cl"])):
        return "no C++ compiler was found; install one or set CXX"
    return None


def flatten(tree: Any) -> list[Tensor]:
    """Contiguous, with a complex tensor as real and imaginary parts along a last axis."""
    return [
        (torch.view_as_real(x.resolve_conj()) if x.is_complex() else x).contiguous()
        for x in leaves(tree)
    ]


def unflattener(like: Any) -> Callable[[Iterator[Tensor]], Any]:
    """The inverse of `flatten` for trees `like` this one. It is worked out once, for speed."""
    if isinstance(like, Tensor):
        return (lambda flat: torch.view_as_complex(next(flat))) if like.is_complex() else next
    if not leaves(like):
        return lambda _: like
    if isinstance(like, dict):
        keys, values = tuple(like), unflattener(tuple(like.values()))
        return lambda flat: dict(zip(keys, values(flat), strict=True))
    make, parts = getattr(like, "_make", tuple), [unflattener(part) for part in like]
    if set(parts) == {next}:
        return lambda flat: make(islice(flat, len(parts)))
    return lambda flat: make([part(flat) for part in parts])


class _Flat(nn.Module):
    def __init__(self, tracker: Tracker, function: Callable[..., Any], example: tuple) -> None:
        super().__init__()
        self.tracker, self.function, self.example = tracker, function, example

    def forward(self, *flat: Tensor) -> tuple[Tensor, ...]:
        result = self.function(self.tracker, *unflattener(self.example)(iter(flat)))
        return tuple(x.clone() for x in flatten(result))  # so that no output is also an input


class _Real(nn.Module):
    def __init__(self, graph: fx.GraphModule) -> None:
        super().__init__()
        self.traced = graph

    def forward(self, *flat: Tensor) -> Any:
        return RealGraph(self.traced).run(*flat, enable_io_processing=False)


@torch.no_grad()
def real_program(
    tracker: Tracker, function: Callable[..., Any], example: tuple
) -> torch.export.ExportedProgram:
    """`function(tracker, *example)` on `flatten`ed arguments and results."""
    function(tracker, *example)  # fills the caches of constants with real tensors
    inputs = tuple(x.clone() for x in flatten(example))
    program = torch.export.export(_Flat(tracker, function, example), inputs)
    return torch.export.export(_Real(program.module(check_guards=False)), inputs)


def build_package(
    tracker: Tracker,
    function: Callable[..., Any],
    example: tuple,
    path: Path,
    metadata: dict[str, str] | None = None,
) -> None:
    """Write the `real_program`, with the weights as constants, to a .pt2 file."""
    import torch._inductor  # slow to import

    with torch.no_grad(), _quiet():
        torch._inductor.aoti_compile_and_package(
            real_program(tracker, function, example),
            package_path=str(path),
            inductor_configs={"aot_inductor.metadata": metadata or {}, **_TRUSTING},
        )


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


def load_package(path: Path) -> Callable[..., Sequence[Tensor]]:
    """What `build_package` wrote."""
    import torch._inductor

    with torch._inductor.config.patch(_TRUSTING):
        return torch._inductor.aoti_load_package(str(path))

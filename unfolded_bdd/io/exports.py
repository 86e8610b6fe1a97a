"""One block's step, and its start, as AOTInductor packages that run without Python."""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.errors import InputError
from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.frontend.pipeline import track_block
from unfolded_bdd.frontend.records import State
from unfolded_bdd.frontend.start import ready_state
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.io.files import writing
from unfolded_bdd.trackers.graphs import build_package, obstacle

EXPORT_VERSION = 1


class Sizes(NamedTuple):
    """Of a block."""

    trials: int
    rx: int
    tx: int
    pilots: int


def start_path(path: Path) -> Path:
    """Where the start of the step at `path` lies."""
    return path.with_suffix(".start.pt2")


def export_tracker(tracker: Tracker, sizes: Sizes, path: Path) -> None:
    """Write both packages, or neither."""
    if reason := obstacle(tracker):
        raise InputError(f"cannot export {tracker.method}: {reason}")
    generator = torch.Generator().manual_seed(0)
    Y, P = (
        torch.randn(sizes.trials, side, sizes.pilots, dtype=torch.cfloat, generator=generator)
        for side in (sizes.rx, sizes.tx)
    )
    block = Y, P, torch.ones(sizes.trials)
    described = {"format_version": EXPORT_VERSION, "method": tracker.method, **sizes._asdict()}
    metadata = {name: str(value) for name, value in described.items()}
    with writing(path) as step, writing(start_path(path)) as start:
        build_package(tracker, _start, block, start, metadata)
        build_package(tracker, _step, (*block, _start(tracker, *block)), step, metadata)


def _inputs(Y: Tensor, P: Tensor, noise_var: Tensor) -> Inputs:
    return Inputs(Y, P, noise_var.sqrt(), torch.zeros_like(noise_var, dtype=torch.bool), None)


def _start(tracker: Tracker, *block: Tensor) -> State:
    return ready_state(tracker, _inputs(*block), None)._replace(pilots=None)


def _step(
    tracker: Tracker, Y: Tensor, P: Tensor, noise_var: Tensor, state: State
) -> tuple[Tensor, Tensor, State]:
    estimate, state, *_ = track_block(tracker, _inputs(Y, P, noise_var), state)
    return estimate.channel, estimate.error_variance, state._replace(pilots=None)

"""One block's step, and its start, as AOTInductor packages that run without Python."""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.errors import InputError
from unfolded_bdd.frontend.capture.holding import nothing_held
from unfolded_bdd.frontend.capture.mending import Mended, track_mended
from unfolded_bdd.frontend.capture.pattern import Pattern, follow_pattern, no_pattern
from unfolded_bdd.frontend.capture.probe import probe_of
from unfolded_bdd.frontend.capture.synchronise import unsynchronised
from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.frontend.narrowband import NarrowbandTracker
from unfolded_bdd.frontend.records import State
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.io.files import writing
from unfolded_bdd.numerics.trees import choose
from unfolded_bdd.trackers.graphs import build_package, obstacle

EXPORT_VERSION = 1


class Sizes(NamedTuple):
    """Of a block."""

    trials: int
    rx: int
    tx: int
    pilots: int


Carried = tuple[State, Mended, Pattern | None]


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


def _start(tracker: Tracker, *block: Tensor) -> Carried:
    assert isinstance(tracker, NarrowbandTracker)
    inputs, wanted = _inputs(*block), (tracker.options.synchronise, tracker.remedies.cycles)
    probe = probe_of(inputs.with_band())
    mended = Mended(
        unsynchronised(probe) if wanted[0] else None, nothing_held(probe) if wanted[1] else None
    )
    return tracker.initial_state(inputs), mended, no_pattern(probe) if any(wanted) else None


def _step(
    tracker: Tracker, Y: Tensor, P: Tensor, noise_var: Tensor, carried: Carried
) -> tuple[Tensor, Tensor, Carried]:
    inputs, (state, mended, pattern), probe = _inputs(Y, P, noise_var), carried, None
    if pattern is not None:
        probe = probe_of(inputs.with_band())
        pattern = choose(probe.observed(), follow_pattern(pattern, probe), pattern)
    estimate, state, mended = track_mended(tracker, inputs, state, mended, pattern, probe)
    return (
        estimate.channel,
        estimate.error_variance,
        (state._replace(prepared=None), mended, pattern),
    )

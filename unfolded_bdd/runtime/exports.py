"""A stream's start, and one block's step, as AOTInductor packages that run without Python."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.errors import InputError, require_choice
from unfolded_bdd.frontend.inputs import Frequencies, Inputs
from unfolded_bdd.frontend.pipeline import normalised, track_block
from unfolded_bdd.frontend.records import State
from unfolded_bdd.frontend.start import ready_state
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.io.files import writing
from unfolded_bdd.numerics.branches import Work, current
from unfolded_bdd.runtime.graphs import build_package, obstacle, rehearse

EXPORT_VERSION = 1
# The shortcuts of `wideband`, fastest first. The main package serves every block.
KINDS = {
    "whole": Work.NONE,
    "search": Work.SEARCH,
    "beams": Work.SEARCH | Work.BEAMS,
    "partial": Work.PARTIAL,
    "partial_beams": Work.PARTIAL | Work.SEARCH | Work.BEAMS,
}
_EVERYTHING = KINDS["partial_beams"] | Work.INTERFERER | Work.ACQUISITION


class Sizes(NamedTuple):
    """Of a block."""

    trials: int
    rx: int
    tx: int
    pilots: int | None  # None: there is no P, and Y is a noisy estimate of the channel
    subcarriers: Frequencies | None = None
    comb: int = 1  # only every so many subcarriers are ever sounded, from the first


def start_path(path: Path) -> Path:
    """Where the start of the step at `path` lies."""
    return path.with_suffix(".start.pt2")


def export_tracker(
    tracker: Tracker, sizes: Sizes, path: Path, kinds: Sequence[str] = tuple(KINDS)
) -> list[Path]:
    """Write all packages, or none; returns their paths."""
    if reason := obstacle(tracker):
        raise InputError(f"cannot export {tracker.method}: {reason}")
    stream = Stream(tracker, sizes)
    *shortcuts, full = works = stream.works(kinds)
    block = stream.example()
    state = rehearse(stream.tracker, stream.start, (block,), works[0])[0]
    jobs: dict[Path, tuple] = {start_path(path): (stream.start, (block,), works[0])}
    for work in shortcuts:
        jobs[path.with_suffix(f".{int(work)}.pt2")] = stream.step, (block, state), work
    jobs[path] = stream.step, (block, state), full
    described: dict[str, Any] = {"format_version": EXPORT_VERSION, "method": tracker.method}
    described |= sizes._asdict() | {"subcarriers": sizes.subcarriers and len(sizes.subcarriers)}
    described |= {"kinds": " ".join(str(int(work)) for work in works) if shortcuts else None}
    metadata = {name: str(value) for name, value in described.items() if value is not None}
    with ExitStack() as files:
        for target, (function, example, work) in jobs.items():
            file = files.enter_context(writing(target))
            build_package(stream.tracker, function, example, work, file, metadata)
    return list(jobs)


class Stream:
    """What the packages compute. A block is (Y, P, noise_var), and its P may be None."""

    def __init__(self, tracker: Tracker, sizes: Sizes) -> None:
        self.sizes, self.has_kinds = sizes, not tracker.usual_work
        self.tracker = tracker.without_forecaster()
        self.band = () if sizes.subcarriers is None else (len(sizes.subcarriers),)

    def works(self, kinds: Sequence[str]) -> list[Work]:
        """That of each package for a step. The last holds all."""
        for name in kinds:
            require_choice("kinds", name, tuple(KINDS))
        if not self.has_kinds:
            return [self.tracker.usual_work]
        always, (_, _, tx, pilots, *_) = Work.REFIT, self.sizes
        if pilots is not None:
            always |= Work.UNEVEN | (Work.PARTIAL if pilots < tx else Work.NONE)
        wanted = [work for name, work in KINDS.items() if name in kinds]
        return list(dict.fromkeys(work | always for work in (*wanted, _EVERYTHING)))

    def example(self) -> tuple[Tensor, Tensor | None, Tensor]:
        """A block of noise, on all the subcarriers that are ever sounded."""
        trials, rx, tx, pilots, *_ = self.sizes
        generator = torch.Generator().manual_seed(0)
        Y, P = (
            torch.randn(
                trials, *self.band, side, pilots or tx, dtype=torch.cfloat, generator=generator
            )
            for side in (rx, tx)
        )
        return Y * self._sounded()[:, None, None], P if pilots else None, torch.ones(trials)

    def start(self, tracker: Tracker, block: tuple) -> tuple[State, Tensor | None]:
        """The state from which to step through this first block."""
        inputs = self._inputs(*block)
        state = ready_state(tracker, inputs, None)
        if not self.has_kinds:
            return self._carried(state), None
        memory = tracker.begun(normalised(tracker, inputs, state), state.memory, self._sounded())
        return self._carried(state._replace(memory=memory)), torch.tensor([0, int(_EVERYTHING)])

    def step(self, tracker: Tracker, block: tuple, carried: tuple) -> tuple[Tensor, Tensor, tuple]:
        """The channel, its error variance, and the next state with its `Branches.report`."""
        estimate, state, *_ = track_block(tracker, self._inputs(*block), carried[0])
        report = current().report() if self.has_kinds else None
        return estimate.channel, estimate.error_variance, (self._carried(state), report)

    def _carried(self, state: State) -> State:
        """Pilots are decomposed in each block, or else they are the identity."""
        assert state.pilots is not None
        return state._replace(
            pilots=None if self.sizes.pilots else state.pilots._replace(identity=True)
        )

    def _sounded(self) -> Tensor:
        return torch.arange(max(self.band, default=1)) % self.sizes.comb == 0

    def _inputs(self, Y: Tensor, P: Tensor | None, noise_var: Tensor) -> Inputs:
        lead = Y.shape[:-2]
        missing = torch.zeros(lead, dtype=torch.bool)
        if self.band or P is None:
            missing = ~Y.flatten(-2).any(-1)
        if P is None:
            P = torch.eye(self.sizes.tx, dtype=Y.dtype)[(None,) * len(lead)]
        noise_std = noise_var.sqrt().view(-1, *[1] * len(self.band)).expand(lead)
        return Inputs(Y, P, noise_std, missing, None, self.sizes.subcarriers)

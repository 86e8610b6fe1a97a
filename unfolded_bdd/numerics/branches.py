"""Branches on the data, in code that runs both eagerly and as a graph.

A graph cannot branch. So each branch here only skips work that would change no result, and a graph
is built for one *kind* of block: the set of optional `Work` that it holds. It serves every block
that needs no more than that, and it reports what the block did need.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from enum import IntFlag
from functools import reduce
from operator import or_
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

Answer = TypeVar("Answer", bound=Hashable)
Result = TypeVar("Result")


class Work(IntFlag):
    """What only some blocks need. Exported packages report these values."""

    NONE = 0
    SEARCH = 1  # for offsets and a noise floor, with the held channel
    INTERFERER = 2  # finding its direction, and nulling it
    BEAMS = 4  # learning them anew, and placing the delay window
    PARTIAL = 8  # the atom layers, for a block that sounds only a part
    UNEVEN = 16  # the products with pilots that are not orthogonal
    REFIT = 32  # the exact fit of a whole block in a narrow delay window
    ACQUISITION = 64
    HOST = 128  # no graph holds it: starting a filter, new subcarriers, absent antennas
    GAP = 256  # the forecaster, for a missing block


class Question(NamedTuple):
    """One call of `on_host`."""

    function: Callable[..., Hashable]
    tensors: tuple[Tensor, ...]
    answer: Hashable


@dataclass
class Branches:
    """Those of one block. With a `kind` they are a graph's; without, the data decide them."""

    kind: Work | None = None
    always: Work = Work.NONE  # is in every kind, so nothing is reported of it
    answers: tuple[Hashable, ...] | None = None  # that `on_host` is to give, in order
    questions: list[Question] = field(default_factory=list)
    calls: Any = None  # a graph's `HostCalls`
    needed: list[Tensor] = field(default_factory=list)  # each is a `Work`, or 0
    foreseen: list[Tensor] = field(default_factory=list)

    @contextmanager
    def followed(self) -> Iterator["Branches"]:
        """Decide and record the branches of the code that runs inside."""
        token = _CURRENT.set(self)
        try:
            yield self
        finally:
            _CURRENT.reset(token)

    def answered(self) -> tuple[Hashable, ...]:
        """What `on_host` has given."""
        return tuple(question.answer for question in self.questions)

    def report(self) -> Tensor:
        """[2]: the work that the block needed beyond the `kind`, and that expected of the next."""
        none = torch.zeros((), dtype=torch.long, device="cpu")
        return torch.stack([reduce(or_, works, none) for works in (self.needed, self.foreseen)])


_CURRENT: ContextVar[Branches | None] = ContextVar("branches", default=None)


def current() -> Branches:
    """Those that are being followed."""
    branches = _CURRENT.get()
    assert branches is not None
    return branches


def in_graph() -> bool:
    """Whether this code runs to become a graph."""
    branches = _CURRENT.get()
    return branches is not None and branches.kind is not None


def surely(flags: Tensor) -> bool:
    """Whether all `flags` hold, for a shortcut past a little work. A graph takes none."""
    return not in_graph() and bool(flags.all())


def needs(work: Work, flags: Tensor, then: Tensor | bool = True) -> bool:
    """Whether to do `work` that matters only where `flags` hold.

    `then` has the flags that are expected of the next block: True for the same, and False for none.
    """
    if (branches := _CURRENT.get()) is None:
        return bool(flags.any())
    if work in branches.always:
        return True
    if branches.kind is None or work not in branches.kind:
        branches.needed.append(flags.any() * int(work))
    if then is not False:
        foresee(work, flags if then is True else then)
    return bool(flags.any()) if branches.kind is None else work in branches.kind


def foresee(work: Work, flags: Tensor) -> None:
    """The next block will need this `work` if any of the `flags` hold."""
    if (branches := _CURRENT.get()) is not None and work not in branches.always:
        branches.foreseen.append(flags.any() * int(work))


def needs_host(flags: Tensor | None = None) -> bool:
    """`needs`, for work that no graph holds. Without `flags`, the block is sure to need it."""
    flags = torch.ones((), dtype=torch.bool, device="cpu") if flags is None else flags
    return needs(Work.HOST, flags, then=False)


def on_host(function: Callable[..., Answer], *tensors: Tensor) -> Answer:
    """`function(*tensors)`, for an answer that decides shapes.

    A graph holds one answer as a constant, and serves only the blocks that give the same.
    """
    if (branches := _CURRENT.get()) is None:
        return function(*tensors)
    known, asked = branches.answers, branches.questions
    answer: Any = function(*tensors) if known is None else known[len(asked)]
    asked.append(Question(function, tensors, answer))
    return cast(Answer, answer)


def call_host(
    function: Callable[..., tuple[Result, Any]], memo: Any, *arguments: Any, like: Result
) -> tuple[Result, Any]:
    """`function(memo, *arguments)`, which gives new tensors shaped `like` these, and a new memo.

    A graph calls it in Python, so its sizes may follow the data. No tensor may occur twice in
    `like`, and all else that `function` holds must be the same in every block.
    """
    if not in_graph():
        return function(memo, *arguments)
    return current().calls(function, memo, arguments, like), None

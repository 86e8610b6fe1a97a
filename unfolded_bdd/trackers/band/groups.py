"""Which trials share one filter. All do, unless they differ in their combs or cyclic shifts.

The size of the delay window follows the pilots, and a trial's result must not depend on its
batch-mates. So trials whose pilots resolve different windows are tracked in different *groups*.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import torch
from torch import Tensor

from unfolded_bdd.frontend.block import Block
from unfolded_bdd.inference.forecast.past import Past
from unfolded_bdd.inference.wideband.maps import to_rows
from unfolded_bdd.inference.wideband.resolution import Resolution
from unfolded_bdd.numerics.branches import needs_host, surely
from unfolded_bdd.numerics.trees import select
from unfolded_bdd.trackers.wideband.forecasts import Fitted


class FilterMemory(Protocol):
    """Its tensors have a row per user."""

    def among(self, places: Tensor, subcarriers: int) -> Self:
        """With its subcarriers at these `places` among more."""

    def restarted(self, rows: Tensor, first: Self) -> Self:
        """With the `first` memory in the `rows` that are true."""


Filter = TypeVar("Filter", bound=FilterMemory)


class Group(NamedTuple, Generic[Filter]):
    """The memory of some trials. Its tensors have a row per user."""

    trials: tuple[int, ...]
    resolution: Resolution  # that they track; a width of 0 until a block is observed
    blocks: Tensor  # [row, 1, 1, 1, 1]: observed since the filter began
    kept: Tensor  # [row, subcarrier], all alike: 1 where any block has sounded
    filter: Filter
    past: Past | None = None  # for a forecaster
    fitted: Fitted | None = None  # within a gap

    @staticmethod
    def unsaved() -> tuple[str, ...]:
        """See io/states.py."""
        return ("fitted",)

    @staticmethod
    def rows(stored: dict[str, Any]) -> int:
        """The same."""
        return int(len(stored["trials"]) * stored["resolution"]["users"])


# Begins the filter of these trials, for this resolution and these `kept` subcarriers.
Begin = Callable[[tuple[int, ...], Resolution, Tensor], FilterMemory]


def regroup(
    groups: Sequence[Group], block: Block, wanted: list[Resolution], begin: Begin
) -> list[Group]:
    """The groups for a block, whose trials have `wanted` these resolutions.

    A trial begins with its first observed block, and again if its window no longer serves.
    """
    unseen = ((block.level.blocks == 0) & block.observed).flatten()
    fresh = unseen.tolist() if needs_host(unseen) else [False] * len(unseen)
    ready, beginning = [], defaultdict(list)
    if not groups:
        for trial, own in enumerate(wanted):
            beginning[own].append(trial)
    for group in groups:
        tracked, staying = group.resolution, list[int]()
        for trial in group.trials:
            own = wanted[trial]
            leaves = own != tracked and (fresh[trial] or own.replaces(tracked))
            (beginning[own] if leaves else staying).append(trial)
        if staying:
            kept_on = _with_tones(_only(group, staying), block)
            if any(flags := [fresh[trial] for trial in staying]):
                first = begin(kept_on.trials, tracked, kept_on.kept[0])
                kept_on = restarted(kept_on, flags, first)
            ready.append(kept_on)
    for own, trials in beginning.items():
        needs_host()
        kept = _sounded(block, trials).to(block.unit.dtype)
        kept[0] += ~kept.any()
        memory = begin(tuple(trials), own, kept)
        blocks = kept.new_zeros(len(trials) * own.users, 1, 1, 1, 1)
        ready.append(Group(tuple(trials), own, blocks, kept.expand(len(blocks), -1), memory))
    return ready


def of_trials(block: Block, trials: tuple[int, ...]) -> Block:
    """A group's part of the block."""
    if trials == tuple(range(len(block.unit))):
        return block
    return select(block, torch.tensor(trials, device=block.unit.device))


def in_order(parts: Sequence[tuple[Tensor, ...]], groups: Sequence[Group]) -> tuple[Tensor, ...]:
    """Each group's tensors [trial, subcarrier or 1, rx or 1, tx or 1] as those of all trials."""
    trials = [trial for group in groups for trial in group.trials]
    if len(parts) == 1 and trials == sorted(trials):
        return parts[0]
    order, joined = torch.tensor(trials, device=parts[0][0].device).argsort(), []
    for column in zip(*parts, strict=True):
        ports = max(part.shape[3] for part in column)
        joined.append(torch.cat([part.expand(-1, -1, -1, ports) for part in column])[order])
    return tuple(joined)


def _only(group: Group, trials: list[int]) -> Group:
    if len(trials) == len(group.trials):
        return group
    rows = _rows(group, [trial in trials for trial in group.trials]).nonzero()[:, 0]
    return select(group._replace(trials=tuple(trials), fitted=None), rows)


def _with_tones(group: Group, block: Block) -> Group:
    """With room for the subcarriers that the `block` is the first to sound."""
    if surely(group.kept):
        return group
    before = group.kept[0] > 0
    now = before | _sounded(block, list(group.trials))
    if not needs_host(now & ~before):
        return group
    wider = group.filter.among(before[now].nonzero()[:, 0], int(now.sum()))
    kept = now.to(group.kept.dtype).expand_as(group.kept)
    return group._replace(kept=kept, filter=wider)


def restarted(group: Group, flags: list[bool], first: FilterMemory) -> Group:
    """With the filter's `first` memory, and no past, in the trials that have these `flags`."""
    rows, past = _rows(group, flags), group.past
    memory, others = group.filter.restarted(rows, first), ~rows.view(group.blocks.shape)
    past = past and past._replace(noise=past.noise * others.flatten(1))
    return group._replace(blocks=group.blocks * others, filter=memory, past=past, fitted=None)


def _rows(group: Group, flags: list[bool]) -> Tensor:
    return to_rows(group.blocks.new_tensor(flags), group.resolution.users) > 0


def _sounded(block: Block, trials: list[int]) -> Tensor:
    return block.present[trials].flatten(1).any(0)

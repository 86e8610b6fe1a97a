"""A long recording as overlapping segments, which are tracked side by side as trials.

A small link's block is nearly all overhead, so further trials cost little. Each segment starts
early, and its first blocks are left out, while the tracker settles:

    segment 0   ################
    segment 1              .....###########
    segment 2                         .....###########        . left out    # kept

Each finds the receiver's offsets relative to its own start. They are joined at the last block
before the seam, which both segments have seen.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_bdd.errors import require_count
from unfolded_bdd.frontend.aligned import is_offset
from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.frontend.records import Estimate, map_fields
from unfolded_bdd.frontend.sequences import Progress
from unfolded_bdd.numerics.trees import select

Segments = int | Literal["auto"]

SETTLING = 96  # observed blocks after which a tracker is level with one that has run for long
_OVERHEAD = 6000  # a block's fixed cost, as that of so many more entries of the channel
_WORTHWHILE = 2  # times the speed, from which "auto" cuts a recording
_SHORTEST = 2000  # blocks; a shorter recording takes under half a minute as it is
_RETURN = 500  # blocks: far slower than any motion that a Doppler spectrum shows
_BATCH_ENTRIES = 2**23  # of the channels in one batch; smoothing holds about seven times as many


class Cut(NamedTuple):
    """Where each trial is cut. All segments have one length."""

    blocks: int  # of the recording
    pieces: int  # segments
    batches: int  # of equal size, so that one compiled graph serves all
    lead: int  # blocks that are left out at a segment's start
    tail: int  # and at its end

    def length(self) -> int:
        """Of a segment."""
        margins = self.lead + self.tail
        return margins + math.ceil((self.blocks - margins) / self.pieces)

    def starts(self) -> list[int]:
        """Each segment's first block."""
        last = self.blocks - self.length()
        return [n * last // max(self.pieces - 1, 1) for n in range(self.pieces)]


def check_segments(segments: object) -> None:
    """Refuse all but "auto" and a count."""
    if not (isinstance(segments, str) and segments == "auto"):
        require_count("segments, unless it is auto,", segments)


def cut_of(inputs: Inputs, segments: Segments, smooth: bool, ahead: int) -> Cut | None:
    """The cut into about so many `segments`, or into the fastest number; None for one."""
    trials, blocks = inputs.missing.shape[:2]
    if segments == 1 or (segments == "auto" and blocks < _SHORTEST):
        return None
    # Lost blocks, and those of a hop, teach less.
    sounded = ~inputs.missing.reshape(trials, blocks, -1)
    share = (sounded.sum((1, 2)) / sounded.any(1).sum(1).clamp_min(1)).min().item() / blocks
    lead = min(math.ceil(SETTLING / max(share, 1 / blocks)), blocks)
    tail = lead if smooth else ahead
    entries = trials * inputs.received.shape[2:-1].numel()
    entries *= inputs.pilots.shape[-2]
    held = entries + inputs.pilots[:, 0].numel() * (inputs.pilots.shape[1] > 1)

    def cut(count: int) -> Cut:
        size = count * Cut(blocks, count, 1, lead, tail).length() * held
        batches = min(math.ceil(size / _BATCH_ENTRIES), count)
        return Cut(blocks, count // batches * batches, batches, lead, tail)

    def cost(own: Cut) -> float:
        """Starting takes about as long as the lead once more."""
        return (own.length() + lead) * (own.batches * _OVERHEAD + own.pieces * entries)

    most = max((blocks - lead - tail) // lead, 1)
    if segments != "auto":
        best = cut(min(int(segments), most))
        return best if best.pieces > 1 else None
    best = min((cut(round(count)) for count in np.geomspace(1, most)), key=cost)
    return best if _WORTHWHILE * cost(best) <= blocks * (_OVERHEAD + entries) else None


def in_segments(
    track: Callable[[Inputs, Progress], Estimate], inputs: Inputs, cut: Cut, progress: Progress
) -> Estimate:
    """`track` each batch of segments, and put the kept blocks together."""
    trials, starts, length = len(inputs.received), cut.starts(), cut.length()
    seams = [0, *(start + cut.lead for start in starts[1:]), cut.blocks]
    progress = _scaled(progress, cut.blocks, cut.pieces * length)
    whole = None
    for batch in np.split(np.arange(cut.pieces), cut.batches):
        found = track(_as_trials(inputs, [starts[n] for n in batch], length), progress)
        whole = whole or map_fields(lambda x: x.new_empty(trials, cut.blocks, *x.shape[2:]), found)
        for place, n in enumerate(batch):
            rows, first = np.s_[place * trials : (place + 1) * trials], max(seams[n] - 1, 0)
            own = _part(found, (rows, np.s_[first - starts[n] : seams[n + 1] - starts[n]]))
            if n:
                own = _joined(
                    own,
                    _part(whole, np.s_[:, : seams[1]]),
                    _part(whole, np.s_[:, first : first + 1]),
                )
            map_fields(Tensor.copy_, _part(whole, np.s_[:, seams[n] : seams[n + 1]]), own)
        del found, own  # before the next batch is tracked
    assert whole is not None
    return whole


def _part(estimate: Estimate, index: slice | tuple[slice, ...]) -> Estimate:
    return map_fields(lambda values: values[index], estimate)


def _as_trials(inputs: Inputs, starts: list[int], length: int) -> Inputs:
    """With the trials of the first segment, then those of the second, and so on."""
    trials = len(inputs.received)

    def cut(values: Tensor) -> Tensor:
        if values.shape[1] == 1:  # pilots that never change
            return select(values, torch.arange(trials).repeat(len(starts)))
        values = values.expand(trials, *values.shape[1:])
        return torch.cat([values[:, start : start + length] for start in starts])

    return inputs.map(cut)


def _joined(own: Estimate, first: Estimate, shared: Estimate) -> Estimate:
    """`own` after its block 0, with offsets that go on from those of that `shared` block.

    The errors of many seams would add up. So the gain and the timing are drawn slowly to their
    means in the `first` segment, about which a receiver's own stay.
    """
    parameters = dict(own.parameters)
    for name in filter(is_offset, parameters):
        moved = parameters[name] - parameters[name][:, :1] + shared.parameters[name]
        if name == "phase_offset":
            parameters[name] = (moved + math.pi) % (2 * math.pi) - math.pi
        elif name.startswith("quarter_turns"):
            parameters[name] = moved % 4
        else:
            strayed = moved.mean(1, keepdim=True) - first.parameters[name].mean(1, keepdim=True)
            age = torch.ones_like(moved).cumsum(1) - 1
            parameters[name] = moved + strayed * (-age / _RETURN).expm1()
    return _part(own._replace(parameters=parameters), np.s_[:, 1:])


def _scaled(progress: Progress, kept: int, tracked: int) -> Progress:
    """It counts `kept` blocks for every `tracked` ones."""
    done = 0

    def report(blocks: int) -> None:
        nonlocal done
        before, done = done * kept // tracked, done + blocks
        assert progress is not None
        progress(done * kept // tracked - before)

    return None if progress is None else report

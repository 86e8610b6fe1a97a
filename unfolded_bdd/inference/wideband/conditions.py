"""What a block offers as a whole, which every network reads."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.inference.wideband.grid import DelayGrid
from unfolded_bdd.inference.wideband.maps import LOG_SCALE, pooled
from unfolded_bdd.inference.wideband.placement import Range, lateness, place, usual_first
from unfolded_bdd.inference.wideband.space import Layout
from unfolded_bdd.inference.wideband.window import Window

SUMMARY = 14  # entries of `Conditions.summary`
LONGEST_GAP = 12  # missing blocks in a row that training shows the networks
# Sizes are given relative to these, and count no further than the largest that training shows.
_USUAL_SUBCARRIERS, _USUAL_COPIES, _USUAL_BEAMS, _USUAL_SNR = 48, 4, 16, 3
_MOST_SUBCARRIERS, _MOST_BEAMS, _MOST_DELAYS = 96, 32, 2  # the last is per subcarrier
_LEAST_SHARE = 1 / 64  # of subcarriers or antennas, and the lowest SNR


class Link(NamedTuple):
    """What the filter is given besides the block. Single values are [trial, 1, 1, 1, 1]."""

    grid: DelayGrid
    fine_grid: DelayGrid  # the same window, for acquisition
    allowed: Range
    tones: Tensor | None  # the subcarriers that the stream has sounded, unless those are all
    layout: Layout
    blocks: Tensor  # observed before this one
    level: Tensor  # the channel's mean power
    known_noise: bool  # the noise variance is the caller's, and not an estimate
    interval: Tensor | None = None  # since the last block, over the usual; None is 1

    def elapsed(self) -> Tensor | float:
        """The `interval`, or 1."""
        return 1.0 if self.interval is None else self.interval


class Sounding(NamedTuple):
    """How one block sounds the delay window. Single values are [trial, 1, 1, 1, 1]."""

    resolved: Tensor  # the `Resolution.width` of its pilots
    covered: Tensor  # [trial, subcarrier, 1, 1, 1]: where it determines the channel
    share: Tensor  # of the band that is covered
    observed: Tensor
    partial: Tensor  # it is observed, and leaves open a part of the band, the window or the ports


class Conditions(NamedTuple):
    """Those of the last observed block. Single values are [trial, 1, 1, 1, 1]."""

    information: Tensor  # the inverse variance to which it measured one cell
    lateness: Tensor  # see `placement.lateness`
    omitted: Tensor  # the share of the transmit antennas that it left out
    unseen: Tensor  # the share that the whole window left out
    sounding: Tensor  # [trial, n], for `summary`
    gap: Tensor  # the time since, to the last missing block, in usual intervals

    def summary(self, blocks: Tensor, observed: Tensor) -> Tensor:
        """[trial, SUMMARY], after `blocks` observed ones."""
        gap, absent = self.gap.clamp(max=LONGEST_GAP).log1p(), (~observed).to(blocks.dtype)
        own = torch.cat([(blocks + 1).rsqrt(), gap, absent, self.omitted, self.unseen], 1)
        return torch.cat([self.sounding, own.flatten(1)], 1)


def first_window(block: Window, link: Link) -> Tensor:
    """[row, 1]: the delay window's earliest delay, in steps, by a stream's first `block`."""
    grid, level = link.grid, link.level
    first = level.new_full((len(level), 1), usual_first(grid, link.allowed))
    cells = grid.placed(first, 0 * first).on(link.tones).to_delays(block.matched.detach())
    return place(first, pooled(cells), grid, link.allowed, link.layout.users)


def conditions_of(
    block: Window,
    window: Window,
    sounding: Sounding,
    link: Link,
    first: Tensor,
    gap: Tensor,
) -> Conditions:
    """Those of the newest `block` of a window, for a delay window at `first`.

    The networks see a band with just the subcarriers that the delay window needs, so a comb
    or a cyclic shift is nothing new to them.
    """
    grid, level = link.grid, link.level
    information = block.precision.detach().sum(1, keepdim=True)
    copies, beams = block.matched.shape[3:]
    subcarriers = grid.independent()
    count = (sounding.share * subcarriers).clamp_min(1)
    shares = count / subcarriers, block.coverage(), information * level / (count * _USUAL_SNR)
    measured = LOG_SCALE * torch.cat(shares, 1).clamp_min(_LEAST_SHARE).log()
    sizes = (
        min(grid.size / subcarriers, _MOST_DELAYS),
        min(subcarriers, _MOST_SUBCARRIERS) / _USUAL_SUBCARRIERS,
        copies / _USUAL_COPIES,
        min(beams, _MOST_BEAMS) / _USUAL_BEAMS,
    )
    fixed = level.new_tensor(
        [*(LOG_SCALE * math.log(size) for size in sizes), not link.known_noise]
    )
    columns = measured.flatten(1), sounding.partial.flatten(1), fixed.expand(len(level), -1)
    omitted, unseen = 1 - block.reach(), 1 - window.reach()
    late = lateness(first, grid, sounding.resolved)
    return Conditions(information, late, omitted, unseen, torch.cat(columns, 1), gap)

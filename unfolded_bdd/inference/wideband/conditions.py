"""What a block offers as a whole, which the networks are told."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.inference.wideband.grid import DelayGrid
from unfolded_bdd.inference.wideband.maps import LOG_SCALE
from unfolded_bdd.inference.wideband.window import Window

SUMMARY = 14  # entries of `Conditions.summary`
LONGEST_GAP = 12  # missing blocks in a row that training shows the networks
# Sizes are told relative to these, and count no further than the largest that training shows.
_USUAL_SUBCARRIERS, _USUAL_COPIES, _USUAL_BEAMS, _USUAL_SNR = 48, 4, 16, 3
_MOST_SUBCARRIERS, _MOST_BEAMS, _MOST_DELAYS = 96, 32, 2  # the last is per subcarrier
_LEAST_SHARE = 1 / 64  # of subcarriers or antennas, and the lowest SNR


class Conditions(NamedTuple):
    """Those of the last observed block. Single values are [trial, 1, 1, 1, 1]."""

    information: Tensor  # the inverse variance to which it measured one cell
    lateness: Tensor  # see `DelayGrid.lateness`
    omitted: Tensor  # the share of the transmit antennas that it left out
    unseen: Tensor  # the share that the whole window left out
    sounding: Tensor  # [trial, n], for `summary`
    gap: Tensor  # blocks that were missing since

    def summary(self, blocks: Tensor, observed: Tensor) -> Tensor:
        """[trial, SUMMARY], after `blocks` observed ones."""
        gap, absent = self.gap.clamp(max=LONGEST_GAP).log1p(), (~observed).to(blocks.dtype)
        own = torch.cat([(blocks + 1).rsqrt(), gap, absent, self.omitted, self.unseen], 1)
        return torch.cat([self.sounding, own.flatten(1)], 1)


def conditions_of(
    block: Window, window: Window, grid: DelayGrid, level: Tensor, told: bool, gap: Tensor
) -> Conditions:
    """Those of the newest `block` of a window, in a channel of mean power `level`."""
    present = block.precision > 0
    information = block.precision.detach().sum(1, keepdim=True)
    subcarriers, _, copies, beams = block.matched.shape[1:]
    count = present.sum(1, keepdim=True).clamp_min(1).to(level.dtype)
    shares = count / subcarriers, block.coverage(), information * level / (count * _USUAL_SNR)
    measured = LOG_SCALE * torch.cat(shares, 1).clamp_min(_LEAST_SHARE).log()
    sizes = (
        min(len(grid.delays) / subcarriers, _MOST_DELAYS),
        min(subcarriers, _MOST_SUBCARRIERS) / _USUAL_SUBCARRIERS,
        copies / _USUAL_COPIES,
        min(beams, _MOST_BEAMS) / _USUAL_BEAMS,
    )
    fixed = level.new_tensor([*(LOG_SCALE * math.log(size) for size in sizes), not told])
    columns = measured.flatten(1), block.partial().flatten(1), fixed.expand(len(level), -1)
    omitted, unseen = 1 - block.reach(), 1 - window.reach()
    lateness = grid.lateness(present.flatten(1))
    return Conditions(information, lateness, omitted, unseen, torch.cat(columns, 1), gap)

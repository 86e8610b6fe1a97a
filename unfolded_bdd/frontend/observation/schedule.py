"""Which blocks are searched for offsets and interference.

The search adds half to a block's time, and most streams have neither. Both would raise the
prediction's residual. So while that stays as usual, a clean stream is searched only now and then.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.block import Block
from unfolded_bdd.frontend.observation.floor import over_band
from unfolded_bdd.frontend.observation.shared import ALIKE, SETTLED

_PERIOD = 11  # blocks between searches of a clean stream: a prime, so that it meets each hop


class Schedule(NamedTuple):
    """Each is [trial, 1, 1, 1]."""

    residual: Tensor  # its running mean power
    clean: Tensor  # observed blocks since the last surprise or find, less whole periods

    def resumed(self, found: Tensor) -> "Schedule":
        """After a search that has `found` something, or has not."""
        return self._replace(clean=self.clean * ~found)

    def next_is_due(self) -> Tensor:
        """Whether the next block will be searched, if it holds no surprise."""
        return (self.clean < SETTLED) | (self.clean == SETTLED + _PERIOD - 1)


def follow_residual(old: Schedule, block: Block, residual: Tensor) -> tuple[Schedule, Tensor]:
    """Add what the prediction leaves of a block, and say whether that block is to be searched."""
    observed = block.observed.any(1, keepdim=True)
    # A floor over time needs every block, and so does an unknown noise variance.
    if not (block.known_noise and (over_band(block) or block.pilots.are_few())):
        return old, observed
    power = block.power_of(residual)
    clean = (old.clean + observed) * (power <= (ALIKE + block.samples.rsqrt()) * old.residual)
    clean = torch.where(clean < SETTLED + _PERIOD, clean, SETTLED)
    usual = old.residual.lerp(power, observed / (clean + 1).clamp(max=SETTLED))
    return Schedule(usual, clean), observed & (clean <= SETTLED)

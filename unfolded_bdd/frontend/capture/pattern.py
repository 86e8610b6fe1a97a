"""Whether the pilots stay fixed, come in a cycle, or neither."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.capture.probe import TINY, Probe, energy

_APART = 0.05  # overlap of two blocks' pilots, over that of random ones, under which they differ
_CYCLING, _CYCLE_DOUBT = 0.45, 6  # share of such blocks; and blocks that are assumed not to be


class Pattern(NamedTuple):
    """Of the blocks that were looked at."""

    pilot: Tensor  # [trial, tx]: the first of the last block
    turns: Tensor  # [trial, 3]: blocks whose pilots avoided that one; all; those that repeated it

    def apart(self) -> Tensor:
        """Whether the pilots have so far moved on to new directions from block to block."""
        return self.turns[:, 0] > _CYCLING * self.turns[:, 1]

    def fixed(self) -> Tensor:
        """Whether the pilots have never changed."""
        return (self.turns[:, 2] == self.turns[:, 1]) & (self.turns[:, 1] > 0)

    def cycling(self) -> Tensor:
        """Whether they have been `apart` too often for chance."""
        return self.turns[:, 0] > _CYCLING * (self.turns[:, 1] + _CYCLE_DOUBT)


def no_pattern(probe: Probe) -> Pattern:
    """Before any block."""
    trials, tx = len(probe.gain), probe.pilots.shape[2]
    return Pattern(probe.pilots.new_zeros(trials, tx), probe.gain.new_zeros(trials, 3))


def follow_pattern(old: Pattern, probe: Probe) -> Pattern:
    """Add an observed block."""
    sounded = probe.present.to(torch.uint8).argmax(1) % probe.pilots.shape[1]
    pilots = probe.pilots.take_along_dim(sounded.view(-1, 1, 1, 1), 1)[:, 0]
    by_chance = energy(old.pilot) * energy(pilots) / pilots.shape[1]
    apart = energy(old.pilot[:, None].conj() @ pilots) < _APART * by_chance
    same = energy(pilots[:, :, 0] - old.pilot) < _APART**2 * energy(old.pilot)
    turns = old.turns + torch.stack([apart, by_chance > TINY, same], 1)
    return Pattern(pilots[:, :, 0].clone(), turns)

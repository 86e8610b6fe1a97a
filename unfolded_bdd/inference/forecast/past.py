"""The last observed blocks, from which a forecast is made."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.numerics.branches import Work, needs, surely
from unfolded_bdd.numerics.trees import choose


class Past(NamedTuple):
    """Newest first. Missing blocks take no place, and a place without a block has no noise."""

    blocks: tuple[Tensor, ...]  # separate tensors, so that a new block copies no old one
    ages: Tensor  # [trial, place], in usual intervals before the newest
    noise: Tensor  # [trial, place]: the error variance of an entry
    estimated: Tensor  # [trial, place]: 1 for an estimate, 0 for a measurement with white noise

    def counts(self) -> Tensor:
        """[trial]: the places that are filled."""
        return (self.noise > 0).sum(1)


def with_places(past: Past | None, places: int, like: Tensor) -> Past:
    """`past`, cut or padded to this many `places` for blocks `like` this one."""
    if past is None:
        past = Past((), *[like.real.new_zeros(len(like), 0)] * 3)
    extra = places - len(past.blocks)
    if not extra:
        return past
    blocks = (*past.blocks, *[torch.zeros_like(like)] * extra)[:places]
    return Past(blocks, *(torch.nn.functional.pad(x, (0, extra)) for x in past[1:]))


def remember(past: Past, block: Tensor, noise: Tensor, estimated: Tensor, elapsed: Tensor) -> Past:
    """Add a `block` that comes `elapsed` after the newest, unless its `noise` [trial, 1] is 0."""
    observed = noise > 0
    pairs = (0 * elapsed, past.ages + elapsed), (noise, past.noise), (estimated, past.estimated)
    pushed = Past(
        (block, *past.blocks[:-1]), *(torch.cat([new, old[:, :-1]], 1) for new, old in pairs)
    )
    if not needs(Work.GAP, ~observed):
        return pushed
    return past if surely(~observed) else choose(observed, pushed, past)

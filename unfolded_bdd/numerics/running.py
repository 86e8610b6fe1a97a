"""Running averages."""

import torch
from torch import Tensor

from unfolded_bdd.numerics.trees import Tree, map_tensors

# float32 cannot count past 2^24. Every rate has long settled by this count, and every schedule's
# period divides it.
_LONG_AGO = 2**20


def count_up(blocks: Tensor, observed: Tensor) -> Tensor:
    """`blocks` + `observed`, stepping back by `_LONG_AGO` before float32 would stick."""
    blocks = blocks + observed
    return torch.where(blocks < 2 * _LONG_AGO, blocks, _LONG_AGO + blocks % _LONG_AGO)


def newest_weight(blocks: Tensor, rate: Tensor | float, warm_up: Tensor | float) -> Tensor:
    """Weight of the newest block after `blocks` earlier ones: 1 at first, tending to `rate`.

    A `warm_up` of 1 starts as a plain average; larger values forget a poor start sooner.
    """
    return rate + (1 - rate) * warm_up / (blocks + warm_up)


def blend(old: Tree, new: Tree, weight: Tensor) -> Tree:
    """Move running averages toward `new` by `weight`, which has one value per trial."""

    def move(first: Tensor, second: Tensor) -> Tensor:
        return torch.addcmul(first, weight.view(-1, *[1] * (first.dim() - 1)), second - first)

    return map_tensors(move, old, new)

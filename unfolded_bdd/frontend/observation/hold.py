"""A running mean of the estimates beside the tracker, and the record of which predicts better.

A tracker that is ready for motion averages a still channel less than it could. The mean is a
candidate for the output, and mixed with the tracker's prediction it is what offsets are fitted to.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.block import Block
from unfolded_bdd.frontend.observation.shared import FAST_RATE, SETTLED, SLOW_RATE, WARM_UP
from unfolded_bdd.inference.bdd.lmmse import TINY
from unfolded_bdd.numerics.branches import Work, needs
from unfolded_bdd.numerics.running import newest_weight

_NEGLIGIBLE = 0.1  # a weight that gains nothing
_TIE = 1e-4  # of the residual: where both predict alike, rounding must not decide the weight
_SHRINKAGE = 0.75  # of a residual at the noise level is left out: an estimate's bias is in the rest


class Held(NamedTuple):
    """In the tracker's unit, and without offsets. Single values are [trial, 1, 1, 1]."""

    channel: Tensor  # [trial, subcarrier, rx, tx]
    counts: Tensor  # [trial, subcarrier, 1, 1]: blocks in its mean
    # [trial, 1, 3, 3]: running mean products, per sample, of the tracker's residual, the held
    # channel's, and the block itself. Each residual is from before its block was seen.
    record: Tensor
    noise_var: Tensor  # its running mean in those blocks
    tests: Tensor  # blocks in the record
    weight: Tensor  # the held channel's share in the mix that has predicted best
    # 1 while neither predicts half of the signal, early in a stream. Offsets that are not yet
    # removed then blur both, and only the last estimate has the channel's shape.
    lost: Tensor

    def mixed_into(self, prediction: Tensor) -> Tensor:
        """The best prediction of H, from the tracker's own."""
        weight = self.weight.maximum(self.lost)
        if not needs(Work.SEARCH, weight):
            return prediction
        return prediction + (self.channel - prediction) * (weight * (self.counts > 0))


def nothing_held(block: Block) -> Held:
    """Before any block."""
    (trials, subcarriers, rx, _), zero = block.received.shape, torch.zeros_like(block.unit)
    channel = block.received.new_zeros(trials, subcarriers, rx, block.pilots.matrix.shape[2])
    counts, record = zero.new_zeros(block.present.shape), zero.new_zeros(trials, 1, 3, 3)
    return Held(channel, counts, record, zero, zero, zero + 1, zero)


def update_held(
    old: Held, block: Block, products: Tensor, estimate: Tensor, correction: Tensor, covered: Tensor
) -> Held:
    """Record how both had predicted a block, and take in its `estimate` where it has `covered`.

    `products` [trial, 1, 4, 4] are this block's of the record, and of the estimate's residual.
    The `correction` leads to least squares. After a jump, or if lost, the mean restarts.
    """
    tested = (old.counts * block.present > 0).any(1, keepdim=True)
    newest = newest_weight(old.tests, FAST_RATE, WARM_UP) * tested
    record = old.record.lerp(products[..., :3, :3], newest)
    noise_var = old.noise_var.lerp(block.all_noise(), newest)
    own, _, _, _, other, *_, power = record.view(-1, 9, 1, 1).split(1, 1)
    lost = (2 * own.minimum(other) > power + noise_var) & (old.tests < 2 * SETTLED)
    weight = best_weight(record)

    target = estimate + correction * (unexplained(block, products) * block.orthogonal)
    counts = old.counts * ~(block.jumped | lost)
    rate = newest_weight(counts, SLOW_RATE, WARM_UP) * covered
    channel = old.channel + (target - old.channel) * rate
    weight, lost = weight * (weight > _NEGLIGIBLE), lost.to(weight.dtype)
    return Held(channel, counts + covered, record, noise_var, old.tests + tested, weight, lost)


def unexplained(block: Block, products: Tensor) -> Tensor:
    """The share of the estimate's residual that may be channel; see `update_held`."""
    return 1 - _SHRINKAGE * (block.all_noise() / (products[..., 3:4, 3:4] + TINY)).clamp(max=1)


def best_weight(record: Tensor) -> Tensor:
    """The w in [0, 1] that minimises the power of (1 - w) first residual + w second residual."""
    own, both, _, _, other = record.view(-1, 9, 1, 1)[:, :5].split(1, 1)
    gain = own - both + _TIE * own + TINY
    return (gain / (gain + other - both).clamp_min(TINY)).clamp(0, 1)

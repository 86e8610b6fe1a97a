"""A sample-and-hold estimate beside the tracker, and the record of which predicts better.

    held += rate (estimate - held) P P^+

A tracker with one variance per beam forgets which combinations the last blocks measured, and so
loses track when pilots come in a cycle. Holding, at rate 1, never does. Without a cycle the rate is
low, P P^+ is left out, and the held channel is a running mean: a tracker that is ready for motion
averages a still channel less than it could.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.block import Block
from unfolded_bdd.frontend.observation.shared import FAST_RATE, SETTLED, SLOW_RATE
from unfolded_bdd.inference.bdd.lmmse import TINY
from unfolded_bdd.numerics.branches import Work, needs, surely
from unfolded_bdd.numerics.powers import real_dot
from unfolded_bdd.numerics.running import newest_weight
from unfolded_bdd.numerics.trees import update

_WARM_UP = 2.0  # forgets a poor start sooner than a plain average would
_NEGLIGIBLE = 0.1  # a weight that gains nothing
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
    old: Held,
    block: Block,
    prediction: Tensor,
    estimate: Tensor,
    covered: Tensor,
    cycling: Tensor,
    due: Tensor,
) -> Held:
    """Add a block, with the tracker's `prediction` and `estimate` of its H.

    It is held on the `covered` subcarriers. A held channel that is of no use is only kept up in the
    blocks that are `due`.
    """
    useful = cycling | (old.weight > 0)
    wanted = due | (useful & block.observed.any(1, keepdim=True))
    if not needs(Work.SEARCH, wanted, then=useful):
        return old
    return update(
        wanted,
        _hold(_score(old, block, prediction, cycling), block, estimate, covered, cycling),
        old,
    )


def _score(held: Held, block: Block, prediction: Tensor, cycling: Tensor) -> Held:
    """Record how both had predicted the block, once all of H is held."""
    received, (tx, count) = block.received.detach(), block.pilots.matrix.shape[2:]
    residuals = [received - block.sound(channel) for channel in (prediction, held.channel)]
    errors = torch.stack([*residuals, received], 1).view(len(received), 1, 3, 1, -1)
    products = real_dot(errors, errors.transpose(2, 3), (4,))[..., 0]
    tested = (held.counts * block.present > cycling * max(tx / count - 1, 0)).any(1, keepdim=True)
    newest = newest_weight(held.tests, FAST_RATE, _WARM_UP) * tested
    record = held.record.lerp(products / block.samples, newest)
    noise_var = held.noise_var.lerp(block.all_noise(), newest)
    own, _, _, _, other, *_, power = record.view(-1, 9, 1, 1).split(1, 1)
    lost = (2 * own.minimum(other) > power + noise_var) & (held.tests < 2 * SETTLED)
    weight = best_weight(record)
    weight = weight * (weight > _NEGLIGIBLE)
    return Held(*held[:2], record, noise_var, held.tests + tested, weight, lost.to(weight.dtype))


def best_weight(record: Tensor) -> Tensor:
    """The w in [0, 1] that minimises the power of (1 - w) first residual + w second residual."""
    own, both, _, _, other = record.view(-1, 9, 1, 1)[:, :5].split(1, 1)
    gain = own - both + TINY
    return (gain / (gain + other - both).clamp_min(TINY)).clamp(0, 1)


def _hold(held: Held, block: Block, estimate: Tensor, covered: Tensor, cycling: Tensor) -> Held:
    """Take in the tracker's `estimate`. After a jump, or if lost, the mean restarts."""
    counts, target = held.counts * ~(block.jumped | ((held.lost > 0) & ~cycling)), estimate.detach()
    if not surely(~(exact := block.orthogonal | cycling)):
        target = block.toward_least_squares(target, _SHRINKAGE, block.all_noise(), exact)[0]
    rate, change = newest_weight(counts, SLOW_RATE, _WARM_UP), target - held.channel
    if block.pilots.are_few() and not surely(~cycling):
        change = torch.where(cycling, block.pilots.project(change).detach(), change)
        rate = torch.where(cycling, 1, rate)
    channel = held.channel + change * (rate * covered).to(change.dtype)
    return held._replace(channel=channel, counts=counts + covered)

"""The output and its error variance. Nothing else changes what a tracker has returned.

Every block is an unseen test of the last prediction. The record of those tests is kept for four
candidates: the tracker, the running mean of `hold.py`, least squares that is held until the next
pilot, and zero. A small network reads the record, and gives

    output = a convex mix of the candidates,    variance = the tracker's times a factor.

What the block has sounded and what it has left out each have their own mix. The factor differs
between three classes: a pilot's own tone, the tones between pilots, and what was left out.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.block import Block
from unfolded_bdd.frontend.observation.floor import ascending
from unfolded_bdd.frontend.observation.hold import Held
from unfolded_bdd.frontend.observation.shared import FAR, FAST_RATE, SLOW_RATE, WARM_UP
from unfolded_bdd.inference.bdd.lmmse import TINY
from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.inference.weigher import Weigher, distances, logarithms, products_of, relative
from unfolded_bdd.numerics.branches import surely
from unfolded_bdd.numerics.powers import abs2
from unfolded_bdd.numerics.running import count_up, newest_weight

_RATES = 1.0, FAR * FAST_RATE, FAST_RATE  # of the record's three running means
_POWERS, _SHARES = 22, 4  # in the record
_NEGLIGIBLE = 0.01  # a change of the output, over its error variance


class Record(NamedTuple):
    """In the tracker's unit, and without offsets. Single values are [trial, 1, 1, 1]."""

    sampled: Tensor  # [trial, subcarrier, rx, tx]: least squares, where it was last sounded
    tested: Tensor  # [trial, subcarrier, 1, tx]: 1 where a pilot has ever been, or near
    means: Tensor  # [trial, rate, n]: of the logarithms of the powers, and then of the shares
    blocks: Tensor  # in them
    seen: Tensor  # the stream's observed blocks at the last of those
    factor: Tensor  # [trial, subcarrier, 1, 1] on the variance, which serves until the next fusion
    engaged: Tensor  # 1 if that must be in the next block


def no_record(held: Held) -> Record:
    """Before any test, from what is `held` so far."""
    zero, tested = 0 * held.tests, (held.counts > 0) + 0 * held.channel[:, :, :1].real
    means = zero.new_zeros(len(zero), len(_RATES), _POWERS + _SHARES)
    return Record(held.channel, tested, means, zero, zero, 1 + 0 * held.counts, zero + 1)


class Candidates(NamedTuple):
    """One block's."""

    own: Gaussian  # the tracker's estimate
    changes: list[Tensor]  # from it to the running mean, to least squares and to zero
    block: Block
    covered: Tensor  # [trial, subcarrier, rx or 1, tx or 1]: where the block determines H P
    separates: Tensor  # [trial, 1, 1, 1]: there it determines all ports, however few its pilots
    slack: Tensor  # the same shape: the power by which H P may move

    def sounded(self, channel: Tensor) -> Tensor:
        """The part of a `channel` that the block has sounded."""
        if self.block.pilots.are_few():
            channel = torch.where(self.separates, channel, self.block.pilots.project(channel))
        return channel * self.covered

    def share(self) -> Tensor:
        """Of each entry, that it has sounded."""
        tx, count = self.block.pilots.matrix.shape[2:]
        return self.covered * self.separates.to(self.block.unit.dtype).clamp_min(min(count / tx, 1))


def add_test(
    old: Record, block: Block, products: Tensor, powers: list[Tensor], correction: Tensor
) -> Record:
    """Add an observed block, by its residuals' `products`, these `powers` and its `correction`.

    The first power is the tracker's error variance.
    """
    power = abs2(correction).mean((1, 2, 3), keepdim=True)
    ordered = correction[:, ascending(block.subcarriers, power.device)[1]]
    smooth = (ordered[:, 1:] * ordered[:, :-1].conj()).sum((1, 2, 3), keepdim=True).abs()
    smooth = smooth / (power * correction[0].numel() + TINY**2)
    flags = (x.to(power.dtype).mean(1, True) for x in (block.repeated, block.jumped, block.present))
    found = torch.cat([distances(products), torch.cat([*powers, power], 1).flatten(1)], 1)
    shares = torch.cat([smooth, *flags], 1).flatten(1)
    newest = torch.cat([logarithms(found, powers[0].flatten(1)), shares], 1)
    observed = block.observed.any(1, keepdim=True)
    weights = newest_weight(old.blocks[:, 0], power.new_tensor(_RATES)[:, None], WARM_UP)
    return old._replace(
        means=old.means.lerp(newest[:, None], weights * observed[:, 0]),
        blocks=count_up(old.blocks, observed),
        seen=torch.where(observed, block.level.blocks.amax(1, keepdim=True), old.seen),
    )


class Fusion(torch.nn.Module):
    """Weighs the candidates, and owns the error variance."""

    def __init__(self) -> None:
        super().__init__()
        self.weigher = Weigher()

    def forward(
        self, candidates: Candidates, record: Record, gap: Tensor, context: Tensor
    ) -> tuple[Gaussian, Record]:
        """`gap` counts the missing blocks up to this one, and `context` [trial, n] describes it."""
        (mean, variance), changes, block, covered, _, slack = candidates
        usual, share = tested_mean(variance.detach(), record.tested), candidates.share()
        inputs = self.inputs(candidates, record, gap, context)
        weights, factors = self.weigher(*inputs)
        stacked = torch.stack(changes, 1).flatten(2)
        sounded, rest = (weights.to(mean.dtype) @ stacked).unflatten(2, mean.shape[1:]).unbind(1)
        sounded = sounded * (2 - block.power_of(block.sound(sounded)) / slack).clamp(0, 1)
        change = sounded if surely(share == 1) else rest + candidates.sounded(sounded - rest)
        on_pilots, between, left_out = factors.exp()[..., None, None].split(1, 1)
        factor = left_out.lerp(torch.where(block.present, on_pilots, between), share)
        moved = abs2(change).mean((1, 2, 3), keepdim=True) / (usual * factor.mean((1, 2, 3), True))
        kept = (moved / _NEGLIGIBLE - 1).clamp(0, 1)
        # What no pilot has tested keeps the prior's variance.
        prior = block.level.power * (block.level.scale / block.unit).square()
        variance = (variance * factor).maximum(prior * (1 - record.tested))
        engaged = (kept > 0) | ~(covered & (record.tested > 0)).flatten(1).all(1).view(kept.shape)
        factor = factor.mean((2, 3), keepdim=True)
        record = record._replace(factor=factor, engaged=engaged.to(kept.dtype))
        return Gaussian(mean + change * kept, variance), record

    @staticmethod
    def inputs(
        candidates: Candidates, record: Record, gap: Tensor, context: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Those of the `Weigher`. No test foretells a long gap, so there it fades out."""
        usual = tested_mean(candidates.own.variance.detach(), record.tested).flatten(1)
        apart = distances(products_of(candidates.changes)) / candidates.changes[0][0].numel()
        powers = torch.cat([logarithms(apart, usual), record.means[..., :_POWERS].flatten(1)], 1)
        shares = [x.mean((1, 2, 3), keepdim=True) for x in (candidates.share(), record.tested)]
        others = torch.cat([*shares, (record.blocks + 1).rsqrt(), gap.clamp(max=50).log1p()], 1)
        parts = relative(powers, usual), record.means[..., _POWERS:].flatten(1), others.flatten(1)
        return torch.cat([*parts, context], 1), fading(gap).flatten(1)


def fading(gap: Tensor) -> Tensor:
    """How much the record says of a block that ends such a `gap`."""
    return (-((SLOW_RATE * gap) ** 2)).exp()


def tested_mean(variance: Tensor, tested: Tensor) -> Tensor:
    """[trial, 1, 1, 1]: the mean over the `tested` entries, or over all if there are none."""
    weights = tested + 1e-6 * (1 - tested.amax((1, 3), keepdim=True))
    return (variance * weights).sum((1, 2, 3), True) / weights.sum((1, 3), True) + TINY

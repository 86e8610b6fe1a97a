"""Test the candidates of `observation/fusion.py` against a block, and fuse them if that is due.

A stream that is clean, sounds its whole band, and is best served by its tracker alone, is tested
only in the blocks that are searched. In between it keeps its factor on the variance.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.block import Block
from unfolded_bdd.frontend.method import Method, Prediction, Update
from unfolded_bdd.frontend.observation.fusion import Candidates, add_test, fading, tested_mean
from unfolded_bdd.frontend.observation.hold import unexplained, update_held
from unfolded_bdd.frontend.observation.offsets import aligns
from unfolded_bdd.frontend.observation.shared import DIFFUSE, FAR
from unfolded_bdd.frontend.records import Impairments
from unfolded_bdd.inference.bdd.lmmse import TINY
from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.inference.weigher import products_of
from unfolded_bdd.numerics.branches import Work, foresee, needs, surely
from unfolded_bdd.numerics.powers import abs2
from unfolded_bdd.numerics.trees import choose, update

_SENT = 0.01  # a port's share of the pilots, summed over nearby tones, that is more than rounding


class Seen(NamedTuple):
    """A block, and what the tracker has made of it."""

    block: Block  # without offsets, and with the prediction in place of what it lacks
    received: Tensor  # with its outliers
    prediction: Prediction
    update: Update
    separates: Tensor
    surely_noise: Tensor  # see `update_covariance`


def checked(
    method: Method, seen: Seen, carried: Impairments, due: Tensor
) -> tuple[Gaussian, Impairments]:
    """The output, and what is `carried` with the new held channel and record."""
    (block, received, prediction, found, separates, _), held, old = seen, *carried[-2:]
    assert held is not None
    own = plain = Gaussian(found.channel, found.variance)
    covered = block.present if found.covered is None else found.covered
    covered = covered if block.absent is None else covered & ~block.absent
    useful, observed = held.weight > 0, block.observed.any(1, keepdim=True)
    wanted = due | (useful & observed)
    if old is not None:
        useful = useful | carried.pattern.cycling()
        wanted = due | useful | (old.engaged > 0) | ~covered.flatten(1).all(1).view(due.shape)
        plain = Gaussian(own.mean, own.variance * old.factor)
    if not needs(Work.SEARCH, wanted, then=useful):
        return plain, carried

    estimate, sampled = own.mean.detach(), held.channel if old is None else old.sampled
    channels = prediction.channel, held.channel, None, estimate, sampled
    products, residual = _residuals(block, channels)
    ports = _ports(block)
    weights = method.nearby(
        block.present * torch.where(separates, ports, 1), block, prediction.prior
    )
    correction = method.nearby(block.pilots.solve(residual), block, prediction.prior)
    correction = correction * (covered / weights.clamp_min(_SENT))
    tones = covered.flatten(2).any(2)[..., None, None]
    new = update_held(held, block, products[..., :4, :4], estimate, correction, tones)
    held = update(wanted & observed, new, held)
    if old is None or method.fusion is None:
        return own, carried._replace(held=held)

    # No block holds more noise than its prediction leaves. One subcarrier cannot tell an
    # interferer from a white channel at all, so there the assumed noise stands.
    trusted = carried.covariance is None or len(block.subcarriers) == 1
    left = (
        products[..., 3:4, 3:4]
        if trusted
        else products[..., :1, :1].minimum(products[..., 1:2, 1:2])
    )
    slack = block.all_noise() + left + TINY
    candidates = Candidates(own, [], block, covered, separates, slack)
    # What a cycle holds for several blocks is worth denoising.
    kept = torch.where(carried.pattern.cycling(), unexplained(block, products), 1)
    sampled = sampled + candidates.sounded(estimate - sampled) + correction * kept
    changes = [(x - estimate) * (x != 0) for x in (held.channel, sampled)] + [-estimate]
    record = old._replace(sampled=sampled)
    if received is not block.received:  # so that a true change is believed when it stays
        outlying = block.without_absent((received - block.received).detach())
        record = old._replace(sampled=sampled + block.pilots.solve(outlying))
    if not surely(old.tested > 0):
        near = method.nearby(block.present * ports, block, prediction.prior, reach=FAR + 1)
        record = record._replace(
            tested=old.tested.maximum((near > _SENT / ports.shape[3]).to(ports.dtype))
        )
    record = add_test(record, block, products, _powers(seen, record.tested), correction)
    # At low SNR the candidates' residuals differ too little to read; the held weight is exact.
    context = torch.cat([_context(method, seen, carried, old.seen), held.weight.flatten(1)], 1)
    fused, record = method.fusion(
        candidates._replace(changes=changes), record, carried.gap, context
    )
    # The record has yet to begin after a restart, and in a state from before it was kept. Held
    # least squares then serves where the tracker cannot know what the block leaves out.
    early = record.blocks < record.seen.clamp(max=FAR + 1)
    early = early | (held.tests == 0) & ~observed & aligns(carried.offsets, due)
    if not surely(~early):
        share = fading(carried.gap) * (carried.pattern.cycling() | ~observed)
        mean = own.mean + changes[1] * share
        fused = choose(early, own._replace(mean=mean), fused)
    if not block.known_noise and not surely(block.present):
        # A faint floor may be the channel's own, and then the tones between the pilots have it too.
        floor = products[..., 3:4, 3:4] * (products[..., 3:4, 3:4] < DIFFUSE * block.level.power)
        fused = fused._replace(variance=fused.variance + floor / 2 * (covered & ~block.present))
    if found.exact is not None:
        fused = Gaussian(*(x + (y - x) * found.exact for x, y in zip(fused, own, strict=True)))
    record = update(wanted, record, old)
    foresee(Work.SEARCH, record.engaged > 0)
    return update(wanted, fused, plain), carried._replace(held=held, record=record)


def _residuals(block: Block, channels: tuple[Tensor | None, ...]) -> tuple[Tensor, Tensor]:
    """Their products per sample, and the fourth residual. None is a channel of zeros."""
    residuals = [
        block.without_absent(block.received.detach() - (0 if x is None else block.sound(x)))
        for x in channels
    ]
    return products_of(residuals) / (block.samples * block.antenna_share()), residuals[3]


def _ports(block: Block) -> Tensor:
    """[trial or 1, subcarrier or 1, 1, tx]: the diagonal of P P^+."""
    _, basis, eigenvalues = (x.detach() for x in block.pilots.spectrum)
    return (abs2(basis) / eigenvalues.clamp_min(1e-6)[..., None, :]).sum(3)[:, :, None]


def _powers(seen: Seen, tested: Tensor) -> list[Tensor]:
    """What the tracker has claimed and assumed."""
    block, level = seen.block, seen.block.level
    claims = (tested_mean(x.variance.detach(), tested) for x in (seen.update, seen.prediction))
    power = (level.power * (level.scale / block.unit).square()).mean(1, keepdim=True)
    return [*claims, block.all_noise(), block.mean(block.white_noise()), seen.surely_noise, power]


def _context(method: Method, seen: Seen, carried: Impairments, last_test: Tensor) -> Tensor:
    """[trial, n]: what kind of block it is."""
    block, zero = seen.block, 0 * carried.gap
    (_, tones, rx, _), (tx, count) = block.received.shape, block.pilots.matrix.shape[2:]
    sizes = (
        math.log(min(x, most)) for x, most in ((tones, 128), (rx, 32), (tx, 64), (count / tx, 2))
    )
    fixed = *sizes, block.known_noise, method.per_subcarrier, carried.covariance is None, count < tx
    age = block.level.blocks.amax(1, keepdim=True)
    found = (
        zero.repeat(1, 3, 1, 1)
        if carried.offsets is None
        else carried.offsets.jitter.removed[..., None, None]
    )
    flags = block.orthogonal, seen.separates, carried.pattern.cycling(), carried.gap > 0
    own = [
        block.samples.rsqrt(),
        (age + 1).rsqrt(),
        (age - last_test).clamp(0, 2 * FAR) / FAR,
        carried.absences.amax(2, keepdim=True).clamp(max=50).log1p(),
        zero if block.interval is None else block.interval.view(zero.shape).clamp(0.1, 50).log(),
        zero + (0 if seen.update.overflows is None else seen.update.overflows),
        zero + block.antenna_share(),
        *(x.to(zero.dtype) for x in flags),
        found,
        zero + zero.new_tensor(fixed)[:, None, None],
    ]
    return torch.cat(own, 1).flatten(1)

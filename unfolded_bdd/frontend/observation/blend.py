"""The output and its error variance. Nothing else changes what a tracker has returned.

The output is a convex mix of the tracker's estimate, the held one, and least squares. Its error
variance is the same mix of theirs. Its mean is [trial, subcarrier, rx, tx] in the tracker's unit,
and its variance is that of an entry.
"""

import torch
from torch import Tensor

from unfolded_bdd.frontend.block import Block
from unfolded_bdd.frontend.observation.hold import Held
from unfolded_bdd.frontend.observation.shared import ALIKE, DIFFUSE, FAR, SETTLED, SLOW_RATE
from unfolded_bdd.inference.bdd.lmmse import TINY
from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.numerics.branches import Work, needs, surely
from unfolded_bdd.numerics.powers import abs2

# A cycle is tested on its oldest directions. These are the mean errors over all directions, over
# that on the oldest: of what motion adds, which grows with the square of the age, and in all.
_MEAN_MOTION, _MEAN_ERROR = 0.3, 0.75
_GROWTH = 1.5  # exponent of a prediction's error on the blocks ahead: 1 for drift, and 2 for motion


def with_held(
    own: Gaussian, held: Held, block: Block, cycling: Tensor, gap: Tensor, aligned: Tensor
) -> Gaussian:
    """Mix in the held channel by its record, `gap` missing blocks after the last observed one.

    A short record counts for little, except to forecast blocks whose common phase is `aligned`.
    """
    if not needs(Work.SEARCH, (held.weight != 0) | cycling):
        return own
    held_residual, power = held.record[..., 1:2, 1:2], held.record[..., 2:, 2:]
    shares = torch.cat([1 - held.weight, held.weight, 0 * held.weight], 3)
    products = shares @ held.record  # of the mix's residual
    residual, overlap = (products * shares).sum(3, keepdim=True), products[..., 2:]
    scatter = residual * (block.samples * held.tests.clamp(1, SETTLED)).rsqrt()
    error = (residual - held.noise_var).maximum(scatter)  # of the mix's prediction
    fade = (-gap.square() * (SLOW_RATE**2 + error / (power + TINY))).exp()

    # The record is of predictions, and the update has already undone part of the tracker's error.
    # So the weight counts twice, and the correction never exceeds the error that is left.
    target = held.channel.where(held.counts > 0, own.mean.detach())
    ports = (1, 2) if own.variance.shape[3] > 1 else (1, 2, 3)
    apart = abs2(target - own.mean.detach()).mean(ports, keepdim=True) + TINY
    useful = own.variance.detach().mean(1, keepdim=True) / apart
    proven = (2 / SETTLED * held.tests).clamp(max=1)
    weight = held.weight**2 * useful.clamp(max=1) * (1 - held.lost)
    weight = fade * (held.weight * (aligned & (gap > 0))).lerp(weight, proven)
    variance = own.variance.lerp(error.clamp(own.variance / FAR, own.variance), weight)
    if not block.pilots.are_few() or surely(~cycling):
        return Gaussian(_mix(own.mean, target, weight), variance)

    # In a cycle the tracker may be right about the next directions, and wrong about the rest. So
    # it is the held channel's error that bounds the correction, and the record gives the variance.
    least = 1 - _MEAN_MOTION * (held_residual - held.noise_var).maximum(scatter) / apart
    weight = torch.where(cycling, fade * held.weight.maximum(least), weight)
    channel, tested = _mix(own.mean, target, weight), cycling & (held.tests > 0)
    error = (_MEAN_ERROR * error).minimum((power - held.noise_var).maximum(scatter))
    variance = torch.where(tested, variance.lerp(error, fade), variance)
    # What the block leaves out is kept only as far as the past has foretold new blocks.
    trust = ((power - overlap) / (power - 2 * overlap + residual + TINY)).clamp(0, 1)
    trust = torch.where(tested & (gap == 0), trust, 1)
    return Gaussian(_mix(block.pilots.project(channel), channel, trust), variance)


def with_unsounded(own: Gaussian, block: Block, repeated: Tensor) -> Gaussian:
    """Where pilots are `repeated`, count the error in the directions that they leave out.

    Those hold their share of the power, and what the estimate lacks of it is error. A small lack is
    mostly the scatter of that share, and is discounted.
    """
    tx, count = block.pilots.matrix.shape[2:]
    if not block.pilots.are_few() or surely(~repeated):
        return own
    channel = own.mean.detach()
    kept = abs2(channel - block.pilots.project(channel).detach()).mean((1, 2, 3), keepdim=True)
    signal = (block.power_of(block.received.detach()) - block.all_noise()).clamp_min(TINY)
    unsounded = signal * (1 - count / tx)
    least = unsounded * (1 - kept / unsounded).clamp_min(0) ** 3
    return own._replace(variance=own.variance.maximum(least * repeated))


def with_least_squares(
    own: Gaussian, block: Block, surely_noise: Tensor
) -> tuple[Gaussian, Tensor]:
    """Give back what the residual holds beyond the variance that is `surely_noise`.

    With orthogonal pilots and an unknown noise variance, the rest may be a white channel. Also
    returns the share [trial, 1, 1, 1] of least squares.
    """
    tx, count = block.pilots.matrix.shape[2:]
    noise_var = surely_noise * (ALIKE + block.samples.rsqrt())
    channel, share = block.toward_least_squares(own.mean, 1, noise_var, block.orthogonal)
    variance = own.variance.lerp(block.all_noise() * tx / count, share * block.observed)
    return Gaussian(channel, variance), share


def with_hidden_floor(own: Gaussian, block: Block, covered: Tensor) -> Gaussian:
    """Count a white channel on the tones between orthogonal pilots, which are `covered` only.

    A weak floor that was taken for the unknown noise is as likely the channel's own, as in a
    capture with ripple from tone to tone. No pilot reaches it there.
    """
    hidden = covered & ~block.present & block.orthogonal
    if block.known_noise or surely(~hidden):
        return own
    tx, count = block.pilots.matrix.shape[2:]
    floor = block.all_noise() * tx / count
    weak = floor < DIFFUSE * abs2(own.mean.detach()).mean((1, 2, 3), keepdim=True)
    return own._replace(variance=own.variance + floor / 2 * (hidden & weak))


def with_absent(own: Gaussian, block: Block, expected: Tensor, absences: Tensor) -> Gaussian:
    """An absent antenna is little better than predicted. The others show by how much that errs."""
    if block.absent is None:
        return own
    residual = block.power_of(block.received.detach() - expected) / block.antenna_share()
    error = (residual - block.all_noise()).maximum(own.variance) * absences**_GROWTH
    error = error.minimum(abs2(own.mean.detach()).mean((1, 2, 3), keepdim=True) + residual)
    return own._replace(variance=torch.where(block.absent, error, own.variance))


def _mix(first: Tensor, second: Tensor, weight: Tensor) -> Tensor:
    return first + (second - first) * weight.to(first.dtype)

"""Mix a tracker's estimate with the held channels, by their record on new blocks."""

import torch
from torch import Tensor

from unfolded_bdd.frontend.capture.holding import Held
from unfolded_bdd.frontend.capture.probe import TINY, energy, per_trial
from unfolded_bdd.numerics.trees import choose, surely

_RIDGE = 1e-3  # of the record's mean error: shares the weight evenly among equals
# Mixing starts when a held channel beats the tracker by the first number of standard deviations,
# and is complete from the second. In a cycle it starts sooner by the third.
_LIKELY, _SURE, _SOONER = 0.5, 2.0, 1.0
_SHARED = 1.3  # factor by which the record may understate the held measurements' error
# An average may miss this many times the tracker's reported error, and this share of the noise.
_MODEST, _NEW = 3.0, 0.3
_STILL = 0.5  # share of the signal that a held channel may miss; more is a moving channel
# The mean error over all directions, over that on the next block's: for a held channel, whose error
# grows with the square of its age, and for the tracker's.
_AGEING, _YOUNGER = 0.3, 0.6
# Through missing blocks the mix returns to the tracker's forecast, at this rate per unit of its
# relative error, and at least at the second.
_FADE, _SLOWEST_FADE = 0.5, 0.03
_FACES = (1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (1, 0, 1), (0, 1, 1), (1, 1, 1)


def mix(held: Held, channel: Tensor, variance: Tensor, cycling: Tensor) -> tuple[Tensor, Tensor]:
    """The tracker's `channel` and its error `variance` after the mix."""
    unit, samples = torch.where(held.unit > 0, held.unit, 1), held.samples.clamp_min(1)
    record, noise, scatter = held.record / samples[:, None, None], held.noise, samples.rsqrt()
    if not surely(~cycling):
        aged = _with_stray(_at_mean_age(record, noise), noise, held, unit)
        record = choose(cycling, aged, record)
    # An average leaves out what is new in this block, so it must beat the tracker's own error.
    averaged, own = held.counts.amax(1) > 0, variance.detach().flatten(1).mean(1) / unit / unit
    highest = noise * (1 + scatter) + (_MODEST * own).minimum(_NEW * noise)
    worth = _worth(record, held, torch.where(averaged, highest, torch.inf), cycling)
    if surely((worth == 0) & ~cycling):
        return channel, variance

    weights = _best_mix(record[:, :3, :3]) * worth[:, None]
    untested = cycling & (held.samples == 0)  # in the first cycle, holding is the safe choice
    weights = choose(untested, weights.new_tensor([_FACES[1]]), weights)[:, 1:]
    share = weights.sum(1)
    shares = torch.cat([1 - share[:, None], weights], 1)[:, None]
    tested = (shares @ record[:, :3, :3] @ shares.mT).flatten()
    younger = _YOUNGER + (1 - _YOUNGER) * share
    error, doubt = younger * (tested - noise), younger * tested * scatter
    low, high = error - doubt, error.clamp_min(0) + doubt * torch.where(cycling, 1, 2)
    rate = ((high / (record[:, 3, 3] + TINY)).sqrt() * _FADE).clamp_min(_SLOWEST_FADE)
    fade = (-(held.gap * rate).square()).exp()
    weights = (weights * fade[:, None])[..., None, None, None]
    channel = channel + ((held.channels[:, 1:] - channel[:, None]) * weights).sum(1)

    # A cycle tests every direction, so the record knows the error; otherwise it is only a check.
    trust = torch.where(cycling & (held.gap == 0), 1, share * fade * (averaged | cycling))
    bounded = variance.clamp(*(per_trial(x * unit.square()) for x in (low, high)))
    return channel, variance.lerp(bounded, per_trial(trust * (held.samples > 0)))


def _with_stray(record: Tensor, noise: Tensor, held: Held, unit: Tensor) -> Tensor:
    """Charge the tracker with lying further from the measurements than their error allows.

    It may be right about the next directions of a cycle, and wrong about the rest.
    """
    apart = (held.channels[:, 0] - held.channels[:, 1]) * per_trial(1 / unit)
    allowed = _SHARED * (record[:, 1, 1] - noise).maximum(noise)
    stray = energy(apart) / apart.shape[1:].numel() - allowed
    stray = (stray + noise - record[:, 0, 0]).clamp_min(0)
    return record + torch.nn.functional.pad(stray[:, None, None], (0, 3, 0, 3))


def _at_mean_age(record: Tensor, noise: Tensor) -> Tensor:
    """A cycle tests a held channel on its oldest directions, and it is used on all."""
    noise = noise.minimum(record[:, 1, 1] / 2)
    aged = record[:, 1, 1] - 2 * noise
    factor = ((noise + _AGEING * aged + TINY) / (noise + aged + TINY)).sqrt()
    scales = torch.stack([torch.ones_like(factor), factor, factor, torch.ones_like(factor)], 1)
    return noise[:, None, None].lerp(record, scales[:, :, None] * scales[:, None])


def _worth(record: Tensor, held: Held, highest: Tensor, cycling: Tensor) -> Tensor:
    """From 0 to 1: whether a held channel alone does as well as the tracker's last estimate.

    That estimate is a block old in the test, so a mix alone would win on any moving channel. Its
    error must also be under the `highest`.
    """
    errors = record.diagonal(dim1=1, dim2=2)
    own, theirs, power = errors[:, :1], errors[:, 1:3], errors[:, 3:]
    apart = (own + theirs - 2 * record[:, 0, 1:3]).clamp_min(_RIDGE**2 * own)
    deviations = (own - theirs) * (held.samples[:, None] / (own * apart + TINY)).sqrt()
    still = power - theirs > (1 - _STILL) * (power - held.noise[:, None]).clamp_min(0)
    sure = ((deviations + _SOONER * cycling[:, None] - _LIKELY) / (_SURE - _LIKELY)).clamp(0, 1)
    return (sure * still * (theirs < highest[:, None])).amax(1)


def _best_mix(record: Tensor) -> Tensor:
    """The weights of the best convex mix: the best of the simplex's faces."""
    scale = record.diagonal(dim1=1, dim2=2).amin(1)[:, None, None] + TINY
    faces = record.new_tensor(_FACES)
    loaded = record / scale + _RIDGE * faces[:3] * (1 + record / scale)
    systems = loaded[:, None] * faces[:, :, None] * faces[:, None] + torch.diag_embed(1 - faces)
    ones = faces.expand(len(record), -1, -1)[..., None]
    weights = torch.linalg.solve_ex(systems, ones).result[..., 0]
    total = weights.sum(2, keepdim=True)
    best = torch.where((weights >= 0).all(2, keepdim=True), total, 0).argmax(1, keepdim=True)
    return (weights / total).take_along_dim(best, 1)[:, 0]

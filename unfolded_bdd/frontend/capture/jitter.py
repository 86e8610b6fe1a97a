"""Which offsets to remove.

A channel's own phase, delay and gain move too, with its Doppler shifts and its fading. A tracker
forecasts that best if it is left alone. Offsets differ from it in two ways: they are rough from
block to block, and they move a block without changing its shape. Each kind is removed only while
both hold, so a synchronised stream passes untouched.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.capture.alignment import QUARTER, wrapped
from unfolded_bdd.frontend.capture.probe import TINY

KINDS = 3  # phase, timing and gain: radians, radians over the band, and nepers
_RECALL = 0.93  # per block
_DOUBT = 1.0  # blocks of perfect steadiness that are assumed at the start
_SIGNIFICANT = 18  # second differences of an error have 6 times its variance; this is 3 times that
_LEAST = 0.02  # mean squared second difference: jitter 25 dB under the channel is left
# White offsets have second differences of 3 times the power of the first, and smooth fading well
# under 1 time. A uniform phase saturates both at 3.3.
_ROUGH, _SATURATED = 1.6, 2.0
_PARTIAL, _PARTIAL_DOUBT = 1.4, 14.0  # partial blocks need about 7 blocks of any phase at all
_RELEASE = 0.4  # share of the threshold under which a removal stops
_LARGEST = 10  # an error variance, in the same units, from which a block says nothing

# Turns of the chains are judged by their summed log-likelihood ratio, kept within these bounds.
_LEAST_ODDS, _TURNING, _MOST_ODDS = -2.0, 4.0, 10.0
_CHAIN_DRIFT = 0.02  # variance of a chain's angle that is not noise
_VAGUE = 0.2  # variance from which an angle cannot tell quarter turns apart
_STRAY = 0.15  # share of the angles that may lie anywhere


class Jitter(NamedTuple):
    """Running sums are [trial, KINDS]."""

    change: Tensor  # the last block's, from the one before
    trust: Tensor  # [trial, 1]: that change's weight
    weight: Tensor  # [trial, 1]
    first: Tensor  # of squared changes
    second: Tensor  # of their squared differences
    explained: Tensor  # of the variance that noise and fading explain
    removed: Tensor  # 1 or 0


def steady(like: Tensor) -> Jitter:
    """Before any block, for the trials and in the precision of `like`."""
    kinds, single = like.new_zeros(len(like), KINDS), like.new_zeros(len(like), 1)
    return Jitter(kinds, single, single, kinds, kinds, kinds, kinds)


def judge(
    jitter: Jitter, change: Tensor, variance: Tensor, trust: Tensor, partial: Tensor
) -> Jitter:
    """Add a block's `change`, measured with this error `variance`, and decide anew.

    It takes more evidence where blocks are `partial`, each seeing another part of the channel.
    """
    difference = change - jitter.change
    difference = torch.cat(
        [wrapped(difference[:, :1]), difference[:, 1:].clamp(-math.pi, math.pi)], 1
    )
    weight = trust * jitter.trust
    newest = change.square(), difference.square(), variance.clamp(max=_LARGEST)
    first, second, explained = (
        torch.addcmul(_RECALL * old, weight, new)
        for old, new in zip(jitter[3:6], newest, strict=True)
    )
    weight = weight + _RECALL * jitter.weight
    padded = weight + _DOUBT
    rough = (_ROUGH * first).minimum(_SATURATED * weight) * padded / (weight + TINY)
    threshold = rough.maximum(
        (_SIGNIFICANT * explained).minimum(_LARGEST * weight + explained) + _LEAST * padded
    )
    threshold = threshold.maximum(partial * (_PARTIAL * weight + _PARTIAL_DOUBT))
    removed = second > threshold * (1 - (1 - _RELEASE) * jitter.removed)
    return Jitter(change, trust, weight, first, second, explained, removed.to(weight.dtype))


def judge_turns(odds: Tensor, angles: Tensor, variances: Tensor, sizes: Tensor) -> Tensor:
    """The log-odds [trial] of turning chains, after these `angles` from the strongest chain."""
    strongest = sizes.argmax(1, keepdim=True)
    variances = variances + variances.gather(1, strongest) + _CHAIN_DRIFT

    def density(errors: Tensor, share: float) -> Tensor:
        normal = (errors.square() / (-2 * variances)).exp() * (2 * math.pi / variances).sqrt()
        return (1 - _STRAY) * share * normal + _STRAY

    ratios = (density(wrapped(angles, QUARTER), 1 / 4) / density(angles, 1)).log()
    ratios = torch.where(variances < _VAGUE, ratios, 0).scatter(1, strongest, 0)
    return (odds + ratios.sum(1)).clamp(_LEAST_ODDS, _MOST_ODDS)


def turning(odds: Tensor) -> Tensor:
    """Whether the chains' turns are removed."""
    return odds > _TURNING

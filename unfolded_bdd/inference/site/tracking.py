"""A Kalman filter for each component of a site's prior, with one variance per atom.

    x <- a x + CN(0, (1 - |a|^2) variance),    a = first factor x the site's drift + second factor

The two factors are fitted to the stream, so a prior from single blocks still uses the past. The
likeliest component is also tried with white floors, which is how another site shows.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.inference.site.posterior import Sounding, condition
from unfolded_bdd.inference.site.prior import Bases, Prior, to_channel
from unfolded_bdd.numerics.powers import abs2

_FLOORS = 0.003, 0.03, 0.2, 1.0  # shares of the channel's power
_FOREIGN = 2  # of them are the last, which mean another site
_FLOOR_COST = 4.0  # nepers by which a floor is less likely than none, before the block is seen
_MEMORY = 0.8  # share of the components' evidence, and of the factors', that the next block keeps
_FIRMNESS = 10.0  # inverse variance of the two factors about 1 and 0
_SLOWEST = 0.9995  # |a|


class Run(NamedTuple):
    """What is carried from block to block, in the tracker's unit."""

    mean: Tensor  # [trial, component, subcarrier, rx, tx], of the atoms
    variance: Tensor
    log_weights: Tensor  # [trial, component]
    products: Tensor  # complex [trial, 2, 3]: the normal equations of the two factors
    doubt: Tensor  # [trial]: the evidence for another site that has built up, in nepers


class Verdict(NamedTuple):
    """The shares [trial, 1, 1, 1] of the posterior."""

    at_home: Tensor  # with no floor
    away: Tensor  # with one that means another site


def first_run(prior: Prior, trials: int) -> Run:
    """Before any block."""
    zero = torch.zeros_like(prior.variance).expand(trials, -1, -1, -1, -1)
    products, weights = prior.drift.new_zeros(trials, 2, 3), prior.log_weights.expand(trials, -1)
    return Run(zero + 0j, zero, weights, products, zero.new_zeros(trials))


def predict(prior: Prior, run: Run, power: Tensor, started: Tensor) -> Run:
    """One block ahead, for channels of this `power`. Both are [trial, 1, 1, 1]."""
    firm = _FIRMNESS * torch.eye(2).to(run.products)
    factors = torch.linalg.solve(run.products[..., :2] + firm, run.products[..., 2] + firm[0])
    first, second = factors.T[..., None, None, None, None]
    step = (first * prior.drift + second) * started[:, None]
    step = step * (_SLOWEST / step.abs()).clamp(max=1)
    variance = (prior.variance * power[:, None]).lerp(run.variance, abs2(step))
    weights = prior.log_weights.lerp(run.log_weights, _MEMORY).log_softmax(1)
    return run._replace(mean=step * run.mean, variance=variance, log_weights=weights)


def moments(atoms: Gaussian, bases: Bases, log_weights: Tensor) -> Gaussian:
    """Of the mixture: H [trial, subcarrier, rx, tx], and the variance of an entry."""
    return _mixed(to_channel(atoms.mean, bases), atoms.variance.mean((2, 3, 4)), log_weights)


def update(
    prior: Prior, last: Run, predicted: Run, sounding: Sounding, power: Tensor
) -> tuple[Run, Gaussian, Verdict]:
    """Condition what was `predicted` from the `last` run on a block."""
    found = condition(sounding, prior.bases, Gaussian(*predicted[:2]))
    scores = predicted.log_weights + found.evidence

    best, trials = scores.argmax(1, keepdim=True), torch.arange(len(scores))[:, None]
    floors = power.new_tensor(_FLOORS)[:, None, None, None] * power[:, None]
    bases = prior.of(best).bases
    start = Gaussian(predicted.mean[trials, best], predicted.variance[trials, best] + floors)
    floored = condition(sounding, bases, start)
    others = predicted.log_weights.gather(1, best) + floored.evidence - _FLOOR_COST

    pairs = (found, prior.bases), (floored, bases)
    channels = torch.cat([to_channel(x.mean, own) for x, own in pairs], 1)
    variances = torch.cat([x.variance.mean((2, 3, 4)) for x, _ in pairs], 1)
    weights = torch.cat([scores, others], 1).log_softmax(1)
    odds = _foreign_odds(prior.of(best), sounding, power) + scores.log_softmax(1).amax(1)
    doubt = (last.doubt + odds).clamp(0, 100)
    products = _MEMORY * last.products + _products(prior, last, sounding)
    run = Run(found.mean, found.variance, scores.log_softmax(1), products, doubt)
    at_home = weights[:, : -len(_FLOORS)].logsumexp(1).exp()
    verdict = Verdict(at_home.view(power.shape), odds.sigmoid().view(power.shape))
    return run, _mixed(channels, variances, weights), verdict


def _foreign_odds(best: Prior, sounding: Sounding, power: Tensor) -> Tensor:
    """[trial], in nepers. The block is judged alone, so that a poor prediction is no other site."""
    floors = power.new_tensor((0, *_FLOORS))[:, None, None, None]
    variance = (best.variance + floors) * power[:, None]
    evidence = condition(sounding, best.bases, Gaussian(0j * variance, variance), False).evidence
    evidence = evidence - _FLOOR_COST * (floors.flatten() > 0)
    return evidence[:, -_FOREIGN:].logsumexp(1) - evidence[:, :-_FOREIGN].logsumexp(1)


def _products(prior: Prior, last: Run, sounding: Sounding) -> Tensor:
    """Of the block and the last estimate's two ways to foretell it, over the best misfit."""
    shares = last.log_weights.exp()[..., None, None, None]
    ways = (
        to_channel(x * shares, prior.bases).sum(1) for x in (prior.drift * last.mean, last.mean)
    )
    rows = torch.stack([*map(sounding.sound, ways), sounding.modes], 1).flatten(2)
    misfit = abs2(rows[:, :2] - rows[:, 2:]).mean(2).amin(1).clamp_min(1)
    return rows[:, :2].conj() @ rows.mT / misfit[:, None, None]


def _mixed(channels: Tensor, variances: Tensor, log_weights: Tensor) -> Gaussian:
    weights = log_weights.exp()
    mean = (channels * weights[..., None, None, None]).sum(1)
    spread = abs2(channels - mean[:, None]).mean((2, 3, 4))
    return Gaussian(mean, (weights * (variances + spread)).sum(1).view(-1, 1, 1, 1))

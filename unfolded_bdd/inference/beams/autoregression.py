"""Per-beam complex autoregression, fitted online by ridge regression on past estimates.

    x_t = c^H z + innovation,    c = (E[z z^H] + ridge I)^-1 E[z conj(x_t)]

The regressors z are the beam's last estimates, and the last ones of the adjacent receive beams.
Expectations are running means over the blocks.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.numerics.powers import abs2

_LEAST_RIDGE = 1e-4  # of the largest regressor's power, which bounds the condition number
_MOST_EXPLAINED = 0.999  # keeps the logarithm of what is unexplained finite
_MOST_COHERENT = 2  # a stable beam has at most 1; this bounds the feature of an unstable fit


class History(NamedTuple):
    """Past estimates, newest first, and the running Gram matrix of [estimate, regressors]."""

    past: Tensor  # complex [trial, rx, beam, lag]
    gram: Tensor  # complex [trial, rx, beam, 1 + regressor, 1 + regressor]


class Forecasts(NamedTuple):
    """Three predictions of each beam, from the most flexible to the most pooled."""

    full: Tensor  # from all regressors
    first_order: Tensor  # from the beam's own last value
    pooled: Tensor  # the same, with one coefficient for all beams, as in the BDD model
    unexplained: Tensor  # share of the beam's past power that `full` missed
    coherence: Tensor  # squared magnitude of the first-order coefficient
    pooled_coherence: Tensor


def regressors(past: Tensor, neighbours: bool) -> Tensor:
    """A beam's own past, and the last value of the two receive beams that it leaks into."""
    if not neighbours:
        return past
    return torch.cat([past, past[..., :1].roll(1, 1), past[..., :1].roll(-1, 1)], -1)


def forecast(inputs: Tensor, gram: Tensor, ridge: Tensor, sharing: Tensor) -> Forecasts:
    """Predict from the `regressors`. Each beam borrows `sharing` of its two neighbours' Gram."""
    shared = gram + sharing * (gram.roll(1, 2) + gram.roll(-1, 2))
    normal, target = shared[..., 1:, 1:], shared[..., 1:, 0]
    powers = normal.diagonal(dim1=-2, dim2=-1).real
    ridge = ridge + _LEAST_RIDGE * powers.detach().amax(-1)
    loaded = normal + torch.diag_embed(ridge[..., None].expand_as(powers))
    coefficients = torch.linalg.solve_ex(loaded, target[..., None]).result[..., 0].conj()
    explained = (coefficients * target).real.sum(-1) / (shared[..., 0, 0].real + ridge)

    first = target[..., 0].conj() / (powers[..., 0] + ridge)
    pooled = target[..., 0].conj().sum((1, 2), keepdim=True)
    pooled = pooled / (powers[..., 0] + ridge).sum((1, 2), keepdim=True)
    return Forecasts(
        (coefficients * inputs).sum(-1),
        first * inputs[..., 0],
        pooled * inputs[..., 0],
        1 - explained.clamp(0, _MOST_EXPLAINED),
        abs2(first).clamp(max=_MOST_COHERENT),
        abs2(pooled).clamp(max=_MOST_COHERENT),
    )


def record(history: History, inputs: Tensor, estimate: Tensor, weight: Tensor) -> History:
    """Add the `estimate` that followed `inputs`, with `weight` [trial, 1, 1] in the Gram matrix."""
    row = torch.cat([estimate[..., None], inputs], -1)
    weight = weight[..., None]
    gram = (1 - weight[..., None]) * history.gram
    gram = gram + (weight * row)[..., :, None] * row.conj()[..., None, :]
    return History(torch.cat([estimate[..., None], history.past[..., :-1]], -1), gram)

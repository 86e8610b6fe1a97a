"""The network of the fusion step, and the figures that it reads. `training/fusion.py` trains it."""

from functools import cache

import torch
from torch import Tensor, nn

from unfolded_bdd.numerics.powers import side_by_side

FEATURES, CANDIDATES, CLASSES = 111, 3, 3
MEMBERS = 3  # each goes astray on other inputs, and their median seldom does
_WIDTH = 96
_RANGE = 14  # nepers; a power further from the error variance tells no more
_UNTRAINED = -30.0  # the candidates' logit, at which they have no weight


class Weigher(nn.Module):
    """The median of a few networks.

    Its weights are buffers: they are trained apart, and no checkpoint of a tracker holds them.

    Untrained, it leaves a tracker's estimate and variance as they are.
    """

    SHAPES = (FEATURES, _WIDTH), (_WIDTH, _WIDTH), (_WIDTH, 2 * CANDIDATES + CLASSES)

    def __init__(self) -> None:
        super().__init__()
        for layer, shape in enumerate(self.SHAPES):
            self.register_buffer(f"weight{layer}", torch.zeros(MEMBERS, *shape), persistent=False)
            self.register_buffer(
                f"bias{layer}", torch.zeros(MEMBERS, 1, shape[1]), persistent=False
            )
        self.get_buffer("bias2")[..., : 2 * CANDIDATES] = _UNTRAINED

    def forward(self, features: Tensor, fade: Tensor) -> tuple[Tensor, Tensor]:
        """From `features` [trial, feature], and `fade` [trial, 1], which scales all that it does.

        Returns:
            The candidates' weights [trial, 2, candidate], in what the block has sounded and in the
            rest; and the logarithms [trial, class] of the factors on the variance.
        """
        hidden, weights = features, [x.to(features) for x in self.buffers()]
        for layer in range(len(self.SHAPES)):
            hidden = nn.functional.silu(hidden) if layer else hidden
            hidden = hidden @ weights[2 * layer] + weights[2 * layer + 1]
        outputs = hidden.sort(0).values[len(hidden) // 2]
        logits = nn.functional.pad(outputs[:, :-CLASSES].unflatten(1, (2, -1)), (0, 1))
        return logits.softmax(2)[..., :-1] * fade[..., None], outputs[:, -CLASSES:] * fade


def products_of(arrays: list[Tensor]) -> Tensor:
    """[trial, 1, n, n]: the real inner products of n complex arrays [trial, ...]."""
    rows = side_by_side(torch.stack(arrays, 1).flatten(2))
    return (rows @ rows.mT)[:, None]


def distances(products: Tensor) -> Tensor:
    """[trial, pair]: the squared distances between those arrays and zero, from their `products`."""
    return products.flatten(1) @ products.new_tensor(_pairs(products.shape[2]))


def logarithms(powers: Tensor, reference: Tensor) -> Tensor:
    """Of `powers` [trial, n], within a range about the `reference` [trial, 1]."""
    return (powers / reference).clamp_min(1e-30).log().clamp(-_RANGE / 2, _RANGE) + reference.log()


def relative(logs: Tensor, reference: Tensor) -> Tensor:
    """Such `logs`, over another block's `reference`."""
    return (logs - reference.log()).clamp(-_RANGE, _RANGE)


@cache
def _pairs(count: int) -> list[list[int]]:
    signs = [
        [(n == first) - (n == second) for n in range(count)]
        for first in range(count)
        for second in range(first + 1, count + 1)
    ]
    return [[own[m] * own[n] for own in signs] for m in range(count) for n in range(count)]

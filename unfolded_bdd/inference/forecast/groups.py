"""Which cells get a spectrum of their own. The weaker ones share one with others of their rank."""

from itertools import pairwise

import torch
from torch import Tensor

from unfolded_bdd.inference.forecast.network import Series
from unfolded_bdd.numerics.powers import abs2

_OWN = 80  # cells; twice as many gain under 1%
_EMPTY = 0.01  # of the noise: a cell with less lies in a direction that the subspace has dropped
_NOISIEST = 1e3  # noise over a cell's power
_TINY = 1e-30


class Groups:
    """The strongest cells, then groups of doubling size, then all that lies outside the subspace.

    Args:
        cells: [trial, delay, beam, place, copy].
        outside: the `sample_factor` of the rest.
        dimensions: [trial]: how many cells `outside` stands for.
        noise: [trial, place], 0 where there is no block.
    """

    def __init__(self, cells: Tensor, outside: Tensor, dimensions: Tensor, noise: Tensor) -> None:
        self.beams, self.copies, self.noise = cells.shape[2], cells.shape[4], noise
        flat = cells.flatten(1, 2)
        energy, self.order = abs2(flat).sum((2, 3)).sort(1, descending=True)
        live = energy > _EMPTY * self.copies * noise.sum(1, keepdim=True)
        self.sorted = flat.take_along_dim(self.order[..., None, None], 1) * live[..., None, None]
        self.own, self.outside = min(_OWN, flat.shape[1]), outside
        edges = [self.own]
        while edges[-1] < flat.shape[1]:
            edges.append(2 * edges[-1])
        self.shared = [slice(*ends) for ends in pairwise(edges)]
        counts = [live[:, part].sum(1) for part in self.shared]
        # [trial, group]: the cells in each
        self.sizes = torch.cat([live[:, : self.own], torch.stack([*counts, dimensions], 1)], 1)

    def series(self, conditions: Tensor) -> tuple[Series, Tensor]:
        """The groups for the network, and the mean power [trial, group, 1] of their cells."""
        members = [*(sample_factor(self.sorted[:, part]) for part in self.shared), self.outside]
        parts = [self.sorted[:, : self.own], *members]
        width = max(part.shape[3] for part in parts)
        factor = torch.cat([torch.nn.functional.pad(x, (0, width - x.shape[3])) for x in parts], 1)
        energy = abs2(factor).sum((2, 3))[..., None] / (self.noise > 0).sum(1).view(-1, 1, 1)
        sizes = self.sizes[..., None]
        power = energy * (sizes > 0) / (self.copies * sizes.clamp_min(1))
        numbers = self.order[:, : self.own]
        apart = -1 - torch.arange(len(members), device=numbers.device).expand(len(numbers), -1)
        series = Series(
            factor * (energy + _TINY).rsqrt()[..., None],
            (self.noise[:, None] / (power + _TINY)).clamp(max=_NOISIEST),
            power / (power.amax(1, keepdim=True) + _TINY),
            torch.cat([numbers // self.beams, apart], 1),
            torch.cat([numbers % self.beams, apart], 1),
            conditions,
        )
        return series, power

    def apply(self, weights: Tensor) -> Tensor:
        """The cells' forecast, by each group's `weights` [trial, group, horizon, place]."""
        parts = [weights[:, : self.own] @ self.sorted[:, : self.own]]
        for group, part in enumerate(self.shared, self.own):
            parts.append(combine(weights[:, group], self.sorted[:, part]))
        return torch.cat(parts, 1).take_along_dim(self.order.argsort(1)[..., None, None], 1)


def by_place(cells: Tensor) -> Tensor:
    """The same `cells` [trial, cell, place, copy], stored as the two functions below read them."""
    return cells.transpose(1, 2).contiguous().transpose(1, 2)


def sample_factor(cells: Tensor) -> Tensor:
    """One `Series.factor` [trial, 1, place, n] for all `cells` [trial, cell, place, copy]."""
    triangle: Tensor = torch.linalg.qr(cells.transpose(1, 2).flatten(2).mT, mode="r").R
    return triangle.mT[:, None]


def combine(weights: Tensor, cells: Tensor) -> Tensor:
    """`weights` [trial, horizon, place] times each of the `cells` [trial, cell, place, copy]."""
    rows = cells.transpose(1, 2)
    return (weights @ rows.flatten(2)).unflatten(2, rows.shape[2:]).transpose(1, 2)

"""Where the delay window lies, and what the channel holds at its edges.

Pilots fix a delay only up to whole widths of their window. A channel begins abruptly and dies away
slowly. So, for a power delay profile p, its *onset* is taken as the one that minimises

    cost = sum over delays d of sqrt(p[d] - min p) ((d - onset) modulo the width).

Of that onset's aliases, the one nearest to zero is taken.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.inference.wideband.band import Band
from unfolded_bdd.inference.wideband.grid import DelayGrid
from unfolded_bdd.inference.wideband.maps import BEAM, COPY, to_rows

EARLY = 1 / 8  # share of the window that lies before the onset
_MARGIN = 2  # resolution cells on each side of a given range, for the skirts of a path at its edge
# The window moves if that cuts the mean delay by this share of its width, and to this share of what
# it was. Otherwise a gap between two clusters would often pass for the one before the onset.
_LEAST_GAIN, _SHORTER = 1 / 16, 0.6
_SKIRTS = 0.006  # share of a channel's power that a fit spreads over the whole window


class Range(NamedTuple):
    """The delays that the channel may have, in one over the subcarrier spacing."""

    earliest: float = -math.inf
    latest: float = math.inf

    @classmethod
    def of(cls, given: tuple[float, float] | None, band: Band) -> "Range":
        """From the caller's range, in the inverse unit of the subcarriers."""
        if given is None:
            return cls()
        margin = _MARGIN / band.cells
        return cls(given[0] * band.spacing - margin, given[1] * band.spacing + margin)

    def width(self) -> float:
        """Infinite unless a range was given."""
        return self.latest - self.earliest


def usual_first(grid: DelayGrid, allowed: Range) -> float:
    """The earliest delay in steps, of a window whose onset is as near to zero as is `allowed`."""
    return float(math.ceil(_within(-_early(grid), grid, allowed)))


def place(first: Tensor, powers: Tensor, grid: DelayGrid, allowed: Range, users: int) -> Tensor:
    """The new earliest delay [row, 1] in steps, from the `powers` of the window's cells.

    The `users` of a trial share one window, or they could take each other's paths.
    """
    profile = _profile(powers, users)
    weights = (profile - profile.amin(1, keepdim=True)).sqrt()
    places = torch.arange(grid.size, dtype=weights.dtype, device=weights.device)
    # The sum of weights[i] ((i - onset) modulo size), for each onset.
    total, wrapped = weights.sum(1, keepdim=True), weights.cumsum(1) - weights
    cost = (weights @ places)[:, None] - places * total + grid.size * wrapped
    least, onset = cost.min(1, keepdim=True)

    first, early = first[::users], _early(grid)
    present = cost.gather(1, (first.long() + early) % grid.size)
    lowest = usual_first(grid, allowed) - grid.size // 2
    found = lowest + (onset - early - lowest) % grid.size
    found = found.clamp(*(_within(x, grid, allowed) for x in (-math.inf, math.inf))).ceil()
    shorter = (present - least > _LEAST_GAIN * grid.size * total) & (least < _SHORTER * present)
    moved = torch.where(shorter, found.to(first.dtype), first)
    return to_rows(moved, users)


def lateness(first: Tensor, grid: DelayGrid, resolved: Tensor) -> Tensor:
    """A map of each delay's distance from the onset, over the furthest that a block tells from it.

    The block has `resolved` a window of this width. Above 1, a delay has an alias nearer to the
    onset.
    """
    after = (grid.multiples(first) - first - _early(grid)) * grid.step
    reach = after[..., None, None, None] / resolved.clamp(grid.step, grid.width())
    return torch.maximum(reach / (1 - EARLY), reach / -EARLY)


def aliased_power(powers: Tensor, users: int) -> Tensor:
    """[row, 1, 1, 1, 1]: the power that has folded into the window, as far as it shows.

    A channel that fits leaves a part of the window empty. One that fills even its quietest quarter
    is taken to go on at that level for another window. A few late paths cannot be found this way.
    """
    profile = _profile(powers, users)
    size, quarter = profile.shape[1], max(round(profile.shape[1] / 4), 1)
    sums = torch.cat([profile, profile], 1).cumsum(1)
    quietest = (sums[:, quarter:] - sums[:, :-quarter]).amin(1) / quarter
    skirts = _SKIRTS * profile.sum(1)
    return to_rows(size * quietest - skirts, users).clamp_min(0).view(-1, 1, 1, 1, 1)


def _profile(powers: Tensor, users: int) -> Tensor:
    """[trial, delay]: the power delay profile of all users."""
    return powers.mean((COPY, BEAM)).view(-1, users, powers.shape[1]).mean(1)


def _early(grid: DelayGrid) -> int:
    """The delays before the onset."""
    return max(math.floor(EARLY * grid.size), int(grid.size > 2))


def _within(first: float, grid: DelayGrid, allowed: Range) -> float:
    earliest = allowed.earliest / grid.step
    return max(min(first, allowed.latest / grid.step - grid.size), earliest)

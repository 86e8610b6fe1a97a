"""The widest window of delays in which a block's pilots can tell paths apart.

A comb that sounds every n-th subcarrier cannot tell a delay from one that is 1/n later. Cyclic
shifts, P[k, port] = r[k] exp(2 pi j k shift[port]), move each port's channel along the delay axis,
so a path of one port looks like a path of the next. With both,

    width = (the least difference of two shifts, per tone of the comb) / n.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_bdd.inference.wideband.band import Band

_REGULAR = 0.75  # share of the gaps that a comb has alike; the others are at DC or at nulled tones
_ALIKE = 0.1  # of a spacing
_MOST_USERS = 48  # 12 cyclic shifts on each offset of comb 4
_FEWEST_TONES = 12  # of a port; on fewer, random pilots would now and then pass for cyclic shifts
_COHERENT = 0.99  # of two ports' relative phase, from each tone of the comb to the next
_FAINT = 1e-4  # of the ports' own energies: a smaller product of their pilots is rounding
_FRACTIONS = 5040  # a multiple of every usual number of shifts, to which a difference is rounded


class Resolution(NamedTuple):
    """What one block's pilots resolve."""

    width: float  # of the delay window, in one over the subcarrier spacing; 0 without pilots
    users: int = 1  # ports that share their pilot symbols and are told apart over frequency, or 1
    widths: tuple[float, ...] = ()  # each user's, if they have separate combs of different periods

    @staticmethod
    def unsaved() -> tuple[str, ...]:
        """See io/states.py. Only a block's own `widths` are read."""
        return ("widths",)

    def replaces(self, tracked: "Resolution") -> bool:
        """Whether the `tracked` window no longer serves: users have joined, or a comb has ended.

        No sequence of blocks can go back and forth under this rule.
        """
        if self.users > 1:
            return tracked.users == 1 or self.width < tracked.width
        return tracked.users == 1 and self.width > tracked.width


def resolution_of(band: Band, present: np.ndarray, pilots: np.ndarray | None) -> Resolution:
    """For one trial's block.

    Args:
        band: its subcarriers.
        present: [subcarrier]: those that it sounds.
        pilots: P [subcarrier, tx, pilot] at about unit power; None if it is orthogonal, or the
            same on all subcarriers.
    """
    sounded = band.order[present[band.order]]
    if not len(sounded):
        return Resolution(0.0)
    positions = band.positions[sounded]
    if pilots is not None and (width := _between_users(positions, pilots[sounded])):
        sent = pilots[sounded].any(2).T
        widths = tuple(1 / _comb(positions[own]) if own.any() else width for own in sent)
        if width == min(widths) < max(widths):  # the window is the densest user's
            return Resolution(max(widths), len(sent), widths)
        return Resolution(width, len(sent))
    paired = _comb(positions, 2)  # DMRS of type 2 is a comb with teeth of two subcarriers
    comb = _comb(positions)
    return Resolution(1 / (paired if comb == 1 and paired > 4 else comb))


def covered_tones(band: Band, present: Tensor, width: float) -> Tensor:
    """[row, subcarrier]: where the `present` subcarriers, of that shape, determine the channel.

    A channel in a window of this `width` is smooth over 1 / width spacings.
    """
    if width >= 1:
        return present
    reach = 1 / width - _ALIKE
    return _sums(band, present, -reach, reach) > 0


def triangle_sums(band: Band, values: Tensor, reach: int) -> Tensor:
    """Of `values` [row, subcarrier, ...], with weights that fall to 0 at `reach` spacings.

    On a comb of that period, this is linear interpolation times `reach`.
    """
    if reach == 1:
        return values
    upward = _sums(band, values, -_ALIKE, reach - 0.5)
    return _sums(band, upward, 0.5 - reach, _ALIKE)


def _sums(band: Band, values: Tensor, low: float, high: float) -> Tensor:
    """Over the subcarriers from `low` to `high` spacings above each."""
    ends = band.positions[band.order].searchsorted([band.positions + low, band.positions + high])
    order, first, last = (torch.tensor(x, device=values.device) for x in (band.order, *ends))
    totals = values[:, order].movedim(1, -1).contiguous().cumsum(-1).movedim(-1, 1)  # for the cache
    totals = torch.cat([torch.zeros_like(totals[:, :1]), totals], 1)
    return totals[:, last] - totals[:, first]


def _comb(positions: np.ndarray, tooth: int = 1) -> int:
    """The n of a comb on these ascending `positions`, or 1 if they are irregular."""
    gaps = positions[tooth:] - positions[:-tooth]
    if not len(gaps):
        return 1
    usual = np.median(gaps)
    regular = np.mean(abs(gaps - usual) < _ALIKE * usual) >= _REGULAR
    return max(round(usual), 1) if regular else 1


def _between_users(positions: np.ndarray, pilots: np.ndarray) -> float:
    """The width in which cyclic shifts or comb offsets tell the ports apart; 0 if they do not."""
    if not 1 < pilots.shape[1] <= _MOST_USERS:
        return 0.0
    products = pilots @ pilots.conj().mT  # [subcarrier, tx, tx]; the base sequence drops out
    sent = products.diagonal(axis1=1, axis2=2).real > 0
    combs = np.unique(sent[:, sent.any(0)], axis=1).T
    if combs.sum(1).min() < _FEWEST_TONES:
        return 0.0
    comb = max(_comb(positions[own]) for own in combs)
    following = np.searchsorted(positions, positions + comb - _ALIKE).clip(max=len(positions) - 1)
    paired = abs(positions[following] - positions - comb) < _ALIKE
    steps = products[following[paired]] * products[paired].conj()
    turns, sizes = steps.sum(0), abs(steps).sum(0)

    own = np.sqrt(sizes.diagonal())
    shared = np.triu(sizes > _FAINT * np.outer(own, own), 1)  # pairs of ports that share symbols
    if not shared.any():
        return 1 / comb if len(combs) > 1 and comb > 1 else 0.0
    shift = round(_FRACTIONS * abs(np.angle(turns[shared])).min() / (2 * np.pi)) / _FRACTIONS
    coherent = (abs(turns) > _COHERENT * sizes)[shared].all()
    # Half a resolution cell is the least that sets two ports apart.
    return shift / comb if coherent and 2 * shift * combs.sum(1).min() >= 1 else 0.0

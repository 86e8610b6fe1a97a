"""The subcarriers, counted in their own spacing. Delays are then in one over that spacing."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

_WIDEST = 16  # spacings per subcarrier that the band may span; a wider one has a shorter range
_ON_LATTICE = 1e-3  # of the spacing


class Band(NamedTuple):
    """Arrays are [subcarrier], in the caller's order."""

    positions: np.ndarray  # frequencies in spacings from the lowest
    spacing: float  # in the caller's unit
    order: np.ndarray  # of the subcarriers, by frequency
    cells: int  # delays that the band tells apart, in the range of 1 that its spacing allows
    even: bool  # all positions are whole numbers


@lru_cache(maxsize=8)
def band_of(subcarriers: tuple[float, ...]) -> Band:
    """For distinct frequencies in any unit and order."""
    offsets = np.array(subcarriers) - min(subcarriers)
    order = offsets.argsort()
    if len(offsets) == 1:
        return Band(offsets, 1.0, order, 1, True)
    # Most subcarriers set the range of delays: a few close pairs cannot tell aliases apart.
    usual = np.quantile(np.diff(offsets[order]), 0.25, method="lower")
    span = round(offsets.max() / max(usual, offsets.max() / (_WIDEST * len(offsets))))
    positions = offsets * span / offsets.max()
    even = abs(positions - positions.round()).max() < _ON_LATTICE
    return Band(positions, float(offsets.max() / span), order, span + 1, bool(even))

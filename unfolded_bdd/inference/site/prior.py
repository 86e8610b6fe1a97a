"""The mixture. Each component has an orthonormal basis for each axis of the channel:

    H[k, r, t] = sum of x[a, b, c] U_tones[k, a] U_rx[r, b] U_tx[t, c],    x ~ CN(0, variance).

The atoms x are independent. So a component of 48 x 64 x 2 entries takes 13,000 numbers, where a
full covariance takes 38 million. Arrays are [trial, component, subcarrier, rx, tx], with length 1
along a leading axis that is shared.
"""

from typing import NamedTuple

import torch
from torch import Tensor

Bases = tuple[Tensor, ...]  # for subcarriers, rx and tx, each complex [trial, component, n, n]
AXES = TONES, RX, TX = 2, 3, 4


class Prior(NamedTuple):
    """For channels of unit mean power. Its trial axis has length 1."""

    log_weights: Tensor  # [1, component]
    bases: Bases
    variance: Tensor
    drift: Tensor  # complex: the best prediction of an atom's next block is this times the atom

    def of(self, components: Tensor) -> "Prior":
        """With the `components` [trial, n] that each trial chooses."""
        bases = tuple(basis[0, components] for basis in self.bases)
        log_weights, _, variance, drift = self
        return Prior(
            log_weights[0, components], bases, variance[0, components], drift[0, components]
        )


def white_prior(shape: tuple[int, ...]) -> Prior:
    """One component, which knows nothing of channels [subcarrier, rx, tx]."""
    bases = tuple(torch.eye(size, dtype=torch.cdouble)[None, None] for size in shape)
    variance = torch.ones(1, 1, *shape, dtype=torch.double)
    return Prior(variance.new_zeros(1, 1), bases, variance, 0j * variance)


def along(values: Tensor, matrices: Tensor, axis: int) -> Tensor:
    """The `matrices` [trial, component, new, old] times one `axis` of the values."""
    product = torch.einsum("ncpqi,ncoi->ncpqo", values.movedim(axis, TX), matrices)
    return product.movedim(TX, axis)


def to_channel(atoms: Tensor, bases: Bases) -> Tensor:
    """H from x."""
    for axis, basis in zip(AXES, bases, strict=True):
        atoms = along(atoms, basis, axis)
    return atoms


def to_atoms(channel: Tensor, bases: Bases) -> Tensor:
    """x from H."""
    return to_channel(channel, tuple(basis.mH for basis in bases))

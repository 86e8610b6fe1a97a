"""The exact LMMSE step under each component, and how likely that component finds the block.

For y = A x + CN(0, I) and x ~ CN(m, V), with S = A V A^H + I:

    mean = m + V A^H S^-1 (y - A m),    ln p(y) = -(y - A m)^H S^-1 (y - A m) - ln det S + constant.

An axis that the block sounds evenly stays white in any basis, so the problem splits along it into
independent *rows*. That always holds for rx, and mostly for tx or the subcarriers.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from unfolded_bdd.inference.bdd.lmmse import decompose
from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.inference.site.prior import RX, TONES, TX, Bases, along
from unfolded_bdd.numerics.powers import abs2

_EVEN = 1e-4  # relative difference up to which two gains are the same


class Sounding(NamedTuple):
    """modes = H pilots + CN(0, 1)."""

    modes: Tensor  # [trial, subcarrier, rx, mode]
    # [trial, subcarrier, tx, mode]. Subcarriers that are sounded alike share one, and pilots that
    # sound all ports evenly are a 1 x 1 gain.
    pilots: Tensor

    def sound(self, channel: Tensor) -> Tensor:
        """The modes of a `channel` [trial, subcarrier, rx, tx], without noise."""
        return channel * self.pilots if self.pilots.shape[2] == 1 else channel @ self.pilots


def sounding_of(received: Tensor, pilots: Tensor, precision: Tensor) -> Sounding:
    """From Y, P and 1 / noise_var [trial, subcarrier, 1, 1], which is 0 where Y is missing."""
    received, pilots, gain = (
        received.to(torch.cdouble),
        pilots.to(torch.cdouble),
        precision.double().sqrt(),
    )
    tx, count = pilots.shape[2:]
    if count >= tx:
        rotation, basis, values = decompose(pilots)
        if (values[..., 0] >= (1 - _EVEN) * values[..., -1]).all():
            length = values[..., -1:, None].sqrt()
            received, pilots = received @ pilots.mH / length.where(length > 0, 1), length + 0j
        elif count > tx:
            received, pilots = received @ rotation, basis
    pilots = pilots * gain
    if torch.allclose(pilots, pilots[:, :1], _EVEN, 0):
        pilots = pilots[:, :1]
    return Sounding(received * gain, pilots)


class Posterior(NamedTuple):
    """Of the atoms."""

    mean: Tensor
    variance: Tensor
    evidence: Tensor  # [trial, component]: ln p(y), up to a constant of the block


def condition(sounding: Sounding, bases: Bases, prior: Gaussian, moments: bool = True) -> Posterior:
    """Without `moments`, only the evidence is computed."""
    seen, matrix, mixed = _in_atoms(sounding, bases)
    ends, (mean, variance) = tuple(range(TX + 1 - len(mixed), TX + 1)), prior
    if not mixed:  # each atom is measured alone
        total, residual = 1 + abs2(matrix) * variance, seen - matrix * mean
        evidence = -(abs2(residual) / total + total.log()).sum((2, 3, 4))
        if moments:
            mean, variance = mean + residual * (matrix * variance / total), variance / total
        return Posterior(mean, variance, evidence)

    def rows(values: Tensor) -> Tensor:
        """[trial, component, row, 1, column]."""
        values = values.movedim(mixed, ends).flatten(2, TX - len(mixed))
        return values.reshape(*values.shape[:3], 1, -1)

    def atoms(values: Tensor) -> Tensor:
        shape = prior.variance.movedim(mixed, ends).shape[2:]
        return values.reshape(*values.shape[:2], *shape).movedim(ends, mixed)

    weighted = matrix * rows(variance)
    covariance = (weighted.flatten(2, 3) @ matrix[:, :, 0].mH).view(*weighted.shape[:4], -1)
    covariance.diagonal(0, 3, 4).add_(1)
    root = torch.linalg.cholesky(covariance)
    expected = rows(mean)[:, :, :, 0] @ matrix[:, :, 0].mT
    residual = solve_triangular(root, rows(seen).mT - expected[..., None], upper=False)
    evidence = -abs2(residual).sum((2, 3, 4)) - 2 * root.diagonal(0, 3, 4).real.log().sum((2, 3))
    if moments:
        gain = solve_triangular(root, weighted, upper=False)
        mean = mean + atoms(residual.mT @ gain.conj())
        variance = (variance - atoms(abs2(gain).sum(3))).clamp_min(0)
    return Posterior(mean, variance, evidence)


def _in_atoms(sounding: Sounding, bases: Bases) -> tuple[Tensor, Tensor, tuple[int, ...]]:
    """y as an array; A as [trial, component, 1, sample, atom]; and the axes that A mixes."""
    (tones, rx, tx), (modes, pilots) = bases, sounding
    seen, mixed = along(modes[:, None], rx.mH, RX), tuple[int, ...]()
    if pilots.shape[2] == 1:
        seen, matrix = along(seen, tx.mH, TX), pilots[:, None]
    else:
        matrix, mixed = torch.einsum("nktm,ncta->nckma", pilots, tx), (TX,)
    if pilots.shape[1] == 1:
        return along(seen, tones.mH, TONES), matrix, mixed
    matrix = tones[:, :, :, None, :, None] * matrix[:, :, :, :, None]
    return seen, matrix.flatten(4).flatten(2, 3)[:, :, None], (TONES, *mixed)

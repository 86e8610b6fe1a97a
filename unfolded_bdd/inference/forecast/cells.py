"""Bases, learned from the last blocks, in which each coefficient holds few paths.

Along an axis of n entries with N samples, the *signal subspace* keeps the covariance's eigenvectors
above the largest eigenvalue of noise alone (Marchenko and Pastur),

    edge = noise_var (1 + sqrt(n / N))^2.

The cells are coefficients in a basis of that subspace. The fewer paths a cell holds, the narrower
its Doppler spectrum and the further it can be forecast. Any invertible basis gives a valid
forecast, so nothing here has to be right about the geometry.
Arrays are [trial, 1, frequency, *antenna axes, place, copy].
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.numerics.powers import abs2

SHARED, FREQUENCY, COLUMN = 1, 2, 3  # COLUMN is the first antenna axis
_WIDEST = 48  # directions kept along one axis; each costs an eigendecomposition of the others
_MARGIN = 1.1  # on the largest eigenvalue of noise alone, which scatters around its limit
_RIDGE = 1e-4  # for a subspace that fills its axis, and so has no shift structure
_APART = 20  # eigenvalues from which the weak directions are lined up, clear of the others
_EMPTY = 1e-20


class BasisRule(NamedTuple):
    """How to choose a basis along `axis`, for each index of the axis `per`."""

    axis: int
    per: int
    whitening: float = 0  # exponent on the eigenvalues: 0 keeps plain eigenvectors
    faintest: float = 0  # share of the strongest direction's power that is still unmixed


def basis_rules(antenna_axes: int) -> tuple[list[BasisRule], list[BasisRule]]:
    """Two bases, whose forecasts are averaged: delays within each beam, and the reverse.

    Whitening fully would part neighbouring paths exactly, and amplify the noise. The exponents are
    the best compromise on UMa and CDL-A.
    """
    beams_first = [BasisRule(COLUMN, SHARED, 0.25, 0.01), BasisRule(FREQUENCY, COLUMN, 0.25, 0.003)]
    within = [BasisRule(COLUMN + axis, FREQUENCY) for axis in reversed(range(antenna_axes))]
    return beams_first, [BasisRule(FREQUENCY, SHARED, 0.15, 0.001), *within]


class AxisTransform(NamedTuple):
    """Matrices [trial, index of `per`, new, old] that act along `axis`."""

    matrices: Tensor
    axis: int
    per: int

    def __call__(self, values: Tensor) -> Tensor:
        moved = values.movedim((self.per, self.axis), (1, 2))
        changed = (self.matrices @ moved.flatten(3)).unflatten(3, moved.shape[3:])
        return changed.movedim((1, 2), (self.per, self.axis))


def undo(changes: Sequence[AxisTransform], values: Tensor) -> Tensor:
    """Return through `changes`, the inverses of the steps that were taken."""
    for change in reversed(changes):
        values = change(values)
    return values


class SignalSubspace:
    """The blocks in the directions of each axis that stand out from the noise.

    Args:
        values: the blocks, zero where there is none.
        noise: [trial]: their mean noise variance.
        filled: [trial]: the share of the blocks that are there.
    """

    def __init__(self, values: Tensor, noise: Tensor, filled: Tensor) -> None:
        self.shape, self.noise, self.filled = values.shape, noise, filled
        self.back: list[AxisTransform] = []
        self.share = torch.ones_like(noise)  # of all dimensions
        self.values = values
        for axis in range(FREQUENCY, values.dim() - 2):
            powers, vectors, edge = self._eigen(values, axis, SHARED)
            kept = (powers > edge)[..., -_WIDEST:]
            kept[..., -1] = True
            width = int(kept.sum(-1).max())
            vectors = vectors[..., -width:] * kept[..., None, -width:]
            self.values = AxisTransform(vectors.mH, axis, SHARED)(self.values)
            self.back.append(AxisTransform(vectors, axis, SHARED))
            self.share = self.share * kept.sum((1, 2)) / self.shape[axis]

    def cells(self, steps: Sequence[BasisRule]) -> tuple[Tensor, list[AxisTransform]]:
        """The values in the basis of these `steps`, and the way back to the subspace."""
        values, back = self.values, []
        for step in steps:
            powers, analysis, edge = self._eigen(values, step.axis, step.per)
            synthesis = analysis
            if step.whitening:
                edge = edge.maximum(step.faintest * powers[..., -1:])
                directions = self.back[step.axis - FREQUENCY].matrices
                analysis, synthesis = _unmix(powers, analysis, edge, directions, step.whitening)
            values = AxisTransform(analysis.mH, step.axis, step.per)(values)
            back.append(AxisTransform(synthesis, step.axis, step.per))
        return values, back

    def _eigen(self, values: Tensor, axis: int, per: int) -> tuple[Tensor, Tensor, Tensor]:
        """The covariance's eigenvalues and vectors, and the Marchenko-Pastur edge of the noise."""
        rows = values.movedim((per, axis), (1, 2)).flatten(3)
        size = self.shape[axis]
        samples = self.filled.view(-1, 1, 1) * math.prod(self.shape[1:]) / (size * self.shape[per])
        powers, vectors = torch.linalg.eigh(rows @ rows.mH)
        edge = _MARGIN * self.noise.view(-1, 1, 1) * (1 + (size / samples).sqrt()).square()
        return powers / samples, vectors, edge


def _unmix(
    powers: Tensor, vectors: Tensor, edge: Tensor, directions: Tensor, whitening: float
) -> tuple[Tensor, Tensor]:
    """Analysis vectors of unit length and their duals, which each lie near one path.

    A step along the axis turns each path by its own phase, so paths are eigenvectors of the matrix
    that shifts the subspace, as in ESPRIT. Those of its imaginary part are a stable stand-in.
    """
    weak = powers <= edge
    gains = (
        (powers.maximum(edge) + _EMPTY) / (powers[..., -1:].maximum(edge) + _EMPTY)
    ) ** whitening
    spanning = directions @ (vectors * (gains * ~weak)[..., None, :])
    before, after = spanning[..., :-1, :], spanning[..., 1:, :]
    ridge = torch.diag_embed(_RIDGE * gains.square() + weak)
    ahead = before.mH @ after
    shift = torch.linalg.solve(before.mH @ before + ridge, ahead)
    # The trace centres the paths on 0. If the subspace fills its axis, that of `shift` is rounding.
    fills = (~weak).sum(-1) == directions.shape[-2]
    trace = ahead.where(fills[..., None, None], shift).diagonal(dim1=-2, dim2=-1).sum(-1)
    shift = shift * trace.sgn().conj()[..., None, None]
    ranks = torch.arange(weak.shape[-1], device=weak.device)
    ranks = ranks + len(ranks) * ~directions.any(-2)  # those that only other trials keep go last
    hermitian = 1j * (shift - shift.mH) + torch.diag_embed(weak * (_APART + ranks))
    paths = torch.linalg.eigh(hermitian).eigenvectors
    analysis, synthesis = ((vectors * g[..., None, :]) @ paths for g in (1 / gains, gains))
    lengths = abs2(analysis).sum(-2, keepdim=True).sqrt()
    return analysis / lengths, synthesis * lengths

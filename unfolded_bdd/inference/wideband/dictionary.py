"""The atoms of acquisition: a fine grid of delays, and of angles along one axis of the array.

    H[k, n, copy, group] = sum of x[delay, angle, copy, group] exp(-2 pi j delay f[k]) a[angle, n]

`a` are steering vectors over the `n` columns of a panel, at twice their resolution. Along the other
axes, the *groups* are the block's own eigenvectors. Without a hint there is one angle, and the
groups are eigenvectors of the whole array. Angles take the axis on which the filter has Doppler
shifts.
"""

import math

import torch
from torch import Tensor

from unfolded_bdd.inference.wideband import space
from unfolded_bdd.inference.wideband.grid import DelayTransform, overlaps_of
from unfolded_bdd.inference.wideband.maps import BEAM, phasor, pooled, scaled
from unfolded_bdd.inference.wideband.space import Basis, Layout
from unfolded_bdd.inference.wideband.window import Likelihood, Window

OVERSAMPLING = 2  # atoms per resolution cell; they cannot move onto a path as the filter's do
_LEAST_GAIN = 0.02  # of a delay in the covariance, so that a channel under the noise has one too


class Dictionary:
    """One whole block, as a likelihood of the atoms x [row, delay, angle, copy, group].

    Args:
        block: a window of one.
        information: the inverse variance to which it measures one atom.
        nulls: see `Likelihood`.
        band: the delays, for all subcarriers.
        tones: those that the block holds.
        layout: of the arrays.
    """

    def __init__(
        self,
        block: Window,
        information: Tensor,
        nulls: Tensor | None,
        band: DelayTransform,
        tones: Tensor | None,
        layout: Layout,
    ) -> None:
        self.band, self.transform, self._given = band, band.on(tones), block.matched.shape[3:]
        layout = layout.unpaired()
        block = block._replace(matched=block.matched.flatten(3).unflatten(3, (layout.copies, -1)))
        vectors, columns = list(self._eigenvectors(block, information, layout)), 1
        if (axis := layout.uniform_axis()) is not None:
            columns = layout.axes[axis]
            vectors[axis] = torch.diag_embed(torch.ones_like(vectors[axis][..., 0]))
        self.likelihood = Likelihood(block, Basis.of(tuple(vectors)), layout, nulls)

        angles = OVERSAMPLING * columns if columns > 1 else 1
        places = torch.arange(angles, dtype=information.dtype, device=information.device)
        turns = torch.outer(places / angles, places[:columns])
        self.steering = phasor(2 * math.pi * turns) / math.sqrt(columns)
        evenly = block.precision.detach().expand(-1, -1, columns, -1, -1)
        self.overlaps = overlaps_of(band.grid, tones, evenly, angles)

    def matched(self) -> Tensor:
        """A^H R^-1 Y P^H: the gradient of the log-likelihood at x = 0."""
        return self._to_atoms(self.likelihood.matched)

    def curvature(self, atoms: Tensor) -> Tensor:
        """Its negative Hessian, applied to `atoms`."""
        channel = self.transform.to_subcarriers(self._to_columns(atoms))
        return self._to_atoms(self.likelihood.curvature(channel))

    def channel(self, atoms: Tensor) -> Tensor:
        """On all subcarriers, per antenna in the order of `Layout.split`."""
        cells = self.likelihood.basis.to_antennas(self._to_columns(atoms))
        return self.band.to_subcarriers(cells).flatten(3).unflatten(3, self._given)

    def _to_columns(self, atoms: Tensor) -> Tensor:
        if len(self.steering) == 1:
            return atoms
        return (atoms.movedim(2, 4) @ self.steering).mT.flatten(3)[:, :, None]

    def _to_atoms(self, channel: Tensor) -> Tensor:
        cells = self.transform.to_delays(channel)
        if len(self.steering) == 1:
            return cells
        columns = cells[:, :, 0].unflatten(3, (self.steering.shape[1], -1)).mT
        return (columns @ self.steering.mH).movedim(4, 2).contiguous()

    @torch.no_grad()
    def _eigenvectors(self, block: Window, information: Tensor, layout: Layout) -> space.Matrices:
        """Along each axis, after a Wiener filter over the delays has taken out most noise."""
        cells = self.transform.to_delays(block.matched)
        snr = pooled(cells).mean(BEAM, keepdim=True) / information
        cells = scaled(cells, (1 - 1 / snr.clamp_min(1)).clamp_min(_LEAST_GAIN) / information)
        samples = information.new_full((len(cells), 1, 1), self.band.grid.independent())
        return space.eigenbeams(space.covariances(cells, cells, layout), samples, layout)

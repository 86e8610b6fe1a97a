"""The last blocks as measurements of today's atoms, each of which is turned back to their times.

H[k, block] = sum of x[delay, shift] exp(-2 pi j delay f[k]) exp(-j angle[delay, shift] age)
"""

import math
from functools import partial

import torch
from torch import Tensor

from unfolded_bdd.inference.wideband.grid import (
    DelayTransform,
    HoppingTransform,
    MatrixTransform,
    overlaps_of,
)
from unfolded_bdd.inference.wideband.maps import DOPPLER, phasor, pooled, to_rows
from unfolded_bdd.inference.wideband.space import Layout
from unfolded_bdd.inference.wideband.window import Likelihood, Window
from unfolded_bdd.numerics.branches import on_host

_REPLAY_STRIDE = 1.7  # a fit to the whole window leaves a smaller residual to move the delays by


class Replay:
    """The likelihood of the atoms, given a whole window of blocks.

    Args:
        window: the blocks, on the `tones`.
        newest: the newest block's likelihood, whose beams and nulls serve all.
        grid: from delays to those tones.
        tones: see `Link`.
        angles: the atoms' Doppler shifts, in radians per usual interval.
        ages: [trial, block], in usual intervals.
    """

    def __init__(
        self,
        window: Window,
        newest: Likelihood,
        grid: DelayTransform,
        tones: Tensor | None,
        angles: Tensor,
        ages: Tensor,
    ) -> None:
        precision, layout = window.precision, newest.layout
        if isinstance(grid, MatrixTransform) and (places := _hops(precision, layout)) is not None:
            window, grid = window.at(places), HoppingTransform(grid, places)
        self.window, self.grid = Likelihood(window, newest.basis, layout, newest.nulls), grid
        self.phases = phasor(-ages[:, None, :, None] * angles[:, :, None, :, 0, 0])
        self.information = precision.sum((1, 2), keepdim=True)
        self.overlaps = overlaps_of(grid.grid, tones, precision.detach(), angles.shape[DOPPLER])
        # The periodogram owes nothing to earlier fits, so it can lead one away from a wrong alias.
        self.periodogram = pooled(self._to_atoms(self.window.matched)) / self.information.clamp_min(
            1
        )

    def score(self, atoms: Tensor) -> Tensor:
        """The gradient of the log-likelihood."""
        return self._to_atoms(self.window.gradient(self._to_blocks(atoms)))

    def curvature(self, atoms: Tensor) -> Tensor:
        """Its negative Hessian, applied to `atoms`."""
        return self._to_atoms(self.window.curvature(self._to_blocks(atoms)))

    def refine(self, offsets: Tensor, atoms: Tensor) -> Tensor:
        """`DelayTransform.refine` on the whole window. One hop cannot tell a delay from a phase."""
        cells = self._to_cells(atoms)
        gradient = self.window.gradient(self.grid.to_subcarriers(cells))
        information = self.window.window.precision.sum(1, keepdim=True)
        return self.grid.refine(offsets, cells, _REPLAY_STRIDE * gradient, information)

    def _to_cells(self, atoms: Tensor) -> Tensor:
        return (self.phases @ atoms.flatten(3)).unflatten(3, atoms.shape[3:])

    def _to_blocks(self, atoms: Tensor) -> Tensor:
        return self.grid.to_subcarriers(self._to_cells(atoms))

    def _to_atoms(self, blocks: Tensor) -> Tensor:
        atoms = self.phases.mH @ self.grid.to_delays(blocks).flatten(3)
        return atoms.unflatten(3, blocks.shape[3:])


def _hops(precision: Tensor, layout: Layout) -> Tensor | None:
    """[row, subcarrier, block]: each block's sounded subcarriers, and others to fill up.

    The band is halved as often as it can be, so that few sizes occur. None is all of it.
    """
    sounded = (precision[..., 0, 0] > 0).unflatten(0, (-1, layout.users)).any(1)
    size = on_host(partial(_halved, sounded.shape[1]), sounded.sum(1).max())
    if size == sounded.shape[1]:
        return None
    order = sounded.to(torch.uint8).argsort(dim=1, descending=True, stable=True)
    return to_rows(order[:, :size], layout.users)


def _halved(tones: int, needed: Tensor) -> int:
    return tones // 2 ** int(math.log2(tones / max(int(needed), 1)))

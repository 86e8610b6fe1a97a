"""The delays of which the filter builds a channel: H[k] = sum of x[delay] exp(-2 pi j delay f[k]).

Frequencies are counted in subcarrier spacings from the middle of the band, so the delays span 1.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from unfolded_bdd.inference.wideband.maps import DOPPLER, phasor, scaled
from unfolded_bdd.numerics.planes import abs2

_OVERSAMPLING = 4 / 3  # delays per resolution cell; more gains nothing once the delays can move
_EARLY = 1 / 8  # share of the delays that lie before zero, for a receiver whose timing is late
_WIDEST = 16  # spacings per subcarrier that the band may span; a wider one has a shorter range
_ON_LATTICE = 1e-3  # of the spacing
_REGULAR = 0.8  # correlation with its alias from which a delay cannot be told from it
_FFT_FROM = 384  # subcarriers: the matrix costs their square, so a fixed grid takes over
_REACH = 0.6  # of a grid step: how far a delay may move, so that neighbours overlap but stay apart
_STRIDE = 1.2  # on the Gauss-Newton step, which falls short because neighbours share a path
_INERTIA = 0.5  # noise variances added to each cell's power, so that an empty delay stays put


class DelayGrid(NamedTuple):
    """The transform between delays and subcarriers: a matrix once `moved`, or else an FFT."""

    frequencies: Tensor  # [subcarrier]
    delays: Tensor  # [delay], in [-_EARLY, 1 - _EARLY) and in FFT order
    bins: Tensor | None  # the FFT's bin of each subcarrier
    spacing: float  # the median gap between subcarriers
    matrix: Tensor | None = None  # [trial, subcarrier, delay]
    adjoint: Tensor | None = None

    def moved(self, offsets: Tensor) -> "DelayGrid":
        """With each trial's delays moved by `offsets` [trial, delay]."""
        if self.bins is not None:
            return self
        turns = self.frequencies[:, None] * (self.delays + offsets)[:, None]
        matrix = phasor(turns.mul_(-2 * math.pi))
        return self._replace(matrix=matrix, adjoint=matrix.mH.resolve_conj())

    def to_subcarriers(self, cells: Tensor) -> Tensor:
        """The sum over delays, along axis 1."""
        if self.matrix is not None:
            return _along_band(self.matrix, cells)
        assert self.bins is not None
        return torch.index_select(torch.fft.fft(cells, dim=1), 1, self.bins)

    def to_delays(self, band: Tensor) -> Tensor:
        """The adjoint of `to_subcarriers`."""
        if self.adjoint is not None:
            return _along_band(self.adjoint, band)
        assert self.bins is not None
        padded = band.new_zeros(len(band), len(self.delays), *band.shape[2:])
        spectrum: Tensor = torch.fft.ifft(
            padded.index_copy_(1, self.bins, band), dim=1, norm="forward"
        )
        return spectrum.contiguous()

    def refine(
        self, offsets: Tensor, cells: Tensor, gradient: Tensor, information: Tensor
    ) -> Tensor:
        """Move each delay toward the path that it stands for, by one Gauss-Newton step.

        Args:
            offsets: those of `moved`.
            cells: the amplitudes at the delays.
            gradient: of the log-likelihood of their channel, per subcarrier.
            information: the inverse variance to which the block measures one cell.
        """
        if self.matrix is None or len(self.delays) == 1:
            return offsets
        slopes = 2 * math.pi * self.frequencies
        pull = self.to_delays(scaled(gradient, slopes[:, None, None, None]))
        slope = -torch.linalg.vecdot(cells.flatten(2), pull.flatten(2)).imag
        curvature = (abs2(cells) * information + _INERTIA).sum((2, 3, 4)) * slopes.square().mean()
        reach = _REACH / len(self.delays)
        return (offsets + _STRIDE * slope / curvature).clamp(-reach, reach)

    def overlaps(self, precision: Tensor, shifts: int) -> Tensor:
        """The squared correlation, as a window of this `precision` sees it, of two atoms.

        It is a map over the steps of delay and Doppler shift between them, and 0 for no step.
        """
        even = self.moved(self.delays.new_zeros(len(precision), 1))
        per_block = even.to_delays(torch.complex(precision, torch.zeros_like(precision)))
        ages = torch.arange(
            precision.shape[DOPPLER], dtype=precision.dtype, device=precision.device
        )
        steps = torch.arange(shifts, dtype=ages.dtype, device=ages.device) * (2 * math.pi / shifts)
        squares = abs2(phasor(torch.outer(steps, ages)) @ per_block.flatten(3))[..., None]
        overlaps = squares / squares[:, :1, :1].clamp_min(torch.finfo(squares.dtype).tiny)
        overlaps[:, 0, 0] = 0
        return overlaps

    def lateness(self, present: Tensor) -> Tensor:
        """Each delay over the longest that the `present` subcarriers [trial, k] tell from zero.

        Above 1, a delay has an alias nearer to zero, as under a comb. The result is a map.
        """
        reach = (self.spacing if present.all() else self._comb_spacing(present)) * self.delays
        lateness = torch.maximum(reach / (1 - _EARLY), reach / -_EARLY)
        return lateness.expand(len(present), -1)[..., None, None, None]

    def _comb_spacing(self, present: Tensor) -> Tensor:
        frequencies, order = self.frequencies.sort()
        present = present[:, order]
        last = torch.where(present, frequencies, -math.inf).cummax(1).values
        gaps = frequencies - last.roll(1, 1)
        gaps = torch.where(present & (gaps > 0) & gaps.isfinite(), gaps, math.nan)
        gap = gaps.nanmedian(1, keepdim=True).values.nan_to_num(self.spacing)
        alias = (phasor(2 * math.pi * frequencies / gap) * present).sum(1, keepdim=True).abs()
        return torch.where(alias > _REGULAR * present.sum(1, keepdim=True), gap, self.spacing)


def _along_band(matrix: Tensor, values: Tensor) -> Tensor:
    return torch.bmm(matrix, values.flatten(2)).view(len(values), -1, *values.shape[2:])


def lattice(subcarriers: tuple[float, ...]) -> tuple[np.ndarray, float]:
    """The frequencies in subcarrier spacings from the lowest, and that spacing in their unit."""
    offsets = np.array(subcarriers) - min(subcarriers)
    if len(offsets) == 1:
        return offsets, 1.0
    # Most subcarriers set the range of delays: a few close pairs cannot tell aliases apart.
    usual = np.quantile(np.diff(np.sort(offsets)), 0.25, method="lower")
    span = round(offsets.max() / max(usual, offsets.max() / (_WIDEST * len(offsets))))
    return offsets * span / offsets.max(), float(offsets.max() / span)


@lru_cache(maxsize=8)
def delay_grid(
    subcarriers: tuple[float, ...], dtype: torch.dtype, device: torch.device
) -> DelayGrid:
    """The grid for distinct frequencies in any unit and order, in the real `dtype`."""
    positions, count = lattice(subcarriers)[0], len(subcarriers)
    gaps = np.diff(np.sort(positions)) if count > 1 else np.ones(1)
    span, usual = round(positions.max()), float(np.quantile(gaps, 0.5, method="lower"))
    size, bins = round(_OVERSAMPLING * (span + 1)) if count > 1 else 1, None
    with torch.inference_mode(False):  # the cached grid may later take part in training
        if count >= _FFT_FROM and abs(positions - positions.round()).max() < _ON_LATTICE:
            size, bins = (
                next_fast_len(size),
                torch.from_numpy(positions.round()).to(device, torch.long),
            )
        delays = (np.arange(size) / size + _EARLY) % 1 - _EARLY
        frequencies = torch.from_numpy(positions - positions.mean()).to(device, dtype)
        return DelayGrid(frequencies, torch.from_numpy(delays).to(device, dtype), bins, usual)

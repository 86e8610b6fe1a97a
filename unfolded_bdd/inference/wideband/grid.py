"""The delays of which the filter builds a channel: H[k] = sum of x[delay] exp(-2 pi j delay f[k]).

They are the multiples of a `step` that lie in a window. The window is a ring: multiple j has place
j modulo their number, so that moving the window moves no data.
"""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from unfolded_bdd.inference.wideband.band import band_of
from unfolded_bdd.inference.wideband.maps import DOPPLER, phasor, scaled
from unfolded_bdd.numerics.branches import on_host
from unfolded_bdd.numerics.powers import abs2

_OVERSAMPLING = 4 / 3  # delays per resolution cell; more gains nothing once the delays can move
_FFT_FROM = 384 * 512  # subcarriers x delays: the matrix's size, from which a fixed grid takes over
_COMBS = 8  # divides the FFT's length under a narrow window, so that any usual comb folds it
_REACH = 0.6  # of a grid step: how far a delay may move, so that neighbours overlap but stay apart
_STRIDE = 1.2  # on the Gauss-Newton step, which falls short because neighbours share a path
_INERTIA = 0.5  # noise variances added to each cell's power, so that an empty delay stays put


class DelayGrid(NamedTuple):
    """The delays of a window that is not yet placed, in one over the subcarrier spacing."""

    frequencies: Tensor  # [subcarrier], in spacings from the middle of the band
    size: int  # the number of delays
    step: float  # between them
    bins: np.ndarray | None  # [subcarrier]: the bins of an FFT, if that replaces the matrix

    def width(self) -> float:
        """Of the window."""
        return self.size * self.step

    def independent(self) -> float:
        """How many of the subcarriers a channel in this window needs."""
        return max(len(self.frequencies) * self.width(), 1)

    def multiples(self, first: Tensor) -> Tensor:
        """[trial, delay]: the delays in steps, if the earliest is `first` [trial, 1]."""
        places = torch.arange(self.size, dtype=first.dtype, device=first.device)
        return first + (places - first) % self.size

    def placed(self, first: Tensor, offsets: Tensor) -> "DelayTransform":
        """With the window at `first`, and each delay moved by `offsets` [trial, delay]."""
        multiples = self.multiples(first)
        if self.bins is not None:
            return FftTransform(self, multiples, self.bins)
        return MatrixTransform(self, multiples * self.step + offsets, self.frequencies)


class DelayTransform:
    """The way between delays and subcarriers, along axis 1."""

    grid: DelayGrid

    def to_subcarriers(self, cells: Tensor) -> Tensor:
        """The sum over delays."""
        raise NotImplementedError

    def to_delays(self, band: Tensor) -> Tensor:
        """The adjoint of `to_subcarriers`."""
        raise NotImplementedError

    def synthesise(self, rows: Tensor) -> Tensor:
        """`to_subcarriers` along the last axis of [trial, row, delay]."""
        return self.to_subcarriers(rows.mT).mT

    def analyse(self, rows: Tensor) -> Tensor:
        """`to_delays` along the last axis of [trial, row, subcarrier]."""
        return self.to_delays(rows.mT).mT

    def at(self, frequencies: Tensor) -> "MatrixTransform":
        """For any other `frequencies`."""
        raise NotImplementedError

    def on(self, tones: Tensor | None) -> "DelayTransform":
        """For only the subcarriers at these indices; None is all."""
        return self if tones is None else self._on(tones)

    def _on(self, tones: Tensor) -> "DelayTransform":
        raise NotImplementedError

    def refine(
        self, offsets: Tensor, cells: Tensor, gradient: Tensor, information: Tensor
    ) -> Tensor:
        """Move each delay toward the path that it stands for, unless the delays are fixed.

        Args:
            offsets: those of `DelayGrid.placed`.
            cells: the amplitudes at the delays.
            gradient: of the log-likelihood of their channel, per subcarrier.
            information: the inverse variance to which the block measures one cell.
        """
        return offsets


class MatrixTransform(DelayTransform):
    """By a matrix, so that the `delays` [trial, delay] can lie anywhere."""

    def __init__(self, grid: DelayGrid, delays: Tensor, frequencies: Tensor) -> None:
        self.grid, self.delays, self.frequencies = grid, delays, frequencies

    @cached_property
    def matrix(self) -> Tensor:
        """[trial, subcarrier, delay]."""
        return phasor((self.frequencies[:, None] * self.delays[:, None]).mul_(-2 * math.pi))

    @cached_property
    def adjoint(self) -> Tensor:
        """[trial, delay, subcarrier]."""
        return self.matrix.mH.resolve_conj()

    def to_subcarriers(self, cells: Tensor) -> Tensor:
        return _along_band(self.matrix, cells)

    def to_delays(self, band: Tensor) -> Tensor:
        return _along_band(self.adjoint, band)

    def _on(self, tones: Tensor) -> "MatrixTransform":
        return self.at(self.frequencies[tones])

    def at(self, frequencies: Tensor) -> "MatrixTransform":
        return MatrixTransform(self.grid, self.delays, frequencies)

    def refine(
        self, offsets: Tensor, cells: Tensor, gradient: Tensor, information: Tensor
    ) -> Tensor:
        """By one Gauss-Newton step."""
        if len(self.grid.frequencies) == 1:
            return offsets
        pull = self.to_delays(scaled(gradient, 2 * math.pi * self._per_tone()))
        slope = -torch.linalg.vecdot(cells.flatten(2), pull.flatten(2)).imag
        energy = (abs2(cells) * information + _INERTIA).sum((2, 3, 4))
        curvature = energy * (2 * math.pi * self.grid.frequencies).square().mean()
        reach = _REACH * self.grid.step
        return (offsets + _STRIDE * slope / curvature).clamp(-reach, reach)

    def _per_tone(self) -> Tensor:
        return self.frequencies[:, None, None, None]


class HoppingTransform(MatrixTransform):
    """For blocks along axis 2, each on its own subcarriers: `places` [trial, subcarrier, block]."""

    def __init__(self, whole: MatrixTransform, places: Tensor) -> None:
        super().__init__(whole.grid, whole.delays, whole.frequencies[places])
        self.matrix = whole.matrix[:, None].take_along_dim(places.mT[..., None], 2)

    def to_subcarriers(self, cells: Tensor) -> Tensor:
        return _per_block(self.matrix, cells)

    def to_delays(self, band: Tensor) -> Tensor:
        return _per_block(self.adjoint, band)

    def _per_tone(self) -> Tensor:
        return self.frequencies[..., None, None]


class FftTransform(DelayTransform):
    """By an FFT, which is n times shorter if the `bins` lie on a comb of every n-th."""

    def __init__(self, grid: DelayGrid, multiples: Tensor, bins: np.ndarray) -> None:
        self.grid, self.multiples, self.bins = grid, multiples, bins
        length = round(1 / grid.step)
        comb = int(np.gcd.reduce(bins - bins[0], initial=length))
        self.length, offset = length // comb, int(bins[0]) % comb
        # Each of these is None where it would change nothing.
        self.delay_bins = self.tone_bins = self.turns = None
        if grid.size != self.length:
            self.delay_bins = (multiples.long() % self.length)[:, None]
        if not np.array_equal(bins // comb, np.arange(len(bins))):
            self.tone_bins = torch.from_numpy(bins // comb).to(multiples.device)
        if offset:  # the comb's
            turns = (multiples.long() * offset % length).to(multiples.dtype) / length
            self.turns = phasor(-2 * math.pi * turns)[:, None]

    def to_subcarriers(self, cells: Tensor) -> Tensor:
        return self.synthesise(cells.flatten(2).mT).mT.contiguous().unflatten(2, cells.shape[2:])

    def to_delays(self, band: Tensor) -> Tensor:
        return self.analyse(band.flatten(2).mT).mT.contiguous().unflatten(2, band.shape[2:])

    def synthesise(self, rows: Tensor) -> Tensor:
        rows = rows if self.turns is None else rows * self.turns
        if self.delay_bins is not None:
            padded = rows.new_zeros(*rows.shape[:2], self.length)
            rows = padded.scatter_add_(2, self.delay_bins.expand(rows.shape), rows)
        band: Tensor = torch.fft.fft(rows)
        if self.tone_bins is None:
            return band[..., : len(self.bins)]
        return band.gather(2, self.tone_bins.expand(*rows.shape[:2], -1))

    def analyse(self, rows: Tensor) -> Tensor:
        if self.tone_bins is not None:
            padded = rows.new_zeros(*rows.shape[:2], self.length)
            rows = padded.scatter_add_(2, self.tone_bins.expand(rows.shape), rows)
        cells: Tensor = torch.fft.ifft(rows, self.length, norm="forward")
        if self.delay_bins is not None:
            cells = cells.gather(2, self.delay_bins.expand(-1, cells.shape[1], -1))
        return cells if self.turns is None else cells * self.turns.conj()

    def _on(self, tones: Tensor) -> "FftTransform":
        return FftTransform(self.grid, self.multiples, self.bins[list(on_host(_listed, tones))])

    def at(self, frequencies: Tensor) -> MatrixTransform:
        lowest = self.grid.frequencies.min()  # the FFT's phases are 0 there
        return MatrixTransform(self.grid, self.multiples * self.grid.step, frequencies - lowest)


def overlaps_of(grid: DelayGrid, tones: Tensor | None, precision: Tensor, shifts: int) -> Tensor:
    """The squared correlation, as blocks of this `precision` on the `tones` see it, of two atoms.

    It is a map over the steps of delay and Doppler shift between them, and 0 for no step.
    """
    zero = precision.new_zeros(len(precision), 1)
    steps = grid.placed(zero - grid.size // 2, zero).on(tones)
    per_block = steps.to_delays(torch.complex(precision, torch.zeros_like(precision)))
    ages = torch.arange(precision.shape[DOPPLER], dtype=zero.dtype, device=zero.device)
    turns = torch.arange(shifts, dtype=ages.dtype, device=ages.device) * (2 * math.pi / shifts)
    squares = abs2(phasor(torch.outer(turns, ages)) @ per_block.flatten(3))[..., None]
    overlaps = squares / squares[:, :1, :1].clamp_min(torch.finfo(squares.dtype).tiny)
    overlaps[:, 0, 0] = 0
    return overlaps


def on_tones(values: Tensor, tones: Tensor | None) -> Tensor:
    """`values` [trial, subcarrier or 1, ...] on the subcarriers at these indices; None is all."""
    return values if tones is None or values.shape[1] == 1 else values.index_select(1, tones)


def _listed(tones: Tensor) -> tuple[int, ...]:
    return tuple(tones.tolist())


def _per_block(matrices: Tensor, values: Tensor) -> Tensor:
    products = matrices @ values.flatten(3).transpose(1, 2)
    return products.transpose(1, 2).unflatten(3, values.shape[3:])


def _along_band(matrix: Tensor, values: Tensor) -> Tensor:
    return torch.bmm(matrix, values.flatten(2)).view(len(values), -1, *values.shape[2:])


@lru_cache(maxsize=16)
def delay_grid(
    subcarriers: tuple[float, ...],
    width: float,
    dtype: torch.dtype,
    device: torch.device,
    oversampling: float = _OVERSAMPLING,
    fft_from: int = _FFT_FROM,
) -> DelayGrid:
    """The grid of a window of this `width`, which is at most 1, in the real `dtype`."""
    band = band_of(subcarriers)
    size = max(round(oversampling * band.cells * width), 1)
    step, bins = (width or 1.0) / size, None
    if width and band.even and len(subcarriers) * size >= fft_from:
        folds = round(1 / width) if math.isclose(1 / width, round(1 / width)) else _COMBS
        length = folds * next_fast_len(round(oversampling * band.cells / folds))
        size, step, bins = round(width * length), 1 / length, band.positions.round().astype(int)
    with torch.inference_mode(False):  # the cached grid may later take part in training
        frequencies = torch.from_numpy(band.positions - band.positions.mean()).to(device, dtype)
    return DelayGrid(frequencies, size, step, bins)

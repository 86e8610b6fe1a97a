"""Beams that are learned from the channel: eigenvectors of its covariance along each array axis.

    h = kron(U_1, U_2, ...) b,    E[h_i h_i^H] = U_i diag(powers) U_i^H

is the channel h at all antennas, from its beams b; h_i is h along axis i. These beams need no
geometry or calibration, and a path between two DFT beams does not leak across them.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.numerics import kronecker
from unfolded_bdd.numerics.powers import abs2

_LONGEST_AXIS = 96  # a longer one is split into subarrays, since an eigenbasis costs its cube
_TIE = 1e-4  # of the mean power: orders beams of equal power, which rounding would mix at will

Matrices = tuple[Tensor, ...]  # one [trial, n, n] per axis of a `Layout`


class Layout(NamedTuple):
    """How the axes of both arrays are ordered into copies and beams.

    An axis of length 2 on either side, such as the polarisation, counts as copies, and the two are
    learned as one. With fewer than four such copies, beams of similar power are paired up too.
    """

    rx: tuple[int, ...]
    tx: tuple[int, ...]
    order: tuple[int, ...]  # of the axes of rx, then tx
    axes: tuple[int, ...]  # the lengths that have a basis each, starting with the copies if any
    joint: int  # copies that come from the arrays' own axes
    copies: int
    beams: int
    separate: bool  # all beams are the receiver's, so that no pilot couples two of them
    users: int = 1  # if more, each transmit port is a trial of its own, and `tx` is empty

    def split(self, channel: Tensor) -> Tensor:
        """[trial, k, block, rx, tx] to [trial, k, block, copy, beam], still per antenna."""
        if self.users > 1:
            channel = channel.movedim(4, 1).flatten(0, 1)
        lead = channel.shape[:3]
        parts = channel.reshape(-1, *self.rx, *self.tx).permute(0, *(1 + i for i in self.order))
        return parts.reshape(*lead, self.copies, self.beams)

    def join(self, values: Tensor) -> Tensor:
        """The inverse of `split`."""
        lengths, places = self.rx + self.tx, range(len(self.order))
        parts = values.reshape(-1, *(lengths[i] for i in self.order))
        parts = parts.permute(0, *(1 + self.order.index(i) for i in places))
        if self.users > 1:
            users = parts.reshape(-1, self.users, *values.shape[1:3], math.prod(self.rx))
            return users.movedim(1, 4)
        return parts.reshape(*values.shape[:3], math.prod(self.rx), math.prod(self.tx))

    def beam_axes(self) -> tuple[int, ...]:
        """The lengths of the axes that are not copies."""
        return self.axes[int(self.joint > 1) :] or (1,)

    def paired_axis(self) -> int | None:
        """The index in `axes` of the one whose beams are paired."""
        return None if self.copies == self.joint else int(self.joint > 1)

    def unpaired(self) -> "Layout":
        """With only the arrays' own copies. The antennas keep their order."""
        return self._replace(copies=self.joint, beams=self.beams * self.copies // self.joint)

    def uniform_axis(self) -> int | None:
        """The index in `axes` of the first beam axis, if a hint has made it a line of a panel."""
        beam_axes = self.order[self.joint.bit_length() - 1 :]
        if not beam_axes or len(self.rx if beam_axes[0] < len(self.rx) else self.tx) < 2:
            return None
        return int(self.joint > 1)


@lru_cache(maxsize=32)
def layout_of(rx_shape: tuple[int, ...], tx_shape: tuple[int, ...]) -> Layout:
    """The layout for two arrays, each given as the shape of its antenna axis."""
    rx, tx = (
        tuple(n for size in shape for n in _subarrays(size)) for shape in (rx_shape, tx_shape)
    )
    lengths = rx + tx
    twins = [start + side.index(2) for start, side in ((0, rx), (len(rx), tx)) if 2 in side]
    others = [i for i in range(len(lengths)) if i not in twins]
    others.sort(key=lambda i: lengths[i] % 2)  # only an even axis can be paired
    joint = 2 ** len(twins)
    copies = joint * (2 if joint < 4 and others and lengths[others[0]] % 2 == 0 else 1)
    axes = (*([joint] if twins else []), *(lengths[i] for i in others)) or (1,)
    separate = all(i < len(rx) for i in others)
    beams = math.prod(lengths) // copies
    return Layout(rx, tx, (*twins, *others), axes, joint, copies, beams, separate)


def _subarrays(size: int) -> tuple[int, ...]:
    inner = max(n for n in range(1, min(size, _LONGEST_AXIS) + 1) if size % n == 0)
    if inner == 1:
        return (size,) if size > 1 else ()
    return (*_subarrays(size // inner), inner)


class Basis(NamedTuple):
    """The way between antennas and beams, as the factors of a Kronecker product."""

    analysis: list[Tensor]
    synthesis: list[Tensor]

    @classmethod
    def of(cls, vectors: Matrices) -> "Basis":
        """From each axis's beams, as the columns of a unitary matrix."""
        factors = kronecker.merged(vectors)
        return cls([f.conj_physical() for f in factors], [f.mT for f in factors])

    def to_beams(self, values: Tensor) -> Tensor:
        """From antennas in the order of `Layout.split`."""
        return kronecker.times(values, self.analysis)

    def to_antennas(self, values: Tensor) -> Tensor:
        """The inverse of `to_beams`."""
        return kronecker.times(values, self.synthesis)


def covariances(first: Tensor, second: Tensor, layout: Layout) -> Matrices:
    """For each axis, the sum of u v^H over the vectors u of `first` and v of `second` along it."""
    parts = torch.stack([first, second.conj()]).view(2, len(first), -1, *layout.axes)
    rows = (parts.movedim(axis + 3, 2).flatten(3) for axis in range(len(layout.axes)))
    return tuple(torch.bmm(left, right.mT) for left, right in rows)


def eigenbeams(sums: Matrices, vectors: Tensor, layout: Layout) -> Matrices:
    """Each axis's beams, from `covariances` that add up `vectors` [trial, 1, 1] whole channels.

    What the DFT beams leave unexplained is shrunk by the share that sampling noise would explain
    (Ledoit and Wolf), so that few samples give DFT beams and not random ones.
    """
    result = []
    for axis, (size, covariance) in enumerate(zip(layout.axes, sums, strict=True)):
        index = torch.arange(size, device=covariance.device)
        dft = torch.fft.fft((index[:, None] == index).to(covariance.dtype), norm="ortho")
        rotated = dft.mH @ covariance @ dft
        powers = rotated.diagonal(dim1=1, dim2=2).real
        total = rotated.abs().amax(2).sum(1)[:, None, None]  # about the trace, but positive
        total = torch.where(total > 0, total, 1)
        powers = powers / total[:, 0]
        rest = rotated / total - torch.diag_embed(powers)
        samples = vectors * math.prod(layout.axes) / size
        pairs = powers.abs().sum(1).square() - powers.square().sum(1)
        chance = pairs[:, None, None] / samples.clamp_min(1)
        kept = (1 - chance / (abs2(rest).sum((1, 2), keepdim=True) + _TIE**2)).clamp_min(0)
        ranked = torch.diag_embed(powers + _TIE * index.to(powers.dtype) / size**2)
        beams = dft @ torch.linalg.eigh(kept * rest + ranked).eigenvectors
        if axis == layout.paired_axis():
            beams = beams.unflatten(2, (-1, 2)).mT.flatten(2)
        result.append(beams)
    return tuple(result)


class BeamChange(NamedTuple):
    """What carries the filter's memory from one set of beams to the next."""

    overlaps: list[Tensor]  # per axis
    amplitudes: list[Tensor]
    powers: list[Tensor]  # for one real value per copy
    maps: list[Tensor]

    @classmethod
    def between(cls, old: Matrices, new: Matrices, layout: Layout) -> "BeamChange":
        """Powers move by the squared overlaps of the beams."""
        overlaps = [first.mT @ second.conj() for first, second in zip(old, new, strict=True)]
        powers = [abs2(overlap) for overlap in overlaps]
        pooled: Sequence[Tensor] = powers[int(layout.joint > 1) :]
        if layout.paired_axis() is not None:
            pairs = pooled[0].unflatten(2, (2, -1)).unflatten(1, (2, -1))
            pooled = [pairs.sum((1, 3)) / 2, *pooled[1:]]
        return cls(overlaps, *(kronecker.merged(factors) for factors in (overlaps, powers, pooled)))

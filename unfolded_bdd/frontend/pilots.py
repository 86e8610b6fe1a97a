"""A block's pilots P, decomposed once for all steps, and whether they come in a cycle."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.observation.shared import FAST_RATE, SETTLED
from unfolded_bdd.inference.bdd import lmmse
from unfolded_bdd.inference.bdd.lmmse import TINY, Spectrum
from unfolded_bdd.inference.bdd.repetition import fingerprint
from unfolded_bdd.numerics.branches import in_graph, surely
from unfolded_bdd.numerics.powers import abs2, energy_of
from unfolded_bdd.numerics.running import newest_weight

_ORTHOGONAL = 1e-4  # relative spread of the eigenvalues up to which P P^H is a multiple of I
_DISJOINT = 0.05  # overlap of two blocks' pilots, over that of random ones, under which they differ
_CYCLING = 0.7  # share of disjoint blocks; random pilots on two antennas reach a quarter


class Pilots(NamedTuple):
    """The leading axes are [trial or 1, subcarrier or 1]."""

    sent: Tensor  # [..., tx, pilot]: a copy of P as given
    length: Tensor  # [..., 1, 1]: its root-mean-square column length, in float64
    matrix: Tensor  # P / length
    spectrum: Spectrum  # of `matrix`
    orthogonal: Tensor  # [..., 1, 1]: P P^H is a multiple of I, so all antennas are sounded evenly
    fingerprint: Tensor  # [..., 1, 1]: equal for equal pilots
    identity: bool  # `matrix` is surely I, as with one pilot per port; that saves its products
    prepared: Any = None  # what the tracker's `prepare_pilots` made of them

    def equal(self, sent: Tensor) -> bool:
        """Whether this decomposition serves the pilots `sent` too."""
        if in_graph():  # its host has compared them
            return True
        if self.sent.requires_grad or sent.requires_grad:
            return False
        if self.sent.is_inference() and not torch.is_inference_mode_enabled():
            return False
        same_kind = (self.sent.dtype, self.sent.device) == (sent.dtype, sent.device)
        return same_kind and torch.equal(self.sent, sent)

    def are_few(self) -> bool:
        """Whether they are fewer than the antennas. Only such pilots can come in a cycle."""
        return self.matrix.shape[3] < self.matrix.shape[2]

    def match(self, received: Tensor) -> Tensor:
        """Y P^H, for Y [trial, subcarrier, rx, pilot]."""
        return received if self.identity else per_subcarrier(received, self.matrix.mH)

    def solve(self, received: Tensor) -> Tensor:
        """Y P^+: least squares, for Y [trial, subcarrier, rx, pilot]."""
        if self.identity:
            return received
        rotation, basis, eigenvalues = (x.detach() for x in self.spectrum)
        inverse = basis / eigenvalues.clamp_min(_ORTHOGONAL)[..., None, :]
        return per_subcarrier(per_subcarrier(received, rotation), inverse.mH)

    def project(self, channel: Tensor) -> Tensor:
        """H P P^+: the part of `channel` that these pilots sound."""
        _, basis, eigenvalues = (x.detach() for x in self.spectrum)
        inverse = basis / (eigenvalues + TINY)[..., None, :]
        return per_subcarrier(per_subcarrier(channel, basis), inverse.mH)


def per_subcarrier(rows: Tensor, matrices: Tensor) -> Tensor:
    """`rows` @ `matrices`, as one product if the subcarriers share their matrix."""
    if matrices.shape[1] > 1:
        return rows @ matrices
    return (rows.flatten(1, 2) @ matrices[:, 0]).unflatten(1, rows.shape[1:3])


def decompose_pilots(sent: Tensor) -> Pilots:
    """For P [trial or 1, subcarrier or 1, tx, pilot], at any scale."""
    sent = sent.clone(memory_format=torch.contiguous_format)  # callers reuse their buffers
    tx, count = sent.shape[2:]
    length = (energy_of(sent.detach()) / count).sqrt()
    matrix = sent * torch.where(length > 0, 1 / length, 0).to(sent.dtype.to_real())
    if matrix.shape[1] > 1 and not surely(length > 0):  # idle tones take a sounded one's directions
        matrix = matrix.where(length > 0, matrix.take_along_dim(length.argmax(1, keepdim=True), 1))
    spectrum = lmmse.decompose(matrix)
    weakest = spectrum.eigenvalues[..., None, :1].detach() * (count >= tx)
    orthogonal = weakest > (1 - _ORTHOGONAL) * count / tx
    identity = count == tx and not sent.requires_grad and surely(_near_identity(matrix))
    return Pilots(
        sent, length, matrix, spectrum, orthogonal, fingerprint(matrix.detach()), identity
    )


def _near_identity(matrix: Tensor) -> Tensor:
    difference = matrix - torch.eye(matrix.shape[2], dtype=matrix.dtype, device=matrix.device)
    return difference.abs() <= torch.finfo(matrix.dtype).eps


class Pattern(NamedTuple):
    """How the pilots follow each other. Single values are [trial, 1, 1, 1]."""

    last: Tensor  # [trial, 1, 1, tx]: the first pilot of the last observed block, conjugated
    disjoint: Tensor  # running share of the new pilots that were orthogonal to the last
    changes: Tensor  # blocks in that share

    def cycling(self) -> Tensor:
        """Whether each block sounds other directions, as in antenna switching or a beam sweep."""
        return self.disjoint > _CYCLING

    def surely_cycling(self) -> Tensor:
        """The same after enough blocks to rule out chance."""
        return self.cycling() & (self.changes > SETTLED / 2)


def no_pattern(pilots: Pilots, trials: int) -> Pattern:
    """Before any block."""
    last = pilots.matrix.new_zeros(trials, 1, 1, pilots.matrix.shape[2])
    return Pattern(last, *[last.real.new_zeros(trials, 1, 1, 1)] * 2)


def follow_pattern(old: Pattern, pilots: Pilots, present: Tensor, repeated: Tensor) -> Pattern:
    """Add a block, by its first subcarrier that is `present`. `repeated` pilots say nothing."""
    matrix, observed = pilots.matrix.detach(), present.any(1, keepdim=True)
    if not pilots.are_few():  # such a block sounds all directions
        return old._replace(disjoint=old.disjoint * ~observed, changes=old.changes * ~observed)
    if matrix.shape[1] > 1:
        matrix = matrix.take_along_dim(present.to(torch.uint8).argmax(1, keepdim=True), 1)
    by_chance = abs2(old.last).sum(3, keepdim=True) / matrix.shape[2]
    disjoint = abs2(old.last @ matrix).mean(3, keepdim=True) < _DISJOINT * by_chance
    changed = observed & (by_chance > 0) & ~repeated.any(1, keepdim=True)
    weight = newest_weight(old.changes, FAST_RATE, 1.0) * changed
    return Pattern(
        torch.where(observed, matrix[..., :1].mH, old.last),
        old.disjoint.lerp(disjoint.to(weight.dtype), weight),
        old.changes + changed,
    )

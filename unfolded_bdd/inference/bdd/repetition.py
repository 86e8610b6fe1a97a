"""A guard for pilots that repeat from block to block.

Trackers treat each block as news. When the pilots repeat, a wrong guess about the part of the
channel that they do not see is never corrected, and grows until it is worse than no guess. A sparse
explanation of the measurements is believable only if it uses far fewer beams than there are pilots.
"""

import torch
from torch import Tensor

from unfolded_bdd.inference.bdd.lmmse import TINY, Spectrum
from unfolded_bdd.numerics.branches import surely
from unfolded_bdd.numerics.powers import abs2

# Beams per measured dimension up to which the unseen part is kept whole, and from which only
# `_LEAST_TRUST` of it is.
_BELIEVABLE, _UNBELIEVABLE, _LEAST_TRUST = 0.45, 0.8, 0.3
_IRREGULAR = 31.7  # any number that makes the antennas' weights follow no pattern
_SAME = 1e-5  # relative difference of two fingerprints that rounding explains


def fingerprint(pilots: Tensor) -> Tensor:
    """A number [..., 1, 1] that is the same for the same complex pilots [..., tx, pilot]."""
    tx, real = pilots.shape[-2], pilots.dtype.to_real()
    index = torch.arange(1, tx + 1, dtype=real, device=pilots.device)
    irregular = (_IRREGULAR * index.sqrt()).frac()[:, None] - 0.5
    return abs2((irregular * pilots).sum(-2, keepdim=True)).sum(-1, keepdim=True)


def repeats(mark: Tensor, last: Tensor) -> Tensor:
    """Whether two fingerprints are of the same pilots."""
    return (mark - last).abs() < _SAME * mark


def temper(mean: Tensor, spectrum: Spectrum, noise_var: Tensor, repeated: Tensor) -> Tensor:
    """Where `repeated`, shrink the unseen part of each receive beam that is not sparse enough."""
    if surely(~repeated):
        return mean
    basis, values = spectrum.basis, spectrum.eigenvalues[:, None]
    measured = (values / (values + noise_var)).sum(-1, keepdim=True)
    power = abs2(mean.detach())
    beams = power.sum(-1, keepdim=True).square() / (power.square().sum(-1, keepdim=True) + TINY**2)
    excess = (beams / (measured + TINY) - _BELIEVABLE) / (_UNBELIEVABLE - _BELIEVABLE)
    shrink = (1 - _LEAST_TRUST) * excess.clamp(0, 1) * repeated
    seen = (mean @ basis / (values + TINY)) @ basis.mH
    return mean - shrink * (mean - seen)

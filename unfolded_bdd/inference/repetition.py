"""A guard for pilots that repeat from block to block.

Trackers treat each block as news. When the pilots repeat, a wrong guess about the part of the
channel that they do not see is never corrected, and grows until it is worse than no guess. A sparse
explanation of the measurements is believable only if it uses far fewer beams than there are pilots.
"""

import torch
from torch import Tensor

from unfolded_bdd.inference.lmmse import TINY, Spectrum
from unfolded_bdd.inference.planes import energy, multiply, trial_sum

# Beams per measured dimension up to which the unseen part is kept whole, and from which only
# `_LEAST_TRUST` of it is.
_BELIEVABLE, _UNBELIEVABLE, _LEAST_TRUST = 0.45, 0.8, 0.3


def fingerprint(matrix: Tensor) -> Tensor:
    """A number per trial that is the same for the same pilots Phi [trial, tx, 2, pilot]."""
    index = torch.arange(matrix.shape[1], dtype=matrix.dtype, device=matrix.device)
    irregular = (1.7 * index.square() + 1).sin()[:, None, None]
    return trial_sum((irregular * matrix.detach()).sum(1).square())


def temper(mean: Tensor, spectrum: Spectrum, noise_var: Tensor, repeated: Tensor) -> Tensor:
    """Where `repeated`, shrink the unseen part of each receive beam that is not sparse enough."""
    values = spectrum.eigenvalues
    measured = (values / (values + noise_var)).sum(-1, keepdim=True)
    power = energy(mean.detach())
    beams = power.sum(-1, keepdim=True).square() / (power.square().sum(-1, keepdim=True) + TINY**2)
    excess = (beams / (measured + TINY) - _BELIEVABLE) / (_UNBELIEVABLE - _BELIEVABLE)
    doubt = (1 - _LEAST_TRUST) * excess.clamp(0, 1) * repeated
    seen = multiply(multiply(mean, spectrum.basis) / (values + TINY), spectrum.basis.mT)
    return mean - doubt * (mean - seen)

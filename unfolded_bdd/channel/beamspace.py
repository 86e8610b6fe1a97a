"""The virtual channel: H = F_rx Hv F_tx^H with unitary DFT matrices."""

import math
from functools import lru_cache

import torch
from torch import Tensor


def dft(size: int, like: Tensor, beams: int | None = None) -> Tensor:
    """F [size, beams] with F F^H = I, in the complex dtype and on the device of `like`.

    More beams than antennas give an oversampled dictionary. The result is shared: do not modify it.
    """
    return _dft(size, beams or size, like.dtype, like.device)


@lru_cache(maxsize=32)
def _dft(size: int, beams: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # the cached matrix may later take part in training
        turns = torch.outer(torch.arange(size), torch.arange(beams)).double() / beams
        return (torch.exp(-2j * math.pi * turns) / math.sqrt(beams)).to(device, dtype)


def to_beams(channel: Tensor) -> Tensor:
    """H [..., rx, tx] to Hv."""
    rx, tx = channel.shape[-2:]
    return dft(rx, channel).mH @ channel @ dft(tx, channel)


def to_antennas(beams: Tensor) -> Tensor:
    """Hv [..., rx, tx] to H."""
    rx, tx = beams.shape[-2:]
    return dft(rx, beams) @ (beams @ dft(tx, beams).mH)

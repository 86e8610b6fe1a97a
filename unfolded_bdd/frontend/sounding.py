"""One block as real tensors, which the compiler can fuse, and its way to beams and back."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.channel.beamspace import dft, pilots_to_beams, to_beams
from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.numerics.planes import adjoint, multiply, real_operator, to_planes


class Sounding(NamedTuple):
    """Pairs are complex arrays with a last axis for the real and imaginary part."""

    received: Tensor  # pairs [trial, rx, pilot, 2]
    sent: Tensor  # pairs [trial or 1, tx, pilot, 2]
    pilots: Any  # `Tracker.prepare_pilots` of Phi
    noise_std: Tensor | None  # [trial]
    missing: Tensor  # [trial]
    rx_dft: Tensor  # as a real operator
    tx_dft: Tensor
    truth: Tensor | None  # complex beams


class Sounder:
    """Makes `Sounding`s, and skips preparing the pilots when they are those of the last call."""

    def __init__(self) -> None:
        self._last: tuple[Tensor, Any] | None = None

    def __call__(self, inputs: Inputs, prepare: Callable[[Tensor], Any]) -> Sounding:
        received, pilots, noise_std, missing, truth = inputs
        rx_dft = _dft_operator(received.shape[1], received.dtype, received.device)
        tx_dft = _dft_operator(pilots.shape[1], received.dtype, received.device)
        last = self._last
        if last is None or not _reusable(last[0], pilots):
            copy = pilots.clone(memory_format=torch.contiguous_format)  # callers reuse buffers
            last = self._last = copy, prepare(pilots_to_beams(copy))
        sent, prepared = last
        return Sounding(
            torch.view_as_real(received.contiguous()),
            torch.view_as_real(sent),
            prepared,
            None if noise_std is None else noise_std.contiguous(),
            missing.contiguous(),
            rx_dft,
            tx_dft,
            None if truth is None else to_beams(truth),
        )


def to_beam_rows(pairs: Tensor, dft_operator: Tensor) -> Tensor:
    """F^H X as planes [trial, m, 2, n], for X as pairs [trial, m, n, 2]."""
    return adjoint(multiply(adjoint(pairs.mT), dft_operator)).contiguous()


def to_antenna_pairs(beams: Tensor, sounding: Sounding) -> Tensor:
    """F_rx Hv F_tx^H as pairs [trial, rx, tx, 2], for Hv as planes."""
    rows = multiply(beams, sounding.tx_dft.mT)
    return adjoint(multiply(adjoint(rows), sounding.rx_dft.mT)).mT


def _reusable(last: Tensor, pilots: Tensor) -> bool:
    if last.requires_grad or pilots.requires_grad:
        return False
    if last.is_inference() and not torch.is_inference_mode_enabled():
        return False
    return (last.dtype, last.device) == (pilots.dtype, pilots.device) and torch.equal(last, pilots)


@lru_cache(maxsize=32)
def _dft_operator(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # the cached matrix may later take part in training
        return real_operator(to_planes(dft(size, torch.empty(0, dtype=dtype, device=device))))

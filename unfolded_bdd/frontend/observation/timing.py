"""The timing offset that best lays a block onto its prediction.

    delay = argmax over tau of  sum over chains |sum over k of c[k] exp(j slope[k] tau)|^2

for c = received x conj(predicted). Delays are in units of one over the subcarrier spacing, and
slope = 2 pi (f - mean f) / spacing.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from unfolded_bdd.frontend.inputs import Frequencies
from unfolded_bdd.inference.bdd.lmmse import TINY
from unfolded_bdd.inference.wideband.band import band_of
from unfolded_bdd.inference.wideband.maps import phasor
from unfolded_bdd.numerics.powers import abs2

_OVERSAMPLING, _STEPS = 4, 2  # of the search and of Gauss-Newton; they leave under -45 dB of error


class DelaySearch(NamedTuple):
    """A band's frequencies, and the delays to try."""

    slopes: Tensor  # [subcarrier]: radians per unit of delay
    bins: Tensor  # [subcarrier]: the nearest bin of the FFT
    delays: Tensor  # [delay], in FFT order
    spacing: float  # the unit of frequency, in the caller's


@lru_cache(maxsize=8)
def delay_search(subcarriers: Frequencies, dtype: torch.dtype, device: torch.device) -> DelaySearch:
    """For frequencies in any unit and order, in the real `dtype`."""
    positions, spacing, *_ = band_of(subcarriers)
    size = next_fast_len(_OVERSAMPLING * (round(positions.max()) + 1))
    with torch.inference_mode(False):  # the cached tensors may later take part in a gradient
        places = torch.from_numpy(positions).to(device)
        slopes = (2 * math.pi * (places - places.mean())).to(dtype)
        delays = torch.fft.fftfreq(size, dtype=dtype, device=device)
        return DelaySearch(slopes, places.round().long(), delays, spacing)


def find_delay(
    products: Tensor, weights: Tensor, search: DelaySearch
) -> tuple[Tensor, Tensor, Tensor]:
    """The delay, and the mean and standard deviation of the slopes. Each is [trial, 1].

    Args:
        products: c [trial, subcarrier, chain].
        weights: [trial, subcarrier]: the predicted power.
        search: for the band.
    """
    trials, subcarriers, chains = products.shape
    if subcarriers == 1:
        return 0 * weights, 0 * weights, 0 * weights
    weights = weights / (weights.sum(1, keepdim=True) + TINY)
    centre = weights @ search.slopes[:, None]
    slopes = search.slopes - centre
    variance = (weights * slopes.square()).sum(1, keepdim=True)

    padded = products.new_zeros(trials, chains, len(search.delays))
    scores = abs2(torch.fft.ifft(padded.index_add(2, search.bins, products.mT))).sum(1)
    nearness = 1 - search.delays.abs()  # of a comb's aliases, the nearest wins
    delay = search.delays[(scores * nearness).argmax(1, keepdim=True)]

    reach = 1 / len(search.delays)
    for _ in range(_STEPS):
        turn = phasor(slopes * delay)
        total, moment = (torch.stack([turn, turn * slopes], 1) @ products).unbind(1)
        gradient = (moment * total.conj()).imag.sum(1, keepdim=True)
        step = gradient / (variance * abs2(total).sum(1, keepdim=True) + TINY)
        delay = delay - step.clamp(-reach, reach)
    return delay, centre, variance.sqrt()

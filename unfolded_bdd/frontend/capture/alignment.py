"""The phase, timing, gain and turns of the chains that best lay a block onto the last estimate."""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.capture.probe import TINY
from unfolded_bdd.frontend.inputs import ONE_SUBCARRIER, Frequencies, Inputs
from unfolded_bdd.inference.wideband.grid import DelayGrid, delay_grid
from unfolded_bdd.inference.wideband.maps import phasor
from unfolded_bdd.numerics.planes import abs2

MOST_CHAINS = 8  # cards that turn their chains have few; a larger array is searched coherently
QUARTER = math.pi / 2
_NEAREST = 1.0  # loss of score per unit of delay: of a comb's aliases, the nearest wins
_NEWTON_STEPS = 2


class Ruler(NamedTuple):
    """A band's frequencies and the delays to try, in the units of `DelayGrid`."""

    grid: DelayGrid
    halves: Tensor  # [subcarrier, 1, 2]: no delay, and half a step of the grid
    delays: Tensor  # [2 x delay], nearest to zero
    preference: Tensor
    slopes: Tensor  # [subcarrier]: radians per unit of delay
    spacing: float  # the unit of frequency, in the caller's


def ruler_of(inputs: Inputs) -> Ruler:
    """For a block's band, precision and device."""
    like = inputs.received
    return _ruler(inputs.subcarriers or ONE_SUBCARRIER, like.dtype.to_real(), like.device)


@lru_cache(maxsize=8)
def _ruler(subcarriers: Frequencies, dtype: torch.dtype, device: torch.device) -> Ruler:
    with torch.inference_mode(False):  # the cached tensors may later take part in a gradient
        grid = delay_grid(subcarriers, dtype, device)
        steps = torch.arange(2, dtype=dtype, device=device) / (2 * len(grid.delays))
        delays = (grid.delays[:, None] + steps).flatten()
        delays, slopes = delays - delays.round(), 2 * math.pi * grid.frequencies
        span = float(grid.frequencies.max() - grid.frequencies.min())
        return Ruler(
            grid.moved(delays.new_zeros(1, 1)),
            phasor(slopes[:, None, None] * steps),
            delays,
            1 - _NEAREST * delays.abs(),
            slopes,
            (max(subcarriers) - min(subcarriers)) / span if span else 1.0,
        )


class Timing(NamedTuple):
    """Each field is [trial]."""

    delay: Tensor
    spread: Tensor  # radians per unit of delay: the root mean square around the band's centre
    centre: Tensor  # the slope at which the power is centred


def find_timing(products: Tensor, powers: Tensor, ruler: Ruler) -> Timing:
    """Maximise the chains' summed squared correlation: on a grid, then by Gauss-Newton steps.

    Args:
        products: [trial, subcarrier, chain]: the block times the conjugate of what was expected.
        powers: [trial, subcarrier]: of what was expected.
        ruler: of the band.
    """
    trials, subcarriers, chains = products.shape
    if subcarriers == 1:
        return Timing(*[powers.new_zeros(trials)] * 3)
    columns = products.transpose(0, 1).reshape(subcarriers, -1, 1) * ruler.halves
    scores = abs2(ruler.grid.to_delays(columns[None])).view(-1, trials, chains, 2).sum(2)
    delay = ruler.delays[(scores.transpose(0, 1).flatten(1) * ruler.preference).argmax(1)]
    return refine_timing(products, powers, delay, ruler)


def refine_timing(products: Tensor, powers: Tensor, delay: Tensor, ruler: Ruler) -> Timing:
    """The steps of `find_timing`, from a `delay` [trial] that is nearly right."""
    weights = powers / (powers.sum(1, keepdim=True) + TINY)
    centre = weights @ ruler.slopes
    slopes = ruler.slopes - centre[:, None]
    variance = (weights * slopes.square()).sum(1)
    reach = 1 / len(ruler.delays)
    for _ in range(_NEWTON_STEPS):
        turn = phasor(slopes * delay[:, None])
        total, moment = (torch.stack([turn, turn * slopes], 1) @ products).unbind(1)
        slope = (moment * total.conj()).imag.sum(1)
        delay = delay - (slope / (variance * abs2(total).sum(1) + TINY)).clamp(-reach, reach)
    return Timing(delay, variance.sqrt(), centre)


def correlations(products: Tensor, delay: Tensor, ruler: Ruler) -> Tensor:
    """[trial, chain]: `products` summed over the band, with a `delay` [trial] taken out."""
    return (phasor(ruler.slopes * delay[:, None])[:, None] @ products)[:, 0]


def find_turns(chains: Tensor) -> tuple[Tensor, Tensor]:
    """Each chain's quarter turns from the strongest, and its angle, from their `correlations`."""
    sizes, angles = chains.abs(), chains.angle()
    common = (sizes * phasor(4 * angles)).sum(1, keepdim=True).angle() / 4
    turns, strongest = ((angles - common) / QUARTER).round(), sizes.argmax(1, keepdim=True)
    return turns - turns.gather(1, strongest), wrapped(angles - angles.gather(1, strongest))


def wrapped(angles: Tensor, period: float = 2 * math.pi) -> Tensor:
    """Into half a period either side of zero."""
    return angles - period * (angles / period).round()

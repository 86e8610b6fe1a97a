"""From the layers' estimate to the channel on every subcarrier.

What the atoms leave unexplained, as at the start or at a very high SNR, is the *remainder*. Its
*diffuse* part is spread over the delay window, so it is smooth over frequency and reaches the tones
between the pilots. Any rest is taken as white, and estimated on each sounded subcarrier. That keeps
the filter at least as good as least squares on any channel. In the widest window, the two are one.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.inference.wideband import refit
from unfolded_bdd.inference.wideband.grid import on_tones
from unfolded_bdd.inference.wideband.maps import BEAM, per_user, to_rows
from unfolded_bdd.inference.wideband.remainder import Remainder, clear_excess, diffuse, white
from unfolded_bdd.inference.wideband.scene import Observation
from unfolded_bdd.numerics.trees import choose, surely


class WindowErrors(NamedTuple):
    """Powers are those of an entry. Single values are [trial, 1, 1, 1, 1]."""

    outside: Tensor  # of the channel, that clearly lies outside the delay window
    gain: Tensor  # of the `refit`, and 0 where there is none
    variance: Tensor  # that the refit and the white rest leave
    profile: Tensor | None  # see `Refitted`


class Completed(NamedTuple):
    """The estimate with its remainder. Single values are [trial, 1, 1, 1, 1]."""

    channel: Tensor  # per antenna
    left: Tensor  # the variance that the remainder leaves in an entry
    window: WindowErrors | None = None  # if the delay window is narrow


def complete(
    remainder: Remainder,
    cells: Tensor,
    channel: Tensor,
    gradient: Tensor,
    fitted: Tensor,
    seen: Observation,
) -> Completed:
    """Add the remainder's LMMSE estimate.

    Args:
        remainder: says how strong it is.
        cells: the layers' estimate.
        channel: the same on the `seen` tones.
        gradient: of the block's log-likelihood there.
        fitted: per beam, the share of the cells that the layers have fitted.
        seen: the block.
    """
    block, grid, users = seen.block, seen.band.grid, seen.block.layout.users
    to_antennas = block.basis.to_antennas
    if grid.width() >= 1:
        correction, left = white(gradient, remainder.on_tones(gradient, fitted, seen), seen)
        everywhere = channel if seen.tones is None else seen.band.to_subcarriers(cells)
        return Completed(to_antennas(_plus(everywhere, correction, seen.tones)), left)

    score = seen.transform.to_delays(gradient)
    snr = remainder.in_window(score, fitted, seen)
    change, on_pilots, gradient, left = diffuse(score, gradient, snr, seen)
    cells = cells + change
    gain, variance, profile = torch.zeros_like(left), torch.zeros_like(left), None
    if refit.is_affordable(grid, users) and seen.whole.any():
        gain = per_user((snr / (1 + snr)).mean(BEAM), users).mean(3)
        everywhere, variance, profile = refit.refit(
            cells, channel + on_pilots, gradient, gain, seen
        )
        if not seen.whole.all():
            plain = seen.band.to_subcarriers(to_antennas(cells))
            everywhere = choose(seen.whole, everywhere, plain)
        gradient = block.gradient(block.basis.to_beams(on_tones(everywhere, seen.tones)))
        gain = to_rows(gain.detach(), users).view(left.shape) * seen.whole
        variance, profile = variance * seen.whole, profile * seen.whole
    else:
        everywhere = seen.band.to_subcarriers(to_antennas(cells))

    excess, outside = clear_excess(gradient, seen)
    if users == 1 and not surely(excess == 0):  # a white rest could be any user's
        correction, missed = white(gradient, excess, seen)
        everywhere = _plus(everywhere, to_antennas(correction), seen.tones)
        variance = variance + missed
    return Completed(everywhere, left, WindowErrors(outside, gain, variance, profile))


def _plus(everywhere: Tensor, correction: Tensor, tones: Tensor | None) -> Tensor:
    return everywhere + correction if tones is None else everywhere.index_add(1, tones, correction)

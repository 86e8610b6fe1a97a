"""From the layers' estimate to the channel on every subcarrier.

What the atoms leave unexplained, as at the start or at a very high SNR, is the *remainder*. Its
*diffuse* part is spread over the delay window, so it is smooth over frequency and reaches the tones
between the pilots. Any rest is taken as white, and estimated on each sounded subcarrier. That keeps
the filter at least as good as least squares on any channel. In the widest window, the two are one.
A narrower one ends with a `refit`, which serves the estimate of acquisition as well.
"""

from typing import NamedTuple

from torch import Tensor

from unfolded_bdd.inference.wideband import refit
from unfolded_bdd.inference.wideband.grid import on_tones
from unfolded_bdd.inference.wideband.handover import Solved
from unfolded_bdd.inference.wideband.layer_inputs import Observation
from unfolded_bdd.inference.wideband.maps import BEAM, per_user, to_rows
from unfolded_bdd.inference.wideband.remainder import Remainder, clear_excess, diffuse, white
from unfolded_bdd.numerics.branches import Work, needs, surely
from unfolded_bdd.numerics.trees import update


class WindowErrors(NamedTuple):
    """Powers are those of an entry. Single values are [trial, 1, 1, 1, 1]."""

    outside: Tensor  # of the channel, that clearly lies outside the delay window
    gain: Tensor  # of the `refit`, and 0 where there is none
    variance: Tensor  # that the refit and the white rest leave
    profile: Tensor | None  # the refit's map of the power per delay


class OnTones(NamedTuple):
    """An estimate in a narrow window, in beams."""

    cells: Tensor
    channel: Tensor  # on the tones that the block holds
    gradient: Tensor  # of the block's log-likelihood there
    gain: Tensor  # [trial, 1, 1, 1, 1]: the share of the residual that has been added


def complete(
    remainder: Remainder, solved: Solved, seen: Observation
) -> tuple[Tensor, Tensor, OnTones | None]:
    """Add the LMMSE estimate of the `remainder` to what has been `solved`.

    Returns:
        The channel per antenna, the variance [trial, 1, 1, 1, 1] that the remainder leaves in an
        entry, and what `refitted` takes if the delay window is narrow.
    """
    _, cells, channel, gradient, fitted, found = solved
    to_antennas, weight = seen.block.basis.to_antennas, found.remainder if found else None
    if seen.band.grid.width() >= 1:
        snr = remainder.on_tones(gradient, fitted, seen)
        correction, left = white(gradient, snr if weight is None else snr * weight, seen)
        everywhere = channel if seen.tones is None else seen.band.to_subcarriers(cells)
        return to_antennas(_plus(everywhere, correction, seen.tones)), left, None

    score = seen.transform.to_delays(gradient)
    snr = remainder.in_window(score, fitted, seen)
    snr = snr if weight is None else snr * weight
    change, on_pilots, gradient, left = diffuse(score, gradient, snr, seen)
    gain = (snr / (1 + snr)).mean(BEAM, keepdim=True)
    narrow = OnTones(cells + change, channel + on_pilots, gradient, gain)
    return seen.band.to_subcarriers(to_antennas(narrow.cells)), left, narrow


def refitted(
    everywhere: Tensor, estimate: OnTones, seen: Observation
) -> tuple[Tensor, WindowErrors]:
    """The channel `everywhere`, per antenna, after the `refit` and with any white rest."""
    block, users, gradient = seen.block, seen.block.layout.users, estimate.gradient
    gain, variance, profile = 0 * seen.boost, 0 * seen.boost, None
    if refit.is_affordable(seen.band.grid, users) and needs(Work.REFIT, seen.whole):
        gain = per_user(estimate.gain, users).mean(3)
        exact, variance, profile = refit.refit(*estimate[:3], gain, seen)
        everywhere = update(seen.whole, exact, everywhere)
        gradient = block.gradient(block.basis.to_beams(on_tones(everywhere, seen.tones)))
        gain = to_rows(gain.detach(), users).view(variance.shape) * seen.whole
        variance, profile = variance * seen.whole, profile * seen.whole

    excess, outside = clear_excess(gradient, seen)
    if users == 1 and not surely(excess == 0):  # a white rest could be any user's
        correction, missed = white(gradient, excess, seen)
        everywhere = _plus(everywhere, block.basis.to_antennas(correction), seen.tones)
        variance = variance + missed
    return everywhere, WindowErrors(outside, gain, variance, profile)


def _plus(everywhere: Tensor, correction: Tensor, tones: Tensor | None) -> Tensor:
    return everywhere + correction if tones is None else everywhere.index_add(1, tones, correction)

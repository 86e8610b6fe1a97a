"""When a block has no useful past, and how tracking goes on from its acquisition.

With E the block's energy above the noise, acquisition takes the place of the filter's layers if

    |Y|^2 - |Y - H_predicted P|^2 < E / 8,

and by more than chance. That holds for a stream's first block, after a handover, and always if
blocks are independent. If a prediction is worse than none, and misses by far more than usual, it is
of another channel. The filter then begins again, since its beams and powers are of that one too.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.inference.wideband.acquisition import Acquired, Acquisition
from unfolded_bdd.inference.wideband.conditions import Link
from unfolded_bdd.inference.wideband.dictionary import Dictionary
from unfolded_bdd.inference.wideband.grid import on_tones
from unfolded_bdd.inference.wideband.layer_inputs import Observation
from unfolded_bdd.inference.wideband.maps import BEAM, DELAY, largest_of_users, pooled, scaled
from unfolded_bdd.inference.wideband.window import Window
from unfolded_bdd.numerics.branches import in_graph
from unfolded_bdd.numerics.trees import select

_USEFUL = 1 / 8  # of the signal, that a prediction must explain; the filter then does as well
_DETECTED = 2.5  # standard deviations of the noise's energy, under which a residual is only noise
_FAR_MORE = 10  # times the usual miss, or those deviations: one fading path seldom gets there
# The SNR from which the solver's few steps leave channel in the residual. Under it, an excess in
# the filter's beams is noise, to which young beams have been fitted.
_UNFINISHED = 100


class Takeover(NamedTuple):
    """What acquisition has found, in the `rows` that it has run for."""

    rows: Tensor
    beyond: Tensor  # what the cells cannot hold: per antenna, on all subcarriers
    variance: Tensor  # of its own error
    remainder: Tensor  # a factor on the strength of what it leaves


class Solved(NamedTuple):
    """The estimate of the layers, or of acquisition."""

    amplitudes: Tensor  # of the atoms
    cells: Tensor
    channel: Tensor  # on the tones, in beams
    gradient: Tensor  # of the block's log-likelihood there
    fitted: Tensor  # per beam, the share of the block's noise that it has fitted
    takeover: Takeover | None = None


@torch.no_grad()
def surprise_of(seen: Observation, predicted: Tensor, usual: Tensor) -> tuple[Tensor, Tensor]:
    """The module's two tests, each [row, 1, 1, 1, 1]: to acquire, and to begin again.

    They are for whole blocks, and the `predicted` channel on the tones, in beams.
    `usual` is a map of past predictions' residual power. All powers are over the noise's.
    """
    block, precision, copies = seen.block, seen.block.window.precision, predicted.shape[3]
    inverse = (precision > 0) / torch.where(precision > 0, precision, 1)
    samples = (precision > 0).sum(1, keepdim=True) * predicted[0, 0].numel()
    signal, missed = (
        copies * (pooled(x) * inverse).sum((1, 4), keepdim=True) - samples
        for x in (block.matched, block.gradient(predicted))
    )
    explained = signal - missed
    unpredicted = seen.whole & (signal - explained / _USEFUL > _DETECTED * samples.sqrt())
    expected = (samples * (usual.mean((DELAY, BEAM), keepdim=True) - 1)).maximum(samples.sqrt())
    return unpredicted, unpredicted & (missed > signal.maximum(_FAR_MORE * expected))


def acquire(
    layers: Acquisition, block: Window, nulls: Tensor | None, first: Tensor, link: Link
) -> Acquired:
    """Run the `layers` in the delay window that begins at the filter's delay `first`."""
    earliest = (first * (link.grid.step / link.fine_grid.step)).round()
    band = link.fine_grid.placed(earliest, torch.zeros_like(earliest))
    information = block.precision.detach().sum(1, keepdim=True)
    information = torch.where(information > 0, information, 1)
    dictionary = Dictionary(block, information, nulls, band, link.tones, link.layout)
    acquired: Acquired = layers(dictionary, information, link.fine_grid.multiples(earliest))
    return acquired


def take_over(
    wanted: Tensor, layers: Acquisition, own: Solved, split: Tensor, seen: Observation
) -> Solved:
    """Acquire the `wanted` rows, in place of the filter's `own` estimate.

    A cell's change is `split` among its atoms. Users share a likelihood, so all of a
    trial's are acquired together.
    """
    link, users, block, basis = seen.link, seen.link.layout.users, seen.block, seen.block.basis
    rows = torch.arange(len(wanted), device=wanted.device)
    rows = rows if in_graph() else rows[largest_of_users(wanted, users).flatten()]
    window, first = select((block.window, seen.first), rows)
    nulls = None if block.nulls is None else block.nulls[rows[::users] // users]
    found = acquire(layers, window, nulls, first, link)

    before = seen.band.to_subcarriers(basis.to_antennas(own.cells))
    everywhere = (before.index_copy(0, rows, found.channel) - before) * wanted
    channel = basis.to_beams(on_tones(everywhere, seen.tones))
    change = seen.transform.to_delays(scaled(channel, block.window.precision.detach()))
    change = scaled(change, seen.independent() / (seen.band.grid.size * seen.information))
    beyond = everywhere - seen.band.to_subcarriers(basis.to_antennas(change))
    noise, missed = (torch.zeros_like(seen.boost).index_copy(0, rows, x) for x in found[1:])
    least_squares = seen.independent() / seen.information  # the remainder keeps the error under it
    variance = (noise + missed).minimum(least_squares) / seen.boost
    remainder = torch.where(wanted, link.level / (link.level + _UNFINISHED * least_squares), 1)
    fitted = torch.where(wanted, (noise / least_squares).clamp(max=1), own.fitted)
    # Only a new filter starts from it: any other would never add up faint blocks.
    amplitudes = own.amplitudes + scaled(change, split * (link.blocks == 0))
    channel, takeover = own.channel + channel, Takeover(wanted, beyond, variance, remainder)
    return Solved(
        amplitudes, own.cells + change, channel, block.gradient(channel), fitted, takeover
    )

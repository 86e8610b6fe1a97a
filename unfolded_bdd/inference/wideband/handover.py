"""When a block has no useful past, and how tracking goes on from its acquisition.

The test uses the prediction's residual. With E the block's energy above the noise,

    acquire, if |Y|^2 - |Y - H_predicted P|^2 < E / 2.

That holds for a stream's first block, after a handover, and always if blocks are independent. Of
the filter's estimate and acquisition's, the one with the smaller error variance is then kept.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.inference.wideband.acquisition import Acquired, Acquisition
from unfolded_bdd.inference.wideband.conditions import Link
from unfolded_bdd.inference.wideband.dictionary import Dictionary
from unfolded_bdd.inference.wideband.grid import on_tones
from unfolded_bdd.inference.wideband.maps import largest_of_users, pooled, scaled
from unfolded_bdd.inference.wideband.scene import Observation
from unfolded_bdd.inference.wideband.window import Likelihood, Window
from unfolded_bdd.numerics.trees import select

_DETECTED = 2.5  # standard deviations of the noise's energy, under which a block holds no channel
_SETTLED = 4  # blocks, before which the filter's predictions are expected to fail


class Surprise(NamedTuple):
    """Flags [row, 1, 1, 1, 1]."""

    unpredicted: Tensor  # the prediction explains under half of a whole block's channel
    wrong: Tensor  # and it was that of a settled filter, and strong


@torch.no_grad()
def surprise_of(block: Likelihood, predicted: Tensor, whole: Tensor, link: Link) -> Surprise:
    """For the `predicted` channel on the tones, in beams. Energies are over the noise's."""
    precision, copies = block.window.precision, predicted.shape[3]
    inverse = (precision > 0) / torch.where(precision > 0, precision, 1)
    gradient = block.gradient(predicted)
    received, left, claimed = (
        copies * (pooled(x) * inverse).sum((1, 4), keepdim=True)
        for x in (block.matched, gradient, block.matched - gradient)
    )
    samples = (precision > 0).sum(1, keepdim=True) * predicted[0, 0].numel()
    signal = received - samples
    unpredicted = whole & (signal > _DETECTED * samples.sqrt()) & (received - left < signal / 2)
    return Surprise(unpredicted, unpredicted & (claimed > signal / 2) & (link.blocks >= _SETTLED))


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


def acquire_where(
    wanted: Tensor, layers: Acquisition, filtered: Acquired, seen: Observation, link: Link
) -> tuple[Acquired, Tensor]:
    """The better of acquisition and the `filtered` estimate in the `wanted` rows, and where it won.

    Users share a likelihood, so all of a trial's are acquired together.
    """
    users, block = link.layout.users, seen.block
    rows = largest_of_users(wanted, users).flatten().nonzero()[:, 0]
    window, first = select((block.window, seen.first), rows)
    nulls = None if block.nulls is None else block.nulls[rows[::users] // users]
    found = acquire(layers, window, nulls, first, link)
    channel, variance = (x.index_copy(0, rows, y) for x, y in zip(filtered, found, strict=True))
    won = wanted & (variance < filtered.variance)
    return Acquired(*map(torch.where, (won, won), (channel, variance), filtered)), won


def as_cells(acquired: Tensor, own: Tensor, seen: Observation) -> Tensor:
    """The least change to the cells that takes their `own` channel to the `acquired` one."""
    change = seen.block.basis.to_beams(on_tones(acquired, seen.tones)) - own
    cells = seen.transform.to_delays(scaled(change, seen.block.window.precision.detach()))
    return scaled(cells, seen.independent() / (seen.band.grid.size * seen.information))

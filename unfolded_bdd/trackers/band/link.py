"""From the pipeline's block to what the filter takes, with a row per user."""

from itertools import compress

import numpy as np
import torch
from torch import Tensor

from unfolded_bdd.errors import require
from unfolded_bdd.frontend.block import Block
from unfolded_bdd.inference.bdd.lmmse import Spectrum
from unfolded_bdd.inference.wideband.band import Band, band_of
from unfolded_bdd.inference.wideband.conditions import Link, Sounding
from unfolded_bdd.inference.wideband.dictionary import OVERSAMPLING
from unfolded_bdd.inference.wideband.grid import delay_grid, on_tones
from unfolded_bdd.inference.wideband.maps import to_rows
from unfolded_bdd.inference.wideband.placement import Range
from unfolded_bdd.inference.wideband.resolution import Resolution, covered_tones, resolution_of
from unfolded_bdd.inference.wideband.window import Window, measure, measure_users
from unfolded_bdd.numerics.branches import needs_host, on_host, surely
from unfolded_bdd.trackers.band.options import BandOptions

MAX_ATOMS = 2**27  # per trial: 1 GiB in single precision, of which a block needs about ten

Found = tuple[Resolution, ...]  # one per trial


def resolutions(block: Block, before: Found = ()) -> Found:
    """What each trial's pilots resolve.

    A missing block repeats the one `before`. Else each pattern of losses would need its own graph.
    """

    def find(*tensors: Tensor) -> Found:
        found = _resolutions(band, *tensors)
        return tuple(x if x.width else old for x, old in zip(found, before or found, strict=True))

    band, even = band_of(block.subcarriers), block.orthogonal | ~block.observed
    return on_host(
        find, (even & block.present).all(), even.all(), block.present, block.pilots.matrix
    )


def _resolutions(band: Band, whole: Tensor, even: Tensor, sounded: Tensor, pilots: Tensor) -> Found:
    if whole:
        return (Resolution(1.0),) * len(sounded)
    present = sounded.numpy(force=True)[..., 0, 0]
    if pilots.shape[1] == 1 or even:
        return tuple(Resolution(1.0) if x.all() else resolution_of(band, x, None) for x in present)
    sent = np.broadcast_to(pilots.numpy(force=True), (len(present), *pilots.shape[1:]))
    return tuple(resolution_of(band, *own) for own in zip(present, sent, strict=True))


def link_of(block: Block, options: BandOptions, tracked: Resolution, kept: Tensor) -> Link:
    """For a filter that begins, on the subcarriers at which `kept` [subcarrier] is 1."""
    power, users = block.level.power, tracked.users
    grid = options.grid(block.subcarriers, tracked.width, power)
    layout = options.layout(block.received.shape[2], block.pilots.matrix.shape[2], users)
    atoms = grid.size * options.atoms_per_cell() * users * layout.copies * layout.beams
    require(
        atoms <= MAX_ATOMS,
        f"the tracker would need {atoms:,} atoms for these subcarriers and antennas, over the "
        f"limit of {MAX_ATOMS:,}; give delay_range, or split the band",
    )
    allowed = Range.of(options.delay_range, band_of(block.subcarriers))
    level = to_rows(power[..., None], users)
    listed = on_host(_kept_tones, kept)
    tones = None if listed is None else torch.tensor(listed, device=kept.device)
    interval = None if block.interval is None else to_rows(block.interval, users).view(level.shape)
    blocks = torch.zeros_like(level)
    fine = delay_grid(block.subcarriers, tracked.width, power.dtype, power.device, OVERSAMPLING)
    return Link(grid, fine, allowed, tones, layout, blocks, level, block.known_noise, interval)


def _kept_tones(kept: Tensor) -> tuple[int, ...] | None:
    flags = kept.tolist()
    return None if all(flags) else tuple(compress(range(len(flags)), flags))


def measured(block: Block, link: Link) -> Window:
    """The block on the `Link.tones`, as a window of one."""
    tones, layout, pilots = link.tones, link.layout, block.pilots
    weights = on_tones(block.present / block.white_noise(), tones)
    matched = on_tones(pilots.match(block.received), tones)
    if layout.users > 1:
        return measure_users(matched, on_tones(pilots.matrix, tones), weights, layout)
    spectrum = Spectrum(*(on_tones(x, tones) for x in pilots.spectrum))
    return measure(matched, spectrum, block.orthogonal | ~block.observed, weights, layout)


def sounding_of(block: Block, found: list[Resolution], tracked: Resolution) -> Sounding:
    """How a block, whose trials have `found` these resolutions, sounds the `tracked` window."""
    users, present = tracked.users, block.present[..., None]
    if users > 1:
        sent = block.pilots.matrix.any(3, keepdim=True) & block.present
        present = sent.transpose(1, 2).flatten(0, 1)[..., None, None]
    covered = present
    if not surely(present):
        band, width = band_of(block.subcarriers), tracked.width or 1.0
        covered = covered_tones(band, present.flatten(1), width).view(present.shape)
    share = covered.sum(1, keepdim=True, dtype=block.unit.dtype) / covered.shape[1]

    # A whole block sets all ports apart, and all paths in the window.
    rows = [
        (width, width >= tracked.width, 1 < users == own.users)
        for own in found
        for width in own.widths or (own.width,) * users
    ]
    resolved, wide, shifted = share.new_tensor(rows).T[..., None, None, None, None]
    apart = wide * shifted.maximum(to_rows(block.orthogonal, users)[..., None])
    return Sounding(resolved, covered, share, share > 0, (share > 0) & (apart * share < 1))


def nulls_of(block: Block) -> Tensor | None:
    """The `Likelihood.nulls`: interferers, and antennas that the whole block lacks."""
    nulls = None if block.interference is None else block.interference.active_nulls()
    if block.absent is None or not needs_host(block.absent):  # their number decides a shape
        return nulls
    absent = (block.absent | ~block.present).all(1) & block.observed[:, 0]  # [trial, rx, 1]
    own = torch.diag_embed(absent[..., 0].to(block.received.dtype))[..., absent.any(0)[:, 0]]
    return own if nulls is None else torch.cat([nulls * ~absent, own], 2)

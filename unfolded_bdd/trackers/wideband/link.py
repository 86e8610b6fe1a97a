"""From the pipeline's block to what the filter takes, with a row per user."""

import numpy as np
import torch
from torch import Tensor

from unfolded_bdd.errors import require
from unfolded_bdd.frontend.block import Block
from unfolded_bdd.inference.bdd.lmmse import Spectrum
from unfolded_bdd.inference.wideband.band import band_of
from unfolded_bdd.inference.wideband.conditions import Link, Sounding
from unfolded_bdd.inference.wideband.dictionary import OVERSAMPLING
from unfolded_bdd.inference.wideband.grid import delay_grid, on_tones
from unfolded_bdd.inference.wideband.maps import per_user, to_rows
from unfolded_bdd.inference.wideband.memory import Memory
from unfolded_bdd.inference.wideband.placement import Range
from unfolded_bdd.inference.wideband.resolution import Resolution, covered_tones, resolution_of
from unfolded_bdd.inference.wideband.window import Window, measure, measure_users
from unfolded_bdd.numerics.trees import surely
from unfolded_bdd.trackers.wideband.options import WidebandOptions

MAX_ATOMS = 2**27  # per trial: 1 GiB in single precision, of which a block needs about ten
_FAINTEST_USER = 1e-4  # of the mean power; it makes the users equal before their first block


def resolutions(block: Block) -> list[Resolution]:
    """What each trial's pilots resolve."""
    trials, pilots = len(block.present), block.pilots.matrix
    plain = pilots.shape[1] == 1 or surely(block.orthogonal | ~block.observed)
    if plain and surely(block.present):
        return [Resolution(1.0)] * trials
    band, present = band_of(block.subcarriers), block.present.flatten(1).numpy(force=True)
    if plain:
        return [resolution_of(band, own, None) for own in present]
    sent = np.broadcast_to(pilots.numpy(force=True), (trials, *pilots.shape[1:]))
    return [resolution_of(band, *own) for own in zip(present, sent, strict=True)]


def link_of(block: Block, options: WidebandOptions, tracked: Resolution, kept: Tensor) -> Link:
    """For a filter that begins, on the subcarriers at which `kept` [subcarrier] is 1."""
    power, users = block.level.power, tracked.users
    grid = delay_grid(block.subcarriers, tracked.width, power.dtype, power.device)
    layout = options.layout(block.received.shape[2], block.pilots.matrix.shape[2], users)
    atoms = grid.size * options.shifts * users * layout.copies * layout.beams
    require(
        atoms <= MAX_ATOMS,
        f"wideband would need {atoms:,} atoms for these subcarriers and antennas, over the "
        f"limit of {MAX_ATOMS:,}; give delay_range, or split the band",
    )
    allowed = Range.of(options.delay_range, band_of(block.subcarriers))
    tones, level = None if kept.all() else kept.nonzero()[:, 0], to_rows(power[..., None], users)
    interval = None if block.interval is None else to_rows(block.interval, users).view(level.shape)
    blocks = torch.zeros_like(level)
    fine = delay_grid(block.subcarriers, tracked.width, power.dtype, power.device, OVERSAMPLING)
    return Link(grid, fine, allowed, tones, layout, blocks, level, block.known_noise, interval)


def continued(link: Link, memory: Memory, blocks: Tensor) -> Link:
    """For a filter that has observed `blocks`, and so knows how its users share the power."""
    if (users := link.layout.users) == 1:
        return link._replace(blocks=blocks)
    powers = memory.averages.powers.detach().sum(1, keepdim=True).mean((3, 4), keepdim=True)
    powers = per_user(powers + _FAINTEST_USER * link.level, users)
    shares = (powers / powers.mean(3, keepdim=True)).view(link.level.shape)
    return link._replace(blocks=blocks, level=link.level * shares)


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
        near = covered_tones(band, present.flatten(1).numpy(force=True), width)
        covered = torch.from_numpy(near).to(present.device).view(present.shape)
    share = covered.sum(1, keepdim=True, dtype=block.unit.dtype) / covered.shape[1]

    # A whole block sets all ports apart, and all paths in the window.
    pairs = zip(found, block.orthogonal.flatten().tolist(), strict=True)
    rows = [
        (own.width, own.width >= tracked.width and (orthogonal or 1 < users == own.users))
        for own, orthogonal in pairs
    ]
    resolved, apart = to_rows(share.new_tensor(rows), users).T[..., None, None, None, None]
    return Sounding(resolved, covered, share, share > 0, (share > 0) & (apart * share < 1))


def nulls_of(block: Block) -> Tensor | None:
    """The `Likelihood.nulls`: interferers, and antennas that the whole block lacks."""
    nulls = None if block.interference is None else block.interference.active_nulls()
    if block.absent is None:
        return nulls
    absent = (block.absent | ~block.present).all(1) & block.observed[:, 0]  # [trial, rx, 1]
    own = torch.diag_embed(absent[..., 0].to(block.received.dtype))[..., absent.any(0)[:, 0]]
    return own if nulls is None else torch.cat([nulls * ~absent, own], 2)

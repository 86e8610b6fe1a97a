"""The one test for a noise floor, which needs no model of the channel.

A tracker's residual cannot tell noise from a channel that is white. But a real channel leaves some
dimensions empty, and the noise fills them as it does all others:

- With orthogonal pilots, they are the delays or Doppler shifts that the channel does not reach.
  The floor is then the lowest eigenvalues of the covariance of adjacent subcarriers or blocks.
- With other pilots, they are P's weakest singular directions. The prediction's residual has the
  power v s + noise along one of eigenvalue s, so the floor is where that line meets s = 0.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.block import Block
from unfolded_bdd.frontend.inputs import Frequencies
from unfolded_bdd.frontend.observation.shared import DEVIATIONS, FAST_RATE, SLOW_RATE
from unfolded_bdd.frontend.pilots import per_subcarrier
from unfolded_bdd.inference.bdd.lmmse import TINY
from unfolded_bdd.numerics.branches import in_graph
from unfolded_bdd.numerics.powers import abs2

# Adjacent blocks or subcarriers in a snapshot. A wide band has room for more, which resolve more.
_LAGS, _WIDE_LAGS = 8, 12
QUIET = 2  # of their eigenvalues are the floor, and twice as many must be alike
_ENOUGH = 2000  # snapshots, past which older ones are forgotten
_SLACK = 1.1  # ratio of two powers that no number of samples makes significant
_ROUNDING = 1e-6  # of the largest eigenvalue


class Floor(NamedTuple):
    """Running means in the tracker's unit. Single values are [trial, 1, 1, 1]."""

    recent: Tensor  # [trial, entry, lags - 1]: the last blocks, if the band is too narrow
    covariance: Tensor  # [trial, 1, lags, lags]
    snapshots: Tensor  # in it
    uneven: Tensor  # the share of the steps within them that differ from the step before
    modes: Tensor  # [trial, 3, 1, 1]: the residual's power in the weak modes and in all; weak s
    weak_modes: Tensor  # in those means

    def forgotten(self, kept: Tensor) -> "Floor":
        """With no weight on the past, except in the trials that are `kept`."""
        return self._replace(snapshots=self.snapshots * kept, weak_modes=self.weak_modes * kept)


class Lags(NamedTuple):
    """One block's snapshots, and the covariance with them. Counts are [trial, 1, 1, 1]."""

    snapshots: Tensor  # [trial, rx, snapshot, lag]; one that has a gap is 0
    whole: Tensor  # of the others
    weight: Tensor  # that they have in the covariance
    total: Tensor  # snapshots in it
    values: Tensor  # its eigenvalues [trial, 1, lag], ascending
    vectors: Tensor


class Reading(NamedTuple):
    """What the blocks show of the noise plus interference. Each is [trial, 1, 1, 1]."""

    bound: Tensor  # a variance that it does not exceed; infinite where there is none
    floor: Tensor  # its variance where a flat floor shows, or else 0
    white: Tensor  # for all that shows, the channel may be white, and so pass for noise


def over_band(block: Block) -> bool:
    """Whether snapshots run over subcarriers, and not over blocks."""
    return len(block.subcarriers) >= 2 * _LAGS


def no_floor(block: Block) -> Floor:
    """Before any block."""
    (trials, subcarriers, rx, _), zero = block.received.shape, torch.zeros_like(block.unit)
    entries = 0 if over_band(block) else subcarriers * rx * block.pilots.matrix.shape[2]
    lags = _WIDE_LAGS if subcarriers >= 4 * _WIDE_LAGS else _LAGS
    recent = block.received.new_zeros(trials, entries, lags - 1)
    covariance = block.received.new_zeros(trials, 1, lags, lags)
    return Floor(recent, covariance, zero, zero, zero.new_zeros(trials, 3, 1, 1), zero)


def add_lags(old: Floor, block: Block, after_gap: Tensor) -> tuple[Floor, Lags]:
    """Add a block with orthogonal pilots, which may come `after_gap` in time."""
    tx, pilots = block.pilots.matrix.shape[2:]
    # Y P^H, at the scale that keeps the noise's variance.
    gain = block.orthogonal.to(block.received.dtype) * (tx / pilots) ** 0.5
    matched = block.pilots.match(block.received).detach() * gain
    (trials, _, rx, _), lags = matched.shape, old.covariance.shape[2]
    recent, uneven = old.recent, after_gap.to(old.uneven.dtype)
    if over_band(block):
        sounded, uneven = _sounded_in_order(block)
        if not in_graph():  # snapshots past the last sounded tone count for nothing
            sounded = sounded[:, : max(int(block.present.sum(1).max()), lags)]
        matched = matched.flatten(2).take_along_dim(sounded[..., None], 1)
        snapshots = matched.mT.unfold(2, lags, lags // 2)
    else:
        newest = matched.movedim(2, 1).reshape(trials, -1, 1)
        snapshots = torch.cat([newest, recent], 2)
        recent = snapshots[..., :-1]
    whole = snapshots.all(-1)
    snapshots = (snapshots * whole[..., None]).reshape(trials, rx, -1, lags)
    count = whole.flatten(1).sum(1, dtype=uneven.dtype).view(-1, 1, 1, 1)
    total, weight = _weigh(old.snapshots, count)
    rows = snapshots.flatten(1, 2)[:, None]
    covariance = old.covariance * (1 - weight) + rows.mH @ rows * (weight / count.clamp_min(1))
    new = Floor(recent, covariance, total, old.uneven.lerp(uneven, weight), *old[4:])
    return new, Lags(snapshots, count, weight, total, *torch.linalg.eigh(covariance))


def read_lags(floor: Floor, newest: Lags, snapshots: Tensor) -> Reading:
    """From the covariance, in which this many `snapshots` are independent."""
    values, vectors, lags = newest.values, newest.vectors, newest.values.shape[2]
    values = (values.maximum(_ROUNDING * values[..., -1:]) + TINY)[..., None]
    # The lowest eigenvalues of a sample lie under the true ones (Marchenko and Pastur).
    enough, scatter = snapshots >= 3 * lags, (lags / snapshots.clamp_min(3 * lags)).sqrt()
    bound = values[:, :, :QUIET].mean(2, keepdim=True) / (1 - scatter).square()
    flat = values[:, :, 2 * QUIET - 1, None] < values[:, :, :1] * (_SLACK + DEVIATIONS * scatter)
    # A Gauss-Markov channel has a floor without any noise, and a white one is all floor. Both are
    # predicted as well from one sample as from all, up to a log-likelihood of 1 per coefficient.
    power, lagged = floor.covariance[..., :1, :1].real, floor.covariance[..., :1, 1:2]
    first_order = power - abs2(lagged) / (floor.covariance[..., 1:2, 1:2].real + TINY)
    gain = first_order * (abs2(vectors[:, :, 0, :, None]) / values).sum(2, keepdim=True)
    structured = gain.clamp_min(TINY).log() * snapshots > 3 * lags
    white = ~(enough & structured)
    if not floor.recent.shape[1]:  # over the band, a tracker misses only what has no peak at all
        white = enough & (values[:, :, -1:] < _SLACK * bound * (1 + scatter).square())
    return Reading(
        torch.where(enough, bound, torch.inf), bound * (enough & flat & structured), white
    )


def add_modes(old: Floor, block: Block, residual: Tensor, usable: Tensor) -> Floor:
    """Add the prediction's `residual` [trial, subcarrier, rx, pilot], where it is `usable`."""
    rotation, basis, eigenvalues = (x.detach() for x in block.pilots.spectrum)
    tx, count = basis.shape[2], rotation.shape[2]
    energies = abs2(residual).mean(2, keepdim=True)
    along = abs2(per_subcarrier(residual, rotation)).mean(2, keepdim=True)
    power = energies.mean(3, keepdim=True)
    if count > tx:  # the spare pilots hold nothing but noise
        weak, reach = torch.full_like(block.unit, count - tx), torch.zeros_like(power)
        quiet = (count * power - along.sum(3, keepdim=True)).clamp_min(0) / weak
    else:
        values = eigenvalues[..., None, : max(count // 4, 1)] + TINY
        quiet = along[..., : values.shape[3]].mean(3, keepdim=True)
        reach = values.mean(3, keepdim=True).expand_as(power)
        weak = block.mean(values.sum(3, True).square() / values.square().sum(3, True))
    newest = block.mean(torch.cat([quiet, power, reach], 2)).transpose(1, 2)
    # Antennas may see the same few paths, and subcarriers or blocks the same pilots. None of that
    # is new evidence. The antennas count as (tr C)^2 / tr C^2 of their covariance C, and
    # the modes likewise by their eigenvalues.
    rows = residual.transpose(1, 2).flatten(2)[:, None]
    spatial = rows @ rows.mH / (block.samples * block.mean(power) + TINY)
    antennas = 1 / abs2(spatial).sum((2, 3), keepdim=True).clamp_min(1 / rows.shape[2])
    sets = block.present.sum(1, keepdim=True).clamp(max=rotation.shape[1])
    new = usable * weak.where(~block.repeated.any(1, True) | (count > tx), FAST_RATE * weak)
    total, weight = _weigh(old.weak_modes, antennas * sets * new)
    return old._replace(modes=old.modes.lerp(newest, weight), weak_modes=total)


def read_modes(floor: Floor) -> Reading:
    """From `floor.modes`."""
    quiet, power, reach = floor.modes.split(1, 1)
    scatter = (floor.weak_modes + TINY).rsqrt()
    shown = quiet.minimum(power) > reach * power * (_SLACK + DEVIATIONS * scatter) ** 2
    level = ((quiet - reach * power) / (1 - reach).clamp_min(TINY)).minimum(quiet)
    return Reading(
        (quiet * (1 + scatter)).where(floor.weak_modes > 0, torch.inf), level * shown, reach > 0
    )


def _weigh(before: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    """The samples in a running mean after `count` new ones, and the weight of those."""
    total = count + before * (1 - (count / (count + _ENOUGH)).clamp_min(SLOW_RATE) * (count > 0))
    return total, count / total.clamp_min(TINY)


def _sounded_in_order(block: Block) -> tuple[Tensor, Tensor]:
    """The subcarriers by frequency, present ones first; and the share of uneven steps in those."""
    frequencies, _ = ascending(block.subcarriers, block.unit.device)
    frequencies, order = torch.where(block.present[..., 0, 0], frequencies, torch.nan).sort(1)
    steps = frequencies.diff(dim=1)
    uneven = (steps.diff(dim=1) / steps[:, 1:]).abs().clamp(max=1).nanmean(1).nan_to_num()
    return order, uneven.to(block.unit.dtype).view(-1, 1, 1, 1)


@lru_cache(maxsize=8)
def ascending(subcarriers: Frequencies, device: torch.device) -> tuple[Tensor, Tensor]:
    """The frequencies, and the indices that put them in order."""
    with torch.inference_mode(False):  # the cached tensors may later take part in a gradient
        frequencies = torch.tensor(subcarriers, dtype=torch.double, device=device)
        return frequencies, frequencies.argsort()

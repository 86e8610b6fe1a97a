"""Measures the noise without a model of the channel, from running statistics for `floors.py`."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.capture import floors
from unfolded_bdd.frontend.capture.probe import TINY, Probe, energy, per_trial
from unfolded_bdd.numerics.planes import abs2
from unfolded_bdd.numerics.trees import update

_LAGS = 8  # blocks, or subcarriers of a narrow band, in a snapshot
# Samples of a block that are looked at: they bound the cost on a wide band or a large array.
_ENTRIES, _SUBCARRIERS, _PILOT_SETS, _PILOTS = 512, 64, 8, 256
_ENOUGH = 2000  # snapshots, past which older ones are forgotten
_SLOWEST, _FASTEST = 0.02, 0.3  # rates of that forgetting
_OVERLAP = 1.5  # half-overlapping snapshots per independent one
_BEAM_RECALL, _MODE_RECALL = 0.8, 0.94  # beams come and go; twenty blocks settle a likelihood
_FEWEST_BEAMS = 32
_SAME = 1e-3  # difference of singular values up to which pilots are orthogonal, or repeated
_DIFFUSE = 1 / 16  # share of its power that a channel may spread evenly over time or delay
_LARGE_BLOCK = 64  # samples; a smaller one gains too little from taking such a part for noise
_CONTRADICTION = 2  # factor by which a figure may exceed another view's bound


class Sum(NamedTuple):
    """A running sum, and the snapshots [trial] in it."""

    total: Tensor
    snapshots: Tensor


class Meter(NamedTuple):
    """Statistics since the last step in power, in the `unit` [trial] of that block's amplitude."""

    unit: Tensor
    recent: tuple[Tensor, ...]  # [trial, entry] of the last blocks, newest first
    time: Sum
    band: Sum
    beams: Sum
    likelihood: Tensor
    strengths: Tensor  # [trial, 2]: the last pilots' weakest direction, and their mean square


class Reading(NamedTuple):
    """Physical standard deviations [trial] of the noise; 0 where it does not show."""

    anywhere: Tensor
    surely: Tensor  # leaves out floors that may be the channel's own diffuse part
    cautious: Tensor  # to assume if it does not show: 0 unless the pilots would amplify it
    bound: Tensor  # that it cannot exceed; infinite where there is none


def blank_meter(probe: Probe) -> Meter:
    """Before any block."""
    (trials, subcarriers, rx, _), tx = probe.received.shape, probe.pilots.shape[2]
    zero, like = torch.zeros_like(probe.gain), probe.received
    entries = len(_thinned(like.new_zeros(1, subcarriers * rx * tx))[0])
    width = _LAGS * (2 if subcarriers >= 4 * _LAGS else 1)
    return Meter(
        probe.amplitude,
        (like.new_zeros(trials, entries),) * (_LAGS - 1),
        Sum(like.new_zeros(trials, _LAGS, _LAGS), zero),
        Sum(like.new_zeros(trials, width, width), zero),
        Sum(zero.new_zeros(trials, rx * tx), zero),
        zero.new_zeros(trials, floors.STEPS),
        zero.new_zeros(trials, 2),
    )


def record(meter: Meter, probe: Probe) -> Meter:
    """Add a block to the view over time, which needs the same directions in every block."""
    newest = _thinned(_matched(meter, probe).flatten(1))
    tx, count = probe.pilots.shape[2:]
    time = _add_snapshots(meter.time, torch.stack([newest, *meter.recent], 2), min(count / tx, 1))
    return meter._replace(recent=(newest, *meter.recent[:-1]), time=time)


def inspect(meter: Meter, probe: Probe, due: Tensor, beams: bool) -> Meter:
    """Add a block to the other views, in the trials where that is `due`.

    The view over `beams` is blind to an interferer from one direction, and would contradict it.
    """
    rows = (~probe.present).to(torch.uint8).argsort(dim=1, stable=True)[:, :_SUBCARRIERS]
    present = probe.present.gather(1, rows)

    def sounded(values: Tensor) -> Tensor:
        return values if values.shape[1] == 1 else values.take_along_dim(rows[..., None, None], 1)

    probe = probe._replace(
        received=sounded(probe.received), pilots=sounded(probe.pilots), present=present
    )
    scaled = probe.received * per_trial(probe.amplitude / meter.unit)
    (rx, count), tx = scaled.shape[2:], probe.pilots.shape[2]
    likelihood, strengths = _modes(scaled[..., :_PILOTS], probe.pilots[..., :_PILOTS], present)
    repeated = ((strengths - meter.strengths).abs() < _SAME).all(1, keepdim=True)
    # Repeated pilots see the same slow channel again, which is no new evidence.
    likelihood = torch.where(repeated, 1 - _MODE_RECALL, 1) * likelihood
    new = meter._replace(
        likelihood=likelihood + _MODE_RECALL * meter.likelihood, strengths=strengths
    )

    values = _matched(meter, probe) if count >= tx else scaled
    width = meter.band.total.shape[1]
    if values.shape[1] >= width:
        snapshots = _thinned(values.flatten(2)).unfold(1, width, width // 2).flatten(1, 2)
        new = new._replace(band=_add_snapshots(meter.band, snapshots, 1 / _OVERLAP))
    if beams and count >= tx and rx * tx >= _FEWEST_BEAMS:
        even = strengths[:, 0] > 1 - _SAME
        energies = abs2(torch.fft.fft2(values, norm="ortho")).sum(1).flatten(1) * even[:, None]
        total, snapshots = (_BEAM_RECALL * x for x in meter.beams)
        new = new._replace(beams=Sum(total + energies, snapshots + present.sum(1) * even))
    return update(due, new, meter)


def read(meter: Meter, amplitude: Tensor, samples: Tensor, told: Tensor) -> Reading:
    """The lowest figure of any view, unless another view's bound contradicts it.

    `amplitude` is the usual one of a received sample, of which a block has this many `samples`.
    `told` is the noise that the caller has given, as an amplitude, or 0.
    """
    views = [floors.of_modes(meter.likelihood, (told / meter.unit).square())]
    views += [
        floors.of_covariance(*x, x is meter.time) for x in (meter.time, meter.band) if x[1].any()
    ]
    sure = len(views)
    if meter.beams.snapshots.any():
        views.append(floors.of_beams(*meter.beams))
    bounds, figures = (torch.stack(column) for column in zip(*views, strict=True))
    bound = bounds.amin(0)
    figures = torch.where(figures <= _CONTRADICTION * bound, figures, math.inf)
    cautious = bound * (1 - meter.strengths[:, 0]).square()
    diffuse = _DIFFUSE * (amplitude / meter.unit).square()
    (lowest, where), (sure_lowest, sure_where) = figures.min(0), figures[:sure].min(0)
    anywhere = lowest * ((where == 0) | (lowest > diffuse) | (samples >= _LARGE_BLOCK))
    surely = sure_lowest * ((sure_where == 0) | (sure_lowest > diffuse))
    variances = torch.stack([anywhere, surely, cautious]).nan_to_num(0, 0)
    return Reading(*(torch.cat([variances, bound[None]]).sqrt() * meter.unit))


def _matched(meter: Meter, probe: Probe) -> Tensor:
    """Y P^H, scaled so that the noise keeps its variance on every subcarrier."""
    lengths = abs2(probe.pilots).sum(3, keepdim=True)
    scale = per_trial(probe.amplitude / meter.unit) * (lengths + TINY).rsqrt()
    shared = probe.pilots.shape[1] == 1
    rows = probe.received.flatten(1, 2)[:, None] if shared else probe.received
    return (rows @ (probe.pilots * scale).mH).view(*probe.received.shape[:3], -1)


def _thinned(values: Tensor) -> Tensor:
    """At most `_ENTRIES` along the last axis, by an odd stride, which takes turns among ports."""
    return values[..., :: math.ceil(values.shape[-1] / _ENTRIES) | 1].contiguous()


def _add_snapshots(old: Sum, snapshots: Tensor, weight: float = 1) -> Sum:
    """Those of `snapshots` [trial, count, n] that have no gap."""
    whole = (snapshots != 0).all(2, keepdim=True)
    count = weight * whole.sum((1, 2)).to(old.snapshots.dtype)
    recall = 1 - (count / _ENOUGH).clamp(_SLOWEST, _FASTEST) * (count > 0)
    total = torch.baddbmm(
        recall[:, None, None] * old.total, snapshots.mH, snapshots * whole, alpha=weight
    )
    return Sum(total, count + recall * old.snapshots)


def _modes(received: Tensor, pilots: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
    """A block's `floors.mode_likelihood`, and `Meter.strengths`."""
    tx, count = pilots.shape[2:]
    if pilots.shape[1] == 1:  # the subcarriers are then further antennas
        rows = (present.sum(1, keepdim=True) * received.shape[2]).clamp_min(1)[..., None]
        received, present = received.flatten(1, 2)[:, None], present[:, :1]
    else:
        received, pilots, present = (x[:, :_PILOT_SETS] for x in (received, pilots, present))
        rows = torch.full_like(present[..., None], received.shape[2], dtype=torch.long)
    strengths, directions = torch.linalg.eigh(pilots.mH @ pilots)
    strengths = strengths.clamp_min(0) / (strengths.mean(2, keepdim=True) + TINY)
    modes = received @ directions
    energies = abs2(modes).sum(2)
    # Antennas that see the same few paths are not independent; this is their effective number.
    gram = modes @ modes.mH if modes.shape[2] < count else modes.mH @ modes
    total = energies.sum(2)
    spread = energy((gram / (total + TINY)[..., None, None]).flatten(0, 1)).view(total.shape)
    likelihood = floors.mode_likelihood(energies / rows, strengths)
    likelihood = likelihood - likelihood.amax(2, keepdim=True)
    weights = present / spread.clamp_min(1 / count)
    first = strengths[:, 0]
    weakest = first[:, -min(tx, count)] * min(tx, count) / count
    return (likelihood * weights[..., None]).sum(1), torch.stack(
        [weakest, first.square().mean(1)], 1
    )

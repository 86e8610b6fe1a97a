"""Two simple estimates of a slow channel, to fall back on when they beat the tracker.

A posterior with one variance per beam forgets which combinations the last blocks measured, and so
loses track when pilots come in a cycle; holding each direction's last measurement never does. And a
tracker that is ready for motion averages a still channel less than it could. Each new block tests
the tracker and the held channels before any of them has seen it; `mixing.py` goes by that record.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.capture.fitting import pseudo_inverse
from unfolded_bdd.frontend.capture.probe import TINY, Probe, energy, per_trial
from unfolded_bdd.numerics.planes import abs2
from unfolded_bdd.numerics.running import newest_weight
from unfolded_bdd.numerics.trees import surely, update

_FORGETTING = 0.07  # per block, of the record
_RATE, _WARM_UP = 0.03, 2.0  # of the running means, which forget an unsynchronised start
_STEP, _COHERENT = 3.0, 0.7  # a block this many times the held one, and this alike, is a gain step
_CHANCE, _FORETOLD = 0.35, 0.6  # slopes of new blocks on the past; random phases give about 0.25
_NOISIEST = 1e6  # told noise over the received amplitude, so that products of it are finite


class Held(NamedTuple):
    """At the physical scale. Single values are [trial]."""

    # [trial, 3, subcarrier, rx, tx]: the tracker's last estimate; each direction's measurement; and
    # the tracker's estimate of it when it was measured. With a pilot per antenna they are averaged.
    channels: Tensor
    counts: Tensor  # [trial, subcarrier]: blocks in those averages
    record: Tensor  # [trial, 4, 4]: running products of their errors on new blocks, and of zero's
    # [trial, 2, 3]: for the first two, the running complex product with new blocks, and energy.
    coherence: Tensor
    unit: Tensor  # the amplitude in which the record is kept; 0 before any block
    samples: Tensor  # its running count
    noise: Tensor  # the last observed block's variance, in that unit
    rounds: Tensor  # pilots that have been sent, per antenna
    gap: Tensor  # blocks that were missing since

    def coherent(self) -> Tensor:
        """From 0 to 1: whether the past has foretold new blocks, up to a steady turn."""
        slopes = self.coherence[..., :2].square().sum(2).sqrt() / (self.coherence[..., 2] + TINY)
        share = (slopes.amax(1) - _CHANCE) / (_FORETOLD - _CHANCE)
        return share.clamp(0, 1).maximum(self.samples == 0)


def nothing_held(probe: Probe) -> Held:
    """Before any block."""
    zero, (trials, *sizes, _) = torch.zeros_like(probe.gain), probe.received.shape
    channels = probe.received.new_zeros(trials, 3, *sizes, probe.pilots.shape[2])
    counts, record = zero.new_zeros(probe.present.shape), zero.new_zeros(trials, 4, 4)
    return Held(channels, counts, record, zero.new_zeros(trials, 2, 3), *[zero] * 5)


def hold(held: Held, channel: Tensor, probe: Probe, noise_std: Tensor, cycling: Tensor) -> Held:
    """Test all three on the block, and take it in with the tracker's `channel` for it."""
    gain, observed = per_trial(probe.gain), probe.observed()
    idle = held._replace(gap=held.gap + 1)
    if surely(~observed):
        return idle
    old, channel = held.channels * (1 / gain[:, None]), channel.detach() * (1 / gain)
    expected = torch.stack([probe.sounded(x) for x in old.unbind(1)], 1)
    step = _gain_step(expected[:, 1], probe)
    if not surely(step == 1):
        old, expected = (x * step.view(-1, 1, 1, 1, 1) for x in (old, expected))
    errors = torch.cat([probe.received[:, None] - expected, probe.received[:, None]], 1)

    # The unit follows the loudest recent block, as a sweep's blocks differ by tens of decibels.
    tx, count = probe.pilots.shape[2:]
    before, tested = held.unit * step, (held.unit > 0) & ~(cycling & (held.rounds < 1 - 0.5 / tx))
    # The record spans a cycle, and soon forgets the large errors of the start.
    slowest = torch.where(
        cycling, min(_FORGETTING, count / tx), torch.full_like(before, _FORGETTING)
    )
    recall = 1 - newest_weight(held.rounds * (tx / count), slowest, _WARM_UP)
    unit = (recall * before).maximum(probe.gain)
    flat = torch.view_as_real(errors).flatten(2)
    kept, added = recall * (before / unit).square(), tested * (probe.gain / unit).square()
    record = kept[:, None, None] * held.record + added[:, None, None] * (flat @ flat.mT)
    guesses = expected[:, :2].flatten(2)
    products = torch.view_as_real(torch.linalg.vecdot(guesses, probe.received.flatten(1)[:, None]))
    products = torch.cat([products, abs2(guesses).sum(2, keepdim=True)], 2)
    coherence = kept[:, None, None] * held.coherence + added[:, None, None] * products
    samples = recall * held.samples + tested * probe.samples

    solver, rank = pseudo_inverse(probe.pilots)
    complete = rank > tx - 0.5
    counts = torch.where(probe.present, held.counts * complete, held.counts)
    rates = newest_weight(counts, _RATE, _WARM_UP)[:, None, :, None, None]
    changes = torch.stack([errors[:, 1], probe.sounded(channel) - expected[:, 2]], 1) * rates
    rows = changes.flatten(1, 3)[:, None, None] if solver.shape[1] == 1 else changes
    moved = old[:, 1:] + (rows @ solver[:, None]).view(old[:, 1:].shape)
    channels = torch.cat([channel[:, None], moved], 1) * gain[:, None]
    counts = counts + probe.present * complete
    noise = (noise_std / probe.amplitude * (probe.gain / unit)).clamp(max=_NOISIEST).square()
    new = Held(
        channels,
        counts,
        record,
        coherence,
        unit,
        samples,
        noise,
        held.rounds + count / tx,
        0 * unit,
    )
    return update(observed, new, idle)


def _gain_step(expected: Tensor, probe: Probe) -> Tensor:
    """[trial]: the factor by which the whole channel has jumped, or 1."""
    size = energy(expected) + TINY
    fitted = abs2(torch.linalg.vecdot(expected.flatten(1), probe.received.flatten(1))) / size
    step = (fitted / size).sqrt()
    # Chance lets a few samples look alike.
    alike = fitted > probe.samples * (_COHERENT + 3 / probe.samples.clamp_min(1))
    return torch.where(alike & ((step > _STEP) | (step < 1 / _STEP)), step, 1)

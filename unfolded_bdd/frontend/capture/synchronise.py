"""Take each block's offsets out before it is tracked, and put them back into the estimate."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.capture import alignment, jitter
from unfolded_bdd.frontend.capture.alignment import MOST_CHAINS, QUARTER, Ruler, wrapped
from unfolded_bdd.frontend.capture.jitter import Jitter
from unfolded_bdd.frontend.capture.probe import TINY, Probe, energy, per_trial
from unfolded_bdd.inference.wideband.maps import phasor
from unfolded_bdd.numerics.planes import abs2
from unfolded_bdd.numerics.trees import surely, update

_FEWEST_SAMPLES = 4  # fewer have no shape, so nothing tells an offset from fading
# What has changed in a block's shape beyond the noise may be the work of few paths, and so move
# its phase: of 12 paths if little has changed, and of 2 if all has or a block sees only a part.
_SLOW, _FAST = 1 / 12, 1 / 2 - 1 / 12
_OWN_MOTION = 0.07  # a swept beam may hold one path, whose own motion looks like an offset
_CHANCE = 2.5  # squared correlation that noise reaches, over its mean, at one delay
_GAIN_RATE = 0.05  # of the mean gain, which is the channel's own
_GAIN_STEP = (
    1.3  # nepers, or 11 dB: a larger change is a step, which the trackers follow themselves
)
_DB_PER_NEPER = 20 / math.log(10)


class Offsets(NamedTuple):
    """A block is the tracked channel times exp(gain + j (phase + turns pi / 2 - slope delay))."""

    phase: Tensor  # [trial], at the mean of the frequencies
    delay: Tensor  # in the unit of `Ruler`
    gain: Tensor
    turns: Tensor  # [trial, chain]; a large array counts as one chain

    def rotation(self, ruler: Ruler) -> Tensor:
        """All but the gain: [trial, subcarrier, chain, 1]."""
        band = self.phase[:, None] - ruler.slopes * self.delay[:, None]
        return phasor(band[:, :, None] + QUARTER * self.turns[:, None])[..., None]

    def none(self) -> bool:
        """Whether there is surely nothing to remove."""
        return surely(torch.cat([torch.stack(self[:3], 1), self.turns], 1) == 0)

    def reported(self, ruler: Ruler) -> dict[str, Tensor]:
        """As `parameters`."""
        named = {"phase_offset": self.phase.clone(), "gain_offset_db": _DB_PER_NEPER * self.gain}
        if len(ruler.slopes) > 1:
            named["timing_offset"] = self.delay / ruler.spacing
        chains = self.turns.clone().unbind(1) if self.turns.shape[1] > 1 else ()
        return named | {f"quarter_turns_{chain}": turns for chain, turns in enumerate(chains)}


class Synchroniser(NamedTuple):
    """What synchronisation carries from block to block."""

    reference: Tensor  # the last estimate without its offsets, at unit energy; or zero
    doubt: Tensor  # [trial]: the share of the channel's power that it lacks
    pilots: Tensor  # [trial, subcarrier]: how many have been sent, up to one per antenna
    offsets: Offsets  # the last observed block's
    jitter: Jitter
    odds: Tensor  # [trial], of turning chains
    levels: Tensor  # [trial, 3]: ln of the last block's gain, its running mean, and blocks in that
    began: Tensor  # [trial]: 1 if the last block was the first to be turned or delayed

    def turned(self) -> Tensor:
        """1 where the phase is being removed."""
        return _turned(self.jitter, self.odds)


def unsynchronised(probe: Probe) -> Synchroniser:
    """Before any block."""
    trials, subcarriers, rx, _ = probe.received.shape
    zero = torch.zeros_like(probe.gain)
    return Synchroniser(
        probe.received.new_zeros(trials, subcarriers, rx, probe.pilots.shape[2]),
        zero,
        zero.new_zeros(trials, subcarriers),
        Offsets(zero, zero, zero, zero.new_zeros(trials, rx if rx <= MOST_CHAINS else 1)),
        jitter.steady(zero),
        zero,
        zero.new_zeros(trials, 3),
        zero,
    )


def find_offsets(
    old: Synchroniser, probe: Probe, noise_std: Tensor, cycling: Tensor, ruler: Ruler
) -> Synchroniser:
    """Lay a block onto the reference. A kind of offset that is not removed keeps its last value.

    Where the pilots are `cycling`, or hop, the reference is a guess until the first cycle ends.
    """
    tx, pilots = probe.pilots.shape[2:]
    guessed = (probe.present & (old.pilots < torch.where(cycling, tx, 1)[:, None])).any(1)
    cycling = cycling | ((old.pilots > 0) & ~probe.present).any(1)
    held, received, expected = old.offsets, probe.received, probe.sounded(old.reference)
    if not held.none():
        received = received * held.rotation(ruler).conj()
    per_chain = len(received), received.shape[1], held.turns.shape[1], -1
    received, expected = received.reshape(per_chain), expected.view(per_chain)
    products, powers = torch.linalg.vecdot(expected, received), abs2(expected).sum(3)
    timing = alignment.find_timing(products, powers.sum(2), ruler)
    chains = alignment.correlations(products, timing.delay, ruler)
    noise = (noise_std / probe.amplitude).square().clamp(max=1)

    odds, turns = old.odds, torch.zeros_like(held.turns)
    if chains.shape[1] > 1:
        found, angles = alignment.find_turns(chains)
        samples = probe.samples[:, None] / chains.shape[1]
        fitted = abs2(chains) / (powers.sum(1) + TINY)
        left = (abs2(received).sum((1, 3)) - fitted) / (samples - 1).clamp_min(1)
        variances = left.maximum(noise[:, None]) / (2 * fitted + TINY)
        odds = jitter.judge_turns(odds, angles, variances, chains.abs())
        turns = found * jitter.turning(odds)[:, None]
    unturn = phasor(-QUARTER * turns)
    total, size = (chains * unturn).sum(1), powers.sum((1, 2))
    fitted = abs2(total) / (size * probe.samples + TINY)  # share of the received power
    known = (1 - noise) * (1 - old.doubt)
    faded = (known - fitted).clamp_min(0)
    moved = faded * torch.where(cycling, _SLOW + _FAST, _SLOW + _FAST * faded / (known + TINY))
    variance = (1 - known) / probe.samples.clamp_min(1) + moved
    variance = variance / (2 * fitted + TINY) + _OWN_MOTION * cycling

    level = probe.gain.log() + (total.abs() / (size + TINY) + TINY).log()
    last, mean, count = old.levels.unbind(1)
    restart = (count == 0) | ((level - last).abs() > _GAIN_STEP)
    phase = wrapped(total.angle() - timing.centre * timing.delay)
    change = torch.stack([phase, timing.delay * timing.spread, (level - last) * ~restart], 1)
    # In a deep fade a channel's own phase and gain leap, so such blocks count little; and so
    # do those that match the reference no better than noise would at its best delay.
    trust = torch.where(count > 0, 2 * (level - mean).clamp(max=0), 0).exp()
    chance = _CHANCE + math.log(len(ruler.slopes))
    trust = trust * (fitted * probe.samples / (chance * (1 - fitted).clamp_min(TINY)) - 1).clamp(
        0, 1
    )
    judged = jitter.judge(old.jitter, change, variance[:, None], trust[:, None], cycling[:, None])
    count = torch.where(restart, 1, count + 1)
    mean = torch.where(
        restart, level - held.gain, mean.lerp(level, (1 / count).clamp_min(_GAIN_RATE))
    )

    _, delayed, scaled = judged.removed.unbind(1)
    delay = timing.delay * delayed
    phase = (alignment.correlations(products, delay, ruler) * unturn).sum(1).angle()
    turned = _turned(judged, odds)
    offsets = Offsets(
        wrapped(held.phase + phase * turned),
        held.delay + delay,
        torch.where(scaled > 0, level - mean, held.gain),
        (held.turns + turns) % 4,
    )
    levels = torch.stack([level, mean, count], 1)
    new = old._replace(offsets=offsets, jitter=judged, odds=odds, levels=levels)
    began = turned * (1 - old.turned())
    usable = (size > TINY) & (probe.samples >= _FEWEST_SAMPLES) & ~guessed
    sent = (old.pilots + pilots * probe.present).clamp(max=tx)
    return update(usable, new, old)._replace(pilots=sent, began=began * usable)


def with_reference(
    old: Synchroniser, channel: Tensor, variance: Tensor, probe: Probe, ruler: Ruler
) -> Synchroniser:
    """After a block whose estimate, without its offsets, is `channel` of this error `variance`.

    While offsets are removed, nothing else pins the phase and timing, and the least bias in the
    tracker would make them drift. So the new reference is laid onto the old one.
    """
    channel = channel.detach() * per_trial(1 / probe.gain).to(channel.dtype)
    size = energy(channel) + TINY
    lacking = variance.detach().flatten(1).sum(1) / probe.gain / probe.gain
    reference = channel * per_trial(size.rsqrt()).to(channel.dtype)
    turned, delayed = old.turned(), old.jitter.removed[:, 1]
    if not surely(turned == 0):
        products = torch.linalg.vecdot(old.reference.flatten(2), reference.flatten(2))[..., None]
        timing = alignment.refine_timing(products, products[..., 0].abs(), 0 * turned, ruler)
        delay = timing.delay * delayed
        phase = alignment.correlations(products, delay, ruler).angle() * turned[:, None]
        reference = reference * phasor(ruler.slopes * delay[:, None] - phase)[..., None, None]
    reference, doubt = update(
        probe.observed(), (reference, lacking / (lacking + size)), (old.reference, old.doubt)
    )
    return old._replace(reference=reference, doubt=doubt)


def _turned(judged: Jitter, odds: Tensor) -> Tensor:
    """1 where the phase is removed, which a delay or a turn of the chains also moves."""
    return judged.removed[:, :2].amax(1).maximum(jitter.turning(odds))

"""The receiver's offsets G, fitted against the prediction of the block.

    G[k, chain] = exp(gain + j (phase + turns[chain] pi/2 - slope[k] delay))

The fit maximises |sum of conj(G predicted) received|. `timing.py` finds its delay, and `jitter.py`
decides how much of each change to believe.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.block import Block
from unfolded_bdd.frontend.observation.jitter import Jitter, add_fit
from unfolded_bdd.frontend.observation.shared import FAR, FAST_RATE, SLOW_RATE
from unfolded_bdd.frontend.observation.timing import DelaySearch, delay_search, find_delay
from unfolded_bdd.inference.bdd.lmmse import TINY
from unfolded_bdd.inference.wideband.maps import phasor
from unfolded_bdd.numerics.branches import Work, needs
from unfolded_bdd.numerics.powers import abs2
from unfolded_bdd.numerics.running import newest_weight
from unfolded_bdd.numerics.trees import update

_BLIND = 2  # the error variance of a random phase, as a squared chord
_QUARTER, DB_PER_NEPER = math.pi / 2, 20 / math.log(10)
_MOST_CHAINS = 8  # cards whose chains turn have few; a larger array counts as one chain
_FEWEST_SAMPLES = 4  # fewer have no shape, so nothing tells an offset from fading
_RAREST_TURN = 0.01  # per block and chain
# A fit's error variance V, in radians or nepers squared, holds the noise and these terms:
_FADING = 0.25  # times the signal that the fit leaves over what it explains: a few paths may move
_UNPREDICTED_ERROR = 0.03  # times the share of H that the tracker could not predict
_HOP = 0.4  # for a narrow part of the band, where a few paths look like one
_FAINTEST = 2e-3  # always; it grows where the block sounds little of what was predicted


class Offsets(NamedTuple):
    """The last observed block's offsets, and their statistics."""

    values: Tensor  # [trial, 3]: phase at the mean frequency, delay, and gain in nepers
    turns: Tensor  # [trial, chain]
    turn_rate: Tensor  # [trial, 1]: running share of the chains that turn in a block
    usual_gain: Tensor  # [trial, 1]: the channel's own, in nepers of the tracker's unit
    jitter: Jitter

    def factor(self, block: Block) -> Tensor | None:
        """G [trial, subcarrier, chain, 1], or None if it is surely 1."""
        if not needs(Work.SEARCH, torch.cat([self.values, self.turns], 1)):
            return None
        phase, delay, gain = self.values.split(1, 1)
        return offset_factor(phase, _search(block).slopes * delay, gain, self.turns)

    def anew(self) -> "Offsets":
        """For a tracker that starts again: the next block is the reference for those after it."""
        jitter = self.jitter._replace(error=0 * self.jitter.error)
        return self._replace(values=0 * self.values, turns=0 * self.turns, jitter=jitter)

    def power_gain(self) -> Tensor:
        """|G|^2, as [trial, 1, 1, 1]."""
        return (2 * self.values[:, 2:, None, None]).exp()

    def reported(self, block: Block) -> dict[str, Tensor]:
        """As `parameters`, each [trial, 1, 1, 1]."""
        phase, delay, gain = self.values[..., None, None].split(1, 1)
        named = {"phase_offset": phase, "gain_offset_db": DB_PER_NEPER * gain}
        if len(block.subcarriers) > 1:
            named["timing_offset"] = delay / _search(block).spacing
        chains = self.turns[..., None, None].split(1, 1) if self.turns.shape[1] > 1 else ()
        return named | {f"quarter_turns_{chain}": turns for chain, turns in enumerate(chains)}


def offset_factor(phase: Tensor, ramp: Tensor, gain: Tensor, turns: Tensor) -> Tensor:
    """G [n, subcarrier, chain, 1], from the timing's `ramp` [n, subcarrier] in radians.

    `phase` and `gain` are [n, 1], and `turns` is [n, chain].
    """
    angles = (phase - ramp)[..., None] + _QUARTER * turns[:, None]
    return (phasor(angles) * gain.exp()[..., None])[..., None]


def no_offsets(block: Block) -> Offsets:
    """Before any block."""
    trials, _, rx, _ = block.received.shape
    kinds, single = block.unit.new_zeros(trials, 3), block.unit.new_zeros(trials, 1)
    turns = block.unit.new_zeros(trials, rx if rx <= _MOST_CHAINS else 1)
    return Offsets(kinds, turns, single, single, Jitter(kinds, single, kinds, single, kinds))


def aligns(offsets: Offsets | None, like: Tensor) -> Tensor:
    """Whether the common phase is being removed."""
    return torch.zeros_like(like) if offsets is None else offsets.jitter.found()[:, :1, None, None]


def without_offsets(block: Block, offsets: Offsets | None) -> Block:
    """The block divided by G."""
    if offsets is None or (factor := offsets.factor(block)) is None:
        return block
    noise_var = block.noise_var / offsets.power_gain()
    return block._replace(received=block.received * (1 / factor), noise_var=noise_var)


def fit_offsets(
    old: Offsets, block: Block, channel: Tensor, expected: Tensor, unpredicted: Tensor, due: Tensor
) -> Offsets:
    """Lay a block onto its prediction.

    Args:
        old: after the last block.
        block: without the `old` offsets.
        channel: the predicted H [trial, subcarrier, rx, tx].
        expected: H P, and 0 where the block is not present.
        unpredicted: [trial, 1, 1, 1]: the share of H that the tracker could not predict, times the
            blocks over which it had to.
        due: [trial, 1, 1, 1]; elsewhere the offsets stay as they are.
    """
    search, samples, noise = _search(block), block.samples.flatten(1), block.all_noise().flatten(1)
    per_chain = *expected.shape[:2], old.turns.shape[1], -1
    received, expected = block.received.detach().reshape(per_chain), expected.reshape(per_chain)
    products, energies = torch.linalg.vecdot(expected, received), abs2(expected).sum(3)
    delay, centre, spread = find_delay(products, energies.sum(2), search)
    chains = (phasor((search.slopes - centre) * delay)[:, None] @ products)[:, 0] / samples

    # Powers per sample: received, predicted on each chain and on all, and predicted for all of H.
    power = block.power_of(block.received.detach()).flatten(1)
    on_chains = energies.sum(1) / samples + TINY
    predicted, whole = on_chains.sum(1, keepdim=True), abs2(channel).flatten(1).mean(1, True) + TINY

    # An interferer may come from the channel's own direction, and then all antennas see it alike.
    aimed = 0 if block.interference is None else block.interference.directional.flatten(1)
    aimed = aimed * block.received.shape[2]

    def error_with(turns: Tensor) -> tuple[Tensor, Tensor]:
        """The correlation without these `turns`, and the V that noise and fading give it."""
        correlation = (chains * phasor(-_QUARTER * turns)).sum(1, keepdim=True)
        fitted = abs2(correlation) / predicted
        left = (power - fitted).maximum(noise)
        # The best of all delays fits noise this well by chance.
        fitted = (fitted - 2 * math.log(len(search.slopes)) * left / samples).clamp_min(TINY)
        return correlation, ((left + aimed) / samples + _FADING * (left - noise)) / (2 * fitted)

    turns, turn_rate, age = 0 * old.turns, old.turn_rate, block.level.blocks.amax(1)[:, 0]
    if chains.shape[1] > 1:
        nearest, likelihood = _nearest_turns(chains, on_chains / predicted)
        rate = old.turn_rate.clamp(_RAREST_TURN, 3 / 4)  # which is shared among three turns
        error = error_with(nearest)[1]
        odds = likelihood / (error + TINY) + (rate / (3 - 3 * rate)).log()
        turns, likely = nearest * (odds > 0), odds.sigmoid() * (nearest != 0)
        weight = newest_weight(age, FAST_RATE, 1.0) * (due.flatten(1) & (error < _BLIND))
        turn_rate = turn_rate.lerp(likely.sum(1, keepdim=True) / (chains.shape[1] - 1), weight)
    correlation, error = error_with(turns)
    phase = correlation.angle()
    # Where turns are rare, that of one chain is likelier than all others turning back.
    rare = turns.any(1, True) & (old.turn_rate < FAST_RATE / 2) & ~old.jitter.found()[:, :1]
    shared = (phase / _QUARTER).round() * rare

    full_spread = search.slopes.square().mean().sqrt()
    error = error + _UNPREDICTED_ERROR * unpredicted.flatten(1)
    error = error + _HOP * (1 - (spread + TINY) / (full_spread + TINY)).clamp_min(0).square()
    error = error + _FAINTEST * (whole / predicted).clamp(1, 1 / _FAINTEST).square()
    # The gain is that of a prediction of unit power, so that it cannot drift with the tracker's.
    gain = (correlation.abs() / predicted * whole.sqrt() + TINY).log()
    usual = torch.where(old.jitter.error > 0, old.usual_gain, gain)
    change = torch.cat([phase - _QUARTER * shared, delay * spread, gain - usual], 1)
    jitter = add_fit(old.jitter, change, error, age)

    phase, timing, step = jitter.offset(error).split(1, 1)
    delay = timing / (spread + TINY)
    phase = (old.values[:, :1] + phase + centre * delay + math.pi) % (2 * math.pi) - math.pi
    # While the gain jitters, a mean that followed it would pass that on to the tracker.
    rate = newest_weight(age, SLOW_RATE, 1.0).where(~jitter.found()[:, 2:], SLOW_RATE / FAR)
    new = Offsets(
        torch.cat([phase, old.values[:, 1:] + torch.cat([delay, step], 1)], 1),
        (old.turns + turns + shared) % 4,
        turn_rate,
        usual.lerp(gain + old.values[:, 2:], rate),
        jitter,
    )
    informative = (samples >= _FEWEST_SAMPLES) & (error < _BLIND)
    return update(due.flatten(1) & informative, new, old._replace(turn_rate=turn_rate))


def _nearest_turns(chains: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Each chain's quarter turns from the strongest, and V times their log-likelihood over none.

    `chains` are the correlations [trial, chain], and `shares` those of the predicted power.
    """
    strongest = chains.abs().argmax(1, keepdim=True)
    shares = shares.minimum(chains.abs() / (chains.abs().sum(1, keepdim=True) + TINY) + TINY)
    angles = (chains * chains.gather(1, strongest).conj()).angle()
    turns = (angles / _QUARTER).round()
    gain = (angles - _QUARTER * turns).cos() - angles.cos()
    return turns, gain / (1 / shares + 1 / shares.gather(1, strongest))


def _search(block: Block) -> DelaySearch:
    return delay_search(block.subcarriers, block.unit.dtype, block.unit.device)

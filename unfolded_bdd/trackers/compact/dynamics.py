"""The dynamics: each atom follows its last two estimates, x1 and x2.

With its running correlations r1 and r2 over one and two blocks, and that of the whole channel r,

    prediction = ((1 + w1) r1 + w2 conj(r1) r2 + w3 r) x1 + (w4 r2 + w5 r1^2) x2.

A network gives the real weights w. Each term turns with the Doppler shift as it should, so the
network need not learn that. The statistics are of the first layer's looks, whose noise is white.
"""

import torch
from torch import Tensor

from unfolded_bdd import parts
from unfolded_bdd.inference.wideband.maps import phasor
from unfolded_bdd.numerics.branches import surely
from unfolded_bdd.numerics.powers import abs2
from unfolded_bdd.numerics.trees import update
from unfolded_bdd.trackers.compact.maps import (
    BEAM,
    COPY,
    DELAY,
    WIDTH,
    Dense,
    beside,
    joined,
    levels,
    margins,
    power,
)

State = dict[str, Tensor]
_FEATURES = 21
_RATES = {"fast": 0.3, "missed": 0.12, "slow": 0.04}  # weights of a new block in the running maps
_LEAST = 0.04  # share of a running power that is taken for signal at least
_UNREACHED = 1e-12  # of the noise: the signal of an atom that no pilot reaches is not quite 0
_DOUBT = 0.1  # of the noise, added to a signal's power: a faint cell's correlation is chance
_STRONGEST = 4  # times the channel's power: stronger atoms are error that no pilot has seen
# Across a gap, the error of a forecast grows with about this power of its horizon.
_GROWTH = 2.5
_STEADIEST = 1e-4  # least share of an atom's power that one block loses, so that a forecast fades
_ATOMS = "estimate", "older", "look", "older_look"


class Autoregression(parts.Dynamics):
    """It reads the `Setting` in `block.prepared`. Its state holds the last two estimates and looks,
    and these running maps:

        fast, slow   the looks' power, at two rates
        missed       the power by which they have missed the prediction
        noise        their variance
        lags         the real and imaginary parts of their products over one and two blocks
        copies       each copy's power, per delay
        error        the last estimate's variance
    """

    def __init__(self) -> None:
        super().__init__()
        self.reader, self.head = Dense(_FEATURES, WIDTH), Dense(WIDTH, 8, spread=0)

    def begin(self, block: parts.Block) -> State:
        zero = block.zeros()
        flat = power(zero) + block.signal / zero.shape[DELAY]
        state = dict.fromkeys(_ATOMS, zero) | dict.fromkeys((*_RATES, "error", "noise"), flat)
        return state | {"lags": 0 * flat.repeat(1, 4, 1, 1), "copies": 1 + abs2(zero[:, :, :1])}

    def stretched(self, state: State, interval: Tensor) -> State:
        """For a block after this `interval`, and not 1: each atom moves on by the difference."""
        turn = _correlations(state)[0]
        size = abs2(turn).clamp(1e-6, 1) ** ((interval - 1).relu() / 4)
        factor = phasor(turn.angle() * (interval - 1)) * size
        return state | {name: state[name] * factor for name in _ATOMS}

    def predict(self, state: State, block: parts.Block) -> parts.Belief:
        conditions, gap, lines = block.prepared
        (r1, r2, overall), own = _correlations(state), power(state["estimate"])
        features = torch.cat([_levels(state, own, lines), _steadiness(r1, r2, overall)], 1)
        hidden = self.reader(features, conditions).relu_()
        outputs = self.head(hidden, conditions)
        w1, w2, w3, w4, w5 = outputs[:, :5].tanh().split(1, 1)
        renewal, carried, fading = outputs[:, 5:].sigmoid().split(1, 1)

        signal, missed = (_signal(state[name], state["noise"]) for name in ("slow", "missed"))
        variance = 2 * renewal * missed + carried * state["error"]
        total = own.detach().sum(DELAY, keepdim=True).mean(BEAM, keepdim=True)
        kept = 1 / (total / (_STRONGEST * block.signal + 1e-30)).clamp_min(1)
        if not surely(gap == 0):  # a forecast holds the share exp(-loss horizon^_GROWTH) of a power
            loss = 4 * fading.square() * missed / signal + _STEADIEST
            before, now = (loss * horizon**_GROWTH * (gap > 0) for horizon in (gap, gap + 1))
            kept = kept * ((before - now) / 2).exp()
            variance = variance.maximum(signal * (1 - (-now).exp()))
        first, second = r1 * (1 + w1) + r1.conj() * r2 * w2 + overall * w3, r2 * w4 + r1 * r1 * w5
        mean = (first * kept * state["estimate"]).addcmul(second * kept, state["older"])

        copies = state["copies"] / state["copies"].mean(COPY, keepdim=True)
        known = {"hidden": hidden, "conditions": conditions, "copies": (copies + 1e-3).log()}
        return parts.Belief(mean, variance, state=known | {"rate": _rate(block, "missed")})

    def observe(
        self, state: State, block: parts.Block, first: parts.Look, prediction: Tensor
    ) -> State:
        """Add the `first` layer's look to the statistics."""
        look, slow_rate = first.mean.detach(), _rate(block, "slow")
        each, misfit = abs2(look), power(look - prediction.detach())
        now = each.mean(COPY, keepdim=True)
        lags = [(look * state[name].conj()).mean(COPY, True) for name in ("look", "older_look")]
        lags = [part for lag in lags for part in (lag.real, lag.imag)]
        new = {
            "fast": state["fast"].lerp(now, _rate(block, "fast")),
            "missed": state["missed"].lerp(misfit, _rate(block, "missed")),
            "slow": state["slow"].lerp(now, slow_rate),
            "copies": state["copies"].lerp(each.mean(BEAM, keepdim=True), slow_rate),
            "lags": state["lags"].lerp(torch.cat(lags, 1), _rate(block, "slow", 1)),
            "noise": state["noise"].lerp(first.variance, _rate(block, "missed")),
        }
        new = update(block.observed, new, {name: state[name] for name in new})
        return state | new | {"look": look, "older_look": state["look"]}

    def update(
        self, state: State, block: parts.Block, look: parts.Look, estimate: parts.Belief
    ) -> State:
        error = estimate.variance.mean(COPY, keepdim=True).minimum(2 * state["slow"])
        return state | {"estimate": estimate.mean, "older": state["estimate"], "error": error}


def _levels(state: State, own: Tensor, lines: int) -> Tensor:
    """Of each cell, with its `own` last power; of its neighbours; and of the whole channel."""
    slow = state["slow"]
    panel = slow.unflatten(BEAM, (lines, -1))
    powers = [
        *(state[name] for name in (*_RATES, "error")),
        own,
        *(beside(state["fast"]), beside(slow), beside(beside(slow)), *margins(slow)),
        *(panel.mean(n, keepdim=True).expand_as(panel).flatten(2, 3) for n in (2, 3)),
        *(state[name].mean((BEAM, DELAY), keepdim=True) for name in ("slow", "missed")),
    ]
    return levels(powers, state["noise"])


def _steadiness(r1: Tensor, r2: Tensor, overall: Tensor) -> Tensor:
    """What the correlations say that does not depend on a common Doppler shift."""
    near_one = [(1.001 - abs2(r)).log() / 3 for r in (r1, overall)]
    agreement = [(r2 * (r1 * r1).conj()).real, (r1 * overall.conj()).real]
    return joined([*near_one, abs2(r1), abs2(r2), abs2(overall), *agreement])


def _rate(block: parts.Block, name: str, lag: int = 0) -> Tensor:
    """A running mean starts as a plain one."""
    return (1 / (block.age + 1 - lag).clamp_min(1)).clamp_min(_RATES[name])


def _signal(total: Tensor, noise: Tensor) -> Tensor:
    return (total - noise).maximum(_LEAST * total) + _UNREACHED * noise


def _correlations(state: State) -> tuple[Tensor, Tensor, Tensor]:
    """r1, r2 and r, each of size 1 at most."""
    lags, signal = state["lags"], _signal(state["slow"], state["noise"])
    lags, signal = (x + beside(x) / 2 for x in (lags, signal))
    first, second = torch.complex(lags[:, ::2], lags[:, 1::2]).split(1, 1)
    weights = signal / (signal + state["noise"])  # empty cells would add only noise
    summed = [(x * weights).sum((BEAM, DELAY), keepdim=True) for x in (first, signal)]
    signal = signal + _DOUBT * state["noise"]
    pairs = (first, signal), (second, signal), summed
    r1, r2, overall = (c * (s.square().maximum(abs2(c)) + 1e-30).rsqrt() for c, s in pairs)
    return r1, r2, overall

"""Random mixes of all that a user may bring together: bands, soundings, offsets and faults.

The trials of one mix share their sizes and their sounding. Each has its own channel and faults.
"""

from typing import Any, NamedTuple

import numpy as np

from unfolded_bdd.channel.bdd import complex_normal
from unfolded_bdd.channel.impairments import OffsetBounds, interference, unsynchronise
from unfolded_bdd.channel.pilots import cycling_pilots, draw_pilots, shifted_pilots

_SPACING = 30e3
_RIPPLE = 0.1  # the most that a receiver's own filters add, as a share of the amplitude


class Layout(NamedTuple):
    """What the trials share."""

    rx: int
    tx: int
    numbers: np.ndarray  # of the subcarriers
    comb: int
    hops: int
    pilots: str  # none, dft, shifts, fresh, fixed, switching or sweep
    pilot_count: int

    def users(self) -> int:
        """The ports that share one symbol, at cyclic shifts; or else 1."""
        return self.tx if self.pilots == "shifts" else 1

    def hop_of_tones(self) -> np.ndarray:
        """[subcarrier]."""
        return np.arange(len(self.numbers)) * self.hops // len(self.numbers)


class Mix(NamedTuple):
    """Arrays lead with [trial, time]."""

    call: dict[str, Any]  # a tracker's arguments
    truth: np.ndarray  # [..., subcarrier, rx, tx], with the last observed block's offsets
    scored: np.ndarray  # false while a change of the channel has not been sounded everywhere
    turning: np.ndarray  # [trial]: each block has a random phase, which no forecast can know
    layout: Layout
    features: list[str]  # of each trial, in words
    noise_var: np.ndarray  # [trial], also where the call leaves it out


class _Dice:
    def __init__(self, *seed: int) -> None:
        self.rng = np.random.default_rng(seed)

    def one_of(self, *values: Any) -> Any:
        return values[self.rng.integers(len(values))]

    def chance(self, share: float) -> bool:
        return bool(self.rng.random() < share)

    def spread(self, low: float, high: float) -> float:
        """Log-uniform."""
        return float(low * (high / low) ** self.rng.random())


class Extras(NamedTuple):
    """What only training should meet often."""

    rare: bool = False  # junk, absent antennas, long gaps, ripple, and blocks that are independent
    white: bool = False  # each entry has a gain of its own, so that the channel looks like noise
    best_snr_db: float = 46
    crowded: bool = False  # many users share each symbol
    packets: bool = False  # each block has a random phase, and many are lost
    still: bool = False  # a room, as a Wi-Fi card sees it: little motion, and offsets in each block
    clean: bool = False  # nothing that the front end would remove; more of gaps and nulls instead


USUAL = Extras()


def draw_mix(
    seed: tuple[int, ...],
    trials: int = 1,
    blocks: int = 40,
    band: bool = True,
    extras: Extras = USUAL,
) -> Mix:
    """A `band` with a pilot per port, or else a few subcarriers with any pilots."""
    rare = extras.rare
    dice = _Dice(*seed)
    layout = _band_layout(dice) if band else _narrow_layout(dice)
    if extras.crowded:
        users, comb = dice.one_of(2, 4, 6, 8, 12), dice.one_of(1, 2)
        numbers = np.arange(users * comb * dice.one_of(6, 8, 12, 24))
        layout = Layout(min(layout.rx, 8), users, numbers, comb, 1, "shifts", 1)
    if extras.clean and band and layout.comb * layout.users() == 1 and dice.chance(0.25):
        closer = np.cumsum(
            dice.rng.random(len(layout.numbers)) < 0.07
        )  # as Wi-Fi cards group tones
        layout = layout._replace(numbers=layout.numbers - closer / 2)
    times = np.arange(float(blocks))
    if uneven := dice.chance(0.2):
        times = np.cumsum(
            dice.rng.uniform(0.2, 1.8, blocks) + 30 * rare * (dice.rng.random(blocks) < 0.01)
        )
    sounded, pilots = _sounded(dice, layout, blocks, rare), _pilots(dice, layout, blocks)
    if extras.clean and dice.chance(0.25):
        sounded[dice.rng.integers(6, max(blocks - 8, 7)) :][: dice.rng.integers(6, 25)] = False
    if extras.packets:
        sounded[1:] &= dice.rng.random((blocks - 1, 1)) > 0.3
    known = dice.chance(0.55)
    drawn = [_trial(dice, layout, times, sounded, pilots, extras) for _ in range(trials)]
    Y, truth, noise_var, scored, turning, features = zip(*drawn, strict=True)
    missing = np.broadcast_to(~sounded[..., None], (trials, *sounded.shape, layout.rx))
    call = {"Y": np.array(Y, np.complex64), "subcarriers": _SPACING * layout.numbers}
    call |= {"P": pilots[None].astype(np.complex64)} if layout.pilots != "none" else {}
    call |= {"noise_var": np.array(noise_var)[:, None]} if known else {}
    call |= {"times": times} if uneven else {}
    if rare and layout.rx > 1 and dice.chance(0.25 if extras.clean else 0.08):
        gone = np.repeat(
            dice.rng.random((trials, blocks)) < (0.8 if extras.clean else 0.3),
            dice.one_of(1, 1, 3, 8),
            1,
        )
        call["missing"] = missing | (gone[:, :blocks, None, None] & (np.arange(layout.rx) == 0))
    elif not sounded.all():
        call["missing"] = missing[..., 0]
    shared = f"{len(layout.numbers)} x {layout.rx} x {layout.tx}, pilots {layout.pilots}"
    shared += f", comb {layout.comb}" * (layout.comb > 1) + ", hopping" * (layout.hops > 1)
    shared += ", uneven times" * uneven + ", unknown noise" * (not known)
    words = [f"{shared}, {own}" for own in features]
    arrays = np.array(truth, np.complex64), np.array(scored), np.array(turning)
    return Mix(call, *arrays, layout, words, np.array(noise_var))


def _band_layout(dice: _Dice) -> Layout:
    tones, tx = round(dice.spread(11, 130)), dice.one_of(1, 1, 2, 2, 3, 4)
    numbers, start = np.arange(tones), dice.rng.integers(tones // 3, tones // 2 + 1)
    numbers[start:] += dice.one_of(0, 0, 0, 0, 1, 2 + tones // 10)
    shifts = tx > 1 and tones >= 12 * tx and dice.chance(0.35)
    per_user = tones // (tx if shifts else 1)
    comb = dice.one_of(*(n for n in (1, 1, 1, 2, 2, 4) if n == 1 or per_user >= 12 * n))
    hops = dice.one_of(*(n for n in (1, 1, 1, 1, 2, 4) if n == 1 or per_user >= 6 * comb * n))
    pilots = "shifts" if shifts else dice.one_of("none", "dft")
    return Layout(round(dice.spread(0.8, 17)), tx, numbers, comb, hops, pilots, 1 if shifts else tx)


def _narrow_layout(dice: _Dice) -> Layout:
    tones, tx = dice.one_of(1, 1, 1, 1, 2, 5, 12, 24), dice.one_of(1, 2, 3, 4, 8, 16, 16, 32, 64)
    tx = min(tx, 16) if tones > 2 else tx
    pilots = dice.one_of("none", "none", "dft", "fresh", "fresh", "fixed", "switching", "sweep")
    count = max(round(tx * dice.one_of(0.125, 0.25, 0.25, 0.5, 0.5, 0.6, 1, 1.5)), 1)
    count = tx if pilots in ("none", "dft") else min(count, tx) if pilots[:2] == "sw" else count
    rx = dice.one_of(1, 2, 2, 4, 4, 16, 32) if tx * tones <= 64 else dice.one_of(1, 2, 4)
    return Layout(rx, tx, np.arange(tones), 1, 1, pilots, count)


def _sounded(dice: _Dice, layout: Layout, blocks: int, rare: bool) -> np.ndarray:
    """[time, subcarrier]."""
    lost = dice.rng.random(blocks) < dice.one_of(0, 0, 0, 0, 0, 0.1, 0.3)
    for _ in range(dice.one_of(0, 1, 2, 3) * rare):  # as forecasts are made
        lost[dice.rng.integers(2, blocks) :][: dice.one_of(1, 1, 2, 2, 4, 4, 4, 12)] = True
    lost[0], turn = False, np.arange(blocks)[:, None] % layout.hops
    sounded = (layout.numbers % layout.comb < 1) & (layout.hop_of_tones() == turn) & ~lost[:, None]
    if rare and len(layout.numbers) > 11 and layout.users() == 1 and dice.chance(0.05):
        sounded &= dice.rng.random(dice.one_of(sounded.shape, sounded.shape[1])) > 0.1
    return np.asarray(sounded)


def _pilots(dice: _Dice, layout: Layout, blocks: int) -> np.ndarray:
    """[time or 1, subcarrier or 1, tx, pilot], with columns of unit length."""
    _, tx, numbers, comb, _, kind, count = layout
    if kind == "shifts":
        pilots = shifted_pilots(dice.rng, 1, numbers[-1] + 1, tx, comb)[:, numbers]
    elif kind in ("fresh", "fixed"):
        lead = (blocks if kind == "fresh" else 1), dice.one_of(1, len(numbers))
        pilots = draw_pilots(dice.rng, lead, tx, count)
    else:
        length = blocks if count < tx else 1
        pilots = cycling_pilots(length, tx, count, kind in ("dft", "sweep"))[:, None]
    return np.asarray(pilots / tx**0.5)


def _rays(dice: _Dice, layout: Layout, times: np.ndarray, scene: dict[str, float]) -> np.ndarray:
    """[time, subcarrier, rx, tx] at unit power. Delays are shares of the resolved window."""
    rng, count = dice.rng, int(scene["rays"])
    cluster = rng.integers(dice.one_of(3, 8, 1000, 1000), size=count)
    lateness, *angles = rng.random((4, 1000))[:, cluster]
    lateness[0] = 0
    angles = [x + 0.02 * rng.normal(size=count) for x in angles]
    gains = complex_normal(rng, (count,)) * 10 ** (-rng.uniform(0.3, 1.2) * lateness)
    if dice.chance(0.35):  # a line of sight
        gains[0] += dice.spread(1.5, 6) * np.linalg.norm(gains)
    delays = (scene["first"] + scene["span"] * lateness) / (layout.comb * layout.users())
    moving = gains * np.exp(
        2j * np.pi * scene["doppler"] * np.outer(times, np.cos(2 * np.pi * angles[0]))
    )
    if scene["doppler"] == 1:
        moving = gains * complex_normal(rng, moving.shape)
    band = np.exp(-2j * np.pi * np.outer(layout.numbers - layout.numbers.mean(), delays))
    rx, tx = (
        np.exp(1j * np.pi * np.outer(np.sin(2.4 * angle - 1.2), np.arange(size)))
        for angle, size in zip(angles[1:], layout[:2], strict=True)
    )
    channel = np.tensordot(moving, np.einsum("kp,pr,pt->pkrt", band, rx, tx), 1)
    fresh = scene["doppler"] == 1 and scene["ripple"] > _RIPPLE
    channel *= 1 + scene["ripple"] * complex_normal(rng, channel.shape[not fresh :])
    return np.asarray(channel / np.sqrt(np.mean(abs(channel) ** 2)))


def _trial(
    dice: _Dice,
    layout: Layout,
    times: np.ndarray,
    sounded: np.ndarray,
    pilots: np.ndarray,
    extras: Extras,
) -> tuple[Any, ...]:
    """Y, the truth, the noise variance, the scored blocks, whether it turns, and its features."""
    rng, blocks, tones, (rare, white, best_snr_db, *_) = (
        dice.rng,
        len(times),
        len(layout.numbers),
        extras,
    )
    scene = {
        "rays": dice.one_of(30, 30, 30, 60, round(dice.spread(1, 200)), round(dice.spread(4, 20))),
        "doppler": 1 if rare and dice.chance(0.06) else dice.spread(0.001, 0.3) * dice.chance(0.87),
        "span": dice.spread(0.005, 0.7),
        "first": rng.uniform(-0.15, 0.25) * dice.chance(0.4),
        "ripple": dice.spread(0.005, _RIPPLE) * (rare and dice.chance(0.06)),
    }
    if extras.still:
        scene["doppler"] = dice.spread(1e-4, 0.01)
    if white:
        scene |= {"ripple": dice.spread(0.2, 10), "doppler": dice.one_of(scene["doppler"], 1)}
    snr_db, H = rng.uniform(-11, best_snr_db), _rays(dice, layout, times, scene)
    words, scored = [f"{snr_db:.0f} dB", f"Doppler {scene['doppler']:.2g}"], np.ones(blocks, bool)
    if dice.chance(0.2):
        change = rng.integers(blocks // 5, blocks * 4 // 5)
        H[change:] = dice.spread(0.5, 2) * _rays(dice, layout, times, scene)[change:]
        known = np.logical_or.accumulate(sounded[change:]) >= sounded[change:].any(0)
        scored[change:] = known.all(1)
        words.append(f"new channel at {change}")

    present, kinds = (
        sounded.any(1),
        rng.random(4) < (0.25 + extras.packets, 0.15, 0.15, 0.03 * rare),
    )
    if extras.still:
        kinds |= rng.random(4) < (0.8, 0.6, 0.6, 0.2)
    kinds &= not extras.clean
    bounds = OffsetBounds(*kinds * np.array([180, 3, 0.5 / (np.ptp(layout.numbers) + 1), 1]))
    offsets = unsynchronise(rng, np.ones((blocks, tones, layout.rx, 1)), bounds, layout.numbers)
    if rare and dice.chance(0.03) and not extras.clean:  # the gain control drops a few packets
        offsets[rng.random(blocks) < 0.08] *= dice.spread(0.05, 0.5)
    H = H * offsets[np.maximum.accumulate(np.arange(blocks) * present)]
    words += [word for word, used in zip(("phase", "gain", "timing"), kinds, strict=False) if used]

    Y = H @ pilots
    noise = 10 ** (-snr_db / 20) * complex_normal(rng, Y.shape)
    if dice.chance(0.2) and not extras.clean:
        array = None if rare and dice.chance(0.2) else [layout.rx]
        noise += dice.spread(0.3, 3.2) * interference(rng, Y.shape, array)
        words.append("interferer")
    if rare and tones > 11 and dice.chance(0.04) and not extras.clean:
        junk = (rng.random((blocks, 1)) < 0.08) & (
            np.arange(tones) >= rng.integers(-tones // 2, tones)
        )
        noise += junk[..., None, None] * (complex_normal(rng, Y.shape) - Y)
    Y = (Y + noise) * sounded[..., None, None]
    return Y, H, 10 ** (-snr_db / 10), scored, bool(kinds[0]), ", ".join(words)

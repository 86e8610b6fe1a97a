"""Pilots, and what the receiver observes: Y = H P + W."""

import math

import numpy as np
from numpy.typing import NDArray

from unfolded_bdd.channel.bdd import complex_normal

_QPSK = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / np.sqrt(2)
_HOPS = 0, 2, 1, 3  # the quarters of the band, in the order of a 5G sounding signal's tree
COMBS = {"comb2": 2, "comb4": 4, "comb8": 8}
_LONGEST_LOSS = 6  # blocks in one run; runs can follow each other
BAND_PATTERNS = (*COMBS, "hopping")
CYCLES = ("switching", "sweep")
PATTERNS = ("full", *BAND_PATTERNS, *CYCLES)


def draw_pilots(
    rng: np.random.Generator,
    lead: tuple[int, ...],
    tx: int,
    count: int,
    condition: float | None = None,
) -> NDArray[np.complex128]:
    """Unit-power QPSK pilots [*lead, tx, count].

    With `condition`, their singular values become a geometric series whose ends have that ratio,
    at the same total power.
    """
    pilots = _QPSK[rng.integers(4, size=(*lead, tx, count))]
    if condition is None:
        return pilots
    left, _, right = np.linalg.svd(pilots, full_matrices=False)
    values = np.geomspace(1, 1 / condition, min(tx, count))
    shaped: NDArray[np.complex128] = (left * values) @ right
    return shaped * float(np.sqrt(tx * count) / np.linalg.norm(values))


def port_pilots(tx: int) -> NDArray[np.complex128]:
    """One pilot per antenna [tx, tx], at the total power of QPSK pilots."""
    return (np.sqrt(tx) * np.eye(tx)).astype(np.complex128)


def cycling_pilots(blocks: int, tx: int, count: int, beams: bool) -> NDArray[np.complex128]:
    """[block, tx, count]: evenly spread antennas, or DFT beams, that move on by one per block."""
    cycle = math.ceil(tx / count)
    chosen = (np.arange(blocks)[:, None] % cycle + cycle * np.arange(count)) % tx
    directions = np.fft.fft(np.eye(tx)) if beams else port_pilots(tx)
    return np.asarray(directions[chosen].mT)


def shifted_pilots(
    rng: np.random.Generator, blocks: int, subcarriers: int, tx: int, comb: int
) -> NDArray[np.complex128]:
    """[block, subcarrier, tx, 1]: one symbol, on which the ports have evenly spaced cyclic shifts.

    Each block has a Zadoff-Chu sequence with a root of its own, along the tones of the `comb`.
    """
    tones = np.arange(subcarriers) // comb
    length = (tones[-1] + 2) // 2 * 2 + 1  # odd, and at least 3
    roots = rng.choice([n for n in range(1, length) if math.gcd(n, length) == 1], (blocks, 1))
    base = np.exp(-1j * np.pi * roots * tones * (tones + 1) / length)
    shifts = np.exp(2j * np.pi * np.outer(tones, np.arange(tx)) / tx)
    return np.asarray((base[..., None] * shifts)[..., None])


def sounded_subcarriers(
    pattern: str, blocks: int, subcarriers: int, comb: int = 1, offset: int = 0
) -> NDArray[np.bool_]:
    """[block, subcarrier]: where `pattern` sends pilots, on every `comb`-th from `offset` on."""
    index, comb = np.arange(subcarriers), COMBS.get(pattern, comb)
    sounded = np.tile(index % comb == offset % comb, (blocks, 1))
    if pattern == "hopping":
        sounded &= index * len(_HOPS) // subcarriers == np.resize(_HOPS, blocks)[:, None]
    return sounded


def lost_blocks(rng: np.random.Generator, blocks: int, share: float) -> NDArray[np.bool_]:
    """[block]: about `share` of them, in runs. The first block is never lost."""
    runs = np.repeat(np.arange(blocks), rng.integers(1, _LONGEST_LOSS + 1, blocks))[:blocks]
    return np.asarray((rng.random(blocks) < share)[runs] & (np.arange(blocks) > 0))


def noise_variance(channel_power: float, tx: int, snr_db: float) -> float:
    """The noise variance at which E|H P|^2 / E|W|^2 is `snr_db`, for unit-power pilots."""
    return float(channel_power * tx * 10 ** (-snr_db / 10))


def receive(
    rng: np.random.Generator,
    channel: NDArray[np.complex128],
    pilots: NDArray[np.complex128],
    noise_var: float,
) -> NDArray[np.complex128]:
    """Y [..., rx, pilot] for a channel [..., rx, tx]."""
    clean = channel @ pilots
    return clean + float(np.sqrt(noise_var)) * complex_normal(rng, clean.shape)

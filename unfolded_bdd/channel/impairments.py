"""What real hardware does to a channel."""

from typing import NamedTuple

import numpy as np

from unfolded_bdd.channel.bdd import complex_normal


def shuffle_antennas(rng: np.random.Generator, channel: np.ndarray) -> np.ndarray:
    """Permute the larger array of `channel` [..., rx, tx], and turn each of its antennas."""
    if channel.shape[-2] > channel.shape[-1]:
        return shuffle_antennas(rng, channel.mT).mT
    size = channel.shape[-1]
    return np.asarray(channel[..., rng.permutation(size)] * np.exp(2j * np.pi * rng.random(size)))


def miscalibrate(
    rng: np.random.Generator, channel: np.ndarray, decibels: float, degrees: float
) -> np.ndarray:
    """Give each antenna of both arrays a fixed error, with these standard deviations."""
    rx, tx = (
        10 ** (rng.normal(0, decibels, size) / 20)
        * np.exp(1j * np.radians(rng.normal(0, degrees, size)))
        for size in channel.shape[-2:]
    )
    return np.asarray(channel * np.outer(rx, tx))


class OffsetBounds(NamedTuple):
    """Each block's offsets are uniform within these bounds, either way."""

    phase_jitter_deg: float
    gain_jitter_db: float
    timing_jitter: float  # in the inverse unit of the frequencies
    quarter_turns: bool  # each receive chain also turns by a multiple of 90 degrees


def unsynchronise(
    rng: np.random.Generator, channel: np.ndarray, jitter: OffsetBounds, frequencies: np.ndarray
) -> np.ndarray:
    """`channel` [block, subcarrier, rx, tx] as packets that are received one by one show it."""
    blocks, _, rx, _ = channel.shape
    phase, gain, delay = rng.uniform(-1, 1, (3, blocks, 1, 1)) * np.reshape(
        jitter[:3], (3, 1, 1, 1)
    )
    turns = rng.integers(4, size=(blocks, 1, rx)) * jitter.quarter_turns
    angles = (
        np.radians(phase + 90 * turns)
        - 2 * np.pi * delay * (frequencies - frequencies.mean())[:, None]
    )
    return np.asarray(channel * (10 ** (gain / 20) * np.exp(1j * angles))[..., None])


def interference(
    rng: np.random.Generator, shape: tuple[int, ...], array: list[int] | None
) -> np.ndarray:
    """Unit-power samples [..., rx, pilot]: white, or from one direction of an `array`'s shape."""
    if array is None:
        return complex_normal(rng, shape)
    phases = np.tensordot(rng.random(len(array)), np.indices(array), 1).reshape(-1, 1)
    return np.asarray(
        np.exp(2j * np.pi * phases) * complex_normal(rng, (*shape[:-2], 1, shape[-1]))
    )

"""Pilots, and what the receiver observes: Y = H P + W."""

import numpy as np
from numpy.typing import NDArray

from unfolded_bdd.channel.bdd import complex_normal

_QPSK = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / np.sqrt(2)


def draw_pilots(
    rng: np.random.Generator, blocks: int, tx: int, count: int, condition: float | None = None
) -> NDArray[np.complex128]:
    """Unit-power QPSK pilots [block, tx, count].

    With `condition`, their singular values become a geometric series whose ends have that ratio,
    at the same total power.
    """
    pilots = _QPSK[rng.integers(4, size=(blocks, tx, count))]
    if condition is None:
        return pilots
    left, _, right = np.linalg.svd(pilots, full_matrices=False)
    values = np.geomspace(1, 1 / condition, min(tx, count))
    shaped: NDArray[np.complex128] = (left * values) @ right
    return shaped * float(np.sqrt(tx * count) / np.linalg.norm(values))


def noise_variance(channel_power: float, tx: int, snr_db: float) -> float:
    """The noise variance at which E|H P|^2 / E|W|^2 is `snr_db`, for unit-power pilots."""
    return float(channel_power * tx * 10 ** (-snr_db / 10))


def receive(
    rng: np.random.Generator,
    channel: NDArray[np.complex128],
    pilots: NDArray[np.complex128],
    noise_var: float,
) -> NDArray[np.complex128]:
    """Y [block, rx, pilot] for a channel [block, rx, tx]."""
    clean = channel @ pilots
    return clean + float(np.sqrt(noise_var)) * complex_normal(rng, clean.shape)

"""What real hardware does to a channel."""

import numpy as np


def shuffle_antennas(rng: np.random.Generator, channel: np.ndarray) -> np.ndarray:
    """Permute the larger array of `channel` [..., rx, tx], and turn each of its antennas."""
    if channel.shape[-2] > channel.shape[-1]:
        return shuffle_antennas(rng, channel.mT).mT
    size = channel.shape[-1]
    return np.asarray(channel[..., rng.permutation(size)] * np.exp(2j * np.pi * rng.random(size)))

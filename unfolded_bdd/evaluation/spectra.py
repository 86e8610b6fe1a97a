"""A tracked channel's power over beams, delays and Doppler shifts, block by block.

Each function takes the channel [time, subcarrier, rx, tx].
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_OVERSAMPLING, _FEWEST_STEPS = 4, 64  # of the axes
_WIDEST_BAND, _MOST_DELAYS = 1024, 1024  # subcarriers and delays that are drawn
_SHORTEST_SPAN = 16  # delay resolutions
_LIVE = 10**-2.5  # of the strongest delay's power
_WINDOW, _MOST_WINDOWS = 32, 400  # blocks in a Doppler spectrum, and spectra in a picture
FEWEST_FOR_DOPPLER = 8  # blocks


class Spectrogram(NamedTuple):
    """Powers [column, position], at these `blocks`."""

    powers: np.ndarray
    positions: np.ndarray  # evenly spaced
    blocks: np.ndarray


def over_beams(channel: np.ndarray, side: int, hint: Sequence[int] | None) -> Spectrogram:
    """Along the longest axis of the rx (0) or tx (1) array, in half turns per antenna."""
    shape = tuple(hint or channel.shape[2 + side : 3 + side])
    steps = max(_OVERSAMPLING * max(shape), _FEWEST_STEPS)
    powers = []
    for block in channel:
        antennas = np.moveaxis(block, 1 + side, 2).reshape(-1, *shape)
        rows = np.moveaxis(antennas, 1 + int(np.argmax(shape)), -1).reshape(-1, max(shape))
        powers.append(np.fft.fftshift((abs(np.fft.fft(rows, steps)) ** 2).mean(0)))
    angles = np.fft.fftshift(np.fft.fftfreq(steps, 0.5))
    return Spectrogram(np.array(powers), angles, np.arange(len(channel)))


def over_delays(channel: np.ndarray, frequencies: np.ndarray) -> Spectrogram:
    """Over the delays that hold power, in the inverse unit of the `frequencies`."""
    chosen = np.argsort(frequencies)[:_WIDEST_BAND]
    band, spacing = frequencies[chosen] - frequencies[chosen[0]], usual_step(frequencies)
    steps = int(np.clip(_OVERSAMPLING * band[-1] / spacing, _FEWEST_STEPS, _MOST_DELAYS))
    delays = (np.arange(steps) / steps - 0.25) / spacing
    taper = np.sin(np.pi * (band + spacing) / (band[-1] + 2 * spacing))
    basis = taper * np.exp(2j * np.pi * np.outer(delays, band))
    blocks = (block[chosen].reshape(len(chosen), -1) for block in channel)
    powers = np.array([(abs(basis @ block) ** 2).mean(1) for block in blocks])
    live = delays[powers.mean(0) >= powers.mean(0).max() * _LIVE]
    margin = max(_SHORTEST_SPAN / band[-1] - np.ptp(live), np.ptp(live) / 4) / 2
    shown = (delays >= live[0] - margin) & (delays <= live[-1] + margin)
    return Spectrogram(powers[:, shown], delays[shown], np.arange(len(channel)))


def over_doppler(channel: np.ndarray, times: np.ndarray) -> Spectrogram:
    """Of the part that moves, in the inverse unit of the `times`, which may be uneven.

    Each window's mean is taken out, or the still paths would hide the rest.
    """
    length = min(_WINDOW, len(channel) * 3 // 4)
    steps = max(_OVERSAMPLING * length, _FEWEST_STEPS)
    shifts = np.fft.fftshift(np.fft.fftfreq(steps, usual_step(times)))
    starts = np.unique(np.linspace(0, len(channel) - length, _MOST_WINDOWS).astype(int))
    taper, powers = np.hanning(length + 2)[1:-1], []
    for start in starts:
        blocks, own = (
            channel[start:][:length].reshape(length, -1).astype(complex),
            times[start:][:length],
        )
        moving = (blocks - taper @ blocks / taper.sum()) * taper[:, None]
        waves = np.exp(-2j * np.pi * np.outer(shifts, own - own[0]))
        powers.append(((waves @ (moving @ moving.conj().T)) * waves.conj()).real.sum(1).clip(0))
    return Spectrogram(np.array(powers), shifts, starts + length // 2)


def usual_step(values: np.ndarray) -> float:
    """The median step between distinct `values`, or 1 if there is none."""
    steps = np.diff(np.unique(values))
    return float(np.median(steps)) if len(steps) else 1.0

"""One trial of a tracked recording, for a person to look at."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unfolded_bdd.evaluation.style import LABELS, new_figure

_RANGE_DB = 35  # of the maps
_OVERSAMPLING, _FEWEST_STEPS = 4, 64  # of their axes
_WIDEST_BAND, _MOST_DELAYS = 1024, 1024  # subcarriers and delays that are drawn
_SHORTEST_SPAN = 16  # delay resolutions
_HERTZ = 100  # a spacing over this is taken to be in Hz
_COLUMNS = 5  # of the parameters' panels
_IN_DECIBELS = ("power", "noise_var")


def picture(
    channel: np.ndarray,
    variance: np.ndarray,
    parameters: Mapping[str, np.ndarray],
    truth: np.ndarray | None = None,
    frequencies: np.ndarray | None = None,
    hints: Sequence[Sequence[int] | None] = (None, None),
) -> Figure:
    """Beams, delays, error and parameters over time.

    Args:
        channel: the estimate [time, subcarrier, rx, tx].
        variance: its error variance, of the same shape.
        parameters: each [time], or [time, subcarrier].
        truth: shaped as `channel`; NaN where it is not known.
        frequencies: of the subcarriers.
        hints: the shapes of the two arrays.
    """
    peak = float(np.abs(channel).max()) or 1.0
    channel, variance = channel.astype(complex) / peak, variance.astype(float) / peak**2
    parameters, banded = _worth_showing(parameters), len(channel[0]) > 1
    rows = math.ceil(len(parameters) / _COLUMNS)
    figure = new_figure(11, 5.6 + 1.7 * rows)
    grid = figure.add_gridspec(3, height_ratios=[3.2, 2.4, 1.7 * rows + 0.01])
    top, middle, bottom = (figure.add_subfigure(grid[row]) for row in range(3))
    maps = top.subplots(1, 1 + banded, squeeze=False)[0]
    _beams(maps[0], channel, hints)
    if banded and frequencies is not None:
        _delays(maps[1], channel, frequencies)
    _errors(middle.subplots(), channel, variance, None if truth is None else truth / peak)
    for index, (name, values) in enumerate(parameters.items()):
        panel = bottom.add_subplot(rows, min(len(parameters), _COLUMNS), index + 1)
        title = name.replace("_", " ").capitalize() if name == "power" else LABELS.get(name, name)
        if name in _IN_DECIBELS:
            values, title = _decibels(values), f"{title} (dB)"
        elif name == "timing_offset" and frequencies is not None and _spacing(frequencies) > _HERTZ:
            values, title = 1e9 * values, f"{title} (ns)"
        panel.plot(values, "." if "offset" in name or "turns" in name else "-", markersize=3)
        panel.set_title(title, fontsize="medium")
        panel.set_xlabel("Block")
        panel.grid(alpha=0.3)
    return figure


def _worth_showing(parameters: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The median over subcarriers, without the offsets that were never found."""
    return {
        name: np.median(values.reshape(len(values), -1).astype(float), 1)
        for name, values in parameters.items()
        if values.any() or not ("offset" in name or "turns" in name)
    }


def _beams(panel: Axes, channel: np.ndarray, hints: Sequence[Sequence[int] | None]) -> None:
    """Along the longest axis of the larger array."""
    side = int(channel.shape[3] > channel.shape[2])
    shape = tuple(hints[side] or channel.shape[2 + side : 3 + side])
    steps = max(_OVERSAMPLING * max(shape), _FEWEST_STEPS)
    powers = []
    for block in channel:
        antennas = np.moveaxis(block, 1 + side, 2).reshape(-1, *shape)
        rows = np.moveaxis(antennas, 1 + int(np.argmax(shape)), -1).reshape(-1, max(shape))
        powers.append(np.fft.fftshift((abs(np.fft.fft(rows, steps)) ** 2).mean(0)))
    _map(panel, np.array(powers), np.fft.fftshift(np.fft.fftfreq(steps, 0.5)))
    title = f"Power of the {('receive', 'transmit')[side]} beams"
    panel.set(title=title, ylabel="Half turns per antenna")


def _delays(panel: Axes, channel: np.ndarray, frequencies: np.ndarray) -> None:
    """Over the delays that hold power."""
    chosen = np.argsort(frequencies)[:_WIDEST_BAND]
    band, spacing = frequencies[chosen] - frequencies[chosen[0]], _spacing(frequencies)
    steps = int(np.clip(_OVERSAMPLING * band[-1] / spacing, _FEWEST_STEPS, _MOST_DELAYS))
    delays = (np.arange(steps) / steps - 0.25) / spacing
    taper = np.sin(np.pi * (band + spacing) / (band[-1] + 2 * spacing))
    basis = taper * np.exp(2j * np.pi * np.outer(delays, band))
    blocks = (block[chosen].reshape(len(chosen), -1) for block in channel)
    powers = np.array([(abs(basis @ block) ** 2).mean(1) for block in blocks])
    live = delays[powers.mean(0) >= powers.mean(0).max() * 10 ** (-(_RANGE_DB - 10) / 10)]
    margin = max(_SHORTEST_SPAN / band[-1] - np.ptp(live), np.ptp(live) / 4) / 2
    shown = (delays >= live[0] - margin) & (delays <= live[-1] + margin)
    hertz = spacing > _HERTZ
    _map(panel, powers[:, shown], delays[shown] * (1e9 if hertz else spacing))
    panel.set(
        title="Delay profile", ylabel="Delay (ns)" if hertz else "Delay times subcarrier spacing"
    )


def _map(panel: Axes, powers: np.ndarray, positions: np.ndarray) -> None:
    levels = np.maximum(_decibels(powers / (powers.max() or 1)), -_RANGE_DB)
    step = (positions[-1] - positions[0]) / max(len(positions) - 1, 1)
    extent = -0.5, len(powers) - 0.5, positions[0] - step / 2, positions[-1] + step / 2
    image = panel.imshow(
        levels.T, origin="lower", aspect="auto", extent=extent, vmin=-_RANGE_DB, vmax=0
    )
    panel.figure.colorbar(image, ax=panel, label="dB", pad=0.01)
    panel.set_xlabel("Block")


def _errors(
    panel: Axes, channel: np.ndarray, variance: np.ndarray, truth: np.ndarray | None
) -> None:
    def mean(powers: np.ndarray) -> np.ndarray:
        return np.asarray(powers.mean((1, 2, 3)))

    power = mean(abs(channel) ** 2 + variance)
    unit = power.mean() or 1
    panel.plot(_decibels(power / unit), color="0.6", label="Channel")
    panel.plot(_decibels(mean(variance) / unit), color="#D55E00", label="Expected error")
    if truth is not None:
        error = _decibels(mean(abs(channel - truth) ** 2) / unit)
        panel.plot(error, ".-", color="#0072B2", linewidth=0.7, markersize=3, label="True error")
    panel.set(xlabel="Block", ylabel="dB over mean power", xlim=(-0.5, len(channel) - 0.5))
    panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    panel.grid(alpha=0.3)


def _spacing(frequencies: np.ndarray) -> float:
    return float(np.median(np.diff(np.sort(frequencies))))


def _decibels(powers: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.asarray(10 * np.log10(powers))

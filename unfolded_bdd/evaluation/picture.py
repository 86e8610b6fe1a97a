"""One trial of a tracked recording, for a person to look at."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unfolded_bdd.evaluation import spectra
from unfolded_bdd.evaluation.spectra import Spectrogram, usual_step
from unfolded_bdd.evaluation.style import LABELS, new_figure

_RANGE_DB = 35  # of the maps
_HERTZ = 100  # a spacing over this is taken to be in Hz
_COLUMNS = 4  # of the parameters' panels
_MOST_PIXELS = 2000  # along a map's time axis
_LATEST_START = 24  # block by which a stream with random phases has been recognised
_IN_DECIBELS = ("power", "noise_var")


class TimeAxis(NamedTuple):
    """What all panels have along x."""

    times: np.ndarray  # of the blocks
    label: str = "Block"
    per: str = "turns per block"  # the unit of a Doppler shift

    @classmethod
    def of(cls, blocks: int, times: np.ndarray | None, seconds: bool) -> "TimeAxis":
        """From the first block on, for `times` that are in `seconds` or in any unit."""
        if times is None:
            return cls(np.arange(float(blocks)))
        return cls(
            times - times[0], *(("Time (s)", "Hz") if seconds else ("Time", "per unit of time"))
        )

    def limits(self) -> tuple[float, float]:
        """Half a step beyond the first block and the last."""
        return -usual_step(self.times) / 2, self.times[-1] + usual_step(self.times) / 2


def picture(
    channel: np.ndarray,
    variance: np.ndarray,
    parameters: Mapping[str, np.ndarray],
    truth: np.ndarray | None = None,
    frequencies: np.ndarray | None = None,
    hints: Sequence[Sequence[int] | None] = (None, None),
    aligned: np.ndarray | None = None,
    axis: TimeAxis | None = None,
) -> Figure:
    """Beams, delays, Doppler shifts, error and parameters over time.

    Args:
        channel: the estimate [time, subcarrier, rx, tx].
        variance: its error variance, of the same shape.
        parameters: each [time], or [time, subcarrier].
        truth: shaped as `channel`; NaN where it is not known.
        frequencies: of the subcarriers.
        hints: the shapes of the two arrays.
        aligned: the `channel` without the receiver's offsets, from which the maps are drawn.
        axis: the blocks' times.
    """
    axis, shown = (
        axis or TimeAxis.of(len(channel), None, False),
        channel if aligned is None else aligned,
    )
    # Up to the tracker's last start, with a phase of 0, blocks keep offsets that pass for motion.
    phases = parameters.get("phase_offset", np.zeros(len(channel))).reshape(len(channel), -1)
    starts = np.flatnonzero(phases[: _LATEST_START + 1, 0] == 0)
    first = (
        int(starts[-1]) + 1 if starts.size and phases[starts[-1] : _LATEST_START + 1].any() else 0
    )
    maps = _maps(shown, frequencies, hints, axis, first)
    parameters = _worth_showing(parameters)
    rows = math.ceil(len(parameters) / _COLUMNS)
    heights = [3.2 * bool(maps) + 0.01, 2.4, 1.8 * rows + 0.01]
    figure = new_figure(13, sum(heights))
    grid = figure.add_gridspec(3, height_ratios=heights)
    top, middle, bottom = (figure.add_subfigure(grid[row]) for row in range(3))
    for index, (spectrogram, title, label) in enumerate(maps):
        panel = top.add_subplot(1, len(maps), index + 1)
        _map(panel, spectrogram, axis)
        panel.set(title=title, ylabel=label)
    _errors(middle.subplots(), channel, variance, truth, axis)
    for index, (name, values) in enumerate(parameters.items()):
        panel = bottom.add_subplot(rows, min(len(parameters), _COLUMNS), index + 1)
        _parameter(panel, name, values, frequencies, axis)
    return figure


def _maps(
    channel: np.ndarray,
    frequencies: np.ndarray | None,
    hints: Sequence[Sequence[int] | None],
    axis: TimeAxis,
    first: int,
) -> list[tuple[Spectrogram, str, str]]:
    """Those that the channel is large enough for, each with its title and its y axis's label.

    Doppler shifts are taken from block `first` on.
    """
    maps, side = [], int(channel.shape[3] > channel.shape[2])
    blocks = np.unique(np.linspace(0, len(channel) - 1, _MOST_PIXELS).round().astype(int))
    drawn = channel[blocks].astype(complex)  # double precision holds the powers at any scale
    if channel.shape[2 + side] > 1:
        title = f"Power of the {('receive', 'transmit')[side]} beams"
        beams = spectra.over_beams(drawn, side, hints[side])._replace(blocks=blocks)
        maps.append((beams, title, "Half turns per antenna"))
    if frequencies is not None and len(frequencies) > 1:
        delays, hertz = spectra.over_delays(drawn, frequencies), usual_step(frequencies) > _HERTZ
        scaled = delays._replace(
            positions=delays.positions * (1e9 if hertz else usual_step(frequencies)), blocks=blocks
        )
        maps.append(
            (scaled, "Delay profile", "Delay (ns)" if hertz else "Delay times subcarrier spacing")
        )
    if len(channel) - first >= spectra.FEWEST_FOR_DOPPLER:
        doppler = spectra.over_doppler(channel[first:], axis.times[first:])
        doppler = doppler._replace(blocks=doppler.blocks + first)
        maps.append((doppler, "Doppler spectrum of the moving part", f"Doppler shift ({axis.per})"))
    return maps


def _worth_showing(parameters: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The median over subcarriers, without the offsets that were never found."""
    return {
        name: np.median(values.reshape(len(values), -1).astype(float), 1)
        for name, values in parameters.items()
        if values.any() or not ("offset" in name or "turns" in name)
    }


def _map(panel: Axes, spectrogram: Spectrogram, axis: TimeAxis) -> None:
    """Each moment shows the column that is nearest in time."""
    (powers, positions, blocks), (start, end) = spectrogram, axis.limits()
    moments, times = np.linspace(start, end, _MOST_PIXELS), axis.times[blocks]
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, moments)
    levels = np.maximum(_decibels(powers / (powers.max() or 1)), -_RANGE_DB)[nearest]
    half = usual_step(positions) / 2
    extent = start, end, positions[0] - half, positions[-1] + half
    image = panel.imshow(
        levels.T, origin="lower", aspect="auto", extent=extent, vmin=-_RANGE_DB, vmax=0
    )
    panel.figure.colorbar(image, ax=panel, label="dB from the peak", pad=0.01)
    panel.set_xlabel(axis.label)


def _errors(
    panel: Axes, channel: np.ndarray, variance: np.ndarray, truth: np.ndarray | None, axis: TimeAxis
) -> None:
    def power_of(values: np.ndarray) -> np.ndarray:
        parts = (np.einsum("tkrp,tkrp->t", x, x, dtype=float) for x in (values.real, values.imag))
        return np.asarray(sum(parts)) / values[0].size

    expected, times = variance.mean((1, 2, 3), float), axis.times
    power = power_of(channel) + expected
    unit = power.mean() or 1
    panel.plot(times, _decibels(power / unit), color="0.6", label="Channel")
    panel.plot(times, _decibels(expected / unit), color="#D55E00", label="Expected error")
    if truth is not None:
        error = _decibels(power_of(channel - truth) / unit)
        panel.plot(
            times, error, ".-", color="#0072B2", linewidth=0.7, markersize=3, label="True error"
        )
    panel.set(xlabel=axis.label, ylabel="dB over mean power", xlim=axis.limits())
    panel.set_title("Power of the channel and of the estimate's error", fontsize="medium")
    panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    panel.grid(alpha=0.3)


def _parameter(
    panel: Axes, name: str, values: np.ndarray, frequencies: np.ndarray | None, axis: TimeAxis
) -> None:
    words = name.replace("turns_", "turns of chain ").replace("_", " ").capitalize()
    title = words if name == "power" else LABELS.get(name, words)
    if name in _IN_DECIBELS:
        values, title = _decibels(values), f"{title} (dB)"
    elif name == "timing_offset" and frequencies is not None and usual_step(frequencies) > _HERTZ:
        values, title = 1e9 * values, f"{title} (ns)"
    panel.plot(
        axis.times, values, "." if "offset" in name or "turns" in name else "-", markersize=3
    )
    panel.set_title(title, fontsize="medium")
    panel.set_xlabel(axis.label)
    panel.grid(alpha=0.3)


def _decibels(powers: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.asarray(10 * np.log10(powers))

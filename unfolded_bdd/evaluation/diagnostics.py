"""Figures that look inside a tracker, over time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from torch import Tensor

from unfolded_bdd.channel.beamspace import to_beams
from unfolded_bdd.evaluation.metrics import decibels
from unfolded_bdd.evaluation.style import LABELS, line_style, new_figure
from unfolded_bdd.inference.bdd.mixture import BddParameters


def beams_figure(truth: Tensor, estimate: Tensor) -> Figure:
    """The larger array's true and tracked beams, for channels [time, rx, tx], and the error.

    The other array uses its strongest beam.
    """
    true, tracked = to_beams(truth), to_beams(estimate)
    side = "Receive" if truth.shape[1] > truth.shape[2] else "Transmit"
    if side == "Receive":
        true, tracked = true.mT, tracked.mT
    row = int(true.abs().sum((0, 2)).argmax())
    peak = float(true[:, row].abs().max()) or 1.0
    figure = new_figure(9, 3.2)
    panels = figure.subplots(1, 3, sharey=True)
    titles = ("True", "Tracked", "Error")
    for panel, title, beams in zip(panels, titles, (true, tracked, tracked - true), strict=True):
        levels = decibels(beams[:, row].abs().T.numpy() / peak).clip(-40)
        image = panel.imshow(levels, aspect="auto", origin="lower", vmin=-40, vmax=0)
        panel.set(title=title, xlabel="Block")
    panels[0].set_ylabel(f"{side} beam")
    figure.colorbar(image, label="dB under the peak")
    return figure


def parameters_figure(traces: Mapping[str, Mapping[str, ArrayLike]], truth: ArrayLike) -> Figure:
    """Each method's BDD parameters, and its "nrmse" if given, per block; `truth` is [time, 4]."""
    errors = any("nrmse" in trace for trace in traces.values())
    figure = new_figure(7.5, 6.8 if errors else 4.8)
    names = BddParameters._fields
    layout: Any = [["nrmse"] * 2] * errors + [list(names[:2]), list(names[2:])]
    panels = figure.subplot_mosaic(layout)
    for name, values in zip(names, np.asarray(truth, float).T, strict=True):
        if not np.isnan(values).all():
            panels[name].plot(values, "k:", label="truth", drawstyle="steps-mid", zorder=3)
    for name, panel in panels.items():
        for method, trace in traces.items():
            if name in trace:
                values = np.asarray(trace[name], float)
                style = line_style(method, traces, marker="")
                panel.plot(decibels(values) if name == "nrmse" else values, **style)
        panel.set(xlabel="Block", ylabel=LABELS.get(name, "Error of the block (dB)"))
        panel.grid(alpha=0.3)
    lines = {line.get_label(): line for panel in panels.values() for line in panel.lines}
    figure.legend(
        lines.values(), map(str, lines), loc="outside lower center", ncols=5, frameon=False
    )
    return figure

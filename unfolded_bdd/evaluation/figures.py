"""The figure of a study."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unfolded_bdd.errors import require, require_choice
from unfolded_bdd.evaluation.diagnostics import parameters_figure
from unfolded_bdd.evaluation.metrics import decibels
from unfolded_bdd.evaluation.scoring import Row
from unfolded_bdd.evaluation.style import LABELS, as_text, line_style, new_figure

_CEILING_DB = 3.0  # a diverged method would otherwise flatten all other curves
_LONGEST_BAR_DB = 3  # either way; one outlier among few trials would otherwise set the axis
_ERROR = "TNRMSE (dB)"


def check_figure(name: str, study: Mapping[str, Any]) -> None:
    """Refuse a figure that does not fit the study's axes."""
    kind, axes = study.get("figure"), list(study.get("over") or {})
    require_choice(f"studies.{name}.figure", kind, (None, "rates", "parameters", "timed", "cost"))
    if kind == "rates":
        valid = axes == ["birth_rate", "death_rate"] and min(map(min, study["over"].values())) > 0
        require(valid, f"studies.{name} must sweep birth_rate, then death_rate, both above 0")
    require(
        kind != "parameters" or not (axes or study.get("cases")), f"studies.{name} must not sweep"
    )
    require(kind != "cost" or not axes, f"studies.{name}.figure=cost takes cases, and no sweep")
    single = len(axes) == 1 and not study.get("cases")
    require(single or kind != "timed", f"studies.{name}.figure=timed needs one swept setting")
    require(
        single or not study.get("targets_db"), f"studies.{name}.targets_db needs one swept setting"
    )


def study_figure(
    study: Mapping[str, Any], entries: list[Row], axes: tuple[str, ...], traces: Mapping[str, Any]
) -> Figure:
    """Curves over the last axis, in one panel per value of the first; or the study's own figure."""
    results = pd.DataFrame(entries)
    if study.get("figure") == "rates":
        figure = _rates(results)
    elif study.get("figure") == "cost":
        figure = _cost(results)
    elif study.get("figure") == "parameters":
        figure = parameters_figure(traces, next(iter(traces.values()))["truth"])
    else:
        targets, timed = study.get("targets_db") or (), study.get("figure") == "timed"
        figure = _curves(results, axes, targets, timed) if axes else _blocks(results, traces)
        figure.legend(
            *figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False
        )
    if study.get("title"):
        figure.suptitle(as_text(study["title"]), fontsize="medium")
    return figure


def _curves(results: pd.DataFrame, axes: tuple[str, ...], targets: Any, timed: bool) -> Figure:
    """If `timed`, a last panel shows the time per block."""
    axis, methods = axes[-1], list(results.method.unique())
    groups = (
        list(results.groupby(results[axes[0]].map(str), sort=False))
        if axes[1:]
        else [("", results)]
    )
    figure = new_figure(4.2 + 3.4 * (len(groups) + timed), 4.4)
    numeric = results[axis].dtype.kind in "if"
    panels = figure.subplots(1, len(groups) + timed, sharey=not timed, squeeze=False)[0]
    for panel, (value, group) in zip(panels, groups * (1 + timed), strict=True):
        of_time = timed and panel is panels[-1]
        ticks = list(dict.fromkeys(group[axis] if numeric else group[axis].map(str)))
        for position, method in enumerate(methods):
            own, style = group[group.method == method], line_style(method, methods)
            x = np.array(ticks) if numeric else np.arange(len(ticks))
            if not numeric:  # categories: side by side, and not joined
                x = x + 0.6 * ((position + 0.5) / len(methods) - 0.5)
                style |= {"linestyle": "", "marker": style["marker"] or "_"}
            if of_time:
                panel.semilogy(x, own.ms_per_block, markersize=5, linewidth=1.3, **style)
                panel.set_ylabel("Time per block (ms)")
            else:
                _plot(panel, x, own, style)
        if numeric and min(ticks) > 0 and max(ticks) / min(ticks) >= 20:
            panel.set_xscale("log")
            panel.minorticks_off()
        labels = [f"{tick:g}" if numeric else _tick_label(tick) for tick in ticks]
        panel.set_xticks(ticks if numeric else range(len(ticks)), labels)
        for target in () if of_time else targets:
            panel.axhline(target, color="0.5", linewidth=0.8)
        title = value if axes[0] == "case" else f"{_label(axes[0])}: {value}"
        panel.set(xlabel=_label(axis), title=as_text(title) if value else None)
        panel.grid(alpha=0.3)
    panels[0].set_ylabel(_ERROR)
    if not (results.tnrmse_db <= _CEILING_DB).all():
        panels[0].set_ylabel(f"{_ERROR}; hollow: above {_CEILING_DB:g} dB")
    return figure


def _cost(results: pd.DataFrame) -> Figure:
    """Error against time per block, in a panel per case."""
    groups = list(results.groupby("case", sort=False)) if "case" in results else [("", results)]
    figure = new_figure(3.4 + 3.8 * len(groups), 4.2)
    panels = figure.subplots(1, len(groups), squeeze=False)[0]
    for panel, (case, group) in zip(panels, groups, strict=True):
        for method, own in group.groupby("method", sort=False):
            style = line_style(str(method), results.method, linestyle="", markersize=8)
            panel.plot(own.ms_per_block, own.tnrmse_db, **style)
        panel.set(xlabel="Time per block (ms)", ylabel=_ERROR, title=as_text(case))
        panel.margins(0.15)
        panel.set_xlim(left=0)
        panel.grid(alpha=0.3)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def _plot(panel: Axes, x: np.ndarray, own: pd.DataFrame, style: dict[str, Any]) -> None:
    errors, spread = own.tnrmse_db.to_numpy(float), own.ci95_db.to_numpy(float)
    over = errors > _CEILING_DB
    shown = np.minimum(errors, _CEILING_DB)
    panel.plot(x, shown, markersize=5, linewidth=1.3, **style)
    reach = np.where(over, 0, np.minimum(np.nan_to_num(spread), _LONGEST_BAR_DB))
    panel.vlines(x, shown - reach, shown + reach, color=style["color"], linewidth=0.8)
    panel.plot(x[over], shown[over], "o", color=style["color"], markerfacecolor="white")


def _tick_label(value: str) -> str:
    return value.replace("_", " ") if value.isidentifier() else as_text(value)


def _label(axis: str) -> str:
    if axis.startswith("assumed_"):
        return f"Assumed {_label(axis.removeprefix('assumed_')).lower()}"
    return LABELS.get(axis, "" if axis == "case" else axis)


def _blocks(results: pd.DataFrame, traces: Mapping[str, Any]) -> Figure:
    """Each method's error per block, with its TNRMSE in the legend."""
    figure = new_figure(8.4)
    panel = figure.subplots()
    for method, mean in zip(results.method, results.tnrmse_db, strict=True):
        style = line_style(
            method, results.method, marker="", label=f"{as_text(method)}: {mean:.2f} dB"
        )
        panel.plot(decibels(np.asarray(traces[method]["nrmse"], float)), **style)
    panel.set(xlabel="Block", ylabel="Error of the block, mean over trials (dB)")
    panel.grid(alpha=0.3)
    return figure


def _rates(results: pd.DataFrame) -> Figure:
    """A heat map per method, on logarithmic axes, where equal sparsity is a diagonal."""
    groups = list(results.groupby("method", sort=False))
    figure = new_figure(1.2 + 4.8 * len(groups), 4.8)
    finite = results.tnrmse_db[np.isfinite(results.tnrmse_db)]
    limits = {"vmin": finite.min(), "vmax": min(finite.max(), _CEILING_DB)}
    panels = figure.subplots(1, len(groups), squeeze=False)[0]
    for panel, (method, own) in zip(panels, groups, strict=True):
        grid = own.pivot(index="death_rate", columns="birth_rate", values="tnrmse_db")
        x, y = np.log10(grid.columns.to_numpy(float)), np.log10(grid.index.to_numpy(float))
        mesh = panel.pcolormesh(x, y, grid, cmap="viridis_r", shading="nearest", **limits)
        for (row, column), value in np.ndenumerate(grid.to_numpy()):
            colour = "white" if value > sum(limits.values()) / 2 else "black"
            behind = {"facecolor": mesh.to_rgba(value), "linewidth": 0, "pad": 1}  # hides the lines
            place = {"ha": "center", "va": "center", "size": 8, "bbox": behind}
            panel.text(x[column], y[row], f"{value:.1f}", place, color=colour)
        panel.set(xlim=panel.get_xlim(), ylim=panel.get_ylim(), title=as_text(method))
        for sparsity, dashes in ((0.1, ":"), (0.5, "--"), (0.9, "-")):
            start = x[0], x[0] + np.log10(sparsity / (1 - sparsity))
            style = {"color": "#E64B35", "linestyle": dashes, "linewidth": 1}
            panel.axline(start, slope=1, label=f"sparsity {sparsity}", **style)
        panel.set_xticks(x, [f"{value:g}" for value in grid.columns])
        panel.set_yticks(y, [f"{value:g}" for value in grid.index])
        panel.set(xlabel=LABELS["birth_rate"], ylabel=LABELS["death_rate"])
    figure.colorbar(mesh, ax=panels, label=_ERROR)
    lines = panels[0].get_legend_handles_labels()
    figure.legend(*lines, loc="outside lower center", ncols=3, frameon=False)
    return figure

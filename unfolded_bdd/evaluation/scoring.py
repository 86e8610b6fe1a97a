"""Run a tracker on a batch and score each trial; print the comparison."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch

from unfolded_bdd.data.dataset import Batch
from unfolded_bdd.errors import require
from unfolded_bdd.evaluation import metrics
from unfolded_bdd.frontend.tracker import Tracker

Runner = Callable[[Batch], Any]  # returns an `Estimate`, or just the channel
Row = dict[str, Any]


def runner_for(tracker: Callable[..., Any], known_noise: bool = True) -> Runner:
    """Call one of our trackers, or a user's own, on a batch. Only a genie sees the truth."""
    ours = isinstance(tracker, Tracker)

    def run(batch: Batch) -> Any:
        told = known_noise or (isinstance(tracker, Tracker) and not tracker.learns)
        extra = {"H": batch.H} if ours else {}
        pilots = batch.P if ours else batch.P.expand(-1, batch.Y.shape[1], -1, -1)
        return tracker(batch.Y, pilots, noise_var=batch.noise_var if told else None, **extra)

    return run


@torch.no_grad()
def score(run: Runner, batch: Batch) -> tuple[list[Row], Any]:
    """One row per trial, and the tracker's output."""
    start = time.perf_counter()
    output = run(batch)
    channel = torch.as_tensor(getattr(output, "channel", output)).cpu()  # also waits for a GPU
    seconds = time.perf_counter() - start
    truth = batch.H.cpu()
    shapes = f"{tuple(channel.shape)}, not {tuple(truth.shape)}"
    require(channel.shape == truth.shape, f"a tracker returned a channel of shape {shapes}")

    def per_trial(name: str) -> torch.Tensor:
        values = torch.as_tensor(getattr(output, name, np.full(len(truth), np.nan)))
        return values.cpu().double().reshape(len(truth), -1).mean(1)

    columns = {
        "trial": batch.trial,
        "tnrmse": metrics.tnrmse(channel, truth),
        "diverged": metrics.diverged(channel, truth),
        "iterations": per_trial("iterations"),
        "ms_per_block": torch.full((len(truth),), 1e3 * seconds / truth.shape[:2].numel()),
        "squared_error": metrics.block_norms(channel - truth).square().mean(1)
        / truth[0, 0].numel(),
        "error_variance": per_trial("error_variance"),
    }
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows], output


def summarise(rows: pd.DataFrame, reference: str | None) -> list[Row]:
    """One entry per method, from rows that cover the same trials, with its gap to `reference`."""
    scores = rows.pivot(index="trial", columns="method", values="tnrmse")
    entries = []
    for method, own in rows.groupby("method", sort=False):
        mean, half_width = metrics.mean_db(own.tnrmse)
        entry = {"method": method, "tnrmse_db": mean, "ci95_db": half_width}
        if reference in scores:
            gap, half_width = metrics.paired_db(scores[method], scores[reference])
            entry |= {"reference": reference, "gap_db": gap, "gap_ci95_db": half_width}
        entry |= {"trials": len(own), "diverged": int(own.diverged.sum())}
        entry |= {name: float(own[name].mean()) for name in ("iterations", "ms_per_block")}
        error = float(own.squared_error.mean())
        entry["variance_ratio"] = float(own.error_variance.mean()) / error if error else np.nan
        entries.append(entry)
    return entries


def format_table(entries: list[Row], axes: tuple[str, ...] = ()) -> str:
    """The comparison as text, with 95% confidence intervals."""

    def interval(centre: float, half_width: float, sign: str = "") -> str:
        spread = "" if np.isnan(half_width) else f" +/- {half_width:.2f}"
        return f"{round(centre, 2) + 0.0:{sign}.2f}{spread}"

    lines = []
    for entry in entries:
        line = {name: entry[name] for name in (*axes, "method")}
        line["TNRMSE (dB)"] = interval(entry["tnrmse_db"], entry["ci95_db"])
        if "reference" in entry:
            own = entry["method"] == entry["reference"]
            gap = "" if own else interval(entry["gap_db"], entry["gap_ci95_db"], "+")
            line[f"vs {entry['reference']}"] = gap
        line["diverged"] = f"{entry['diverged']}/{entry['trials']}"
        line["iterations"] = "" if np.isnan(entry["iterations"]) else f"{entry['iterations']:.1f}"
        line["ms/block"] = f"{entry['ms_per_block']:.2f}"
        lines.append(line)
    return str(pd.DataFrame(lines).to_string(index=False, na_rep=""))

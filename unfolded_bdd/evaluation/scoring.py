"""Run a tracker on a batch and score each trial; print the comparison."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from unfolded_bdd.data.sounding import Batch
from unfolded_bdd.errors import require, require_count
from unfolded_bdd.evaluation import metrics
from unfolded_bdd.frontend.tracker import Tracker

Runner = Callable[[Batch], Any]  # returns an `Estimate`, or just the channel
Row = dict[str, Any]


class Timed(NamedTuple):
    """The output of a runner that may skip blocks, and times its estimation alone."""

    channel: torch.Tensor
    blocks: slice  # that it estimated
    seconds_per_block: float


def runner_for(
    tracker: Callable[..., Any], known_noise: bool = True, ahead: int = 0, smooth: bool = False
) -> Runner:
    """Call one of our trackers, or a user's own, on a batch. Only a genie sees the truth."""

    def run(batch: Batch) -> Any:
        extras = batch.extras() | ({"ahead": ahead} if ahead else {})
        if not isinstance(tracker, Tracker):
            pilots = batch.P.expand(*batch.Y.shape[:-2], -1, -1)
            noise_var = batch.noise_var if known_noise else None
            return tracker(batch.Y, pilots, noise_var=noise_var, **extras)
        noise_var = batch.noise_var if known_noise or not tracker.learns else None
        hinted = tracker.hinted(batch.rx_array, batch.tx_array)
        return hinted(batch.Y, batch.P, noise_var, H=batch.H, smooth=smooth, **extras)

    return run


@torch.no_grad()
def score(run: Runner, batch: Batch, first: int = 0, ahead: int = 0) -> tuple[list[Row], Any]:
    """One row per trial, from its blocks from `first` on, and the tracker's output.

    With `ahead`, the output's entry t is scored against block t + `ahead`.
    """
    require_count("ahead", ahead, 0, batch.H.shape[1] - 1)
    end = batch.H.shape[1] - ahead
    require_count("score_from", first, 0, end - 1)
    start = time.perf_counter()
    output = run(batch)
    channel = torch.as_tensor(getattr(output, "channel", output)).cpu()  # also waits for a GPU
    seconds = time.perf_counter() - start
    truth = batch.H.cpu()
    channel = channel if batch.withheld is None else channel @ batch.withheld.cpu()
    shapes = f"{tuple(channel.shape)}, not {tuple(truth.shape)}"
    require(channel.shape == truth.shape, f"a tracker returned a channel of shape {shapes}")
    scored, seconds_per_block = slice(first, None), seconds / truth.shape[:2].numel()
    if isinstance(output, Timed):
        _, scored, seconds_per_block = output
    channel, truth = channel[:, :end][:, scored], truth[:, ahead:][:, scored]

    def per_trial(name: str) -> torch.Tensor:
        values = torch.as_tensor(getattr(output, name, np.full(len(truth), np.nan)))
        values = values[:, first:end] if (first or ahead) and values.dim() > 1 else values
        return values.cpu().double().reshape(len(truth), -1).mean(1)

    columns = {
        "trial": batch.trial,
        "tnrmse": metrics.tnrmse(channel, truth),
        "diverged": metrics.diverged(channel, truth),
        "iterations": per_trial("iterations"),
        "ms_per_block": torch.full((len(truth),), 1e3 * seconds_per_block),
        "squared_error": metrics.block_norms(channel - truth).square().mean(1)
        / truth[0, 0].numel(),
        "error_variance": per_trial("error_variance" if batch.withheld is None else ""),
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

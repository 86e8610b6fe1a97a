"""An experiment's outputs: trials.csv, summary.json, figures, TensorBoard entries and a table."""

import platform
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from torch.utils.tensorboard import SummaryWriter

from unfolded_bdd import __version__
from unfolded_bdd.evaluation.figures import study_figure
from unfolded_bdd.evaluation.metrics import first_crossing
from unfolded_bdd.evaluation.plan import Job, studies_of
from unfolded_bdd.evaluation.scenarios.base import Outcome
from unfolded_bdd.evaluation.scoring import Row, format_table, summarise
from unfolded_bdd.evaluation.style import save_figure
from unfolded_bdd.io.files import write_json, writing
from unfolded_bdd.io.results import RESULT_VERSION

Finished = Sequence[tuple[Job, dict[str, Any]]]


def write_report(
    config: dict[str, Any], finished: Finished, outcomes: Mapping[str, Outcome], output: Path
) -> dict[str, Any]:
    """Write all outputs and print the tables. Returns what summary.json holds."""
    tables = []
    summaries: dict[str, dict[str, Any]] = {}
    with SummaryWriter(output / "tensorboard") as board:
        for name, study in studies_of(config).items():
            own = [(job, result) for job, result in finished if job.study == name]
            axes, entries = tuple(own[0][0].point), []
            for point, group in groupby(own, lambda pair: pair[0].point):
                rows, summary = _summarise_point(list(group), config["reference"])
                tables.append(rows.assign(study=name, **{a: _cell(v) for a, v in point.items()}))
                entries += [{**point, **entry} for entry in summary]
            summaries[name] = {"axes": axes, "results": entries}
            print(f"\n{name}\n{format_table(entries, axes)}")
            if study.get("targets_db"):
                needed = summaries[name]["needed"] = _needed(entries, axes[-1], study["targets_db"])
                print(f"\n{axes[-1]} needed for a TNRMSE of (dB)")
                print(
                    pd.DataFrame(needed, dtype=float).T.to_string(na_rep="-", float_format="%.1f")
                )

            traces = {job.label: result["traces"] for job, result in own}
            figure = study_figure(study, entries, axes, traces)
            save_figure(figure, output / name)
            board.add_figure(name, figure)
            for method in traces:
                for step, entry in enumerate(e for e in entries if e["method"] == method):
                    whole = len(axes) == 1 and type(entry[axes[0]]) is int
                    position = entry[axes[0]] if whole else step
                    board.add_scalar(f"{name}/tnrmse_db/{method}", entry["tnrmse_db"], position)

        for name, (rows, entries, text, figure) in outcomes.items():
            tables.append(rows.assign(study=name))
            summaries[name] = {"axes": (), "results": entries}
            print(f"\n{name}\n{text}")
            save_figure(figure, output / name)
            board.add_figure(name, figure)

    table = pd.concat(tables).assign(format_version=RESULT_VERSION)
    first = [
        "study",
        *dict.fromkeys(axis for s in summaries.values() for axis in s["axes"]),
        "method",
    ]
    with writing(output / "trials.csv") as path:
        table[[*first, *table.columns.drop(first)]].to_csv(path, index=False)
    versions = {
        name: version(name) for name in ("torch", "numpy", "scipy", "lightning", "hydra-core")
    }
    report = {
        "format_version": RESULT_VERSION,
        "studies": summaries,
        "config": config,
        "versions": {"unfolded-bdd": __version__, "python": platform.python_version(), **versions},
    }
    write_json(output / "summary.json", report)
    print(f"\nFigures, trials.csv and summary.json are in {output}")
    return report


def _cell(value: Any) -> Any:
    return str(value) if isinstance(value, list | dict) else value


def _summarise_point(finished: Finished, reference: str | None) -> tuple[pd.DataFrame, list[Row]]:
    rows = pd.DataFrame(
        [{"method": j.label, **row} for j, result in finished for row in result["rows"]]
    )
    rows = rows.astype(dict.fromkeys(rows.columns.drop(["method", "trial", "diverged"]), float))
    # JSON has no infinity. A diverged trial must not drop out of the mean, as an all-zero one does.
    rows.loc[rows.diverged & rows.tnrmse.isna(), "tnrmse"] = np.inf
    entries = summarise(rows, reference)
    for entry, (_, result) in zip(entries, finished, strict=True):
        if result["found"]:
            entry["found"] = result["found"]
    return rows, entries


def _needed(entries: list[Row], axis: str, targets: list[float]) -> Mapping[str, Mapping[str, Any]]:
    curves: dict[str, list[tuple[float, float]]] = {}
    for entry in entries:
        curves.setdefault(entry["method"], []).append((entry[axis], entry["tnrmse_db"]))
    return {
        m: {str(t): first_crossing(sorted(curve), t) for t in targets}
        for m, curve in curves.items()
    }

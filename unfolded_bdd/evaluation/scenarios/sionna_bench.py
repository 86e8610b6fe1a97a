"""Our reproduction of the Sionna Bench leaderboard's task (NVlabs/sionna-bench). It is no entry."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from unfolded_bdd.data.settings import generator
from unfolded_bdd.errors import require, require_choice, require_count
from unfolded_bdd.evaluation.metrics import mean_interval, paired_db
from unfolded_bdd.evaluation.scenarios.base import Outcome, Point, Scenario, require_numbers
from unfolded_bdd.evaluation.scoring import Row
from unfolded_bdd.evaluation.style import line_style, new_figure
from unfolded_bdd.numerics.powers import abs2

EBNO_DB = tuple(-10 + 2.5 * step for step in range(11))
METHODS = ("least_squares", "wideband_no_hint", "wideband")
_DROPS_AT_ONCE = 4  # as in the benchmark

# From the leaderboard's data.json of 2026-11-11, at each of EBNO_DB: NMSE x 1000, and BLER in %.
PUBLISHED = {
    "Least squares": (
        (480.1, 269.6, 151.7, 85.39, 48.10, 27.14, 15.34, 8.712, 4.983, 2.887, 1.708),
        (98.48, 94.11, 83.56, 68.52, 49.77, 30.26, 16.67, 8.23, 3.84, 1.72, 0.63),
    ),
    "LMMSE": (
        (32.81, 22.54, 15.32, 10.29, 6.836, 4.495, 2.931, 1.902, 1.235, 0.8067, 0.5319),
        (93.52, 83.30, 66.47, 46.96, 29.10, 15.38, 7.44, 3.80, 1.82, 0.60, 0.30),
    ),
    "Spectral GMM (Koller 2022)": (
        (30.97, 19.31, 11.97, 7.330, 4.470, 2.701, 1.647, 1.023, 0.6505, 0.4300, 0.3018),
        (93.19, 83.00, 65.24, 45.80, 27.41, 14.58, 6.65, 3.41, 1.79, 0.69, 0.20),
    ),
    "RKHS (Delfeld 2025)": (
        (13.50, 8.391, 5.312, 3.405, 2.189, 1.419, 0.9350, 0.6288, 0.4364, 0.3137, 0.2367),
        (92.39, 81.55, 64.02, 43.06, 25.83, 13.06, 6.42, 3.31, 1.49, 0.60, 0.20),
    ),
}
_CREDIT = (
    "Published figures are from NVIDIA's leaderboard, NVlabs/sionna-bench, of 2026-11-11. Measured "
    "ones are our reproduction on other drops, not an entry."
)
_MEASURES = {"nmse_db": ("NMSE (dB)", 2), "bler": ("Block error rate", 4)}  # label and decimals


@dataclass(frozen=True, kw_only=True)
class SionnaBench(Scenario):
    """Every call is a new drop. All methods and points see the same channels, bits and noise."""

    swept = "ebno_db"
    ebno_db: Sequence[float] = EBNO_DB
    drops: int = 252
    methods: Sequence[str] = METHODS
    decoded: Sequence[str] = ("wideband",)  # the methods whose block errors are counted

    def __post_init__(self) -> None:
        super().__post_init__()
        require_numbers("ebno_db", self.ebno_db, -100, 100)
        require_count("drops", self.drops)
        require(isinstance(self.methods, list | tuple) and self.methods, "methods must be a list")
        require(isinstance(self.decoded, list | tuple), "decoded must be a list, or []")
        for method in (*self.methods, *self.decoded):
            require_choice("each of methods and decoded", method, METHODS)

    def points(self) -> list[Point]:
        return [{"ebno_db": ebno_db} for ebno_db in self.ebno_db]

    @torch.no_grad()
    def run(self, point: Point) -> list[Row]:
        from unfolded_bdd.evaluation.scenarios.umi_uplink import PANEL, UmiUplink
        from unfolded_bdd.sionna import TrackingEstimator

        rows: list[Row] = []
        with torch.random.fork_rng():
            link = UmiUplink()
            noise_var, options = link.noise_var(point["ebno_db"]), {"checkpoint": self.checkpoint}
            estimators = {
                "least_squares": link.least_squares(),
                "wideband_no_hint": TrackingEstimator(link.grid, None, "cpu", **options),
                "wideband": TrackingEstimator(link.grid, None, "cpu", rx_array=PANEL, **options),
            }
            for first in range(0, self.drops, _DROPS_AT_ONCE):
                rng = generator(self.seed, "test", "sionna_bench", first)
                slot = link.send(_DROPS_AT_ONCE, noise_var, rng)
                for method in dict.fromkeys(self.methods):
                    h_hat, err_var = estimators[method](slot.y, noise_var)
                    maps = {
                        "error": abs2(h_hat - slot.h),
                        "power": abs2(slot.h),
                        "err_var": err_var,
                    }
                    scores = {name: x.flatten(1).mean(1) for name, x in maps.items()}
                    if method in self.decoded:
                        errors = link.block_errors(slot, h_hat, err_var, noise_var)
                        scores["bler"] = errors / slot.bits[0, ..., 0].numel()
                    rows += [
                        {"trial": first + drop, "method": method}
                        | {name: float(x[drop]) for name, x in scores.items()}
                        for drop in range(min(_DROPS_AT_ONCE, self.drops - first))
                    ]
        return rows

    def report(self, rows: pd.DataFrame) -> Outcome:
        entries: list[Row] = [
            {"method": method, "source": "published", "ebno_db": ebno_db}
            | {"nmse_db": 10 * np.log10(nmse / 1000), "bler": bler / 100}
            for method, curves in PUBLISHED.items()
            for ebno_db, nmse, bler in zip(EBNO_DB, *curves, strict=True)
            if ebno_db in self.ebno_db
        ]
        for (method, ebno_db), own in rows.groupby(["method", "ebno_db"]):
            nmse_db, width = (x / 2 for x in paired_db(own.error, own.power))  # powers: 10 log10
            entry = {"method": method, "source": "measured", "ebno_db": ebno_db}
            entry |= {"nmse_db": nmse_db, "nmse_db_ci95": width}
            entry |= {"variance_ratio": own.err_var.mean() / own.error.mean()}
            if method in self.decoded:
                entry |= dict(zip(("bler", "bler_ci95"), mean_interval(own.bler), strict=True))
            entries.append(entry)
        table = pd.DataFrame(entries)
        table["label"] = table.method + ", " + table.source
        measures = list(_MEASURES) if "bler_ci95" in table else ["nmse_db"]
        text = "\n\n".join([*(_table(table, measure) for measure in measures), _CREDIT])
        return Outcome(rows, entries, text, _figure(table, measures))


def _table(table: pd.DataFrame, measure: str) -> str:
    (title, decimals), columns = _MEASURES[measure], {}
    for label, own in table.dropna(subset=measure).groupby("label", sort=False):
        cells = zip(own.ebno_db, own[measure], own[f"{measure}_ci95"], strict=True)
        columns[label] = {
            f"{ebno_db:g} dB": f"{value:.{decimals}f}"
            + (f" +/- {width:.{decimals}f}" if np.isfinite(width) else "")
            for ebno_db, value, width in cells
        }
    return f"{title}, by Eb/N0\n{pd.DataFrame(columns).T.to_string(na_rep='-')}"


def _figure(table: pd.DataFrame, measures: list[str]) -> Figure:
    figure = new_figure(4 + 3.5 * len(measures), 5)
    panels = figure.subplots(1, len(measures), squeeze=False)[0]
    for panel, measure in zip(panels, measures, strict=True):
        for label, own in table.groupby("label", sort=False):
            style = line_style(own.method.iloc[0], table.method, label=label, markersize=4)
            if own.source.iloc[0] == "published":
                style |= {"markerfacecolor": "white", "linestyle": ":", "markersize": 7}
            panel.errorbar(own.ebno_db, own[measure], own[f"{measure}_ci95"], **style)
        scale = "log" if measure == "bler" else "linear"
        panel.set(xlabel="Eb/N0 (dB)", ylabel=_MEASURES[measure][0], yscale=scale)
        panel.grid(alpha=0.3)
    figure.suptitle("Sionna Bench: our reproduction, beside NVIDIA's published curves")
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=1 + len(panels), frameon=False)
    return figure

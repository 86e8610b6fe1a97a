"""Random mixes of features: how often a tracker loses to a baseline, or misjudges its error."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

from unfolded_bdd.channel.mixes import Mix, draw_mix
from unfolded_bdd.errors import require, require_choice, require_count
from unfolded_bdd.evaluation.scenarios.base import Outcome, Point, Scenario
from unfolded_bdd.evaluation.scoring import Row
from unfolded_bdd.evaluation.style import line_style, new_figure
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.loading import load_tracker

_FIRST_SCORED, _PER_POINT, _SMOOTHED = 20, 50, 5  # a block; draws; and one in so many draws
_METHODS = "wideband", "compact", "adaptive", "unfolded"
FAULTS: dict[str, Callable[[pd.DataFrame], pd.Series]] = {
    "over 1 dB worse than the baseline": lambda x: x.gain_db < -1,
    "worse than zero": lambda x: x.error_db > 0.05,
    "variance 3 times too small": lambda x: x.variance_ratio < 1 / 3,
    "variance 10 times too small": lambda x: x.variance_ratio < 1 / 10,
    "variance 3 times too large": lambda x: x.variance_ratio > 3,
}


@dataclass(frozen=True, kw_only=True)
class Mixes(Scenario):
    """See `channel/mixes.py`."""

    swept, needs_sionna = "methods", False
    methods: Sequence[str] = ("wideband",)
    draws: int = 400

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("draws", self.draws)
        require(isinstance(self.methods, list | tuple) and self.methods, "methods must be a list")
        for method in self.methods:
            require_choice("each of methods", method, _METHODS)

    def points(self) -> list[Point]:
        firsts = range(0, self.draws, _PER_POINT)
        return [{"method": method, "first": first} for method in self.methods for first in firsts]

    def run(self, point: Point) -> list[Row]:
        method = point["method"]
        tracker = load_tracker(method, self.checkpoint if method == "wideband" else None)
        draws = range(self.draws)[point["first"] :][:_PER_POINT]
        return [{"trial": draw, **scores(tracker, self.seed, draw)} for draw in draws]

    def report(self, rows: pd.DataFrame) -> Outcome:
        figure, entries = new_figure(10), []
        gains, ratios = figure.subplots(1, 2, sharey=True)
        for method, own in rows.groupby("method", sort=False):
            shares = {name: 100 * float(fault(own).mean()) for name, fault in FAULTS.items()}
            entries.append({"method": method, **shares, "median gain (dB)": own.gain_db.median()})
            style = line_style(str(method), rows.method) | {"marker": ""}
            gains.ecdf(own.gain_db, **style)
            ratios.ecdf(own.variance_ratio, **style)
        gains.set(xlabel="Gain over the baseline (dB)", ylabel="Share of the draws under that")
        ratios.set(xlabel="Reported over actual error variance", xscale="log")
        gains.axvline(0, color="0.5", linewidth=0.8)
        ratios.axvspan(1 / 3, 3, color="0.9", zorder=0)
        gains.legend(frameon=False)
        figure.suptitle(f"{self.draws} random mixes of features")
        text = pd.DataFrame(entries).set_index("method").T.to_string(float_format="%.1f")
        return Outcome(rows, entries, f"Faults in percent of the draws\n{text}", figure)


def scores(tracker: Tracker, seed: int, draw: int) -> Row:
    """Of one draw. A forecast is not held to a common phase that is random."""
    mix, smooth = draw_mix((0, seed, draw)), draw % _SMOOTHED == 0
    with warnings.catch_warnings(action="ignore"):
        estimate = tracker(**mix.call, smooth=smooth)
    truth, present = mix.truth[0], mix.call["Y"][0].any((1, 2, 3))
    scored = mix.scored[0] & (np.arange(len(truth)) >= _FIRST_SCORED)

    def error(channel: np.ndarray) -> float:
        phases = np.angle((truth * channel.conj()).sum((1, 2, 3))) * (mix.turning[0] & ~present)
        return float(
            (abs(channel * np.exp(1j * phases)[:, None, None, None] - truth) ** 2)[scored].mean()
        )

    own = error(estimate.channel[0])
    return {
        "features": mix.features[0] + ", smoothed" * smooth,
        "error_db": 10 * np.log10(own / error(0 * truth)),
        "gain_db": 10 * np.log10(error(baseline(mix)) / own),
        "variance_ratio": float(estimate.error_variance[0, scored].mean() / own),
    }


def baseline(mix: Mix) -> np.ndarray:
    """Least squares, linear interpolation over each hop, and holding until it is sounded again."""
    layout, Y = mix.layout, mix.call["Y"][0]
    matched = Y @ mix.call["P"][0].conj().mT * layout.users() if "P" in mix.call else Y
    hops, users, found = layout.hop_of_tones(), layout.users(), np.zeros(matched.shape, complex)
    for t, block in enumerate(matched):
        found[t], sounded = found[t - 1] * (t > 0), np.flatnonzero(block.any((1, 2)))
        # A user's channel is the mean over one turn of the cyclic shifts, which a gap would break.
        turns = sounded[np.arange(len(sounded) - users + 1)[:, None] + np.arange(users)]
        turns = turns[np.ptp(layout.numbers[turns], axis=1) == layout.comb * (users - 1)]
        if len(turns) > 1:
            places, own = layout.numbers[turns].mean(1), hops == hops[sounded[0]]
            line = make_interp_spline(places, block[turns].mean(1), k=1)
            found[t, own] = line(layout.numbers[own].clip(places[0], places[-1]))
    return found

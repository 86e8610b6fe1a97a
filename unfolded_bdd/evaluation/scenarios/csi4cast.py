"""The TDD setting of the CSI-4CAST benchmark (AI4OPT/CSI-4CAST), built from its description."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

from unfolded_bdd.channel import three_gpp
from unfolded_bdd.channel.bdd import complex_normal
from unfolded_bdd.data.settings import generator
from unfolded_bdd.errors import require, require_choice, require_count
from unfolded_bdd.evaluation.metrics import mean_interval
from unfolded_bdd.evaluation.scenarios.base import Outcome, Point, Scenario
from unfolded_bdd.evaluation.scoring import Row
from unfolded_bdd.evaluation.style import line_style, new_figure
from unfolded_bdd.io.checkpoints import read_checkpoint
from unfolded_bdd.loading import load_tracker
from unfolded_bdd.numerics.powers import abs2

MODELS = ("A", "B", "C", "D", "E")
GROUPS = {"A, C, D": "ACD", "B, E": "BE"}  # the authors': what their networks saw, and the rest
# Whose angles set a ray's Doppler shift; see `moving_station.py`. The benchmark has the station's.
DOPPLER = {"station": "their channel", "terminal": "today's Sionna"}
PAST, FUTURE = 16, 4
_CARRIER_HZ, _BLOCK_SECONDS, _PANEL = 2.4e9, 2.352e-3, (2, 4, 4)
_FREQUENCIES = (np.arange(300) - 375) * 30e3  # the lowest of 750
_DELAY_SPREADS, _SPEEDS, _SNRS_DB = (30e-9, 100e-9, 300e-9), (1, 10, 30), range(0, 26, 5)

# As the benchmark's authors give them: the NMSE on each of MODELS, weights, and training channels.
PUBLISHED = {
    "hold": ((2.167, 1.902, 1.949, 1.372, 1.352), 0, ""),
    "Prony (PAD)": ((0.321, 0.449, 0.338, 0.065, 0.066), 0, ""),
    "LLM4CP": ((0.167, 0.349, 0.245, 0.031, 0.043), 144_000_000, "CDL-A, C, D"),
    "CSI-4CAST": ((0.156, 0.377, 0.207, 0.022, 0.036), 22_000_000, "CDL-A, C, D"),
}
_CREDIT = (
    "Published figures are from AI4OPT/CSI-4CAST, whose networks trained at this very setting.\n"
    "Compare them with 'their channel': it takes Doppler shifts from the base station's angles,\n"
    "as Sionna 1.1 did. Today's Sionna rightly takes the terminal's, which is harder to forecast."
)


@dataclass(frozen=True, kw_only=True)
class Csi4cast(Scenario):
    """From 16 noisy blocks, the next 4. Like the published networks, ours does not know the SNR."""

    swept = "models"
    models: Sequence[str] = MODELS
    doppler: Sequence[str] = tuple(DOPPLER)
    samples: int = 540  # per model; the 54 conditions take turns
    known_noise: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require(isinstance(self.models, list | tuple) and self.models, "models must be a list")
        for model in self.models:
            require_choice("each of models", model, MODELS)
        require(isinstance(self.doppler, list | tuple) and self.doppler, "doppler must be a list")
        for rule in self.doppler:
            require_choice("each of doppler", rule, DOPPLER)
        require_count("samples", self.samples)
        require_choice("known_noise", self.known_noise, (True, False))

    def points(self) -> list[Point]:
        cases = dict.fromkeys(self.doppler), dict.fromkeys(self.models), _SPEEDS[: self.samples]
        return [
            {"doppler": rule, "model": model, "speed_mps": speed}
            for rule, model, speed in product(*cases)
        ]

    def run(self, point: Point) -> list[Row]:
        tracker = load_tracker("wideband", self.checkpoint, rx_array=_PANEL)
        conditions, rows = list(product(_SNRS_DB, _DELAY_SPREADS)), []
        for trial in range(_SPEEDS.index(point["speed_mps"]), self.samples, len(_SPEEDS)):
            snr_db, spread = conditions[trial // len(_SPEEDS) % len(conditions)]
            rng, noise_var = (
                generator(self.seed, "csi4cast", point["model"], trial),
                10 ** (-snr_db / 10),
            )
            channel = draw_sample(point["model"], point["speed_mps"], spread, rng, point["doppler"])
            noise = noise_var**0.5 * complex_normal(rng, channel[:PAST].shape)
            noisy = channel[:PAST] + torch.from_numpy(noise).to(channel)
            start, state = time.process_time(), None
            for block in noisy:
                given = noise_var if self.known_noise else None
                state = tracker.step(block, None, state, given, subcarriers=_FREQUENCIES)[1]
            assert state is not None
            forecast = tracker.predict(state, FUTURE).channel
            seconds = time.process_time() - start
            shared = {"trial": trial, "snr_db": snr_db, "delay_spread": spread}
            for method, guess, cost in (("hold", noisy[-1], 0.0), ("wideband", forecast, seconds)):
                own = {"method": method, "nmse": nmse(guess, channel[PAST:]), "cpu_ms": 1e3 * cost}
                rows.append(shared | own)
        return rows

    def report(self, rows: pd.DataFrame) -> Outcome:
        models, checkpoint = list(rows.model.unique()), read_checkpoint(self.weights())
        weights = sum(values.numel() for values in checkpoint["state_dict"].values())
        entries: list[Row] = []
        for method, (figures, size, trained) in PUBLISHED.items():
            errors = _with_means({m: (figures[MODELS.index(m)], 0.0) for m in models})
            entry: Row = {"method": method, "source": "published", "doppler": "station"}
            entry |= {"weights": size, "trained_on": trained}
            entries.append(entry | {"nmse": {m: pair[0] for m, pair in errors.items()}})
        for (rule, method), own in rows.groupby(["doppler", "method"], sort=False):
            pairs = _with_means({m: mean_interval(own.nmse[own.model == m]) for m in models})
            ours = method == "wideband"
            trained = "UMa, UMi, CDL-A, E" if self.checkpoint is None else "see its config"
            entry = {"method": method, "source": "measured", "doppler": rule}
            entry |= {"weights": weights * ours, "trained_on": trained * ours}
            entry |= {"cpu_ms": float(own.cpu_ms.mean())}
            entry |= {"nmse": {m: pair[0] for m, pair in pairs.items()}}
            entries.append(entry | {"ci95": {m: pair[1] for m, pair in pairs.items()}})

        return Outcome(rows, entries, _table(entries), _figure(entries))


def draw_sample(
    model: str, speed: float, delay_spread: float, rng: np.random.Generator, doppler: str
) -> Tensor:
    """A channel [block, subcarrier, 32, 1] of unit mean power, at a `speed` in m/s."""
    setting = three_gpp.ChannelSetting(
        model,
        3.6 * speed,
        _CARRIER_HZ,
        _BLOCK_SECONDS,
        tx=1,
        rx_panel=_PANEL,
        uplink=True,
        delay_spread=delay_spread,
        facing=True,
    )
    seed, frequencies = int(rng.integers(2**32)), torch.from_numpy(_FREQUENCIES)
    if doppler == "terminal":
        return three_gpp.draw_channel(setting, seed, PAST + FUTURE, frequencies)
    from unfolded_bdd.channel.moving_station import draw_clusters

    return draw_clusters(setting, seed, PAST + FUTURE).channel(frequencies)


def nmse(forecast: Tensor, truth: Tensor) -> float:
    """Squared error over power, summed over subcarriers; then the mean over antennas and blocks."""
    return float((abs2(forecast - truth).sum(1) / abs2(truth).sum(1)).mean())


def _with_means(pairs: dict[str, tuple[float, float]]) -> dict[str, tuple[float, float]]:
    """Each model's NMSE and half-width, then those of the complete `GROUPS`, and of all models."""
    groups = {name: own for name, own in GROUPS.items() if set(own) <= set(pairs)}
    result = dict(pairs)
    for name, members in (groups | {"mean": "".join(pairs)}).items():
        means, widths = np.transpose([pairs[model] for model in members])
        result[name] = float(means.mean()), float(np.linalg.norm(widths) / len(members))
    return result


def _label(entry: Row) -> str:
    channel = f" on {DOPPLER[entry['doppler']]}" if entry["source"] == "measured" else ""
    return f"{entry['method']}, {entry['source']}{channel}"


def _table(entries: list[Row]) -> str:
    lines = []
    for entry in entries:
        line = {"NMSE": _label(entry)}
        for model, error in entry["nmse"].items():
            line[model] = f"{error:.3f}" + (
                f" +/- {entry['ci95'][model]:.3f}" if "ci95" in entry else ""
            )
        line["weights"] = f"{entry['weights']:,}" if entry["weights"] else ""
        line["CPU ms"] = f"{entry['cpu_ms']:.0f}" if entry.get("cpu_ms") else ""
        lines.append(line | {"trained on": entry["trained_on"]})
    return f"{pd.DataFrame(lines).to_string(index=False)}\n{_CREDIT}"


def _figure(entries: list[Row]) -> Figure:
    figure, models = new_figure(9, 5), list(entries[0]["nmse"])
    panel = figure.subplots()
    for position, entry in enumerate(entries):
        widths = list(entry.get("ci95", {}).values())
        style = line_style(
            entry["method"], [own["method"] for own in entries], label=_label(entry), linestyle=""
        )
        style["alpha"] = 1 if entry["doppler"] == "station" else 0.35
        style["markerfacecolor"] = style["color"] if widths else "white"
        places = np.arange(len(models)) + 0.1 * (position - len(entries) / 2)
        panel.errorbar(places, list(entry["nmse"].values()), widths or None, **style)
    panel.set_xticks(range(len(models)), [f"CDL-{m}" if m in MODELS else m for m in models])
    panel.set(yscale="log", ylabel="NMSE of the next 4 blocks", title="CSI-4CAST, TDD")
    panel.grid(alpha=0.3, axis="y", which="both")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure

"""What a forecast buys: the downlink's spectral efficiency under zero-forcing."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from unfolded_bdd.data.dataset import ChannelBatches
from unfolded_bdd.data.settings import DataSettings
from unfolded_bdd.errors import require_count, require_number
from unfolded_bdd.evaluation.metrics import mean_interval
from unfolded_bdd.evaluation.scenarios.base import Outcome, Point, Scenario, require_numbers
from unfolded_bdd.evaluation.scoring import Row
from unfolded_bdd.evaluation.style import LABELS, line_style, new_figure
from unfolded_bdd.loading import load_tracker
from unfolded_bdd.numerics.powers import abs2

_PANEL = [2, 8, 4]
_NAMES = {"hold": "stale estimate", "wideband": "forecast", "true_channel": "true channel"}


@dataclass(frozen=True, kw_only=True)
class Precoding(Scenario):
    """Users of one port sound the uplink, and are served `ahead` blocks later by reciprocity."""

    swept = "speeds_kmh"
    speeds_kmh: Sequence[float] = (3, 15, 30, 60, 100)
    model: str = "C"
    users: int = 4
    groups: int = 4  # of users, at each speed
    ahead: int = 4
    subcarriers: int = 48
    warm_up: int = 20  # blocks
    blocks: int = 12  # that are precoded
    sounding_snr_db: float = 10
    snr_db: float = 10  # that one antenna would give one user with all the power

    def __post_init__(self) -> None:
        super().__post_init__()
        require_numbers("speeds_kmh", self.speeds_kmh, 0, 1000)
        for name in ("groups", "ahead", "warm_up", "blocks"):
            require_count(name, getattr(self, name))
        require_count("users", self.users, 1, 64)
        require_number("snr_db", self.snr_db, -100, 100)

    def points(self) -> list[Point]:
        return [{"speed_kmh": speed} for speed in self.speeds_kmh]

    def run(self, point: Point) -> list[Row]:
        settings = DataSettings(
            source="cdl",
            model=self.model,
            link="uplink",
            rx_array=_PANEL,
            tx_array=[1],
            pilots=None,
            subcarriers=self.subcarriers,
            blocks=self.warm_up + self.blocks + self.ahead,
            snr_db=self.sounding_snr_db,
            **point,
        )
        groups = ChannelBatches(settings, self.seed, "test", self.groups * self.users, self.users)
        tracker, rows = load_tracker("wideband", self.checkpoint, rx_array=_PANEL), []
        for group in range(self.groups):
            batch, state, rates = groups[group], None, []
            for t in range(self.warm_up + self.blocks):
                block = batch.Y[:, t], batch.P[:, 0], state, batch.noise_var[:, 0]
                estimate, state = tracker.step(*block, subcarriers=batch.subcarriers)
                if t >= self.warm_up:
                    truth = batch.H[:, t + self.ahead]
                    known = (
                        estimate.channel,
                        tracker.predict(state, self.ahead).channel[:, -1],
                        truth,
                    )
                    rates.append([sum_rate(x, truth, self.snr_db) for x in known])
            means = zip(_NAMES, torch.tensor(rates).mean(0).tolist(), strict=True)
            rows += [{"trial": group, "method": name, "bits": bits} for name, bits in means]
        return rows

    def report(self, rows: pd.DataFrame) -> Outcome:
        entries = [
            {"speed_kmh": speed, "method": method}
            | dict(zip(("bits", "ci95"), mean_interval(own.bits), strict=True))
            for (speed, method), own in rows.groupby(["speed_kmh", "method"], sort=False)
        ]
        table, figure = pd.DataFrame(entries), new_figure()
        panel = figure.subplots()
        for method, own in table.groupby("method", sort=False):
            style = line_style(str(method), table.method, label=_NAMES[method])
            panel.errorbar(own.speed_kmh, own.bits, own.ci95, **style)
        title = f"Zero-forcing to {self.users} users, {self.ahead} blocks after the last sounding"
        panel.set(xlabel=LABELS["speed_kmh"], ylabel="Sum spectral efficiency (bit/s/Hz)")
        panel.set(title=title, ylim=(0, None))
        panel.grid(alpha=0.3)
        panel.legend(title="Precoded from the", frameon=False)
        wide = table.pivot(index="speed_kmh", columns="method", values="bits")
        text = wide[list(_NAMES)].rename(columns=_NAMES).to_string(float_format="%.1f")
        return Outcome(rows, entries, f"Sum spectral efficiency in bit/s/Hz\n{text}", figure)


def sum_rate(known: Tensor, truth: Tensor, snr_db: float) -> float:
    """Mean bit/s/Hz, with equal power per user. Channels are [user, subcarrier, antenna, 1]."""
    known, truth = (x[..., 0].transpose(0, 1).to(torch.cdouble) for x in (known, truth))
    beams = torch.nn.functional.normalize(torch.linalg.pinv(known), dim=1)
    powers = abs2(truth @ beams) * 10 ** (snr_db / 10) / truth.shape[1]
    wanted = powers.diagonal(dim1=1, dim2=2)
    return float((1 + wanted / (1 + powers.sum(2) - wanted)).log2().sum(1).mean())

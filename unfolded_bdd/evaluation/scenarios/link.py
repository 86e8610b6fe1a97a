"""Block error rate in Sionna's PUSCH link, over a channel that continues from slot to slot."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from unfolded_bdd.channel import three_gpp
from unfolded_bdd.channel.bdd import complex_normal
from unfolded_bdd.data.settings import generator
from unfolded_bdd.errors import require_choice, require_count, require_number
from unfolded_bdd.evaluation.baselines.sionna_lmmse import ORDERS, sample_covariances
from unfolded_bdd.evaluation.metrics import first_crossing, mean_interval
from unfolded_bdd.evaluation.scenarios.base import Outcome, Point, Scenario, require_numbers
from unfolded_bdd.evaluation.scoring import Row
from unfolded_bdd.evaluation.style import LABELS, line_style, new_figure
from unfolded_bdd.frontend.options import array_shape
from unfolded_bdd.numerics.powers import abs2

TARGET = 0.1  # the block error rate at which SNRs are compared
_SPACING_HZ, _SYMBOLS, _SLOT_SECONDS = 30e3, 14, 0.5e-3
_DROPS_AT_ONCE = 8  # bounds the receiver's memory
_SEARCH_DROPS = 4  # on which the order of Sionna's LMMSE estimator is chosen


@dataclass(frozen=True, kw_only=True)
class PuschLink(Scenario):
    """One user. All receivers and SNRs see the same channels, bits and noise."""

    swept = "snr_db"
    snr_db: Sequence[float] = (-4, -3, -2, -1, 0, 1)  # per antenna, layer and resource element
    model: str = "C"
    speed_kmh: float = 30
    rx_array: Sequence[int] = (2, 4, 2)
    resource_blocks: int = 4
    layers: int = 1
    mcs: int = 14
    additional_dmrs: int = 1
    drops: int = 32
    warm_up: int = 8  # slots of each drop that are not decoded
    slots: int = 24  # that are
    covariance_drops: int = 200

    def __post_init__(self) -> None:
        super().__post_init__()
        require_numbers("snr_db", self.snr_db, -100, 100)
        require_choice("model", self.model, three_gpp.MODELS)
        require_number("speed_kmh", self.speed_kmh, 0)
        three_gpp.panel("rx_array", array_shape("rx_array", self.rx_array))
        for name in ("drops", "slots", "covariance_drops"):
            require_count(name, getattr(self, name))
        require_count("warm_up", self.warm_up, 0)
        require_count("resource_blocks", self.resource_blocks, 1, 275)
        require_choice("layers", self.layers, (1, 2, 4))
        require_count("mcs", self.mcs, 0, 28)
        require_count("additional_dmrs", self.additional_dmrs, 0, 3)

    def points(self) -> list[Point]:
        return [{"snr_db": snr_db} for snr_db in self.snr_db]

    def run(self, point: Point) -> list[Row]:
        with torch.random.fork_rng(), torch.no_grad():  # importing Sionna reseeds torch
            noise_var = torch.tensor(10 ** (-point["snr_db"] / 10))
            estimators = self._estimators(noise_var)
            groups = torch.arange(self.drops).split(_DROPS_AT_ONCE)
            return [
                row
                for drops in groups
                for row in self._decode(drops.tolist(), estimators, noise_var)
            ]

    def report(self, rows: pd.DataFrame) -> Outcome:
        entries = [
            {
                "snr_db": snr_db,
                "method": method,
                "errors": int(own.errors.sum()),
                "blocks": self.slots * len(own),
            }
            | dict(zip(("bler", "ci95"), mean_interval(own.errors / self.slots), strict=True))
            for (snr_db, method), own in rows.groupby(["snr_db", "method"], sort=False)
        ]
        table, figure, needed = (
            pd.DataFrame(entries).sort_values("snr_db", kind="stable"),
            new_figure(),
            [],
        )
        panel, least = figure.subplots(), 0.5 / (self.drops * self.slots)
        for method, own in table.groupby("method", sort=False):
            curve = list(zip(own.snr_db, np.log(own.bler.clip(least)), strict=True))
            crossing = first_crossing(curve, np.log(TARGET)) if own.bler.iloc[0] > TARGET else None
            needed.append({"method": method, "bler": TARGET, "snr_db_needed": crossing})
            seen = own[own.errors > 0]
            panel.errorbar(
                seen.snr_db, seen.bler, seen.ci95, **line_style(str(method), table.method)
            )
        panel.axhline(TARGET, color="0.5", linewidth=0.8)
        title = f"PUSCH at MCS {self.mcs}, {self.layers} x {np.prod(self.rx_array)} antennas, "
        title += f"CDL-{self.model}, {self.speed_kmh:g} km/h"
        panel.set(
            yscale="log",
            ylim=(least, 1.2),
            xlabel=LABELS["snr_db"],
            ylabel="Block error rate",
            title=title,
        )
        panel.grid(alpha=0.3)
        panel.legend(frameon=False)
        errors = table.pivot(index="snr_db", columns="method", values="errors").to_string()
        crossings = pd.DataFrame(needed).to_string(index=False, float_format="%.2f", na_rep="-")
        text = f"{title}: errors in {self.drops * self.slots} blocks\n{errors}\n\n{crossings}"
        return Outcome(rows, entries + needed, text, figure)

    @cached_property
    def _config(self) -> Any:
        from sionna.phy.nr import PUSCHConfig

        config = PUSCHConfig(num_antenna_ports=self.layers, num_layers=self.layers)
        config.carrier.subcarrier_spacing = int(_SPACING_HZ / 1e3)
        config.carrier.n_size_grid = self.resource_blocks
        config.dmrs.additional_position, config.tb.mcs_index = self.additional_dmrs, self.mcs
        return config

    @cached_property
    def _transmitter(self) -> Any:
        from sionna.phy.nr import PUSCHTransmitter

        return PUSCHTransmitter(self._config, return_bits=False, device="cpu")

    @cached_property
    def _covariances(self) -> tuple[Tensor, ...]:
        drops = (self._channel("train", drop, 1) for drop in range(self.covariance_drops))
        return sample_covariances(drops, window=_SYMBOLS)

    def _channel(self, split: str, drop: int, slots: int) -> Tensor:
        """[symbol, subcarrier, antenna, layer], at unit mean power."""
        panel, count = three_gpp.panel("rx_array", self.rx_array), 12 * self.resource_blocks
        setting = three_gpp.ChannelSetting(
            self.model,
            self.speed_kmh,
            block_seconds=_SLOT_SECONDS / _SYMBOLS,
            tx=self.layers,
            rx_panel=panel,
            uplink=True,
        )
        seed = int(generator(self.seed, split, "link", drop).integers(2**32))
        frequencies = (torch.arange(count) - count / 2) * _SPACING_HZ
        return three_gpp.draw_channel(setting, seed, slots * _SYMBOLS, frequencies)

    def _send(
        self, channels: Tensor, noise_var: Tensor, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """One slot's bits, and its channel and received grid in Sionna's shapes."""
        size = len(channels), 1, self._config.tb_size
        bits = torch.from_numpy(rng.integers(2, size=size)).float()
        h = channels.permute(0, 3, 4, 1, 2)[:, None]
        y = (h * self._transmitter(bits)[:, None]).sum(3)
        noise = torch.from_numpy(complex_normal(rng, y.shape)).to(y)
        return bits, h[:, :, :, None], y + noise_var.sqrt() * noise

    def _estimators(self, noise_var: Tensor) -> dict[str, Any]:
        """Sionna's LMMSE estimator gets the order with the least error on other drops."""
        from sionna.phy.nr import PUSCHLMMSEChannelEstimator

        from unfolded_bdd.sionna import TrackingEstimator

        grid, dmrs = self._transmitter.resource_grid, self._config.dmrs
        layout = dmrs.length, dmrs.additional_position, dmrs.num_cdm_groups_without_data
        channels = torch.stack(
            [self._channel("validation", drop, 1) for drop in range(_SEARCH_DROPS)]
        )
        _, h, y = self._send(channels, noise_var, generator(self.seed, "validation", "link"))
        candidates = (
            PUSCHLMMSEChannelEstimator(grid, *layout, *self._covariances, order, device="cpu")
            for order in ORDERS
        )
        return {
            "least_squares": None,
            "sionna_lmmse": min(
                candidates, key=lambda x: float(abs2(x(y, noise_var)[0] - h).mean())
            ),
            "wideband": TrackingEstimator(
                grid, device="cpu", rx_array=self.rx_array, checkpoint=self.checkpoint
            ),
            "true_channel": "perfect",
        }

    def _decode(self, drops: list[int], estimators: dict[str, Any], noise_var: Tensor) -> list[Row]:
        from sionna.phy.nr import PUSCHReceiver

        receivers = {
            name: PUSCHReceiver(self._transmitter, x, device="cpu")
            for name, x in estimators.items()
        }
        channels = torch.stack(
            [self._channel("test", drop, self.warm_up + self.slots) for drop in drops]
        )
        rng, errors = (
            generator(self.seed, "test", "link", drops),
            torch.zeros(len(receivers), len(drops)),
        )
        estimators["wideband"].reset()
        for slot, channel in enumerate(channels.split(_SYMBOLS, 1)):
            bits, h, y = self._send(channel, noise_var, rng)
            if slot < self.warm_up:
                estimators["wideband"](y, noise_var)
            else:
                errors += torch.stack(
                    [(x(y, noise_var, h) != bits).any(2)[:, 0] for x in receivers.values()]
                )
        return [
            {"trial": drop, "method": method, "errors": int(count)}
            for method, counts in zip(receivers, errors, strict=True)
            for drop, count in zip(drops, counts, strict=True)
        ]

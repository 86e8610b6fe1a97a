"""Uplink CDL channels with the Doppler rule of Sionna 1.1, on which CSI-4CAST was built.

A ray's Doppler shift is velocity . direction / wavelength. Sionna 1.1 takes the direction in which
the ray reaches the base station; later releases take the one in which it leaves the terminal. The
old rule is that of a base station that moves while the terminal stands. So one still channel is
drawn, for an array that has a copy of the panel at each block's place. This module needs Sionna.
"""

import math

import torch
from torch import Tensor

from unfolded_bdd.channel.three_gpp import ChannelSetting, Clusters

with torch.random.fork_rng(devices=[]):  # importing Sionna reseeds torch
    from sionna.phy import config
    from sionna.phy.channel.tr38901 import CDL, Antenna, AntennaArray


class _Track(AntennaArray):
    """A cross-polarised panel at each of the `places` [block, 3], in metres."""

    def __init__(self, columns: int, rows: int, places: Tensor, carrier_hz: float) -> None:
        kind = "dual", "cross", "38.901", carrier_hz
        super().__init__(rows, len(places) * columns, *kind, device="cpu")
        panel = AntennaArray(rows, columns, *kind, device="cpu").ant_pos
        self.positions: Tensor = (panel.view(2, 1, -1, 3) + places[:, None]).flatten(0, 2)

    @property
    def ant_pos(self) -> Tensor:
        """[polarisation x block x column x row, 3]."""
        return self.positions


def draw_clusters(setting: ChannelSetting, seed: int, blocks: int) -> Clusters:
    """For one vertical antenna and a cross-polarised panel, at Sionna's default orientations."""
    assert setting.rx_panel is not None
    _, columns, rows = setting.rx_panel
    turns = torch.rand(2, generator=torch.Generator().manual_seed(seed))
    azimuth, zenith = 2 * math.pi * turns[0], math.pi * turns[1]  # as Sionna draws a heading
    heading = torch.stack(
        [azimuth.cos() * zenith.sin(), azimuth.sin() * zenith.sin(), zenith.cos()]
    )
    metres = setting.speed_kmh / 3.6 * setting.block_seconds * torch.arange(blocks)
    with torch.random.fork_rng():
        config.seed = seed
        terminal = Antenna("single", "V", "omni", setting.carrier_hz, device="cpu")
        station = _Track(columns, rows, torch.outer(metres, heading), setting.carrier_hz)
        radio = setting.model, setting.delay_spread, setting.carrier_hz
        gains, delays = CDL(*radio, terminal, station, "uplink", device="cpu")(1, 1, 1.0)
    gains = gains.reshape(2, blocks, columns * rows, -1).permute(3, 1, 0, 2).flatten(2)
    return Clusters(gains[None, ..., None], delays[0, 0, 0])

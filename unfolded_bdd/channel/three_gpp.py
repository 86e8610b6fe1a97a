"""3GPP TR 38.901 channels from Sionna, at the carrier or on a set of subcarriers."""

import importlib.util
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.errors import require, require_choice, require_count, require_number

URBAN = ("uma", "umi")  # these drop a terminal in a cell, and draw their own rays
MODELS = ("A", "B", "C", "D", "E", *URBAN)
_INDOORS = 0.8  # share of the terminals in UMi, as in TR 38.901; in UMa all are outdoors
_DRAWS_AT_ONCE = 10  # bounds Sionna's memory

Panel = tuple[int, int, int]  # polarisations, columns, rows: Sionna's order of the antenna axis


@dataclass(frozen=True)
class ChannelSetting:
    """A channel model (CDL "A" to "E", "uma" or "umi"), the terminal's speed and the radio."""

    model: str
    speed_kmh: float
    carrier_hz: float = 3.5e9
    block_seconds: float = 1e-3
    rx: int = 4
    tx: int = 64
    rx_panel: Panel | None = None  # None is one row of vertical antennas
    tx_panel: Panel | None = None
    row_spacing: float = 0.5  # in wavelengths; columns are always half a wavelength apart
    uplink: bool = False
    delay_spread: float = 200e-9  # of a CDL model; UMa and UMi draw their own
    facing: bool = False  # CDL with Sionna's default orientations, and a heading in any direction

    def __post_init__(self) -> None:
        require_choice("model", self.model, MODELS)
        require_number("speed_kmh", self.speed_kmh, 0)
        require_number("carrier_hz", self.carrier_hz, 0.5e9, 100e9)
        require_number("block_seconds", self.block_seconds, 0, above=True)
        require_count("rx", self.rx)
        require_count("tx", self.tx)


def panel(name: str, shape: Sequence[int] | None) -> Panel | None:
    """Validate the shape of an array to simulate. Trailing ones may be left out."""
    if shape is None:
        return None
    valid = len(shape) <= 3 and shape[0] <= 2
    require(valid, f"{name} must be [polarisations (1 or 2), columns, rows], got {shape}")
    polarisations, columns, rows, *_ = *shape, 1, 1
    return polarisations, columns, rows


class Clusters(NamedTuple):
    """A cluster is a set of rays that share a delay."""

    gains: Tensor  # complex [draw, cluster, block, rx, tx]
    delays: Tensor  # [cluster] in seconds

    def responses(self, frequencies: Tensor) -> Tensor:
        """Each cluster's phase on the subcarriers at `frequencies` in Hz: [subcarrier, cluster]."""
        turns = torch.outer(frequencies.double(), self.delays.double())
        return torch.exp(-2j * math.pi * turns).to(self.gains.dtype)

    def channel(self, frequencies: Tensor | None) -> Tensor:
        """Of the first draw; see `draw_channel`."""
        if frequencies is None:
            channel = self.gains[0].sum(0)
        else:
            channel = torch.einsum("kc,cbrt->bkrt", self.responses(frequencies), self.gains[0])
        return channel / channel.abs().square().mean().sqrt()


def draw_channel(
    setting: ChannelSetting, seed: int, blocks: int, frequencies: Tensor | None = None
) -> Tensor:
    """One channel at unit mean power: [block, rx, tx], or [block, subcarrier, rx, tx].

    `seed` fixes the orientations, the heading, the fading and, for UMa and UMi, the drop.
    `frequencies` are in Hz from the carrier.
    """
    return _draw_clusters(setting, seed, blocks, 1, seed).channel(frequencies)


def fading_draws(setting: ChannelSetting, seed: int, blocks: int, draws: int) -> Clusters:
    """The geometry of `draw_channel`, with other, independent fading in each draw.

    Clusters are uncorrelated, so summing their covariances leaves out sampling noise between them.
    """
    require(setting.model not in URBAN, "UMa and UMi draw new rays, and have no fixed covariance")
    return _draw_clusters(setting, seed, blocks, draws, seed ^ 0x5EED)


def require_sionna(what: str) -> None:
    """Refuse `what`, a plural, if Sionna is not installed."""
    require(
        importlib.util.find_spec("sionna") is not None,
        f"{what} need Sionna: run `pip install '.[sionna]'` in the checkout, "
        "or `pip install sionna-no-rt`",
    )


def _draw_clusters(
    setting: ChannelSetting, seed: int, blocks: int, draws: int, fading: int
) -> Clusters:
    """The global torch generator is left as it was."""
    require_sionna("3GPP channels")
    generator = torch.Generator().manual_seed(seed)
    turn = torch.rand(3, generator=generator)
    heading = 2 * math.pi * turn[0]
    velocity = setting.speed_kmh / 3.6 * torch.stack([heading.cos(), heading.sin(), 0 * heading])
    terminal_yaw = torch.tensor([2 * math.pi * turn[1], 0.0, 0.0])
    station_yaw = torch.tensor([2 * math.pi / 3 * (turn[2] - 0.5), 0.0, 0.0])

    with torch.random.fork_rng():  # Importing or seeding Sionna reseeds torch.
        from sionna.phy import config

        config.seed = fading
        rate = 1 / setting.block_seconds
        if setting.model in URBAN:
            parts = [_urban(setting, terminal_yaw, velocity)(blocks, rate)]
        else:
            model = _clustered(setting, terminal_yaw, station_yaw, velocity)
            groups = torch.arange(draws).split(_DRAWS_AT_ONCE)
            parts = [model(len(group), blocks, rate) for group in groups]
    gains = torch.cat([part[0] for part in parts])
    return Clusters(gains[:, 0, :, 0].permute(0, 3, 4, 1, 2), parts[0][1][0, 0, 0])


def _link(setting: ChannelSetting) -> dict[str, Any]:
    """Sionna's arguments for both arrays and the direction."""
    from sionna.phy.channel.tr38901 import AntennaArray

    def array(panel: Panel, pattern: str) -> Any:
        polarisations, columns, rows = panel
        slants = ("single", "V") if polarisations == 1 else ("dual", "cross")
        radio = pattern, setting.carrier_hz, setting.row_spacing
        return AntennaArray(rows, columns, *slants, *radio, device="cpu")

    ends = setting.rx_panel or (1, setting.rx, 1), setting.tx_panel or (1, setting.tx, 1)
    terminal, station = ends[::-1] if setting.uplink else ends
    return {
        "ut_array": array(terminal, "omni"),
        "bs_array": array(station, "38.901"),
        "direction": "uplink" if setting.uplink else "downlink",
    }


def _clustered(setting: ChannelSetting, terminal: Tensor, station: Tensor, velocity: Tensor) -> Any:
    from sionna.phy.channel.tr38901 import CDL

    speed = setting.speed_kmh / 3.6
    placed = {"ut_orientation": terminal, "bs_orientation": station, "ut_velocity": velocity}
    return CDL(
        setting.model,
        setting.delay_spread,
        setting.carrier_hz,
        **_link(setting),
        **({"min_speed": speed, "max_speed": speed} if setting.facing else placed),
        device="cpu",
    )


def _urban(setting: ChannelSetting, terminal: Tensor, velocity: Tensor) -> Any:
    from sionna.phy.channel import gen_single_sector_topology
    from sionna.phy.channel.tr38901 import UMa, UMi

    kind, indoor_share = (UMa, 0.0) if setting.model == "uma" else (UMi, _INDOORS)
    model = kind(
        setting.carrier_hz,
        "low",
        **_link(setting),
        enable_pathloss=False,
        enable_shadow_fading=False,
        device="cpu",
    )
    terminal_at, station_at, _, station, _, indoors = gen_single_sector_topology(
        1, 1, setting.model, indoor_probability=indoor_share, device="cpu"
    )
    model.set_topology(
        terminal_at, station_at, terminal[None, None], station, velocity[None, None], indoors
    )
    return model

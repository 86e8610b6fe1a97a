"""3GPP TR 38.901 channels from Sionna: downlink, one subcarrier, half-wavelength linear arrays."""

import importlib.util
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded_bdd.errors import require, require_choice, require_count, require_number

MODELS = ("A", "B", "C", "D", "E", "uma")
_DELAY_SPREAD = 100e-9  # Sionna asks for one; delays do not matter at the carrier itself.


@dataclass(frozen=True)
class Scenario:
    """A channel model (CDL "A" to "E", or "uma"), the terminal's speed and the radio's settings."""

    model: str
    speed_kmh: float
    carrier_hz: float = 3.5e9
    block_seconds: float = 1e-3
    rx: int = 4
    tx: int = 64

    def __post_init__(self) -> None:
        require_choice("model", self.model, MODELS)
        require_number("speed_kmh", self.speed_kmh, 0)
        require_number("carrier_hz", self.carrier_hz, 0.5e9, 100e9)
        require_number("block_seconds", self.block_seconds, 0, above=True)
        require_count("rx", self.rx)
        require_count("tx", self.tx)


def draw_channel(scenario: Scenario, seed: int, blocks: int) -> Tensor:
    """One channel [block, rx, tx] at unit mean power.

    `seed` fixes the orientations, the heading, the fading and, for UMa, the drop.
    """
    channel = _draw_clusters(scenario, seed, blocks, 1, seed)[0].sum(0)
    return channel / channel.abs().square().mean().sqrt()


def space_time_covariance(scenario: Scenario, seed: int, window: int, draws: int = 150) -> Tensor:
    """E[h h^H] at unit mean power, for h = `window` blocks of a CDL channel, flattened.

    The geometry is that of `draw_channel`; the fading is drawn `draws` times, independently of it.
    Clusters are uncorrelated, so summing their covariances leaves out sampling noise between them.
    """
    require(scenario.model != "uma", "UMa draws new rays every time, so it has no fixed covariance")
    samples = _draw_clusters(scenario, seed, window, draws, seed ^ 0x5EED).flatten(2).flatten(0, 1)
    covariance = samples.T @ samples.conj()
    return covariance / covariance.diagonal().real.mean()


def _draw_clusters(scenario: Scenario, seed: int, blocks: int, draws: int, fading: int) -> Tensor:
    """Gains [draw, cluster, block, rx, tx]. The global torch generator is left as it was."""
    require(
        importlib.util.find_spec("sionna") is not None,
        "3GPP channels need Sionna: run `pip install '.[sionna]'` in the checkout, "
        "or `pip install sionna-no-rt`",
    )
    generator = torch.Generator().manual_seed(seed)
    turn = torch.rand(3, generator=generator)
    heading = 2 * math.pi * turn[0]
    velocity = scenario.speed_kmh / 3.6 * torch.stack([heading.cos(), heading.sin(), 0 * heading])
    terminal_yaw = torch.tensor([2 * math.pi * turn[1], 0.0, 0.0])
    station_yaw = torch.tensor([2 * math.pi / 3 * (turn[2] - 0.5), 0.0, 0.0])

    with torch.random.fork_rng():  # Importing or seeding Sionna reseeds torch.
        from sionna.phy import config

        config.seed = fading
        rate = 1 / scenario.block_seconds
        if scenario.model == "uma":
            gains = _urban_macro(scenario, terminal_yaw, velocity)(blocks, rate)[0]
        else:
            model = _clustered(scenario, terminal_yaw, station_yaw, velocity)
            sizes = [len(part) for part in torch.arange(draws).split(10)]  # bounds the memory
            gains = torch.cat([model(size, blocks, rate)[0] for size in sizes])
    clusters: Tensor = gains[:, 0, :, 0].permute(0, 3, 4, 1, 2)
    return clusters


def _arrays(scenario: Scenario) -> dict[str, Any]:
    from sionna.phy.channel.tr38901 import AntennaArray

    def linear(elements: int, pattern: str) -> Any:
        return AntennaArray(1, elements, "single", "V", pattern, scenario.carrier_hz, device="cpu")

    return {"ut_array": linear(scenario.rx, "omni"), "bs_array": linear(scenario.tx, "38.901")}


def _clustered(scenario: Scenario, terminal: Tensor, station: Tensor, velocity: Tensor) -> Any:
    from sionna.phy.channel.tr38901 import CDL

    return CDL(
        scenario.model,
        _DELAY_SPREAD,
        scenario.carrier_hz,
        **_arrays(scenario),
        direction="downlink",
        ut_orientation=terminal,
        bs_orientation=station,
        ut_velocity=velocity,
        device="cpu",
    )


def _urban_macro(scenario: Scenario, terminal: Tensor, velocity: Tensor) -> Any:
    from sionna.phy.channel import gen_single_sector_topology
    from sionna.phy.channel.tr38901 import UMa

    model = UMa(
        scenario.carrier_hz,
        "low",
        **_arrays(scenario),
        direction="downlink",
        enable_pathloss=False,
        enable_shadow_fading=False,
        device="cpu",
    )
    terminal_at, station_at, _, station, _, indoors = gen_single_sector_topology(
        1, 1, "uma", indoor_probability=0.0, device="cpu"
    )
    model.set_topology(
        terminal_at, station_at, terminal[None, None], station, velocity[None, None], indoors
    )
    return model

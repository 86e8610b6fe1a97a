"""The `data` config, and how each trial draws its own values from it."""

import hashlib
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from unfolded_bdd.channel.bdd import Process
from unfolded_bdd.channel.pilots import PATTERNS
from unfolded_bdd.errors import require, require_choice, require_count, require_number
from unfolded_bdd.frontend.inputs import MAX_SIDE, MAX_SUBCARRIERS
from unfolded_bdd.frontend.options import array_shape
from unfolded_bdd.inference.quantiser import MAX_BITS

SPLITS = ("train", "validation", "test")
_NUMBER = r"-?\d+(?:\.\d+)?(?:e-?\d+)?"


@dataclass(frozen=True, kw_only=True)
class DataSettings:
    """The keys of conf/data. A value typed `Any` may also be a distribution: see `draw`."""

    source: Any = "bdd"
    rx: int = 4
    tx: int = 64
    blocks: int = 100
    pilots: Any = 32  # None is one per transmit antenna
    snr_db: Any = 15.0
    fixed_pilots: Any = False
    condition: Any = None
    pattern: Any = "full"
    comb: Any = 1  # every so many subcarriers are sounded, with any pattern
    comb_offset: Any = 0
    cyclic_shifts: Any = False  # all transmit antennas share one pilot symbol
    users: int = 1  # each has a channel of its own, with `tx` antennas
    user_power_db: Any = 0.0  # a list has each user's in turn
    lost: Any = 0.0  # share of the blocks

    phase_jitter_deg: Any = 0.0  # see `OffsetBounds`
    gain_jitter_db: Any = 0.0
    timing_jitter: Any = 0.0  # seconds
    quarter_turns: Any = False
    calibration_db: Any = 0.0
    calibration_deg: Any = 0.0
    sir_db: Any = None  # of an interferer that the noise variance leaves out
    directional: Any = False  # it comes from one direction
    interferers: int = 1  # that share its power evenly
    interference_from: int = 0  # its first block
    adc_bits: int | None = None  # of each real part of a received sample

    subcarriers: int | str | None = None  # None has no subcarrier axis; "all" is a file's
    rx_array: list[int] | None = None  # if set, it decides rx
    tx_array: list[int] | None = None
    shuffled: bool = False  # the larger array's antennas, each with an unknown phase
    mix: list[dict[str, Any]] | None = None  # the batches take the keys of its entries in turn

    birth_rate: Any = 0.0125
    death_rate: Any = 0.05
    activity: Any = None  # if set, it decides the birth rate
    alpha: Any = 0.9
    power: Any = 1.0
    change: Mapping[str, float] | None = None  # a "block", and the parameters from there on

    model: Any = "C"
    speed_kmh: Any = 30.0
    carrier_hz: Any = 3.5e9
    block_seconds: Any = 1e-3
    spacing_hz: Any = 360e3
    delay_spread: Any = 200e-9
    row_spacing: Any = 0.5
    link: str = "downlink"
    pool: int = 400  # distinct 3GPP channels in the training split
    cache_dir: str | None = None

    path: str | None = None
    key: Any = None
    axes: Any = None
    split: list[float] = field(default_factory=lambda: [0.6, 0.2, 0.2])
    split_by: str | None = None  # None is "auto" in training, and else "trial"

    def __post_init__(self) -> None:
        for name in ("rx", "tx"):
            if (shape := getattr(self, f"{name}_array")) is not None:
                object.__setattr__(self, name, math.prod(array_shape(f"data.{name}_array", shape)))
            require_count(f"data.{name}", getattr(self, name), 1, MAX_SIDE)
        for name in ("blocks", "pool", "interferers", "users"):
            require_count(f"data.{name}", getattr(self, name))
        if self.adc_bits is not None:
            require_count("data.adc_bits", self.adc_bits, 1, MAX_BITS)
        require_count("data.interference_from", self.interference_from, 0)
        for name, (low, high) in _RANGES.items():
            for value in _extremes(name, getattr(self, name)):
                if value is not None or name not in ("activity", "condition", "sir_db"):
                    require_number(f"data.{name}", value, low, high, above=name in _POSITIVE)
        for value in _extremes("pilots", self.pilots):
            if value is not None:
                require_count("data.pilots", value, 1, MAX_SIDE)
        for name in ("fixed_pilots", "quarter_turns", "directional", "cyclic_shifts"):
            for value in _extremes(name, getattr(self, name)):
                require_choice(f"data.{name}", value, (True, False))
        for value in _extremes("source", self.source):
            require_choice("data.source", value, ("bdd", "cdl", "uma", "umi", "file", "rays"))
        for name, value in (self.change or {}).items():
            require_choice("a key of data.change", name, ("block", *Process._fields))
            require_number(f"data.change.{name}", value, 0)
        if self.change:
            require_count("data.change.block", self.change.get("block"), 1, self.blocks - 1)
        require(isinstance(self.split, list) and len(self.split) == 3, "data.split needs 3 shares")
        for share in self.split:
            require_number("each share of data.split", share, 0, 1)
        require(math.isclose(sum(self.split), 1), f"data.split must sum to 1, got {self.split}")
        require_choice("data.split_by", self.split_by, (None, "trial", "time", "auto"))
        self._check_band()
        self.variants()

    def variants(self) -> list["DataSettings"]:
        """The settings that a batch may have."""
        if self.mix is None:
            return [self]
        valid = isinstance(self.mix, list) and all(isinstance(entry, dict) for entry in self.mix)
        require(valid and self.mix, "data.mix must be a list of sets of data keys")
        for name in (name for entry in self.mix for name in entry):
            require_choice("a key in data.mix", name, [n for n in SETTING_NAMES if n != "mix"])
        return [replace(self, mix=None, **entry) for entry in self.mix]

    def _check_band(self) -> None:
        require_choice("data.link", self.link, ("downlink", "uplink"))
        require_choice("data.shuffled", self.shuffled, (True, False))
        for pattern in _extremes("pattern", self.pattern):
            require_choice("data.pattern", pattern, PATTERNS)
        for name, least in (("comb", 1), ("comb_offset", 0)):
            for value in _extremes(name, getattr(self, name)):
                require_count(f"data.{name}", value, least)
        require_count("data.users x data.tx", self.users * self.tx, 1, MAX_SIDE)
        simulated = set(_extremes("source", self.source)) <= {"cdl", "uma", "umi"}
        require(self.users == 1 or simulated, "data.users needs data=cdl, uma or umi")
        if self.subcarriers is not None and (self.source, self.subcarriers) != ("file", "all"):
            require_count("data.subcarriers", self.subcarriers, 1, MAX_SUBCARRIERS)
            flat = "bdd" in _extremes("source", self.source)
            require(
                not flat, "the paper's process has no subcarriers: use data=cdl, uma, umi or file"
            )


_RANGES = {
    "snr_db": (-100, 1000),
    "condition": (1, math.inf),
    "birth_rate": (0, 1),
    "death_rate": (0, 1),
    "activity": (0, 0.999),
    "alpha": (0, 1),
    "power": (0, math.inf),
    "speed_kmh": (0, math.inf),
    "lost": (0, 1),
    "phase_jitter_deg": (0, 180),
    "gain_jitter_db": (0, 60),
    "timing_jitter": (0, math.inf),
    "calibration_db": (0, 20),
    "calibration_deg": (0, 180),
    "sir_db": (-100, 1000),
    "user_power_db": (-100, 100),
    "spacing_hz": (0, math.inf),
    "delay_spread": (0, 1e-3),
    "row_spacing": (0, math.inf),
}
_POSITIVE = ("power", "spacing_hz", "delay_spread", "row_spacing")
SETTING_NAMES = tuple(setting.name for setting in fields(DataSettings))


def settings_for(config: Mapping[str, Any], split: str) -> DataSettings:
    """The settings of one split. Those under `train` apply to the training split only."""
    values = {name: value for name, value in config.items() if name != "train"}
    overrides = config.get("train") or {}
    for name in (*values, *overrides):
        require_choice("a key of data", name, SETTING_NAMES)
    settings = DataSettings(**values)
    if split != "train" and settings.path is None:
        return settings
    training = replace(settings, **overrides)
    read = any(own.source == "file" for x in (settings, training) for own in x.variants())
    require(read or training.path is None, "data.path would not be read; add data=file")
    return training if split == "train" else settings


def generator(*key: object) -> np.random.Generator:
    """A generator seeded by a hash of `key`, so that different keys give independent streams."""
    return np.random.default_rng(int.from_bytes(hashlib.sha256(repr(key).encode()).digest(), "big"))


def draw(value: Any, rng: np.random.Generator) -> Any:
    """A constant itself, one entry of a list, or a draw from "LOW..HIGH" or "log:LOW..HIGH"."""
    position = rng.random()  # always drawn, so that one setting never shifts another's stream
    if isinstance(value, list):
        return value[int(position * len(value))]
    if not (ends := _range_ends(value)):
        return value
    low, high = ends
    if value.startswith("log:"):
        return low * (high / low) ** position
    return low + position * (high - low)


def _range_ends(value: Any) -> list[float]:
    match = isinstance(value, str) and re.fullmatch(rf"(?:log:)?({_NUMBER})\.\.({_NUMBER})", value)
    return [int(end) if end.isdigit() else float(end) for end in match.groups()] if match else []


def _extremes(name: str, value: Any) -> list[Any]:
    if ends := _range_ends(value):
        require(
            min(ends) > 0 or not value.startswith("log:"), f"data.{name} must be above 0 for log:"
        )
        return ends
    require(value != [], f"data.{name} is an empty list")
    return value if isinstance(value, list) else [value]

"""Where a trial's channel comes from: the BDD process, a 3GPP model, or a user's file."""

import hashlib

import numpy as np
import torch

from unfolded_bdd.channel import bdd, three_gpp
from unfolded_bdd.channel.beamspace import to_antennas
from unfolded_bdd.channel.impairments import (
    OffsetBounds,
    miscalibrate,
    shuffle_antennas,
    unsynchronise,
)
from unfolded_bdd.data.recorded import Channel, Recorded, read_split, recorded_channel
from unfolded_bdd.data.settings import DataSettings, draw, generator
from unfolded_bdd.data.withheld import with_noise
from unfolded_bdd.errors import require
from unfolded_bdd.io.files import located, reading, writing

_SHORTEST_CACHED = 100  # blocks; shorter narrowband trials are cut from it, to share the cache


class Source:
    """The channels of one split. A trial depends only on the seed, split, epoch and its index."""

    def __init__(self, settings: DataSettings, seed: int, split: str) -> None:
        self.settings, self.seed, self.split = settings, seed, split
        self.recorded: Recorded | None = None
        # Simulated subcarriers are evenly spaced, so their numbers serve as their frequencies.
        count = settings.subcarriers
        self.subcarriers = np.arange(float(count)) if isinstance(count, int) else None
        if settings.source == "file":
            self.recorded = with_noise(read_split(settings, split))
            self.subcarriers = self.recorded.subcarriers

    def channel(self, epoch: int, index: int) -> Channel:
        """Draw one trial."""
        channel = self._draw(epoch, index)
        values = self.as_wired(channel.values, epoch, index)
        if (gains := self.user_gains(epoch, index)).tolist() != [1]:
            values = values * gains.repeat(values.shape[-1] // len(gains))
        rng = generator(self.seed, self.split, epoch, index, "jitter")
        jitter = OffsetBounds(
            *(draw(getattr(self.settings, name), rng) for name in OffsetBounds._fields)
        )
        if any(jitter):
            band = self.subcarriers if self.recorded else self.frequencies(index)
            band = np.zeros(1) if band is None else np.asarray(band)
            shaped = values.reshape(len(values), len(band), *values.shape[-2:])
            values = unsynchronise(rng, shaped, jitter, band).reshape(values.shape)
        return channel._replace(values=values)

    def place(self, epoch: int, index: int) -> tuple[int, slice]:
        """The trial and the blocks of a file without true channels, that make one trial."""
        assert self.recorded is not None
        (trials, length), blocks = self.recorded.channels.shape[:2], self.settings.blocks
        if self.split != "train":
            return index, slice(blocks)
        rng = generator(self.seed, self.split, epoch, index, "channel")
        row, start = rng.integers([trials, max(1, length - blocks + 1)]).tolist()
        return row, slice(start, start + blocks)

    def user_gains(self, epoch: int, index: int) -> np.ndarray:
        """[user]: the amplitude of each one's channel."""
        powers, users = self.settings.user_power_db, range(self.settings.users)
        rng = generator(self.seed, self.split, epoch, index, "powers")
        listed = isinstance(powers, list)
        decibels = [powers[user % len(powers)] if listed else draw(powers, rng) for user in users]
        return np.asarray(10 ** (np.array(decibels, np.float32) / 20))

    def as_wired(self, values: np.ndarray, epoch: int, index: int) -> np.ndarray:
        """Gains [..., rx, tx] in the order, and with the errors, of this trial's antenna ports."""
        rng = generator(self.seed, self.split, epoch, index, "calibration")
        errors = draw(self.settings.calibration_db, rng), draw(self.settings.calibration_deg, rng)
        values = miscalibrate(rng, values, *errors) if any(errors) else values
        if not self.settings.shuffled:
            return values
        rng = generator(self.seed, self.split, epoch, index, "wiring")
        return shuffle_antennas(rng, values)

    def frequencies(self, index: int) -> torch.Tensor | None:
        """The subcarriers of a 3GPP trial, in Hz from the carrier."""
        if self.subcarriers is None:
            return None
        spacing = draw(self.settings.spacing_hz, generator(self.seed, self.split, index, "band"))
        return torch.from_numpy(self.subcarriers - self.subcarriers.mean()) * spacing

    def _draw(self, epoch: int, index: int) -> Channel:
        rng = generator(self.seed, self.split, epoch, index, "channel")
        kind = draw(self.settings.source, rng)
        if kind == "bdd":
            return self._simulate(rng)
        missing = None
        training, blocks = self.split == "train", self.settings.blocks
        if kind == "file":
            require(self.recorded is not None, "data.source cannot mix file with other sources")
            assert self.recorded is not None
            row = rng.integers(len(self.recorded.channels)) if training else index
            whole, missing = self.recorded.channels[row], self.recorded.missing[row]
        else:
            drop = int(rng.integers(self.settings.pool)) if training else index
            users = range(self.settings.users)
            whole = np.concatenate([self._three_gpp(kind, drop, user) for user in users], -1)
        start = rng.integers(max(1, len(whole) - blocks + 1)) if training else 0
        kept = slice(start, start + blocks)
        return recorded_channel(whole[kept], None if missing is None else missing[kept])

    def geometry(
        self, kind: str, index: int, user: int = 0
    ) -> tuple[three_gpp.ChannelSetting, int]:
        """The setting and seed of a 3GPP trial's user."""
        key = f"user {user}" if user else "geometry"
        settings, rng = self.settings, generator(self.seed, self.split, index, key)
        model = str(draw(settings.model, rng)).upper()
        radio = settings.speed_kmh, settings.carrier_hz, settings.block_seconds
        speed, carrier, seconds = (float(draw(value, rng)) for value in radio)
        model = kind if kind in three_gpp.URBAN else model
        seed = int(rng.integers(2**32))
        own = three_gpp.ChannelSetting(
            model,
            speed,
            carrier,
            seconds,
            settings.rx,
            settings.tx,
            three_gpp.panel("data.rx_array", settings.rx_array),
            three_gpp.panel("data.tx_array", settings.tx_array),
            float(draw(settings.row_spacing, rng)),
            settings.link == "uplink",
            float(draw(settings.delay_spread, rng)),
        )
        return own, seed

    def _simulate(self, rng: np.random.Generator) -> Channel:
        settings = self.settings
        values = {name: draw(getattr(settings, name), rng) for name in bdd.Process._fields}
        if (activity := draw(settings.activity, rng)) is not None:
            values["birth_rate"] = min(1, values["death_rate"] * activity / (1 - activity))
        truth = np.tile(np.array(list(values.values()), float), (settings.blocks, 1))
        if settings.change:
            truth[int(settings.change["block"]) :] = [
                settings.change.get(*kv) for kv in values.items()
            ]
        process = bdd.Process(*truth.T)
        beams, power = bdd.simulate(process, [rng], settings.blocks, settings.rx, settings.tx)
        return Channel(to_antennas(torch.from_numpy(beams[0])).numpy(), float(power[0]), truth)

    def _three_gpp(self, kind: str, index: int, user: int) -> np.ndarray:
        blocks, band = self.settings.blocks, self.frequencies(index)
        length = max(blocks, _SHORTEST_CACHED) if band is None else blocks
        request = (*self.geometry(kind, index, user), length, band)
        if self.settings.cache_dir is None:
            return three_gpp.draw_channel(*request).numpy()
        described = repr((*request[:3], None if band is None else band.tolist()))
        name = hashlib.sha256(described.encode()).hexdigest()[:24]
        path = located(self.settings.cache_dir) / f"{name}.npy"
        if not path.exists():
            channel = three_gpp.draw_channel(*request).numpy()
            with writing(path) as temporary:
                np.save(temporary, channel)
        with reading(path, "a cached channel; delete it"):
            return np.asarray(np.load(path))

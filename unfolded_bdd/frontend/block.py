"""One block in the tracker's unit. It is normalised here, once, for all later steps."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.inputs import Frequencies, Inputs
from unfolded_bdd.frontend.level import Level, Strength, follow
from unfolded_bdd.frontend.noise import across_jump, guess_noise, noise_in_unit
from unfolded_bdd.frontend.pilots import Pilots, per_subcarrier
from unfolded_bdd.inference.bdd.repetition import repeats
from unfolded_bdd.numerics.branches import Work, needs, surely
from unfolded_bdd.numerics.powers import abs2, energy_of


class Interference(NamedTuple):
    """What R holds beyond the assumed noise. Variances are per antenna, and [trial, 1, 1, 1]."""

    white: Tensor
    directional: Tensor
    nulls: Tensor | None  # [trial, rx, n]: I - nulls nulls^H is R^-1, times R's white variance

    def active_nulls(self) -> Tensor | None:
        """The `nulls`, or None if they are surely 0."""
        active = self.nulls is not None and needs(Work.INTERFERER, self.directional)
        return self.nulls if active else None


class Block(NamedTuple):
    """received = H pilots.matrix + noise, for a channel H of about unit power.

    A `row` axis is the subcarrier's for a tracker that takes each alone, and else has length 1.
    """

    received: Tensor  # complex [trial, subcarrier, rx, pilot]; 0 where it is not present
    pilots: Pilots
    subcarriers: Frequencies
    noise_var: Tensor  # [trial, subcarrier, 1, 1]
    known_noise: bool  # if not, the tracker's update must carry evidence of the noise
    present: Tensor  # [trial, subcarrier, 1, 1]: neither missing nor exactly zero
    shares: Tensor  # the same over its sum along the band
    samples: Tensor  # [trial, 1, 1, 1]: how many received values are present, or 1 if none is
    orthogonal: Tensor  # [trial, 1, 1, 1]: some are, and their pilots sound all antennas evenly
    observed: Tensor  # [trial, row, 1, 1]: any of the row's subcarriers is present
    silent: Tensor  # per row: pilots were sent and exactly zero was received
    repeated: Tensor  # per row: the pilots are those of the last observed block
    jumped: Tensor  # per row: the power has changed abruptly
    signal: Tensor  # per row: this block's mean channel power, in the unit of `level.scale`
    level: Level  # updated, except that `blocks` leaves this block out
    unit: Tensor  # [trial, 1, 1, 1]: the physical channel amplitude that counts as 1
    truth: Tensor | None  # [trial, subcarrier, rx, tx] at its physical scale, for a genie
    interference: Interference | None
    absent: Tensor | None  # [trial, subcarrier, rx, 1]: antennas that a present subcarrier lacks
    interval: Tensor | None  # see `Inputs`

    def mean(self, values: Tensor) -> Tensor:
        """Of `values` [trial, subcarrier, 1, 1] over the subcarriers that are present."""
        return values if self.present.shape[1] == 1 else (values * self.shares).sum(1, keepdim=True)

    def sound(self, channel: Tensor) -> Tensor:
        """H P for a `channel` [trial, subcarrier, rx, tx], where the block is present."""
        if not self.pilots.identity:
            channel = per_subcarrier(channel, self.pilots.matrix)
        return channel.detach() * self.present.to(channel.dtype)

    def without_absent(self, values: Tensor) -> Tensor:
        """`values` [trial, subcarrier, rx, pilot], and 0 on the antennas that are absent."""
        return values if self.absent is None else values * ~self.absent

    def filled(self, expected: Tensor) -> "Block":
        """With the `expected` samples on the antennas that are absent."""
        if self.absent is None:
            return self
        return self._replace(received=torch.where(self.absent, expected, self.received))

    def count_absent(self, before: Tensor) -> Tensor:
        """[trial, 1, rx, 1]: the blocks in a row, up to this one, that have lacked each antenna."""
        if self.absent is None:
            return before * ~self.observed.any(1, keepdim=True)
        return (before + 1) * self.absent.any(1, keepdim=True)

    def antenna_share(self) -> Tensor | float:
        """[trial, 1, 1, 1]: of the antennas, that are there."""
        if self.absent is None:
            return 1.0
        return 1 - self.mean(self.absent.to(self.unit.dtype).mean(2, keepdim=True))

    def power_of(self, values: Tensor) -> Tensor:
        """[trial, 1, 1, 1]: the mean power of `values`, which are 0 where nothing is present."""
        return abs2(values).sum((1, 2, 3), keepdim=True) / self.samples

    def physical_interference(self) -> Tensor | float:
        """Its variance in a received sample, as [trial, 1, 1, 1] in float64."""
        if self.interference is None:
            return 0.0
        variance = self.interference.white + self.interference.directional
        if surely(variance == 0):
            return 0.0
        return variance * (_rms(self.pilots.length, self.shares) * self.unit).square()

    def white_noise(self) -> Tensor:
        """The variance [trial, subcarrier, 1, 1] of noise plus white interference."""
        return self.noise_var + (0 if self.interference is None else self.interference.white)

    def all_noise(self) -> Tensor:
        """tr R / rx, as [trial, 1, 1, 1]."""
        noise_var = self.mean(self.noise_var)
        return noise_var if self.interference is None else sum(self.interference[:2], noise_var)


def normalise(
    inputs: Inputs,
    pilots: Pilots,
    level: Level,
    interference: Interference | None,
    fade: Tensor | float,
) -> Block:
    """Scale a block, and follow its `level`.

    Args:
        inputs: one block, with a subcarrier axis.
        pilots: their decomposition.
        level: after the last block.
        interference: as the last block had it, which does not count as channel power.
        fade: the largest change of amplitude that is not a jump.
    """
    assert inputs.subcarriers is not None
    real, size = level.scale.dtype, inputs.received.shape[2:].numel()
    energy = energy_of(inputs.received.detach()) / size
    absent = None if inputs.absent is None else inputs.absent[..., None]
    if absent is not None:
        energy = energy / (1 - absent.to(real).mean(2, keepdim=True))
    sent = ~inputs.missing[..., None, None] & (pilots.length > 0)
    present = observed = sent & (energy > 0)
    count = present.sum(1, keepdim=True, dtype=real)
    shares, samples = present / count.clamp_min(1), (size * count).clamp_min(1)
    lengths, mark, noise_spread = pilots.length, pilots.fingerprint, size**-0.5
    given_std = row_std = None if inputs.noise_std is None else inputs.noise_std[..., None, None]
    if interference is not None and (nulls := interference.active_nulls()) is not None:
        energy = energy - energy_of(nulls.mH[:, None] @ inputs.received.detach()) / size
    if level.scale.shape[1] < present.shape[1]:  # the whole band is one row
        energy, lengths = (energy * shares).sum(1, keepdim=True), _rms(lengths, shares)
        row_std = None if given_std is None else _rms(given_std.double(), shares).to(real)
        sent, observed = sent.any(1, keepdim=True), count > 0
        mark, noise_spread = mark[:, :1], samples.rsqrt()
    received, length = (torch.where(observed, x, 1).to(real) for x in (energy.sqrt(), lengths))
    strength = Strength(received, length, observed, noise_spread)

    if row_std is None:
        noise_std = guess_noise(level, strength)
    else:
        noise_std = torch.where(observed, row_std, level.noise_std)
    total = noise_std
    if interference is not None:
        total = noise_std.hypot(interference.white.sqrt() * level.unit() * strength.pilots)
    after, signal, jumped = follow(level, strength, total, fade)
    after = after._replace(
        noise_std=noise_std, fingerprint=torch.where(observed, mark, level.fingerprint)
    )
    if given_std is None:
        after = across_jump(level, after, strength, jumped)
        given_std, signal = after.noise_std, torch.where(jumped, after.power, signal)
    unit = after._replace(blocks=after.blocks + observed).unit()
    gain = torch.where(present, 1 / (pilots.length * unit), 0).to(real)
    return Block(
        inputs.received * gain.to(inputs.received.dtype),
        pilots,
        inputs.subcarriers,
        noise_in_unit(given_std * gain, after.power * (after.scale / unit).clamp(max=1).square()),
        inputs.noise_std is not None,
        present,
        shares,
        samples,
        (pilots.orthogonal | ~present).all(1, keepdim=True) & (count > 0),
        observed,
        sent & ~observed,
        observed & repeats(mark, level.fingerprint),
        jumped,
        signal,
        after,
        unit,
        inputs.truth,
        interference,
        absent,
        inputs.interval,
    )


def _rms(values: Tensor, shares: Tensor) -> Tensor:
    return torch.where(shares > 0, values.square() * shares, 0).sum(1, keepdim=True).sqrt()

"""One block of one subcarrier: as planes, which the compiler can fuse, and then normalised."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Generic, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from unfolded_bdd.channel.beamspace import dft, to_beams
from unfolded_bdd.frontend import level as levels
from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.frontend.level import Level
from unfolded_bdd.frontend.noise import assume_noise, noise_in_unit
from unfolded_bdd.inference.bdd.repetition import fingerprint, repeats
from unfolded_bdd.numerics.planes import adjoint, as_planes, multiply, real_operator, to_planes

Pilots = TypeVar("Pilots")
Other = TypeVar("Other")


class Sounding(NamedTuple, Generic[Pilots]):
    """A block per antenna and at its physical scale."""

    received: Tensor  # planes [trial, rx, 2, pilot]
    sent: Tensor  # planes [trial or 1, tx, 2, pilot]
    pilots: Pilots  # `prepare_pilots` of Phi
    noise_std: Tensor | None  # [trial]
    missing: Tensor  # [trial]
    rx_dft: Tensor  # as a real operator
    tx_dft: Tensor
    truth: Tensor | None  # complex beams

    def to_antennas(self, beams: Tensor) -> Tensor:
        """F_rx Hv F_tx^H, for planes."""
        return adjoint(multiply(adjoint(multiply(beams, self.tx_dft.mT)), self.rx_dft.mT))


class Block(NamedTuple, Generic[Pilots]):
    """What a method sees: received = x Phi + noise, for beams x of about unit power."""

    received: Tensor  # planes [trial, rx, 2, pilot]
    pilots: Pilots  # `prepare_pilots` of Phi
    tx: int
    noise_var: Tensor
    signal: Tensor  # this block's mean channel power, from its received energy
    observed: Tensor  # false where the block is missing, or exactly zero
    silent: Tensor  # true where pilots were sent and exactly zero was received
    repeated: Tensor  # true where the pilots are those of the last observed block
    level: Level  # updated, except that `blocks` leaves this block out
    truth: Tensor | None  # complex beams at their physical scale, for a genie
    estimate_noise: bool  # the update must then carry `evidence`

    def with_pilots(self, pilots: Other) -> "Block[Other]":
        """The block for another method, which prepares its pilots differently."""
        return cast("Block[Other]", self)._replace(pilots=pilots)

    def reported(self, parameters: Mapping[str, Tensor], power: Tensor) -> dict[str, Tensor]:
        """A method's `parameters` for its caller, with its `power` at the physical scale."""
        return {**parameters, "power": power * self.level.scale.square()}


def sounding_of(inputs: Inputs, sent: Tensor, pilots: Pilots) -> Sounding[Pilots]:
    """The block as planes, with the `sent` pilots and their preparation."""
    received, noise_std, truth = inputs.received, inputs.noise_std, inputs.truth
    return Sounding(
        as_planes(received.contiguous()),
        as_planes(sent),
        pilots,
        None if noise_std is None else noise_std.contiguous(),
        inputs.missing.contiguous(),
        _dft_operator(received.shape[1], received.dtype, received.device),
        _dft_operator(sent.shape[1], received.dtype, received.device),
        None if truth is None else to_beams(truth),
    )


def normalise(sounding: Sounding[Pilots], level: Level, follow_jumps: bool) -> Block[Pilots]:
    """Move to receive beams and to the tracker's unit."""
    received = adjoint(multiply(adjoint(sounding.received), sounding.rx_dft)).contiguous()
    _, rx, _, count = received.shape
    sent, length = levels.at_unit_length(sounding.sent.detach())
    missing, told = sounding.missing.view(-1, 1, 1, 1), sounding.noise_std
    strength = levels.strength_of(levels.root_mean_square(received), length, missing)
    level = assume_noise(level, strength, None if told is None else told.view(-1, 1, 1, 1))
    fade = levels.deepest_fade(count) if follow_jumps else None
    level, signal = levels.follow(level, strength, 1 / math.sqrt(rx * count), fade)
    mark = fingerprint(sent)
    return Block(
        levels.in_unit(received, strength, level),
        sounding.pilots,
        sent.shape[1],
        noise_in_unit(level.noise_std, strength, level),
        signal,
        strength.observed,
        strength.silent,
        strength.observed & repeats(mark, level.fingerprint),
        level._replace(fingerprint=torch.where(strength.observed, mark, level.fingerprint)),
        sounding.truth,
        told is None,
    )


@lru_cache(maxsize=32)
def _dft_operator(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # the cached matrix may later take part in training
        return real_operator(to_planes(dft(size, torch.empty(0, dtype=dtype, device=device))))

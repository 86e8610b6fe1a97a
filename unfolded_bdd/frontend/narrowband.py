"""Trackers of one subcarrier, which work on DFT beams: the way there and back.

Each subcarrier of each trial is a row, in a unit of its own. With H = F_rx x F_tx^H, a block is
F_rx^H Y = x Phi + noise, for the beams x and Phi = F_tx^H P.
"""

from collections.abc import Mapping
from typing import Any, Generic, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from unfolded_bdd.channel.beamspace import dft, to_antennas, to_beams
from unfolded_bdd.frontend.block import Block
from unfolded_bdd.frontend.level import Level
from unfolded_bdd.frontend.method import OwnOptions, Prediction, Update
from unfolded_bdd.frontend.noise import UNOBSERVED_NOISE
from unfolded_bdd.frontend.pilots import Pilots
from unfolded_bdd.frontend.records import Memory
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.inference.bdd.lmmse import Spectrum
from unfolded_bdd.inference.evidence import NoiseEvidence
from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.numerics.planes import to_complex, to_planes, trial_mean

_LOUDEST = 1e7  # a received value in the unit, so that its square is finite

Prepared = TypeVar("Prepared")
Other = TypeVar("Other")


class BeamBlock(NamedTuple, Generic[Prepared]):
    """received = x Phi + noise, for beams x of about unit power. Scalars are [row, 1, 1, 1]."""

    received: Tensor  # planes [row, rx, 2, pilot]
    pilots: Prepared  # what `prepare` made of Phi
    tx: int
    noise_var: Tensor
    signal: Tensor  # this block's mean channel power, from its received energy
    observed: Tensor  # false where the block is missing, or exactly zero
    repeated: Tensor  # true where the pilots are those of the last observed block
    level: Level  # updated, except that `blocks` leaves this block out
    truth: Tensor | None  # complex beams at their physical scale, for a genie
    estimate_noise: bool  # the update must then carry `evidence`

    def with_pilots(self, pilots: Other) -> "BeamBlock[Other]":
        """The block for another method, which prepares its pilots differently."""
        return cast("BeamBlock[Other]", self)._replace(pilots=pilots)

    def reported(self, parameters: Mapping[str, Tensor], power: Tensor) -> dict[str, Tensor]:
        """A method's `parameters` for its caller, with its `power` at the physical scale."""
        return {**parameters, "power": power * self.level.scale.square()}


class NarrowbandTracker(Tracker[OwnOptions, Memory], Generic[OwnOptions, Prepared, Memory]):
    """Subclasses supply `prepare`, `begin` and `advance`, and `expect` if they have a memory."""

    per_subcarrier = True

    def prepare(self, spectrum: Spectrum) -> Prepared:
        """Work that depends only on Phi [row or 1, tx, pilot], of unit mean column length."""
        raise NotImplementedError

    def begin(self, block: BeamBlock[Prepared]) -> Memory:
        """The memory to start from."""
        raise NotImplementedError

    def expect(self, block: Block, memory: Memory) -> tuple[Gaussian, Any]:
        """The beams' moments before the block is seen, and the `prior` for `advance`."""
        power, rx, tx = (
            _rows(block.level.power),
            block.received.shape[2],
            block.pilots.sent.shape[2],
        )
        return Gaussian(power.new_zeros(len(power), rx, 2, tx), power), None

    def advance(self, block: BeamBlock[Prepared], memory: Memory, prior: Any) -> Update[Memory]:
        """Estimate one block, in the rows' units.

        The update's channels are planes of beams [row, rx, 2, tx], and its single values are
        [row, 1, 1, 1]. Its variance has any shape that leads with the row; the mean is reported.
        """
        raise NotImplementedError

    def prepare_pilots(self, pilots: Pilots, lead: tuple[int, ...]) -> Prepared:
        rotation, basis, eigenvalues = pilots.spectrum
        spectrum = Spectrum(rotation, dft(basis.shape[2], basis).mH @ basis, eigenvalues)
        rows = (1, 1) if basis.shape[:2] == (1, 1) else lead
        return self.prepare(
            Spectrum(*(x.expand(*rows, *x.shape[2:]).flatten(0, 1) for x in spectrum))
        )

    def initial_memory(self, block: Block) -> Memory:
        return self.begin(in_beams(block))

    def predict_block(self, block: Block, memory: Memory) -> Prediction:
        (mean, variance), prior = self.expect(block, memory)
        return Prediction(
            _channel(mean.detach(), block), _variance(variance.detach(), block), prior
        )

    def update_block(self, block: Block, memory: Memory, prior: Any) -> Update[Memory]:
        beams, shape = in_beams(block), block.level.scale.shape
        update, evidence = self.advance(beams, memory, prior), None
        if update.evidence is not None:
            energy, freedom = update.evidence
            evidence = NoiseEvidence((energy / beams.noise_var).view(shape), freedom.view(shape))
        return Update(
            _channel(update.channel, block),
            _variance(update.variance, block),
            update.memory,
            {name: value.view(shape) for name, value in update.parameters.items()},
            update.iterations,
            evidence,
            tuple(_channel(x, block) for x in update.early_channels) if self.training else (),
        )


def in_beams(block: Block) -> BeamBlock:
    """The block in receive beams, and in the unit of each row."""
    received, noise_var = block.received, block.white_noise()
    if received.shape[1] > 1:
        gain = torch.where(block.present, block.unit / block.level.scale, 0)
        received, noise_var = received * gain, noise_var * gain.square()
    beams = to_planes(dft(received.shape[2], received).mH @ received.flatten(0, 1))
    return BeamBlock(
        beams.clamp(-_LOUDEST, _LOUDEST),
        block.pilots.prepared,
        block.pilots.sent.shape[2],
        _rows(torch.where(block.present, noise_var, UNOBSERVED_NOISE)),
        _rows(block.signal),
        _rows(block.observed),
        _rows(block.repeated),
        Level(*map(_rows, block.level)),
        None if block.truth is None else to_beams(block.truth.flatten(0, 1)),
        not block.known_noise,
    )


def _rows(values: Tensor) -> Tensor:
    return values if values.shape[1] == 1 else values.reshape(-1, 1, 1, 1)


def _channel(beams: Tensor, block: Block) -> Tensor:
    """Planes of beams to H in the block's unit."""
    channel = to_antennas(to_complex(beams)).unflatten(0, block.received.shape[:2])
    return channel * _relative_scale(block) if channel.shape[1] > 1 else channel


def _variance(variances: Tensor, block: Block) -> Tensor:
    variance = trial_mean(variances).view(block.level.scale.shape)
    return variance * _relative_scale(block).square() if variance.shape[1] > 1 else variance


def _relative_scale(block: Block) -> Tensor:
    """A row that has never been sounded takes the band's unit."""
    return (block.level.scale / block.unit).where(block.level.blocks + block.observed > 0, 1)

"""Trackers of one subcarrier, which work on DFT beams: the way there and back.

Each subcarrier of each trial is a row, in a unit of its own. With H = F_rx x F_tx^H, a block is
F_rx^H Y = x Phi + noise, for the beams x and Phi = F_tx^H P.
"""

from typing import Any, cast

import torch
from torch import Tensor

from unfolded_bdd.channel.beamspace import dft, to_antennas, to_beams
from unfolded_bdd.frontend.block import Block
from unfolded_bdd.frontend.method import OwnOptions, Prediction, Update
from unfolded_bdd.frontend.noise import UNOBSERVED_NOISE
from unfolded_bdd.frontend.pilots import Pilots
from unfolded_bdd.frontend.records import Memory
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.inference.bdd.lmmse import Spectrum
from unfolded_bdd.inference.gaussian import Gaussian, NoiseEvidence
from unfolded_bdd.numerics.powers import bounded, trial_mean
from unfolded_bdd.numerics.trees import map_tensors
from unfolded_bdd.parts.records import Block as BeamBlock

_LOUDEST = 1e7  # a received value in the unit, so that its square is finite


class NarrowbandTracker(Tracker[OwnOptions, Memory]):
    """Subclasses supply `advance`, and `begin` and `expect` if they have a memory."""

    per_subcarrier = True

    def prepare(self, spectrum: Spectrum) -> Any:
        """Work that depends only on the pilots, and is kept while they repeat."""

    def begin(self, block: BeamBlock) -> Any:
        """The memory to start from."""

    def expect(self, block: BeamBlock, memory: Memory) -> tuple[Gaussian, Any]:
        """The beams' moments before the block is seen, and the `prior` for `advance`."""
        return Gaussian(block.zeros(), block.power), None

    def advance(self, block: BeamBlock, memory: Memory, prior: Any) -> Update[Memory]:
        """Estimate one block, in the rows' units.

        The update's channels are beams [row, 1, rx, tx], and its single values are [row, 1, 1, 1].
        Its variance has any shape that leads with the row; the mean is reported.
        """
        raise NotImplementedError

    def prepare_pilots(self, pilots: Pilots, lead: tuple[int, ...]) -> tuple[Spectrum, Any]:
        rotation, basis, eigenvalues = pilots.spectrum
        spectrum = Spectrum(rotation, dft(basis.shape[2], basis).mH @ basis, eigenvalues)
        if basis.shape[:2] != (1, 1):
            spectrum = Spectrum(*(_rows(x.expand(*lead, *x.shape[2:])) for x in spectrum))
        return spectrum, self.prepare(spectrum)

    def initial_memory(self, block: Block) -> Memory:
        return cast(Memory, self.begin(_in_beams(block)))

    def predict_block(self, block: Block, memory: Memory) -> Prediction:
        (mean, variance), prior = self.expect(_in_beams(block), memory)
        mean, variance = _channel(mean.detach(), block), _variance(variance.detach(), block)
        return Prediction(mean, variance, prior)

    def update_block(self, block: Block, memory: Memory, prior: Any) -> Update[Memory]:
        beams, shape = _in_beams(block), block.level.scale.shape
        update, evidence = self.advance(beams, memory, prior), None
        if update.evidence is not None:
            energy, freedom = update.evidence
            evidence = NoiseEvidence((energy / beams.noise_var).view(shape), freedom.view(shape))
        return Update(
            _channel(update.channel, block),
            _variance(update.variance, block),
            update.memory,
            {name: value.reshape(shape) for name, value in update.parameters.items()},
            update.iterations,
            evidence,
            tuple(_channel(x, block) for x in update.early_channels),
        )


def _in_beams(block: Block) -> BeamBlock:
    """The block in receive beams, and in the unit of each row."""
    received, noise_var, level = block.received, block.white_noise(), block.level
    if received.shape[1] > 1:
        gain = torch.where(block.present, block.unit / level.scale, 0)
        received, noise_var = received * gain, noise_var * gain.square()
    rx, tx = received.shape[2], block.pilots.sent.shape[2]
    noise_var = torch.where(block.present, noise_var, UNOBSERVED_NOISE)
    beams = BeamBlock(
        bounded(dft(rx, received).mH @ received, _LOUDEST),
        *(noise_var, block.signal, block.observed, level.blocks, level.scale),
        *(block.repeated, level.power, block.absent),
        truth=None if block.truth is None else to_beams(block.truth),
        estimate_noise=not block.known_noise,
        size=(1, rx, tx),
    )
    beams = map_tensors(_rows, beams) if received.shape[1] > 1 else beams
    return beams._replace(spectrum=block.pilots.prepared[0], prepared=block.pilots.prepared[1])


def _rows(values: Tensor) -> Tensor:
    return values.reshape(-1, 1, *values.shape[2:])


def _channel(beams: Tensor, block: Block) -> Tensor:
    """Beams to H in the block's unit."""
    channel = to_antennas(beams).view(*block.received.shape[:3], -1)
    return channel * _relative_scale(block) if channel.shape[1] > 1 else channel


def _variance(variances: Tensor, block: Block) -> Tensor:
    variance = trial_mean(variances).view(block.level.scale.shape)
    return variance * _relative_scale(block).square() if variance.shape[1] > 1 else variance


def _relative_scale(block: Block) -> Tensor:
    """A row that has never been sounded takes the band's unit."""
    return (block.level.scale / block.unit).where(block.level.blocks + block.observed > 0, 1)

"""Likelihoods: what a block says of the coefficients."""

from typing import Any

from torch import Tensor, nn

from unfolded_bdd.errors import InputError
from unfolded_bdd.inference.bdd import lmmse
from unfolded_bdd.inference.bdd.lmmse import Message
from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.parts.records import Block


class Likelihood(nn.Module):
    """The base of a likelihood, which must define `forward`. Its coefficients are the beams."""

    linear = True  # Y = H P + noise, so that the tracker may look in Y for offsets and interference

    def check(self, received: Tensor, present: Tensor) -> None:
        """If it is not `linear`: refuse a bad Y [..., rx, pilot], where `present` [..., rx, 1]."""

    def measure(self, block: Block) -> Any:
        """The `measurement` that all layers get: tensors that lead with the trial, in tuples."""
        return block

    def residual(self, mean: Tensor, measurement: Any) -> Tensor:
        """The `Message.residual` of these coefficients, which is linear in them."""
        return measurement.received - mean @ measurement.pilots

    def forward(self, message: Message, measurement: Any) -> Gaussian:
        """Each coefficient plus Gaussian noise, as seen from the `message`."""
        raise NotImplementedError

    def noise_evidence(self, message: Message, measurement: Any) -> tuple[Tensor, Tensor]:
        """A residual's energy and degrees of freedom, [trial, 1, 1, 1]: their ratio is noise."""
        raise InputError(f"{type(self).__name__} has no noise_evidence, so it needs noise_var")

    def size(self, block: Block) -> tuple[int, ...]:
        """The shape of one trial's coefficients."""
        return block.size

    def beams(self, coefficients: Gaussian) -> Gaussian:
        """The beams that these stand for."""
        return coefficients


class Lmmse(Likelihood):
    """The exact LMMSE step for white Gaussian noise, divided by the message.

    For a message CN(m, v) and S = v pilots^H pilots + noise_var I, in each receive beam:

        c = tr(pilots S^-1 pilots^H) / tx,
        mean = m + (received - m pilots) S^-1 pilots^H / c,    variance = 1 / c - v.
    """

    def measure(self, block: Block) -> Any:
        return lmmse.measure(block.received, block.spectrum, block.noise_var)

    def residual(self, mean: Tensor, measurement: Any) -> Tensor:
        return lmmse.residual(mean, measurement)

    def forward(self, message: Message, measurement: Any) -> Gaussian:
        return lmmse.extrinsic(message, measurement)

    def noise_evidence(self, message: Message, measurement: Any) -> tuple[Tensor, Tensor]:
        return lmmse.noise_evidence(message, measurement)

"""The likelihood behind coarse ADCs, as in generalised VAMP."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.channel.beamspace import dft
from unfolded_bdd.errors import InputError, require_count
from unfolded_bdd.inference import quantiser
from unfolded_bdd.inference.bdd import lmmse
from unfolded_bdd.inference.bdd.lmmse import Measurement, Message
from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.numerics.powers import abs2, trial_mean, trial_sum
from unfolded_bdd.parts.likelihoods import Likelihood
from unfolded_bdd.parts.records import Block

# One bit does not measure the amplitude, so each layer pulls it toward that of the levels, by
# this power of the powers' ratio. More suits a gain control per block, and less a slow one.
_ANCHOR = 0.05
_LEAST_SHARE = 1e-6  # of a variance; it keeps a missing block and a noiseless one finite


class _Cells(NamedTuple):
    linear: Measurement  # of the levels, over the quantiser's mean gain
    rotation: Tensor  # from the pilots to its modes
    lower: Tensor  # [trial, 1, rx, 2, pilot]: of each real part's cell, at the antennas
    upper: Tensor


class _Samples(NamedTuple):
    """What the cells add to a Gaussian guess at z, as z plus white noise."""

    look: Gaussian  # [trial, 1, rx, pilot], in beams
    evidence: tuple[Tensor, Tensor]  # of the noise before the ADC


class Quantised(Likelihood):
    """Y = Q(z + W), for z = H P and a uniform ADC of 1 to 4 `bits` on each real part.

    A guess z + W ~ CN(p, t) is cut to the cells that Y names. That moves its mean by d and takes
    the share s of its variance, as a Gaussian look at z would with

        mean = p + d / s,    variance = t / s - (t - noise_var).

    `Lmmse` takes that look in place of Y. The guess comes from the message and, for each sample,
    from a first such look at the others. The ADC's step is read from each block's levels.
    """

    linear = False

    def __init__(self, bits: int) -> None:
        super().__init__()
        require_count("adc_bits", bits, 1, quantiser.MAX_BITS)
        self.bits = bits

    def check(self, received: Tensor, present: Tensor) -> None:
        fits = self._cells(received, present & received.any((-2, -1), keepdim=True))[2]
        if not fits.all():
            raise InputError(
                f"Y{(~fits).nonzero()[0, :-1].tolist()} is not on the {2**self.bits} levels of a "
                f"{self.bits}-bit ADC: the odd multiples of half a step, up to {2**self.bits - 1}, "
                "with one step for all antennas; add 0.5 + 0.5j to two's-complement codes"
            )

    def _cells(self, levels: Tensor, present: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Their two ends, which are infinite where nothing is `present`; and if there are any."""
        parts = _real_parts(levels.detach())
        present = present[..., None].expand_as(parts)
        step, fits = quantiser.read_step(parts.flatten(-3), present.flatten(-3), self.bits)
        lower, upper = quantiser.cell_of(parts, step[..., None, None], self.bits)
        return lower.where(present, -torch.inf), upper.where(present, torch.inf), fits

    def measure(self, block: Block) -> Any:
        present = block.observed if block.absent is None else block.observed & ~block.absent
        ends = self._cells(dft(block.received.shape[2], block.received) @ block.received, present)
        levels = block.received / (1 - quantiser.DISTORTION[self.bits])
        linear = lmmse.measure(levels, block.spectrum, block.noise_var)
        return _Cells(linear, block.spectrum.rotation, *ends[:2])

    def residual(self, mean: Tensor, measurement: Any) -> Tensor:
        return lmmse.residual(mean, measurement.linear)

    def forward(self, message: Message, measurement: Any) -> Gaussian:
        (mean, noise_var), linear = self._samples(message, measurement).look, measurement.linear
        residual = message.residual + (mean @ measurement.rotation - linear.modes)
        return lmmse.extrinsic(
            message._replace(residual=residual), linear._replace(noise_var=noise_var)
        )

    def noise_evidence(self, message: Message, measurement: Any) -> tuple[Tensor, Tensor]:
        return self._samples(message, measurement).evidence

    def _samples(self, message: Message, cells: _Cells) -> _Samples:
        """The second round gains 0.5 dB with twice as many pilots as antennas, and a third 0.1."""
        modes, samples = cells.linear.modes - message.residual, cells.linear.received[0].numel()
        spread = (message.variance.mean(3, keepdim=True) * cells.linear.eigenvalues).expand_as(
            modes
        )
        guess = Gaussian(modes @ cells.rotation.mH, trial_sum(spread) / samples)
        mean, noise_var = self._cut(guess, cells).look

        gain = spread / (spread + noise_var)  # of the LMMSE estimate of z
        fitted = (modes + gain * (mean @ cells.rotation - modes)) @ cells.rotation.mH
        own = (trial_sum(gain) / samples).clamp(max=1 - _LEAST_SHARE)  # a sample's say in that
        odds = own / (1 - own)
        return self._cut(Gaussian(fitted + odds * (fitted - mean), odds * noise_var), cells)

    def _cut(self, guess: Gaussian, cells: _Cells) -> _Samples:
        noise_var, levels = cells.linear.noise_var, cells.linear.received
        total, antennas = guess.variance + noise_var, dft(levels.shape[2], levels)
        deviation = (total / 2).sqrt()[..., None]
        shift, lost = quantiser.within(_real_parts(antennas @ guess.mean), deviation, *cells[2:])
        moved = antennas.mH @ torch.complex(*(shift * deviation).unbind(3))
        lost = trial_mean(lost).clamp(_LEAST_SHARE, 1)
        mean = guess.mean + moved / lost
        if self.bits == 1:
            power = trial_mean(abs2(guess.mean + moved)) + total * (1 - lost)
            wanted = trial_mean(abs2(levels.detach())) * (1 - quantiser.DISTORTION[1])
            mean = mean * (wanted**_ANCHOR / power**_ANCHOR)
        share = noise_var / total
        evidence = trial_sum(abs2(moved)) * share**2, levels[0].numel() * lost * share
        return _Samples(Gaussian(mean, noise_var + total * (1 / lost - 1)), evidence)


def _real_parts(values: Tensor) -> Tensor:
    return torch.stack([values.real, values.imag], -2)

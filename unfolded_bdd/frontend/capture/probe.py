"""One block at unit power, for statistics that must hold at any physical scale."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.numerics.planes import abs2

TINY = 1e-20  # far under any power at unit scale, and far over float32's smallest number


class Probe(NamedTuple):
    """`received` = H `pilots` / `gain` + noise. Single values are [trial]."""

    received: Tensor  # [trial, subcarrier, rx, pilot], of unit mean power where present
    pilots: Tensor  # [trial, subcarrier or 1, tx, pilot], of unit mean length
    present: Tensor  # [trial, subcarrier]: neither missing nor exactly zero
    samples: Tensor  # that are present
    amplitude: Tensor  # the physical one of a received sample; 1 where there is none
    gain: Tensor

    def observed(self) -> Tensor:
        """Whether there is a sample."""
        return self.samples > 0

    def sounded(self, channel: Tensor) -> Tensor:
        """What `channel` [trial, subcarrier, rx, tx] makes of the pilots, where present."""
        shared = self.pilots.shape[1] == 1  # then one product serves the whole band
        product = (channel.flatten(1, 2)[:, None] if shared else channel) @ self.pilots
        return product.view(self.received.shape) * self.present[..., None, None]

    def without(self, rotation: Tensor, gain: Tensor) -> "Probe":
        """The block divided by a `rotation` of unit size and a `gain` [trial]."""
        return self._replace(
            received=self.received * rotation.conj(),
            amplitude=self.amplitude / gain,
            gain=self.gain / gain,
        )

    def mean_power(self, values: Tensor) -> Tensor:
        """Of `values` that are shaped as `received`, and zero where it is absent."""
        return energy(values) / self.samples.clamp_min(1)


def probe_of(inputs: Inputs) -> Probe:
    """For a block with a subcarrier axis. No gradient passes."""
    received, pilots = inputs.received.detach(), inputs.pilots.detach()
    peaks, lengths = (_peaks(x) for x in (received, pilots))
    present = (peaks > 0) & (lengths > 0)  # a missing block has been zeroed
    shared = pilots.shape[1] == 1
    used = present.any(1, keepdim=True) if shared else present
    received, amplitude = _at_unit_power(received, peaks, present, received.shape[2:].numel())
    pilots, length = _at_unit_power(pilots, lengths, used, pilots.shape[-1])
    samples = (present.sum(1) * received.shape[2:].numel()).to(amplitude.dtype)
    return Probe(received, pilots, present, samples, amplitude, amplitude / length)


def energy(values: Tensor) -> Tensor:
    """[trial]: the sum of squared magnitudes."""
    return abs2(values).flatten(1).sum(1)


def per_trial(values: Tensor) -> Tensor:
    """[trial] to [trial, 1, 1, 1]."""
    return values.view(-1, 1, 1, 1)


def like_trials(values: Tensor, other: Tensor) -> Tensor:
    """[trial] to the shape of `other`, which may have a subcarrier axis."""
    return values if other.dim() == 1 else values[:, None].expand(other.shape)


def _peaks(values: Tensor) -> Tensor:
    return torch.view_as_real(values).abs().flatten(2).amax(2)


def _at_unit_power(values: Tensor, peaks: Tensor, used: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """`values` where `used`, with an energy of `size` per subcarrier; and the factor taken out."""
    peak = (peaks * used).amax(1)
    peak = torch.where(peak > 0, peak, 1)
    values = values * (used / peak[:, None])[..., None, None].to(values.dtype)
    power = energy(values) / (size * used.sum(1).clamp_min(1))
    root = torch.where(power > 0, power, 1).sqrt()
    return values * per_trial(1 / root).to(values.dtype), peak * root

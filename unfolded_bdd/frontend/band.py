"""One block of all subcarriers together, in the tracker's unit."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend import level as levels
from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.frontend.level import Level
from unfolded_bdd.frontend.noise import assume_noise, noise_in_unit

_NOISIEST = 1e10  # told noise over received amplitude, so that its square is finite


class Band(NamedTuple):
    """received = H pilots + noise, for H of about unit power. Scalars are [trial, 1, 1, 1]."""

    received: Tensor  # complex [trial, subcarrier, rx, pilot]
    pilots: Tensor  # complex [trial, subcarrier or 1, tx, pilot]
    weights: Tensor  # [trial, subcarrier, 1, 1]: the inverse noise variance, or 0 where missing
    noise_var: Tensor  # per subcarrier where it is told
    observed: Tensor  # false where the whole block is missing, or exactly zero
    silent: Tensor  # true where pilots were sent and exactly zero was received
    level: Level  # updated, except that `blocks` leaves this block out


def normalise_band(inputs: Inputs, level: Level) -> Band:
    """Scale one block by what its sounded subcarriers show.

    A subcarrier whose pilots or received values are exactly zero, such as a guard, is missing.
    """
    unused = inputs.missing if inputs.pilots.shape[1] > 1 else inputs.missing.all(1, keepdim=True)
    used = torch.where(unused[..., None, None], 0, inputs.pilots)  # the others may be anything
    received, pilots = (
        torch.view_as_real(x.contiguous()).flatten(3) for x in (inputs.received, used)
    )
    _, _, rx, count = inputs.received.shape
    (peak, energies), (pilot_peak, lengths) = _energies(received), _energies(pilots)
    sent = ~inputs.missing[..., None, None] & (lengths > 0)
    present = sent & (energies > 0)
    seen = present.sum(1, keepdim=True).clamp_min(1).to(peak.dtype)

    def over_band(squares: Tensor) -> Tensor:
        return ((squares * present).sum(1, keepdim=True) / seen).sqrt()

    length = pilot_peak * torch.where(present.any(1, keepdim=True), over_band(lengths / count), 1)
    amplitude = peak * over_band(energies / (rx * count))
    strength = levels.strength_of(amplitude, length, ~sent.any(1, keepdim=True))
    told = typical = None
    if inputs.noise_std is not None:
        told = inputs.noise_std[..., None, None]
        typical = strength.received * over_band(
            (told / strength.received).clamp(max=_NOISIEST) ** 2
        )
    level = assume_noise(level, strength, typical)
    doubt = (rx * count * seen).rsqrt()
    level, _ = levels.follow(level, strength, doubt, levels.deepest_fade(count))
    noise_var = noise_in_unit(level.noise_std if told is None else told, strength, level)
    return Band(
        torch.view_as_complex(levels.in_unit(received, strength, level).unflatten(3, (-1, 2))),
        torch.view_as_complex((pilots / strength.pilots).unflatten(3, (-1, 2))),
        present / noise_var,
        noise_var,
        strength.observed,
        strength.silent,
        level,
    )


def _energies(parts: Tensor) -> tuple[Tensor, Tensor]:
    """The largest real part of each trial, and each subcarrier's energy in that unit."""
    parts = parts.detach()
    peak = parts.abs().amax((1, 2, 3), keepdim=True)
    return peak, (parts / torch.where(peak > 0, peak, 1)).square().sum((2, 3), keepdim=True)

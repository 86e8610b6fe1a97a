"""The aligned channel H = (G H) / G, from the `parameters` that report the receiver's offsets G.

Its error variance is that of G H, over |G|^2.
"""

import math
from collections.abc import Mapping
from operator import itemgetter

import torch
from torch import Tensor

from unfolded_bdd.frontend.inputs import Frequencies
from unfolded_bdd.frontend.observation.offsets import DB_PER_NEPER, offset_factor
from unfolded_bdd.frontend.records import Estimate, map_fields

_CHUNK = 2**20  # entries that are aligned at once, since G is in double precision


def is_offset(name: str) -> bool:
    """Whether a parameter of this name is a part of G."""
    return "_offset" in name or name.startswith("quarter_turns")


def has_offsets(parameters: Mapping[str, Tensor]) -> bool:
    """Whether any were removed."""
    return any(values.any() for name, values in parameters.items() if is_offset(name))


def reported_factor(
    parameters: Mapping[str, Tensor], subcarriers: Frequencies | None, lead: int
) -> Tensor | None:
    """G [*lead axes, (subcarrier), rx or 1, 1], or None if no offsets were removed."""
    if not has_offsets(parameters):
        return None
    names = list(filter(is_offset, parameters))
    shape = parameters["phase_offset"].shape[:lead]
    # A tracker that takes each subcarrier alone repeats the offsets along that axis.
    own = {name: parameters[name].reshape(shape.numel(), -1)[:, :1].double() for name in names}
    phase, gain = own["phase_offset"], own["gain_offset_db"] / DB_PER_NEPER
    turns = [own[f"quarter_turns_{n}"] for n in range(sum("turns" in name for name in names))]
    band = phase.new_tensor(subcarriers or (0.0,))
    slopes, delay = 2 * math.pi * (band - band.mean()), own.get("timing_offset", 0 * phase)
    factor = offset_factor(phase, slopes * delay, gain, torch.cat(turns or [0 * phase], 1))
    return factor.view(*shape, *factor.shape[1 if subcarriers else 2 :])


def without_reported_offsets(
    estimate: Estimate, subcarriers: Frequencies | None, lead: int
) -> Estimate:
    """For an `estimate` in tensors, with `lead` axes before the subcarrier's."""
    if (factor := reported_factor(estimate.parameters, subcarriers, lead)) is None:
        return estimate
    factor = factor.to(estimate.channel.dtype)
    variance = estimate.error_variance / factor.abs().square()
    return estimate._replace(channel=estimate.channel / factor, error_variance=variance)


def aligned_channel(estimate: Estimate, subcarriers: Frequencies | None) -> Tensor:
    """The same for the channel alone of whole sequences, in little more memory than it takes."""
    aligned = torch.empty_like(estimate.channel)
    step = max(_CHUNK // aligned[:, 0].numel(), 1)
    for first in range(0, aligned.shape[1], step):
        part = map_fields(itemgetter((slice(None), slice(first, first + step))), estimate)
        aligned[:, first : first + step] = without_reported_offsets(part, subcarriers, 2).channel
    return aligned

"""The aligned channel H = (G H) / G, from the `parameters` that report the receiver's offsets G.

Its error variance is that of G H, over |G|^2.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from unfolded_bdd.frontend.inputs import Frequencies
from unfolded_bdd.frontend.observation.offsets import DB_PER_NEPER, offset_factor
from unfolded_bdd.frontend.records import Estimate


def reported_factor(
    parameters: Mapping[str, Tensor], subcarriers: Frequencies | None, lead: int
) -> Tensor | None:
    """G [*lead axes, (subcarrier), rx or 1, 1], or None if no offsets were removed."""
    names = [name for name in parameters if "_offset" in name or name.startswith("quarter_turns")]
    if not any(parameters[name].any() for name in names):
        return None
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

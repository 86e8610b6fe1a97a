"""The blocks of a training split, each at unit power, as a site's EM takes them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_bdd.data.dataset import ChannelBatches
from unfolded_bdd.data.recorded import Recorded
from unfolded_bdd.errors import require
from unfolded_bdd.inference.site.posterior import Sounding, sounding_of
from unfolded_bdd.numerics.powers import abs2

_MOST_BLOCKS, _MOST_ENTRIES = 5000, 2**22  # more would add time and memory, and little else
_RUN = 10  # blocks that stay together where a file has more than that
_EXACT = 1e-6  # the noise variance that stands in for a true channel
_FAINTEST = 0.05  # share of the received power that counts as signal at least
_FEWEST = 2


class Samples(NamedTuple):
    """They lead with the block."""

    sounding: Sounding
    followed: Tensor  # by the next block of its run
    log_powers: Tensor  # physical
    exact: bool  # they are true channels


def training_split(batches: ChannelBatches) -> Recorded:
    """All of a file's, or else the simulated trials."""
    require(len(batches.sources) == 1, "a site's prior takes one data source, not a mix")
    if (source := batches.sources[0]).recorded is not None:
        return source.recorded
    values = np.stack([source.channel(0, n).values.astype("c8") for n in range(batches.trials)])
    return Recorded(values, np.zeros(values.shape[:-2], bool), source.subcarriers)


def samples_of(recorded: Recorded) -> Samples:
    """All of its blocks, or runs that are spread evenly over them."""
    values, missing, _, pilots, noise_var = recorded
    runs, length = values.shape[:2]
    usable = ~missing.reshape(runs * length, -1).all(1)
    order = np.flatnonzero(usable & np.isfinite(values).reshape(runs * length, -1).any(1))
    entries = (
        values[0, 0].size
        // values.shape[-1]
        * (values.shape[-1] if pilots is None else pilots.shape[-2])
    )
    most, piece = min(_MOST_BLOCKS, max(_MOST_ENTRIES // entries, 100)), min(length, _RUN)
    if len(order) > most:
        firsts = np.linspace(0, len(order) // piece - 1, most // piece).astype(int) * piece
        order = order[(firsts[:, None] + np.arange(piece)).ravel()]

    def blocks(array: np.ndarray, matrix: int = 2) -> Tensor:
        chosen = torch.from_numpy(np.nan_to_num(array[order // length, order % length]))
        return chosen.reshape(
            len(order), -1, *chosen.shape[chosen.dim() - matrix :], *[1] * (2 - matrix)
        )

    Y, present = blocks(values).to(torch.cdouble), ~blocks(missing, 0)
    energy = abs2(Y * present).mean((1, 2, 3), True) / present.double().mean(1, True)
    if pilots is None or noise_var is None:
        P, noise, gain = torch.eye(Y.shape[3])[None, None], _EXACT * energy, torch.ones(())
    else:
        P, noise = blocks(pilots).to(torch.cdouble), blocks(noise_var, 0).maximum(_EXACT * energy)
        gain = (abs2(P).sum(2, True).mean(3, True) * present).sum(1, True) / present.sum(1, True)
    power = (energy - noise).maximum(_FAINTEST * energy) / gain
    kept = power.flatten() > 0
    require(kept.sum() >= _FEWEST, f"a site's prior needs at least {_FEWEST} blocks to train on")
    P, order = P[kept] if len(P) > 1 else P, order[kept.numpy()]
    sounding = sounding_of((Y / power.sqrt())[kept], P, (present * power / noise)[kept])
    followed = np.append((np.diff(order) == 1) & (order[1:] % length > 0), False)
    return Samples(
        sounding, torch.from_numpy(followed), power[kept].log().flatten(), pilots is None
    )

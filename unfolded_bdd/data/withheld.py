"""Batches from a file that has no true channels. A quarter of its pilots stands in for them."""

import warnings
from collections.abc import Sequence

import numpy as np
import torch

from unfolded_bdd.data.recorded import Recorded
from unfolded_bdd.data.settings import DataSettings
from unfolded_bdd.data.sounding import Batch
from unfolded_bdd.errors import require
from unfolded_bdd.loading import load_tracker

_ONE_IN = 4
_NOISE_BLOCKS = 100  # of each trial, from which the generic tracker learns its noise


def with_noise(recorded: Recorded) -> Recorded:
    """With the generic tracker's estimate of the noise, if the file does not give it."""
    if recorded.pilots is None or recorded.noise_var is not None:
        return recorded
    Y, P, missing = (
        x[:, :_NOISE_BLOCKS] for x in (recorded.channels, recorded.pilots, recorded.missing)
    )
    tracker = load_tracker("adaptive" if recorded.subcarriers is None else "wideband")
    with warnings.catch_warnings(action="ignore"):
        estimate = tracker(Y, P, missing=missing, subcarriers=recorded.subcarriers)
    learned = np.median(estimate.parameters["noise_var"][:, Y.shape[1] // 2 :], 1, keepdims=True)
    return recorded._replace(noise_var=np.broadcast_to(learned, recorded.missing.shape[:2]))


def withheld_batch(
    recorded: Recorded, settings: DataSettings, trials: range, places: Sequence[tuple[int, slice]]
) -> Batch:
    """Of the file's trials and blocks at these `places`; see `Batch.withheld`."""
    assert recorded.pilots is not None
    assert recorded.noise_var is not None
    arrays = recorded.channels, recorded.pilots, recorded.missing, recorded.noise_var
    Y, P, missing, noise_var = (
        torch.from_numpy(np.stack([x[own] for own in places])) for x in arrays
    )
    Y, P, band = Y.to(torch.cfloat), P.to(torch.cfloat).nan_to_num(), recorded.subcarriers
    tx, count = P.shape[-2:]
    if count > 1 and (count < tx or band is None):  # the last pilots of each block
        kept = count - max(count // _ONE_IN, 1)
        truth, hidden, Y, P = Y[..., kept:], P[..., kept:], Y[..., :kept], P[..., :kept]
        hidden = hidden * ~missing[..., None, None]
    else:  # subcarriers, or else blocks, in rotation
        turn = torch.arange(Y.shape[1])
        turn = turn if band is None else turn[:, None] + torch.arange(len(band))
        chosen = (turn % _ONE_IN == 1) & ~missing
        require(chosen.any(), f"{settings.path} has too few pilots to hold some out for scoring")
        truth, hidden = (x * chosen[..., None, None] for x in (Y, P))
        Y, missing = Y - truth, missing | chosen
    return Batch(
        *(Y, P, truth, noise_var.double().nanmean(1, keepdim=True)),
        torch.full((*Y.shape[:2], 4), torch.nan),
        torch.tensor(trials),
        missing if missing.any() else None,
        None if band is None else band.tolist(),
        *(settings.rx_array, settings.tx_array, hidden),
    )

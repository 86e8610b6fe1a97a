"""`data.source=rays`: each batch is one of the random mixes, with sizes and pilots of its own."""

import numpy as np
import torch

from unfolded_bdd.channel.mixes import Extras, draw_mix
from unfolded_bdd.data.sounding import Batch

_NARROW = 0.25  # share of the batches that have few subcarriers, and any pilots


def rays_batch(rng: np.random.Generator, trials: range, blocks: int) -> Batch:
    """Without offsets and interferers, as a tracker is trained without the front end."""
    seed, extras = int(rng.integers(2**62)), Extras(rare=True, clean=True)
    mix = draw_mix((seed,), len(trials), blocks, rng.random() > _NARROW, extras)
    call, ports = mix.call, np.eye(mix.layout.tx, dtype=np.complex64)[None, None, None]
    missing = torch.from_numpy(call["missing"].copy()) if "missing" in call else None
    arrays = call["Y"], call.get("P", ports), mix.truth, mix.noise_var[:, None]
    Y, P, H, noise_var = map(torch.from_numpy, arrays)
    unknown, band = torch.full((*Y.shape[:2], 4), torch.nan), call["subcarriers"].tolist()
    times = torch.from_numpy(call["times"]) if "times" in call else None
    return Batch(Y, P, H, noise_var, unknown, torch.tensor(trials), missing, band, times=times)

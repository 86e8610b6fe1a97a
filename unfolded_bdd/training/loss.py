"""The training loss over a window of blocks, and the windows of truncated backpropagation."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfolded_bdd.data.dataset import Batch
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.numerics.planes import abs2, trial_mean
from unfolded_bdd.numerics.trees import map_tensors

_EARLY_LAYERS = 0.1  # keeps every shorter stack usable
_CALIBRATION = 0.02  # keeps the reported error variance honest


def window_losses(tracker: Tracker, batch: Batch, window: int) -> Iterator[Tensor]:
    """Yield one loss per `window` blocks. No graph outlives its window.

    The main term is ln(TNRMSE) of each trial, so that a decibel counts the same at every SNR.
    """
    inputs, _ = tracker.check(batch.Y, batch.P, batch.noise_var, None, None, sequence=True)
    state = None
    for blocks in torch.arange(batch.Y.shape[1]).split(window):
        truth = batch.H[:, blocks]
        unit = truth.abs().flatten(1).amax(1).view(-1, 1, 1)
        seen = unit > 0  # a window of zeros has no normalised error
        unit = torch.where(seen, unit, 1)
        errors, ratios, variances = [], [], []
        for target, t in zip(truth.unbind(1), blocks.tolist(), strict=True):
            estimate, state, earlier = tracker.run_block(inputs.at(t), state)
            means = *earlier, estimate.channel
            error = torch.stack([trial_mean(abs2((mean - target) / unit)) for mean in means])
            size = trial_mean(abs2(target / unit))
            errors.append(error[-1].detach())
            ratios.append(((error + 1e-12) / (size + 1e-4)).sqrt() * (size > 0))
            variances.append(trial_mean(estimate.error_variance) / unit[..., None].square())

        *early, last = (torch.stack(ratios).mean(0) + 1e-6).log()
        reported, actual = (torch.stack(values).mean(0) + 1e-12 for values in (variances, errors))
        loss = last + _CALIBRATION * (reported / actual).log().square()
        if early:
            loss = loss + _EARLY_LAYERS * torch.stack(early).mean(0)
        yield (loss * seen[..., None]).mean()
        state = map_tensors(Tensor.detach, state)

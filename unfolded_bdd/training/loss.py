"""The training loss over a window of blocks, and the windows of truncated backpropagation."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfolded_bdd.data.sounding import Batch
from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.numerics.planes import abs2
from unfolded_bdd.numerics.trees import map_tensors

_EARLY_LAYERS = 0.1  # keeps every shorter stack usable
_CALIBRATION = 0.02  # keeps the reported error variance honest
_NOISE = 0.1  # the same for the noise variance, in batches where it is unknown


def arranged(tracker: Tracker, batch: Batch) -> tuple[Tracker, Inputs, Tensor]:
    """The tracker with the batch's hints, and the inputs and channels for `run_block`.

    Each subcarrier is a trial of its own if the tracker takes it alone.
    """
    tracker = tracker.hinted(batch.rx_array, batch.tx_array)
    arrays = batch.Y, batch.P, batch.noise_var, batch.missing, None
    inputs = tracker.check(*arrays, True, batch.subcarriers)[0]._replace(truth=batch.H).with_band()
    if tracker.per_subcarrier:
        both = inputs.missing.shape[::2]

        def fold(values: Tensor) -> Tensor:
            values = values.movedim(2, 1)
            shared = values.shape[:2] == (1, 1)
            return (values if shared else values.expand(*both, *values.shape[2:])).flatten(0, 1)

        inputs = inputs.map(fold)._replace(subcarriers=None)
    assert inputs.truth is not None
    return tracker, inputs._replace(truth=None), inputs.truth


def window_losses(
    tracker: Tracker, batch: Batch, window: int, known_noise: bool = True
) -> Iterator[Tensor]:
    """Yield one loss per `window` blocks. No graph outlives its window.

    The main term is ln(TNRMSE) of each trial, so that a decibel counts the same at every SNR.
    """
    state = None
    tracker, inputs, channels = arranged(tracker, batch)
    assert inputs.noise_std is not None
    log_noise = 2 * inputs.noise_std.flatten(1)[:, :1].log()
    if not known_noise:
        inputs = inputs._replace(noise_std=None)
    for blocks in torch.arange(batch.Y.shape[1]).split(window):
        truth = channels[:, blocks].flatten(2)
        unit = truth.abs().flatten(1).amax(1, keepdim=True)
        seen = unit > 0  # a window of zeros has no normalised error
        unit = torch.where(seen, unit, 1)
        errors, ratios, variances, noises = [], [], [], []
        for target, t in zip(truth.unbind(1), blocks.tolist(), strict=True):
            estimate, state, _, earlier, _ = tracker.run_block(inputs.at(t), state, alone=True)
            means = torch.stack([*earlier, estimate.channel]).flatten(2)
            error = abs2((means - target) / unit).mean(-1, keepdim=True)
            size = abs2(target / unit).mean(-1, keepdim=True)
            errors.append(error[-1].detach())
            ratios.append(((error + 1e-12) / (size + 1e-4)).sqrt() * (size > 0))
            variances.append(estimate.error_variance.flatten(1).mean(1, keepdim=True) / unit**2)
            if not known_noise:
                noises.append((estimate.parameters["noise_var"][:, None] + 1e-60).log() - log_noise)

        *early, last = (torch.stack(ratios).mean(0) + 1e-6).log()
        reported, actual = (torch.stack(values).mean(0) + 1e-12 for values in (variances, errors))
        loss = last + _CALIBRATION * (reported / actual).log().square()
        if noises:
            loss = loss + _NOISE * (torch.stack(noises).square() + 1).sqrt().mean(0).sub(1)
        if early:
            loss = loss + _EARLY_LAYERS * torch.stack(early).mean(0)
        yield (loss * seen).mean()
        state = map_tensors(Tensor.detach, state)

"""The training loss of `wideband`'s forecaster, which reads what the frozen filter has kept."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfolded_bdd.data.sounding import Batch
from unfolded_bdd.errors import require
from unfolded_bdd.inference.forecast.forecaster import FEWEST_BLOCKS, FURTHEST
from unfolded_bdd.inference.wideband.grid import delay_grid, on_tones
from unfolded_bdd.numerics.powers import abs2
from unfolded_bdd.numerics.trees import map_tensors
from unfolded_bdd.trackers.wideband.forecasts import fit_process, remembered_tones
from unfolded_bdd.trackers.wideband.tracker import Wideband
from unfolded_bdd.training.loss import arranged

NEAR = 4  # the horizons up to this one count most, and this one is validated
_HORIZONS = (*range(1, NEAR + 1), 7, 12, FURTHEST)
# The main term is ln(error + _COARSE): the forecasts that are poor have the most to gain. A second
# one, with _FINE in its place, keeps good and far forecasts from being neglected.
_COARSE, _FINE, _FINE_WEIGHT = 0.1, 1e-3, 0.15
_CALIBRATION = 0.05
_MOST_SURPRISE = 20  # error over reported variance: one outlier may not take over a step


def forecast_losses(
    tracker: Wideband, batch: Batch, window: int, known_noise: bool = True
) -> Iterator[Tensor]:
    """Yield one loss per `window` blocks, of the forecasts from one of them."""
    hinted, inputs, channels = arranged(tracker, batch)
    assert isinstance(hinted, Wideband)
    assert hinted.forecaster is not None
    inputs = inputs if known_noise else inputs._replace(noise_std=None)
    assert inputs.subcarriers is not None
    state, blocks = None, channels.shape[1]
    for t in range(blocks - NEAR):
        with torch.no_grad():
            state = hinted.run_block(inputs.at(t), state, alone=True).state
        require(len(state.memory.groups) == 1, "a batch's trials must have the same pilot pattern")
        (group,) = state.memory.groups
        past = map_tensors(Tensor.clone, group.past)  # autograd refuses inference tensors
        assert past is not None
        if (
            t + int(batch.trial[0]) // len(channels)
        ) % window or past.counts().min() < FEWEST_BLOCKS:
            continue
        ahead = torch.tensor([n for n in _HORIZONS if t + n < blocks], device=channels.device)
        scale, (width, users, _) = state.level.scale, group.resolution
        grid = delay_grid(inputs.subcarriers, width, scale.dtype, scale.device)
        layout = hinted.options.layout(channels.shape[-2], channels.shape[-1], users)
        truth = layout.split(channels[:, t + ahead] / scale[..., None]).flatten(3)
        truth = on_tones(truth.transpose(1, 2), remembered_tones(grid)).transpose(1, 2)
        process = fit_process(hinted.forecaster, past, grid, layout)
        mean, variance = hinted.forecaster(process, group.filter.conditions.gap.flatten(1) + ahead)
        error = abs2(mean - truth).mean((2, 3))
        relative = error / (abs2(truth).mean((1, 2, 3))[:, None] + _FINE)
        loss = (relative[:, :NEAR].mean(1) + _COARSE).log()
        loss = loss + _FINE_WEIGHT * (relative + _FINE).log().mean(1)
        # The Gaussian log-likelihood, which is greatest where the variance is the mean error.
        surprise = (error.detach() / variance.detach()).clamp(max=_MOST_SURPRISE)
        calibration = surprise * variance.detach() / variance + variance.log()
        yield (loss + _CALIBRATION * calibration.mean(1)).mean()

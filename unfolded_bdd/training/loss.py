"""The windows of truncated backpropagation, each with its loss."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from unfolded_bdd.data.sounding import Batch
from unfolded_bdd.errors import require
from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.frontend.tracker import Tracker, timed
from unfolded_bdd.numerics.powers import abs2, energy_of
from unfolded_bdd.numerics.trees import map_tensors
from unfolded_bdd.parts import LogTnrmse, Outcome

_USUAL = LogTnrmse()


def arranged(tracker: Tracker, batch: Batch) -> tuple[Tracker, Inputs, Tensor]:
    """The tracker with the batch's hints, and the inputs and channels for `run_block`.

    Each subcarrier is a trial of its own if the tracker takes it alone.
    """
    tracker = tracker.hinted(batch.rx_array, batch.tx_array)
    arrays = batch.Y, batch.P, batch.noise_var, batch.missing, None
    inputs = tracker.check(*arrays, True, batch.subcarriers, batch.times)[0]
    inputs = inputs._replace(truth=batch.H).with_band()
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
    tracker: Tracker, batch: Batch, window: int, known_noise: bool = True, loss: nn.Module = _USUAL
) -> Iterator[Tensor]:
    """Yield one `loss` per `window` blocks. No graph outlives its window."""
    state, clocks, hidden = None, None, batch.withheld
    hidden = None if hidden is None else arranged(tracker, batch._replace(H=hidden))[2]
    tracker, inputs, channels = arranged(tracker.without_forecaster(), batch)
    assert inputs.noise_std is not None
    log_noise = 2 * inputs.noise_std.flatten(1)[:, :1].log()
    inputs = inputs if known_noise else inputs._replace(noise_std=None)
    for blocks in torch.arange(batch.Y.shape[1]).split(window):
        truth, found = channels[:, blocks], []
        for t in blocks.tolist():
            block, clocks = timed(inputs.at(t), clocks)
            estimate, state, _, early, _ = tracker.run_block(block, state, alone=True)
            learned = state.level.noise_std.double().square().flatten()
            layers = torch.stack([*early, estimate.channel], 1)
            found.append((layers, estimate.error_variance, learned))
        means, variance, noise = (torch.stack(column, 1) for column in zip(*found, strict=True))
        if hidden is not None:  # the loss sees what the withheld pilots should have received
            pilots = hidden[:, blocks]
            means, gains = means @ pilots[:, :, None], abs2(pilots)
            floor = log_noise.exp().view(-1, *[1] * (truth.dim() - 1)) * gains.any(-2, True)
            variance = variance @ gains + floor.to(variance.dtype)
        unit = (energy_of(truth.flatten(2)) / truth[0].numel()).sqrt().to(variance.dtype)
        seen = unit.flatten() > 0  # a window of zeros has no normalised error
        unit = unit.where(unit > 0, 1).view(-1, *[1] * (truth.dim() - 1))
        noise_error = None if known_noise else (noise + 1e-60).log() - log_noise
        value = loss(
            Outcome(means.movedim(2, 0) / unit, variance / unit**2, truth / unit, noise_error)
        )
        valid = isinstance(value, Tensor) and value.is_floating_point()
        require(
            valid and value.shape in ((), seen.shape), "a loss must give one real number per trial"
        )
        yield (value * seen).mean()
        state = map_tensors(Tensor.detach, state)

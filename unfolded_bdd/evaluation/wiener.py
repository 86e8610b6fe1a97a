"""The Wiener filter that is told a CDL channel's space-time covariance: a yardstick only."""

import torch
from torch import Tensor

from unfolded_bdd.channel.three_gpp import space_time_covariance
from unfolded_bdd.data.dataset import Batch
from unfolded_bdd.data.sources import Source
from unfolded_bdd.errors import require
from unfolded_bdd.evaluation.scoring import Runner
from unfolded_bdd.inference.gaussian import factorise

WINDOW = 5  # blocks: the current one and those before it


def wiener_runner(source: Source) -> Runner:
    """Filter each trial of `source` with the covariance of its own geometry."""
    require(source.settings.source == "cdl", "wiener is told a CDL covariance and needs data=cdl")

    def run(batch: Batch) -> Tensor:
        estimates = []
        for received, pilots, noise_var, trial in zip(
            batch.Y, batch.P, batch.noise_var, batch.trial, strict=True
        ):
            covariance = space_time_covariance(*source.geometry("cdl", int(trial)), WINDOW)
            pilots = pilots.expand(len(received), -1, -1)
            estimates.append(wiener(received, pilots, float(noise_var), covariance.to(received)))
        return torch.stack(estimates)

    return run


def wiener(received: Tensor, pilots: Tensor, noise_var: float, covariance: Tensor) -> Tensor:
    """The causal sliding-window LMMSE estimate [time, rx, tx] of one trial.

    `covariance` is E[h h^H] for a window [block, rx, tx] of a stationary channel, flattened.
    """
    blocks, rx, count = received.shape
    tx, size = pilots.shape[1], rx * count
    window = len(covariance) // (rx * tx)
    # lagged[k] = E[h_t h_{t-k}^H]
    lagged = (
        covariance.view(window, rx * tx, window, rx, tx)[-1].transpose(0, 1).flip(0).contiguous()
    )
    gram = received.new_zeros(0, 0)  # of the noiseless observations in the window, newest first
    estimates = []
    for t in range(blocks):
        span = torch.arange(t, max(t - window, -1), -1)
        cross = lagged[: len(span)].flatten(1, 2) @ pilots[span].conj()
        cross = cross.view(len(span), rx * tx, size).transpose(0, 1).flatten(1)
        newest = (pilots[t].T @ cross.view(rx, tx, -1)).flatten(0, 1)
        older = gram[: newest.shape[1] - size, : newest.shape[1] - size]
        gram = torch.cat([newest, torch.cat([newest[:, size:].mH, older], 1)])
        factor = factorise(gram[None, None], received.real.new_full((1, 1, 1, 1), noise_var))[0, 0]
        estimates.append(cross @ torch.cholesky_solve(received[span].reshape(-1, 1), factor))
    return torch.stack(estimates).view(blocks, rx, tx)

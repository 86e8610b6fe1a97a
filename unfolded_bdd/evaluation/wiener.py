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

    `covariance` is E[h h^H] for a flattened window [block, rx, tx] that ends at the current block.
    It is used whole: a sample covariance is not exactly stationary, and a block-Toeplitz matrix
    built from one of its rows would be indefinite.
    """
    blocks, rx, _ = received.shape
    tx = pilots.shape[1]
    window, noise = len(covariance) // (rx * tx), received.real.new_full((1, 1, 1, 1), noise_var)

    def sense(matrix: Tensor, sent: Tensor) -> Tensor:
        """The window's sensing matrix times `matrix`."""
        return (sent.mT[:, None] @ matrix.reshape(len(sent), rx, tx, -1)).flatten(0, 2)

    estimates = []
    for t in range(blocks):
        span = slice(max(0, t + 1 - window), t + 1)
        size = len(pilots[span]) * rx * tx
        cross = sense(covariance[-size:, -size:], pilots[span]).mH
        factor = factorise(sense(cross, pilots[span])[None, None], noise)[0, 0]
        weights = torch.cholesky_solve(received[span].reshape(-1, 1), factor)
        estimates.append(cross[-rx * tx :] @ weights)
    return torch.stack(estimates).view(blocks, rx, tx)

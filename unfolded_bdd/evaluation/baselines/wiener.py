"""`wiener`: the linear filter that knows a CDL channel's whole covariance."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_bdd.channel.three_gpp import Clusters, fading_draws
from unfolded_bdd.data.sources import Source
from unfolded_bdd.errors import require
from unfolded_bdd.evaluation.baselines import clustered
from unfolded_bdd.evaluation.baselines.base import Baseline, Trial
from unfolded_bdd.inference.gaussian import factorise
from unfolded_bdd.numerics.powers import abs2

WINDOW = 5  # blocks: the current one and those before it, without subcarriers
_DRAWS = 150  # of the fading, for the covariance: a cluster has at most 80 independent gains


@dataclass(frozen=True)
class Wiener(Baseline):
    """Filters each trial with the covariance of its own geometry."""

    def prepare(self, trial: Trial, source: Source) -> Callable[[], Tensor]:
        require(
            source.settings.source == "cdl", "wiener is told a CDL covariance and needs data=cdl"
        )
        received, pilots, _, noise_var, _, number, scored, ahead = trial
        band = source.frequencies(number)
        window = WINDOW if band is None else clustered.WINDOW
        clusters, power = _all_users(source, number, window + ahead)
        noise_var = noise_var / power  # the filters take the channel's mean power as 1
        gains = torch.from_numpy(source.as_wired(clusters.gains.numpy(), 0, number)).to(received)
        if band is not None:
            known = Clusters(gains, clusters.delays.to(gains.device)), band.to(gains.device)
            return lambda: clustered.clustered_wiener(
                received, pilots, noise_var, *known, scored, ahead
            )
        samples = gains.flatten(2).flatten(0, 1)
        covariance = samples.T @ samples.conj()
        covariance = covariance / covariance.diagonal().real.mean()
        return lambda: wiener(received[:, 0], pilots[:, 0], noise_var, covariance, ahead)[
            scored, None
        ]


def _all_users(source: Source, trial: int, blocks: int) -> tuple[Clusters, float]:
    """Draws of the fading, in which each user's clusters reach only its own antennas; and power."""
    amplitudes, gains, delays = source.user_gains(0, trial).tolist(), [], []
    for user, amplitude in enumerate(amplitudes):
        own = fading_draws(*source.geometry("cdl", trial, user), blocks, _DRAWS)
        tx, power = own.gains.shape[-1], abs2(own.gains).sum(1).mean()
        others = user * tx, (len(amplitudes) - 1 - user) * tx
        gains.append(torch.nn.functional.pad(own.gains * (amplitude / power.sqrt()), others))
        delays.append(own.delays)
    mean_power = sum(amplitude**2 for amplitude in amplitudes) / len(amplitudes)
    return Clusters(torch.cat(gains, 1), torch.cat(delays)), mean_power


def wiener(
    received: Tensor, pilots: Tensor, noise_var: float, covariance: Tensor, ahead: int = 0
) -> Tensor:
    """The causal sliding-window LMMSE estimate [time, rx, tx] of one trial.

    `covariance` is E[h h^H] for a flattened window [block, rx, tx] that ends `ahead` of the newest.
    It is used whole: a sample covariance is not exactly stationary, and a block-Toeplitz matrix
    built from one of its rows would be indefinite.
    """
    blocks, rx, _ = received.shape
    tx = pilots.shape[1]
    window, noise = (
        len(covariance) // (rx * tx) - ahead,
        received.real.new_full((1, 1, 1, 1), noise_var),
    )

    def sense(matrix: Tensor, sent: Tensor) -> Tensor:
        """The window's sensing matrix times `matrix`."""
        return (sent.mT[:, None] @ matrix.reshape(len(sent), rx, tx, -1)).flatten(0, 2)

    estimates = []
    for t in range(blocks):
        span = slice(max(0, t + 1 - window), t + 1)
        size = len(pilots[span]) * rx * tx
        seen = slice(window * rx * tx - size, window * rx * tx)
        cross = sense(covariance[seen], pilots[span]).mH
        factor = factorise(sense(cross[seen], pilots[span])[None, None], noise)[0, 0]
        weights = torch.cholesky_solve(received[span].reshape(-1, 1), factor)
        estimates.append(cross[-rx * tx :] @ weights)
    return torch.stack(estimates).view(blocks, rx, tx)

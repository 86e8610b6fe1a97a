"""The Wiener filter that knows a CDL channel's covariance over space, time and frequency."""

from itertools import islice

import torch
from torch import Tensor

from unfolded_bdd.channel.three_gpp import Clusters
from unfolded_bdd.evaluation.baselines.base import windows
from unfolded_bdd.numerics.conjugate import conjugate_gradients

WINDOW = 8  # blocks: the current one and those before it
_NEGLIGIBLE = 1e-3  # a mode that the whole window measures at this SNR or less is dropped
_TOLERANCE = 1e-5  # on the squared remaining error of the solve, relative to the posterior's own
_MAX_STEPS = 60  # only the first windows, which are not yet full, need this many


def clustered_wiener(
    received: Tensor,
    pilots: Tensor,
    noise_var: float,
    clusters: Clusters,
    frequencies: Tensor,
    scored: slice = slice(None),
    ahead: int = 0,
) -> Tensor:
    """The causal sliding-window LMMSE estimate [time, subcarrier, rx, tx] of one trial.

    A window of the channel is a sum of independent modes: per cluster, its response over frequency
    times an eigenvector of its space-time covariance. Their gains are found by conjugate gradients,
    for all windows at once, preconditioned by the normal matrix of the average sounding.

    Args:
        received: [time, subcarrier, rx, pilot].
        pilots: [time, subcarrier, tx, pilot], zero where none were sent.
        noise_var: of one sample, for a channel of unit mean power.
        clusters: draws of the fading over one window.
        frequencies: of the subcarriers, in Hz.
        scored: the blocks to estimate.
        ahead: the window ends with this many blocks to come, and the last is estimated.
    """
    window, rx, tx = clusters.gains.shape[2:]
    pilots = pilots.to(torch.cdouble) / noise_var**0.5
    received = received.to(torch.cdouble) / noise_var**0.5
    gram = (pilots @ pilots.mH).mean((0, 1))

    def seen(values: Tensor) -> Tensor:
        return torch.nn.functional.pad(windows(values, window - ahead)[scored], [0] * 7 + [ahead])

    information = float(gram.trace().real) / tx * len(frequencies)
    modes, live = _modes(clusters.gains.to(torch.cdouble), _NEGLIGIBLE / information)
    responses = clusters.responses(frequencies).to(torch.cdouble)

    def synthesise(gains: Tensor) -> Tensor:
        spread = gains.new_zeros(*live.shape, gains.shape[1]).index_put((live,), gains)
        paths = (spread.mT @ modes).unflatten(-1, (window, rx, tx))
        return torch.einsum("kc,cbwrt->bwkrt", responses, paths)

    def analyse(channels: Tensor) -> Tensor:
        paths = torch.einsum("kc,bwkrt->cbwrt", responses.conj(), channels).flatten(2)
        return (paths @ modes.mH).mT[live]

    sent, kept, cluster = seen(pilots), modes[live], live.nonzero()[:, 0]
    kept = kept[:, : (window - ahead) * rx * tx]
    weighted = (kept.view(len(kept), -1, tx) @ gram).flatten(1)
    average = (kept.conj() @ weighted.T) * (responses.mH @ responses)[cluster][:, cluster]
    factor = torch.linalg.cholesky(average + torch.eye(len(kept), device=kept.device))

    def precondition(residual: Tensor) -> Tensor:
        return torch.cholesky_solve(residual, factor)

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return torch.real(torch.linalg.vecdot(first, second, dim=0))

    iterates = conjugate_gradients(
        lambda gains: gains + analyse(synthesise(gains) @ sent @ sent.mH),
        analyse(seen(received) @ sent.mH),
        precondition,
        dot,
    )
    for iterate in islice(iterates, _MAX_STEPS):
        solution, residual = iterate
        if (dot(residual, precondition(residual)) < _TOLERANCE * len(kept)).all():
            break
    return synthesise(solution)[:, -1]


def _modes(gains: Tensor, least: float) -> tuple[Tensor, Tensor]:
    """Each cluster's scaled eigenvectors [cluster, mode, window x rx x tx], and which to keep."""
    samples = gains.flatten(2).transpose(0, 1)
    samples = samples * samples.abs().square().mean(2).sum().rsqrt()
    energies, vectors = torch.linalg.eigh(samples @ samples.mH)
    live = energies > min(least, float(energies.max()) / 2)
    used = live.any(0)
    return (vectors.mH @ samples)[:, used], live[:, used]

"""Approximate message passing with the mixture denoiser, one row per receive beam.

For y = x Phi + w, with N transmit beams and M pilots, an iteration is

    r = x + (N / M) e Phi^H,    v = (N / M) mean |e|^2,
    x, u = the denoiser's mean and variance, given r = x + CN(0, v),
    e <- y - x Phi + (N / M) (mean u / v) e.

The last term is Onsager's. x and e are damped.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfolded_bdd.inference.bdd.lmmse import TINY, pool
from unfolded_bdd.inference.bdd.mixture import Mixture, denoise, moments
from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.numerics.powers import abs2, bounded


def iterate(
    received: Tensor, matrix: Tensor, noise_var: Tensor, prior: Mixture, damping: float
) -> Iterator[tuple[Gaussian, Gaussian]]:
    """Yield the pseudo-observation and the estimate of each iteration, without end.

    `received` [trial, 1, rx, pilot] = x matrix + noise, for a `matrix` whose entries have variance
    1/tx. The pseudo-observation's variance comes from the residual.
    """
    tx, pilots = prior.mean.shape[-1], received.shape[-1]
    load = tx / pilots
    mean = moments(prior).mean
    error = received - mean @ matrix
    while True:
        variance = load * torch.maximum(pool(abs2(error), "beam"), noise_var) + TINY
        observation = Gaussian(mean + load * (error @ matrix.mH), variance)
        _, estimate = denoise(prior, observation)
        yield observation, estimate
        onsager = load * pool(estimate.variance, "beam") / variance * error
        corrected = received - estimate.mean @ matrix + onsager
        # The bound only keeps a diverging run finite.
        mean = bounded(mean.lerp(estimate.mean, damping), 1e6)
        error = bounded(error.lerp(corrected, damping), 1e6)

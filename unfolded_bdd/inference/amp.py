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
from unfolded_bdd.numerics.planes import energy, multiply


def iterate(
    received: Tensor, operator: Tensor, noise_var: Tensor, prior: Mixture, damping: float
) -> Iterator[tuple[Gaussian, Gaussian]]:
    """Yield the pseudo-observation and the estimate of each iteration, without end.

    `received` [trial, rx, 2, pilot] = x Phi + noise, where `operator` is the real form of Phi,
    whose entries have variance 1/tx. The pseudo-observation's variance comes from the residual.
    """
    tx, pilots = prior.mean.shape[-1], received.shape[-1]
    load = tx / pilots
    mean = moments(prior).mean
    error = received - multiply(mean, operator)
    while True:
        variance = load * torch.maximum(pool(energy(error), "beam"), noise_var) + TINY
        observation = Gaussian(mean + load * multiply(error, operator.mT), variance)
        _, estimate = denoise(prior, observation)
        yield observation, estimate
        onsager = load * pool(estimate.variance, "beam") / variance * error
        corrected = received - multiply(estimate.mean, operator) + onsager
        # The bound only keeps a diverging run finite.
        mean = torch.lerp(mean, estimate.mean, damping).clamp(-1e6, 1e6)
        error = torch.lerp(error, corrected, damping).clamp(-1e6, 1e6)

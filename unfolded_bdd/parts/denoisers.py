"""Denoisers: a noisy look at the coefficients, weighed against their prediction."""

import torch
from torch import nn

from unfolded_bdd.inference.bdd.mixture import Mixture, denoise
from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.parts.records import Belief, Block, Look, PartState


class Denoiser(nn.Module):
    """The base of a denoiser, which must define `forward`. All layers share the one module."""

    def begin(self, block: Block) -> PartState:
        """What it keeps from block to block. `forward` gets it as `prior.state`, and may return
        a new one. Entries that are not declared here last to the end of the block."""
        return {}

    def forward(self, look: Look, prior: Belief) -> Belief:
        """The mean of each coefficient given both, and the variance of its error."""
        raise NotImplementedError


class MixtureDenoiser(Denoiser):
    """The exact posterior under the prior's mixture, or else under its one Gaussian.

    A look r = x + CN(0, s) takes each component's weight, mean and variance to

        w CN(r; m, v + s) / their sum,    m + v (r - m) / (v + s),    v s / (v + s).
    """

    def forward(self, look: Look, prior: Belief) -> Belief:
        return exact_posterior(look, prior)


def exact_posterior(look: Look, prior: Belief) -> Belief:
    """See `MixtureDenoiser`."""
    mixture = prior.mixture or Mixture(torch.zeros_like(prior.variance), *prior[:2])
    posterior, moments = denoise(mixture, Gaussian(*look[:2]))
    return Belief(*moments, posterior)

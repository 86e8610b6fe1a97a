"""A denoiser of your own. Step 5 of docs/walkthrough.md trains it."""

import torch
from torch import nn

from unfolded_bdd.parts import Belief, Look, Mixture, MixtureDenoiser


class NeighbourDenoiser(MixtureDenoiser):
    """A real path leaks into the beams beside it, so let them correct each beam's prior."""

    def __init__(self, width: int = 12) -> None:
        super().__init__()
        self.width = width
        self.first = nn.Conv2d(4, width, (3, 5), padding=(1, 2), padding_mode="circular")
        self.second = nn.Conv2d(width, 2, (1, 3), padding=(0, 1), padding_mode="circular")
        for weight in self.second.parameters():
            nn.init.zeros_(weight)  # so it starts as the exact denoiser

    def forward(self, look: Look, prior: Belief) -> Belief:
        """Tensors are [trial, 1, rx, tx], and a mixture has its components on the second axis."""
        means = look.mean, prior.mean, look.mean - prior.mean
        powers = torch.cat([*(mean.abs() ** 2 for mean in means), prior.variance], 1)
        features = (powers / look.variance + 0.1).log() / 3  # ratios: the scale does not matter
        odds, widen = (4 * self.second(self.first(features).relu()).tanh()).split(1, 1)

        assert prior.mixture is not None
        log_weight, mean, variance = prior.mixture  # component 0 says that the beam is zero
        log_weight = torch.cat([log_weight[:, :1] - odds, log_weight[:, 1:]], 1)
        corrected = Mixture(log_weight, mean, variance * widen.exp())
        return super().forward(look, prior._replace(mixture=corrected))

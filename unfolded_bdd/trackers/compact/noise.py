"""The noise variance. Most cells of a block's misfit hold nothing else."""

import torch
from torch import Tensor, nn

from unfolded_bdd import parts
from unfolded_bdd.trackers.compact.maps import (
    BEAM,
    COPY,
    DELAY,
    WIDTH,
    Dense,
    levels,
    margins,
    power,
)

_CELLS = COPY, BEAM, DELAY


class NoiseRatio(nn.Module):
    """The geometric mean of the misfit over the assumed noise, which a network corrects."""

    def __init__(self) -> None:
        super().__init__()
        self.reader, self.head = Dense(7, WIDTH), Dense(WIDTH, 1, spread=0)

    def forward(
        self, look: parts.Look, prior: parts.Belief, estimate: parts.Belief, block: parts.Block
    ) -> Tensor:
        """[row, 1, 1, 1], from the first layer's `look`."""
        misfit, conditions = power(look.mean - prior.mean).detach(), block.prepared.conditions
        quiet = [x.amin(_CELLS, keepdim=True) for x in margins(misfit)]
        means = [x.detach().mean(_CELLS, True) for x in (misfit, prior.variance, estimate.variance)]
        logs = levels([misfit], block.noise_var)
        typical = logs.mean(_CELLS, keepdim=True)
        spread = (logs - typical).abs().mean(_CELLS, keepdim=True)
        features = torch.cat([typical, spread, levels(quiet + means, block.noise_var)], 1)
        correction: Tensor = self.head(self.reader(features, conditions).relu(), conditions)
        return (2 * typical + correction).clamp(-9, 9).exp()

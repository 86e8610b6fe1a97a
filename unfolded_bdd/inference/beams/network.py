"""The network that every beam shares."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from unfolded_bdd.numerics.networks import Perceptron

HIDDEN = 6  # numbers that each beam carries from block to block
_RECALL = 0.7  # under 1, so that hidden values fade unless the network renews them


class BeamNetwork(nn.Module):
    """One perceptron shared by all beams, so that it serves any array size.

    It sees a beam's `own` features and hidden values, and its `shared` features together with
    their means over the two adjacent beams, over the receive beams, and over all beams. All are
    real and free of the channel's phase and scale, which makes the tracker equivariant to both.
    """

    def __init__(self, own: int, shared: int, outputs: int) -> None:
        super().__init__()
        self.perceptron = Perceptron(own + 4 * shared + HIDDEN, outputs + HIDDEN)

    def forward(
        self, own: Sequence[Tensor], shared: Tensor, hidden: Tensor
    ) -> tuple[tuple[Tensor, ...], Tensor]:
        """Return the outputs, each [trial, rx, beam] in (-2, 2), and the new hidden values."""
        context = (
            (shared.roll(1, 2) + shared.roll(-1, 2)) / 2,
            shared.mean(1, keepdim=True).expand_as(shared),
            shared.mean((1, 2), keepdim=True).expand_as(shared),
        )
        stacked = torch.stack([feature.expand(hidden.shape[:3]) for feature in own], -1)
        result = self.perceptron(torch.cat([stacked, shared, *context, hidden], -1))
        outputs = 2 * torch.tanh(result[..., HIDDEN:] / 2)
        return outputs.unbind(-1), torch.tanh(_RECALL * hidden + result[..., :HIDDEN])

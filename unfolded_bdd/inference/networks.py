"""The small networks of the adaptive tracker. Untrained, each outputs zeros."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

HIDDEN = 6  # numbers that each beam carries from block to block
_WIDTH = 32


class Perceptron(nn.Module):
    """One hidden layer along the last axis, in the dtype and on the device of its input."""

    def __init__(self, inputs: int, outputs: int, width: int = _WIDTH) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(inputs)  # leaves the global generator alone
        self.inner = nn.Parameter(
            torch.randn(width, inputs, generator=generator) / (2 * inputs**0.5)
        )
        self.inner_bias = nn.Parameter(torch.zeros(width))
        self.outer = nn.Parameter(torch.zeros(outputs, width))
        self.outer_bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, x: Tensor) -> Tensor:
        hidden = nn.functional.silu(
            nn.functional.linear(x, self.inner.to(x), self.inner_bias.to(x))
        )
        return nn.functional.linear(hidden, self.outer.to(x), self.outer_bias.to(x))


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
        return outputs.unbind(-1), torch.tanh(0.7 * hidden + result[..., :HIDDEN])

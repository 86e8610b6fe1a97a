"""Small networks. Untrained, each outputs zeros."""

import torch
from torch import Tensor, nn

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

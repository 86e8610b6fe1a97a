"""Small networks. Untrained, each perceptron outputs zeros."""

import torch
from torch import Tensor, nn

_WIDTH = 32
_GENTLE = 0.4  # so that all conditions together move a weight about as fast as its own training


class Dense(nn.Module):
    """An affine map along the last axis, in the dtype and on the device of its input.

    It starts at zero, or with a `seed` at random.
    """

    def __init__(self, inputs: int, outputs: int, seed: int | None = None) -> None:
        super().__init__()
        start = torch.zeros(outputs, inputs) if seed is None else _random(outputs, inputs, seed)
        self.weight, self.bias = nn.Parameter(start), nn.Parameter(torch.zeros(outputs))

    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.linear(x, self.weight.to(x), self.bias.to(x))


def _random(outputs: int, inputs: int, seed: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)  # leaves the global generator alone
    return torch.randn(outputs, inputs, generator=generator) / (2 * inputs**0.5)


class Perceptron(nn.Module):
    """One hidden layer along the last axis, in the dtype and on the device of its input."""

    def __init__(self, inputs: int, outputs: int, width: int = _WIDTH) -> None:
        super().__init__()
        self.inner = nn.Parameter(_random(width, inputs, seed=inputs))
        self.inner_bias = nn.Parameter(torch.zeros(width))
        self.outer = nn.Parameter(torch.zeros(outputs, width))
        self.outer_bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, x: Tensor) -> Tensor:
        hidden = nn.functional.silu(
            nn.functional.linear(x, self.inner.to(x), self.inner_bias.to(x))
        )
        return nn.functional.linear(hidden, self.outer.to(x), self.outer_bias.to(x))


class RingConvolution(nn.Module):
    """A convolution of images [..., height, width, feature] that wrap around at their edges.

    It starts at zero, or with a `seed` at random.
    """

    def __init__(
        self, inputs: int, outputs: int, kernel: tuple[int, int], seed: int | None = None
    ) -> None:
        super().__init__()
        self.kernel, self.taps = kernel, Dense(kernel[0] * kernel[1] * inputs, outputs, seed)

    def forward(self, images: Tensor) -> Tensor:
        weight = self.taps.weight.to(images).unflatten(1, (*self.kernel, -1))
        places = []
        for axis, (size, taps) in enumerate(zip(images.shape[-3:-1], self.kernel, strict=True), 1):
            if size == 1:  # all taps fall on the one point
                weight, taps = weight.sum(axis, keepdim=True), 1
            places.append(torch.arange(-(taps // 2), size + taps // 2, device=images.device) % size)
        points = places[0][:, None] * images.shape[-2] + places[1]  # one gather holds one copy
        padded = images.flatten(-3, -2).flatten(0, -3).index_select(1, points.flatten())
        padded = padded.unflatten(1, points.shape)
        result = nn.functional.conv2d(
            padded.movedim(3, 1), weight.movedim(3, 1), self.taps.bias.to(images)
        )
        return result.movedim(1, 3).unflatten(0, images.shape[:-3])


class MapPerceptron(nn.Module):
    """One hidden layer that acts on each point of maps [trial, feature, ...] alike.

    Its weights are a linear function of a trial's conditions. That lets a narrow network behave
    quite differently from one kind of input to another, at no cost per point. The features come
    first because contiguous maps are several times faster.
    """

    def __init__(self, inputs: int, conditions: int, outputs: int, width: int = _WIDTH) -> None:
        super().__init__()
        start = [weight.detach() for weight in Perceptron(inputs, outputs, width).parameters()]
        self.shapes = [(len(weight), weight[0].numel()) for weight in start]
        self.weights = nn.Parameter(torch.cat([weight.flatten() for weight in start]))
        self.modulation = nn.Parameter(torch.zeros(conditions, len(self.weights)))

    def forward(self, maps: Tensor, conditions: Tensor, offset: Tensor | None = None) -> Tensor:
        """`conditions` is [trial, n]; `offset` is added to the hidden units."""
        trials, _, *points = maps.shape
        flat = torch.addmm(
            self.weights.to(maps), conditions, self.modulation.to(maps), alpha=_GENTLE
        )
        parts = flat.split([rows * columns for rows, columns in self.shapes], 1)
        inner, inner_bias, outer, outer_bias = (
            part.view(trials, *shape) for part, shape in zip(parts, self.shapes, strict=True)
        )
        hidden = torch.baddbmm(inner_bias, inner, maps.flatten(2))
        if offset is not None:
            hidden = hidden.view(trials, -1, *points).add_(offset).flatten(2)
        return torch.baddbmm(outer_bias, outer, hidden.relu_()).view(trials, -1, *points)

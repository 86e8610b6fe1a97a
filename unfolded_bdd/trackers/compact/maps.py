"""Maps [row, n, beam, delay], and the networks that read them, one cell at a time."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from unfolded_bdd.numerics.powers import real_dot

COPY, BEAM, DELAY = 1, 2, 3
WIDTH = 16  # hidden values in each cell
CONDITIONS = 15  # see `CompactMemory.conditions`
_FAINT = 0.01  # powers this far under the noise all look alike


def power(atoms: Tensor) -> Tensor:
    """The mean of |x|^2 over the copies."""
    return real_dot(atoms, atoms, (COPY,)) / atoms.shape[COPY]


def beside(values: Tensor) -> Tensor:
    """The mean of each delay's two neighbours."""
    return values.roll(1, DELAY).lerp(values.roll(-1, DELAY), 0.5)


def margins(values: Tensor) -> list[Tensor]:
    """The delay profile, and the power of each beam."""
    return [values.mean(axis, keepdim=True) for axis in (BEAM, DELAY)]


def joined(maps: Sequence[Tensor]) -> Tensor:
    """Single maps that broadcast together, as one tensor."""
    return torch.cat(torch.broadcast_tensors(*maps), 1)


def levels(powers: Sequence[Tensor], noise: Tensor) -> Tensor:
    """Over the `noise`, in units of about 9 dB. So the networks never see the channel's scale."""
    return joined(powers).div_(noise).add_(_FAINT).log_().mul_(0.5)


class Dense(nn.Module):
    """The same linear map in each cell. The block's conditions set its bias."""

    def __init__(self, inputs: int, outputs: int, spread: float = 1.0) -> None:
        super().__init__()
        self.weight = nn.Parameter(spread * torch.randn(outputs, inputs) / (3 * inputs) ** 0.5)
        self.bias = nn.Parameter(spread * torch.randn(outputs, CONDITIONS) / CONDITIONS)

    def forward(self, maps: Tensor, conditions: Tensor) -> Tensor:
        """The `conditions` are [row, CONDITIONS]."""
        weight = self.weight.to(maps).expand(len(maps), -1, -1)
        bias = conditions @ self.bias.to(maps).T
        return (weight @ maps.flatten(2)).add_(bias[..., None]).unflatten(2, maps.shape[2:])

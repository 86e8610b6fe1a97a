"""What the last blocks measured, and the likelihood of a channel given that."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.inference.wideband.maps import powers, scaled
from unfolded_bdd.inference.wideband.space import Basis, Layout
from unfolded_bdd.numerics.planes import abs2

_ORTHOGONAL = 1e-4  # relative distance of P P^H from a multiple of the identity


class Window(NamedTuple):
    """Blocks of Y = H P + W, newest first, by their sufficient statistics.

    On each subcarrier, P P^H / noise_var = precision (orthogonal I + pilots pilots^H). Pilots that
    sound all antennas evenly therefore take no memory or time.
    """

    matched: Tensor  # Y P^H / noise_var, per antenna in the order of `Layout.split`
    precision: Tensor  # [trial, subcarrier, block, 1, 1]; 0 where nothing was sent
    orthogonal: Tensor  # [trial, 1, block, 1, 1], 1 or 0
    pilots: Tensor  # [trial, subcarrier or 1, block, tx, pilot]

    def weighted(self, weights: Tensor) -> "Window":
        """With each block's noise variance divided by `weights`."""
        return self._replace(
            matched=scaled(self.matched, weights), precision=self.precision * weights
        )

    def coverage(self) -> Tensor:
        """The effective share of the transmit antennas that one subcarrier's pilots sound."""
        pilots, tx = self.pilots.detach(), self.pilots.shape[-2]
        if not pilots.shape[-1]:
            return self.orthogonal
        spread = abs2(pilots.mH @ pilots).sum((3, 4), keepdim=True).amax(1, keepdim=True)
        return tx / spread.clamp_min(tx)

    def reach(self) -> Tensor:
        """The same for all subcarriers and blocks together."""
        pilots, tx = self.pilots.detach(), self.pilots.shape[-2]
        if not pilots.shape[-1]:
            return self.orthogonal[:, :, :1]
        sent = (self.precision > 0).to(self.precision.dtype)
        even = (sent * self.orthogonal).sum((1, 2), keepdim=True)
        uses = sent if pilots.shape[1] > 1 else sent.sum(1, keepdim=True)
        columns = (pilots * uses.sqrt()).movedim(3, 1).flatten(2)
        spread = abs2(columns @ columns.mH).mean(1).sum(1).view(even.shape)
        total = sent.sum((1, 2), keepdim=True)
        return (total.square() / (spread + even * (2 * total - even)).clamp_min(1)).clamp(1 / tx, 1)

    def partial(self) -> Tensor:
        """Whether a block leaves out subcarriers, or sounds the antennas unevenly."""
        return (self.precision == 0).any(1, keepdim=True) | (self.orthogonal == 0)


def measure(received: Tensor, pilots: Tensor, weights: Tensor, layout: Layout) -> Window:
    """A window of one block.

    Args:
        received: [trial, subcarrier, rx, pilot].
        pilots: [trial or 1, subcarrier or 1, tx, pilot].
        weights: [trial, subcarrier, 1, 1]: the inverse noise variance, or 0 where missing.
        layout: of the arrays.
    """
    tx, count = pilots.shape[2:]
    rows = received.flatten(1, 2)[:, None] if pilots.shape[1] == 1 else received  # one product
    matched = (rows @ pilots.mH).view(*received.shape[:2], 1, -1, tx)
    matched = scaled(layout.split(matched), weights[..., None])
    gain = powers(pilots).sum((2, 3), keepdim=True) / tx
    pilots = pilots * torch.where(gain > 0, gain, 1).rsqrt()
    precision = weights * gain
    uneven = precision > 0
    if count >= tx:
        identity = torch.eye(tx, dtype=pilots.dtype, device=pilots.device)
        error = abs2(pilots.detach() @ pilots.detach().mH - identity).sum((2, 3), keepdim=True)
        uneven = uneven & (error > tx * _ORTHOGONAL**2)
    uneven = uneven.any(1, keepdim=True)
    if not uneven.any():
        pilots = pilots[:, :1, :, :0]
    elif count > tx:
        pilots = torch.linalg.qr(pilots.detach().mH).R.mH
    orthogonal = (~uneven).to(weights.dtype)
    return Window(
        matched, precision[..., None], orthogonal[..., None], (pilots * uneven)[:, :, None]
    )


def empty_window(like: Window, blocks: int) -> Window:
    """`blocks` blocks in which nothing was sent."""
    empty = Window(*(x.new_zeros(*x.shape[:2], blocks, *x.shape[3:]) for x in like))
    return empty._replace(orthogonal=empty.orthogonal + 1)


def push(window: Window, newest: Window) -> Window:
    """Put one block in front, and drop the oldest."""
    sizes = zip(window.pilots.shape, newest.pilots.shape, strict=True)
    _, subcarriers, _, _, count = map(max, sizes)

    def widened(part: Window) -> Window:
        if part.pilots.shape[1::3] == (subcarriers, count):
            return part
        pilots = torch.nn.functional.pad(part.pilots, (0, count - part.pilots.shape[-1]))
        return part._replace(pilots=pilots.expand(-1, subcarriers, -1, -1, -1))

    pairs = zip(widened(newest), widened(window), strict=True)
    return Window(*(torch.cat([new, old[:, :, :-1]], 2) for new, old in pairs))


class Likelihood:
    """The log-likelihood of a window's channel in beams, which is quadratic."""

    def __init__(self, window: Window, basis: Basis, layout: Layout) -> None:
        self.window, self.basis, self.layout = window, basis, layout
        self.matched = basis.to_beams(window.matched)
        self._precision = window.precision.to(window.matched.dtype)
        self._separate = layout.separate | (window.orthogonal > 0).all(2, keepdim=True)
        self._all_separate = bool(self._separate.all())

    def curvature(self, channel: Tensor) -> Tensor:
        """H P P^H / noise_var."""
        window, pilots = self.window, self.window.pilots
        if pilots.shape[-1]:
            sounded = self.layout.join(self.basis.to_antennas(channel)) @ pilots @ pilots.mH
            channel = self.basis.to_beams(self.layout.split(sounded)) + window.orthogonal * channel
        return self._precision * channel

    def gradient(self, channel: Tensor) -> Tensor:
        """(Y - H P) P^H / noise_var."""
        return self.matched - self.curvature(channel)

    def dot(self, first: Tensor, second: Tensor) -> Tensor:
        """The real inner product: one per beam where beams do not interact, else one per trial."""
        products = torch.view_as_real(first) * torch.view_as_real(second)
        per_beam = products.sum((1, 2, 3), keepdim=True).sum(-1)
        if self._all_separate:
            return per_beam
        return torch.where(self._separate, per_beam, per_beam.sum(-1, keepdim=True))

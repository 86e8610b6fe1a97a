"""What the last blocks measured, and the likelihood of a channel given that.

Over their subcarriers, for noise of covariance R across the receive antennas,

    ln p(Y | H) = constant - sum of trace((Y - H P)^H R^-1 (Y - H P)).

It depends on the blocks only through Y P^H and P P^H, so those are kept.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.inference.bdd.lmmse import Spectrum
from unfolded_bdd.inference.wideband.maps import scaled, to_rows
from unfolded_bdd.inference.wideband.space import Basis, Layout
from unfolded_bdd.numerics.branches import Work, needs, surely
from unfolded_bdd.numerics.powers import abs2, real_dot


class Window(NamedTuple):
    """Blocks of Y = H P + W, newest first, by their sufficient statistics.

    On each subcarrier, P P^H / noise_var = precision (orthogonal I + pilots pilots^H). Pilots that
    sound all antennas evenly therefore take no memory or time. A user's row counts as orthogonal,
    and its `pilots` are its own row of P at unit length.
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
        spread = self.eigenvalues().square().sum(4, keepdim=True) * (self.precision > 0)
        return tx / spread.amax(1, keepdim=True).clamp_min(tx)

    def eigenvalues(self) -> Tensor:
        """Of pilots pilots^H, whose columns are orthogonal: [trial, k or 1, block, 1, mode]."""
        return abs2(self.pilots.detach()).sum(3, keepdim=True)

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

    def observed(self) -> Tensor:
        """Whether a block sounds anything."""
        return self.precision.amax(1, keepdim=True) > 0

    def at(self, places: Tensor) -> "Window":
        """With each block on its own subcarriers, `places` [trial, subcarrier, block]."""
        matched, precision, pilots = (
            x if x.shape[1] == 1 else x.take_along_dim(places[..., None, None], 1)
            for x in (self.matched, self.precision, self.pilots)
        )
        return Window(matched, precision, self.orthogonal, pilots)

    def among(self, places: Tensor, subcarriers: int) -> "Window":
        """With its subcarriers at these `places` among more, on which nothing was sent."""

        def spread(values: Tensor) -> Tensor:
            wider = values.new_zeros(len(values), subcarriers, *values.shape[2:])
            return wider.index_copy(1, places, values)

        pilots = self.pilots if self.pilots.shape[1] < len(places) else spread(self.pilots)
        return Window(spread(self.matched), spread(self.precision), self.orthogonal, pilots)


def measure(
    received: Tensor, spectrum: Spectrum, orthogonal: Tensor, weights: Tensor, layout: Layout
) -> Window:
    """A window of one block.

    Args:
        received: Y P^H [trial, subcarrier, rx, tx].
        spectrum: of P [trial or 1, subcarrier or 1, tx, pilot], at unit mean column length.
        orthogonal: [trial, 1, 1, 1]: P P^H is a multiple of I wherever anything was sent.
        weights: [trial, subcarrier, 1, 1]: the inverse noise variance, or 0 where missing.
        layout: of the arrays.
    """
    basis, gain = spectrum.basis, spectrum.rotation.shape[2] / spectrum.basis.shape[2]
    matched = scaled(layout.split(received[:, :, None]), weights[..., None])
    if needs(Work.UNEVEN, ~orthogonal):
        pilots = basis * (~orthogonal).to(weights.dtype) * gain**-0.5
    else:
        pilots = basis.new_zeros(len(received), 1, basis.shape[2], 0)
    even = orthogonal.to(weights.dtype)
    return Window(matched, (weights * gain)[..., None], even[..., None], pilots[:, :, None])


def measure_users(received: Tensor, pilots: Tensor, weights: Tensor, layout: Layout) -> Window:
    """`measure` for a `layout` with users, whose `pilots` P are [trial or 1, k, user, pilot]."""
    matched = layout.split(scaled(received, weights)[:, :, None])
    own = pilots.expand(*weights.shape[:2], -1, -1).movedim(2, 1).flatten(0, 1)[:, :, None, None]
    energy = abs2(own.detach()).sum(4, keepdim=True)
    precision = to_rows(weights, layout.users)[..., None] * energy
    directions = scaled(own, torch.where(energy > 0, energy, 1).rsqrt())
    return Window(matched, precision, torch.ones_like(energy[:, :1]), directions)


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
    """The log-likelihood of a window's channel in beams, which is quadratic.

    With `nulls` [trial, rx, n], the inverse covariance of the noise over the antennas is
    R^-1 = (I - nulls nulls^H) / noise_var.
    """

    def __init__(
        self, window: Window, basis: Basis, layout: Layout, nulls: Tensor | None = None
    ) -> None:
        self.window, self.basis, self.layout, self.nulls = window, basis, layout, nulls
        self._precision = window.precision.to(window.matched.dtype)
        self._separate = layout.separate | (window.orthogonal > 0).all(2, keepdim=True)
        matched = window.matched
        if nulls is not None:
            matched = layout.split(self._whitened(layout.join(matched)))
            jammed = to_rows(nulls.flatten(1).any(1), layout.users)
            self._separate = self._separate & ~jammed.view(-1, 1, 1, 1, 1)
        self.matched, self._all_separate = basis.to_beams(matched), surely(self._separate)

    def curvature(self, channel: Tensor) -> Tensor:
        """R^-1 H P P^H."""
        window, pilots = self.window, self.window.pilots
        if self.layout.users > 1:
            antennas = self._through_shared_symbols(self.basis.to_antennas(channel))
            if self.nulls is not None:
                antennas = self.layout.split(self._whitened(self.layout.join(antennas)))
            return self.basis.to_beams(antennas)
        if pilots.shape[-1] or self.nulls is not None:
            antennas = self.layout.join(self.basis.to_antennas(channel))
            if pilots.shape[-1]:
                antennas = (antennas @ pilots @ pilots.mH).addcmul(window.orthogonal, antennas)
            channel = self.basis.to_beams(self.layout.split(self._whitened(antennas)))
        return self._precision * channel

    def sent(self) -> Tensor:
        """[row, subcarrier, pilot]: the newest block's pilots over the noise's deviation.

        Orthogonal pilots count as one.
        """
        amplitude = self.window.precision[:, :, 0, 0].sqrt().to(self.matched.dtype)
        return amplitude * self.window.pilots[:, :, 0, 0] if self.layout.users > 1 else amplitude

    def _through_shared_symbols(self, antennas: Tensor) -> Tensor:
        """H P P^H, where each row of H and of P is a user's."""
        precision = self.window.precision
        amplitude = precision.where(precision > 0, 1).sqrt() * (precision > 0)  # 0 has no gradient
        sent = scaled(self.window.pilots, amplitude)[:, :, :, 0]
        sent, rows = (x.unflatten(0, (-1, self.layout.users)) for x in (sent, antennas.flatten(3)))
        received = (rows[..., None] * sent[..., None, :]).sum(1, keepdim=True)
        return (received * sent[..., None, :].conj()).sum(-1).view(antennas.shape)

    def _whitened(self, antennas: Tensor) -> Tensor:
        if self.nulls is None:
            return antennas
        rows = antennas.mT.reshape(len(antennas), -1, antennas.shape[3])
        return (rows - rows @ self.nulls.conj() @ self.nulls.mT).view(antennas.mT.shape).mT

    def gradient(self, channel: Tensor) -> Tensor:
        """R^-1 (Y - H P) P^H."""
        return self.matched - self.curvature(channel)

    def dot(self, first: Tensor, second: Tensor) -> Tensor:
        """The real inner product: one per beam where beams do not interact, else one per trial."""
        per_beam = real_dot(first, second, (1, 2, 3))
        if (users := self.layout.users) > 1:
            together = per_beam.view(-1, users * per_beam.shape[-1]).sum(1)
            return to_rows(together, users).view(-1, 1, 1, 1, 1)
        if self._all_separate:
            return per_beam
        return torch.where(self._separate, per_beam, per_beam.sum(-1, keepdim=True))

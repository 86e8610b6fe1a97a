"""What a block says of the atoms: one step along the gradient of its log-likelihood.

For the map A from atoms to received pilots, and noise of covariance R,

    look = x + A^H R^-1 (Y - A x) / c,

where c is the mean curvature in the directions that the pilots can reach. So no system is solved.
A block that sounds only a part also leaks each atom's error into the others, as noise would.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd import parts
from unfolded_bdd.inference.wideband import window
from unfolded_bdd.inference.wideband.conditions import Link, Sounding
from unfolded_bdd.inference.wideband.grid import DelayTransform
from unfolded_bdd.inference.wideband.maps import to_rows
from unfolded_bdd.inference.wideband.space import Basis, Layout
from unfolded_bdd.numerics.branches import Work, needs
from unfolded_bdd.trackers.compact.maps import margins, power

_WHOLE = 0.999  # a share that is 1 but for rounding
_RIDGE = 0.1  # of the mean strength: a far weaker direction is mostly noise, and stays weak


class Measurement(NamedTuple):
    """One block, for all layers. Single values are [row, 1, 1, 1]."""

    likelihood: window.Likelihood  # of the channel in beams, on the subcarriers with pilots
    transform: DelayTransform  # between delays and those subcarriers
    predicted: tuple[Tensor, Tensor]  # atoms, and their channel on those subcarriers
    step: Tensor  # 1 / c
    noise: Tensor  # the variance that it leaves in an atom
    shares: Tensor  # [row, 3, 1, 1]: of the band, the ports and the receive antennas that it sees

    def safe_gain(self) -> Tensor:
        """Up to twice this gain on a look's change cannot raise the misfit."""
        return self.shares[:, :1] * self.shares[:, 1:2]


def equalised(block: window.Window, layout: Layout) -> tuple[window.Window, Tensor | float]:
    """With the pilots' directions at about one strength; and the factor on the noise for that.

    Otherwise a step that suits the weak directions would overshoot in the strong ones.
    """
    if layout.users > 1 or not block.pilots.shape[-1]:
        return block, 1.0
    pilots, even, strengths = block.pilots, block.orthogonal, block.eigenvalues() + 1e-6
    weights = 1 / (strengths + _RIDGE)
    weights = weights * pilots.shape[3] / (weights * strengths).sum(4, keepdim=True)
    matched = layout.join(block.matched)
    matched = (matched @ (pilots * (weights / strengths)) @ pilots.mH).addcmul(even, matched)
    noisier = (weights.square() * strengths).sum(4, keepdim=True).mean(1, keepdim=True)
    block = block._replace(matched=layout.split(matched), pilots=pilots * weights.sqrt())
    return block, (noisier / pilots.shape[3]).lerp(even, even)[..., 0]


def measurement_of(
    block: window.Window,
    nulls: Tensor | None,
    basis: Basis,
    transform: DelayTransform,
    predicted: tuple[Tensor, Tensor],
    sounding: Sounding,
    link: Link,
) -> Measurement:
    """A missing block gets any finite values, as its gradient is 0."""
    block, noisier = equalised(block, link.layout)
    seen, precision = sounding.observed[..., 0], block.precision.detach()[..., 0]
    information = precision.sum(1, keepdim=True).where(seen, 1)
    step = link.grid.step * len(link.grid.frequencies) / information
    count = (precision > 0).sum(1, keepdim=True)
    evenness = 1 / (count * (precision / information).square().sum(1, keepdim=True)).clamp_min(1)
    antennas = torch.ones_like(step)
    if nulls is not None:
        antennas = 1 - to_rows(power(nulls.detach()[..., None]).sum(2, True), link.layout.users)
    shares = torch.cat([sounding.share[..., 0] * evenness, block.coverage()[..., 0], antennas], 1)
    likelihood = window.Likelihood(block, basis, link.layout, nulls)
    noise = step.square() * information * noisier
    return Measurement(likelihood, transform, predicted, step, noise, shares.where(seen, 1))


def on_band(atoms: Tensor, transform: DelayTransform) -> Tensor:
    """The channel [row, copy, beam, subcarrier]."""
    return transform.synthesise(atoms.flatten(1, 2)).unflatten(1, atoms.shape[1:3])


def on_delays(band: Tensor, transform: DelayTransform) -> Tensor:
    """Its adjoint."""
    return transform.analyse(band.flatten(1, 2)).unflatten(1, band.shape[1:3])


def band_first(values: Tensor) -> Tensor:
    """[row, copy, beam, n] as [row, n, 1, copy, beam], which is the order of `wideband`."""
    return values.movedim(3, 1)[:, :, None]


def band_last(values: Tensor) -> Tensor:
    """The inverse."""
    return values[:, :, 0].movedim(1, 3)


class GradientStep(parts.Likelihood):
    """Its measurement is a `Measurement`."""

    def residual(self, mean: Tensor, measurement: Measurement) -> Tensor:
        """The plain `Layer` reads none."""
        return mean

    def forward(self, message: parts.Message, measurement: Measurement) -> parts.Gaussian:
        likelihood, transform, (atoms, channel), step, noise, shares = measurement
        channel = channel if message.mean is atoms else on_band(message.mean, transform)
        gradient = band_last(likelihood.gradient(band_first(channel)))
        change = on_delays(gradient, transform) * step.to(gradient.dtype)
        if needs(Work.PARTIAL, shares[:, :2] < _WHOLE):
            band_left, ports_left, _ = ((1 - shares) * (shares < _WHOLE)).split(1, 1)
            over_beams, over_delays = margins(power(change.detach()))
            noise = noise + ports_left * over_beams + band_left * over_delays
        return parts.Gaussian(message.mean + change, noise)

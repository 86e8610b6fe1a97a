"""Interferers, which a receive array can null because each arrives from one direction u.

    R = white I + sum over interferers of (level - white) u u^H

is fitted to the covariance over receive antennas of the delays that the channel leaves empty. The
tracker then weighs its residuals by  white R^-1 = I - nulls nulls^H.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.observation.floor import QUIET, Lags
from unfolded_bdd.frontend.observation.shared import ALIKE, DEVIATIONS, FAR
from unfolded_bdd.inference.bdd.lmmse import TINY
from unfolded_bdd.numerics.branches import Work, needs
from unfolded_bdd.numerics.powers import abs2


class Spatial(NamedTuple):
    """The running covariance of the empty delays, in the tracker's unit."""

    covariance: Tensor  # [trial, rx, rx]
    # [trial, lag, QUIET]: filters over adjacent subcarriers that pass no channel. They come from
    # earlier blocks, as a block's own would partly cancel its interference too.
    filters: Tensor


class Interferers(NamedTuple):
    """Up to half as many as there are antennas."""

    directions: Tensor  # [trial, rx, direction]: u
    levels: Tensor  # [trial, 1, direction]; 0 where there is no interferer
    white: Tensor  # [trial, 1, 1, 1]
    floor: Tensor  # tr R / rx, as far as the quietest delays confirm it

    def excess(self, white: Tensor) -> Tensor:
        """tr R / rx - `white`."""
        over = (self.levels[:, None] - white).clamp_min(0)
        return over.sum(3, keepdim=True) / self.directions.shape[1]

    def nulls(self, white: Tensor) -> Tensor:
        """[trial, rx, direction], beside noise of the variance `white`."""
        return self.directions * (1 - white[:, 0] / (self.levels + TINY)).clamp_min(0).sqrt()


def no_spatial(like: Tensor, rx: int) -> Spatial:
    """Before any block, for a covariance of lags `like` this one.

    The first filters are sine tapers that pass the delays furthest from zero.
    """
    trials, lags = len(like), like.shape[2]
    taps = torch.arange(1, lags + 1, dtype=like.dtype.to_real(), device=like.device)
    filters = (math.pi / (lags + 1) * torch.outer(taps, taps[-QUIET:])).sin()
    filters = (filters / math.sqrt((lags + 1) / 2)).to(like.dtype)
    return Spatial(like.new_zeros(trials, rx, rx), filters.repeat(trials, 1, 1))


def add_spatial(old: Spatial, lags: Lags) -> tuple[Spatial, Tensor, Interferers | None]:
    """Add a block by its `lags`. Also returns the interferers, or None if there surely are none.

    The second result is the concentration rx tr(R^2) / (tr R)^2 [trial, 1, 1, 1], less what chance
    adds. It is 1 for white noise, and rx for a lone interferer.
    """
    trials, rx, _, _ = lags.snapshots.shape
    empty = (lags.snapshots.flatten(1, 2) @ old.filters).view(trials, rx, -1)
    empty = empty * (QUIET * lags.whole[:, 0] / rx).clamp_min(1).rsqrt()
    covariance = old.covariance.lerp(empty @ empty.mH, lags.weight[:, 0].to(empty.dtype))
    filters = torch.where(lags.whole[:, 0] > 0, lags.vectors[:, 0, :, :QUIET], old.filters)

    # Antennas per independent vector in the covariance. Snapshots overlap by half.
    aspect = rx * rx / (QUIET * lags.total / 2).clamp_min(1)
    mean = covariance.diagonal(dim1=1, dim2=2).real.mean(1).view(aspect.shape) + TINY
    squares = abs2(covariance).sum((1, 2)).view(aspect.shape) / mean / mean
    concentration = (squares / rx - aspect).clamp_min(1)
    directional = (concentration > ALIKE) & (lags.whole > 0)
    if not needs(Work.INTERFERER, directional):
        return Spatial(covariance, filters), concentration, None
    found = _interferers(covariance, aspect[:, 0], directional[:, 0], empty, lags)
    return Spatial(covariance, filters), concentration, found


def _interferers(
    covariance: Tensor, aspect: Tensor, directional: Tensor, empty: Tensor, lags: Lags
) -> Interferers:
    """The eigenvalues that stand out from those under them (Marchenko and Pastur)."""
    rx, most = covariance.shape[1], covariance.shape[1] // 2
    values, vectors = torch.linalg.eigh(covariance)
    values, directions = values[:, None].clamp_min(0), vectors[..., -most:]
    lower = torch.arange(rx - most, rx, device=values.device)  # how many lie under each
    strong, under = values[..., -most:], (values.cumsum(2) - values)[..., -most:] / lower
    spikes = strong > DEVIATIONS * (1 + aspect.sqrt()).square() * under
    spikes = spikes & directional & (rx - lower <= rx / aspect / 2)  # half of the rank is noise
    spikes = spikes.cumsum(2) > 0  # all above a spike are spikes too
    white = (values.sum(2) - (strong * spikes).sum(2)) / (rx - spikes.sum(2))

    # An interferer that has just begun is stronger in this block than in the running mean.
    levels = strong.maximum(abs2(directions.mH @ empty).sum(2)[:, None])
    # It is also white over frequency, whereas the channel in some direction is smooth.
    along = (directions.mH @ lags.snapshots.flatten(2)).unflatten(2, lags.snapshots.shape[2:])
    samples = (lags.whole[:, 0] / rx).clamp_min(1)
    power = abs2(along).mean(3).sum(2)[:, None] / samples
    smooth = (along[..., 1:] * along[..., :-1].conj()).mean(3).sum(2).abs()[:, None] / samples
    levels = levels * (spikes & (power < FAR * levels.minimum(power - smooth)))
    white, quiet = white.view(-1, 1, 1, 1), lags.values[..., :QUIET].mean(2).view(-1, 1, 1, 1)
    found = Interferers(directions, levels, white, white)
    return found._replace(floor=(white + found.excess(white)).minimum(2 * quiet))

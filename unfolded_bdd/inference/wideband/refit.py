"""An exact LMMSE fit over frequency, which sets what the pilots leave open.

Near the ends of a band, and between users, many channels in the window explain a block equally
well. The layers' few gradient steps stop at any of them, which leaves an error of -20 to -35 dB.
So their estimate h is fitted again, with one power q per user and delay:

    x = (A^H G A + gain / q)^-1 A^H G (h + gain (least squares - h))

A holds the delays' responses, and G = P P^H / noise_var. With a `gain` of 1 this is the usual LMMSE
estimator, with a learned power delay profile. With less, it keeps the tracker's noise reduction.
"""

import math

import torch
from torch import Tensor

from unfolded_bdd.inference.wideband.grid import DelayGrid, DelayTransform, on_tones
from unfolded_bdd.inference.wideband.layer_inputs import Observation
from unfolded_bdd.inference.wideband.maps import scaled, to_rows
from unfolded_bdd.inference.wideband.window import Likelihood
from unfolded_bdd.numerics.powers import abs2

# The solve costs the cube of its unknowns, and the ends are a small part of a wider band.
_MOST_DELAYS, _MOST_UNKNOWNS = 256, 1280  # of one user, and of all
# Evenly spaced delays repeat over frequency. This many more than the filter has keep the band's
# ends apart in that cycle.
_SPARE_DELAYS = 12
_LEAST_GAIN = 0.01  # the layers' estimate is not trusted further than this share of the noise
_FITS = 3  # each sharpens the profile for the next; a narrow window needs all three
_FAINTEST = 1e-6  # of the mean power of a delay
_EMPTY = 1e-20


def is_affordable(grid: DelayGrid, users: int) -> bool:
    """Whether `refit` is worth its time."""
    return grid.size <= _MOST_DELAYS and users * _size(grid) <= _MOST_UNKNOWNS


def refit(
    layers: Tensor, channel: Tensor, gradient: Tensor, gain: Tensor, seen: Observation
) -> tuple[Tensor, Tensor, Tensor]:
    """For the `layers`' cells, their `channel` on the tones, and the `gradient` there.

    `gain` [trial, 1, 1] is common to a trial's users. The pilots must be orthogonal, or users'.

    Returns:
        With a row per user: the channel per antenna on all subcarriers; the variance of an entry
        that is due to the `gain`'s noise and to the open part; and the map of the power per delay.
    """
    block, coarse, users = seen.block, seen.band.grid, seen.block.layout.users
    grid = DelayGrid(coarse.frequencies, _size(coarse), coarse.width() / _size(coarse), None)
    band = _ascending(grid, (seen.first[::users] - 0.5) * coarse.step + grid.step / 2)
    sounded = band.on(seen.tones)

    def analyse(rows: Tensor) -> Tensor:
        """A^H, from rows in beams to [trial, user, delay, antenna]."""
        columns = block.basis.to_antennas(rows).flatten(2).unflatten(0, (-1, users))
        return sounded.to_delays(columns.transpose(1, 2)).transpose(1, 2).to(torch.cdouble)

    plain, boost = Likelihood(block.window, block.basis, block.layout), seen.boost[::users, :, :, 0]
    matched = plain.curvature(channel) + scaled(gradient, to_rows(gain, users)[..., None, None])
    target = (analyse(matched) * boost).flatten(1, 2)
    sent = plain.sent().detach().unflatten(0, (-1, users)).to(torch.cdouble)
    products = torch.einsum("tukp,tvkp->tkuv", sent.conj(), sent) * boost
    information = _toeplitz(grid, seen.tones, products)

    cells, power = _periodogram(layers.detach(), seen.band, band, users)
    noise = gain.detach().double().clamp_min(_LEAST_GAIN)[:, 0]
    for _ in range(_FITS):
        profile = abs2(cells.detach()).mean(3).double() + _EMPTY
        profile = power * (profile / profile.sum(2, keepdim=True) + _FAINTEST / grid.size)
        factor = torch.linalg.cholesky(information + torch.diag_embed(noise / profile.flatten(1)))
        cells = torch.cholesky_solve(target, factor).unflatten(1, (users, grid.size))

    # Each user's tr(A covariance A^H), per subcarrier.
    covariance = torch.cholesky_inverse(factor).view(-1, *(users, grid.size) * 2).diagonal(0, 1, 3)
    overlaps = _toeplitz(grid, None, torch.ones_like(grid.frequencies).view(1, -1, 1, 1))
    trace = noise * (covariance * overlaps.conj()[..., None]).real.sum((1, 2))
    variance = (trace / len(grid.frequencies)).to(power.dtype).view_as(seen.boost)
    everywhere = band.to_subcarriers(cells.to(channel.dtype).transpose(1, 2)).transpose(1, 2)
    everywhere = everywhere.reshape(len(channel), -1, *channel.shape[2:])
    return everywhere, variance, profile.to(power.dtype).view(-1, grid.size, 1, 1, 1)


def _periodogram(
    cells: Tensor, coarse: DelayTransform, fine: DelayTransform, users: int
) -> tuple[Tensor, Tensor]:
    """The `cells` at the `fine` delays [trial, user, delay, beam], and their channel's power.

    An even band has no gaps to leak from, and a Hann taper hides its ends.
    """
    lowest, highest = fine.grid.frequencies.aminmax()
    size = fine.grid.size
    places = (torch.arange(size, dtype=lowest.dtype, device=lowest.device) + 0.5) / size
    even = lowest + places * (highest - lowest)
    channel = coarse.at(even).to_subcarriers(cells).flatten(2).unflatten(0, (-1, users))
    tapered = scaled(channel, (math.pi * places).sin().square()[:, None])
    power = abs2(channel).mean(3).mean(2, keepdim=True) + _EMPTY
    return fine.at(even).to_delays(tapered.transpose(1, 2)).transpose(1, 2), power


def _size(grid: DelayGrid) -> int:
    return grid.size + _SPARE_DELAYS


def _ascending(grid: DelayGrid, earliest: Tensor) -> DelayTransform:
    return grid.placed(torch.zeros_like(earliest), earliest)


def _toeplitz(grid: DelayGrid, tones: Tensor | None, products: Tensor) -> Tensor:
    """A^H G A [trial, user x delay, user x delay] for G = `products` [trial, tone, user, user].

    An entry depends only on the difference of its two delays.
    """
    size, frequencies = grid.size, on_tones(grid.frequencies[None], tones)[0].double()
    lags = DelayGrid(frequencies, 2 * size - 1, grid.step, None)
    earliest = frequencies.new_full((1, 1), (1 - size) * grid.step)
    sums = _ascending(lags, earliest).to_delays(products.transpose(0, 1)[None].to(torch.cdouble))
    sums = sums[0].transpose(0, 1)
    places = torch.arange(size, device=sums.device)
    return (
        sums[:, places[:, None] - places + size - 1].permute(0, 3, 1, 4, 2).flatten(3).flatten(1, 2)
    )

"""Acquisition: the channel from one block alone, by unfolded sparse Bayesian learning.

Each atom of `dictionary.py` has a prior x ~ CN(0, p). A layer revises p, and then takes the
filter's own `linear_step` toward the LMMSE estimate under it:

    ln p += ln(|x|^2 / (p^2 q)) / 2 + network,    q = information / d

`d` is the variance of the block in an atom's direction, over the noise's: 1 plus the SNR of all
atoms that overlap it. Without the network this is the fixed-point rule of sparse Bayesian learning.
Powers are kept as SNRs, information x p, so the layers are free of scale.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_bdd.inference.wideband.dictionary import OVERSAMPLING, Dictionary
from unfolded_bdd.inference.wideband.layers import linear_step
from unfolded_bdd.inference.wideband.maps import (
    BEAM,
    COPY,
    DELAY,
    DOPPLER,
    LOG_SCALE,
    convolve,
    factor,
    features,
    pooled,
    scaled,
)
from unfolded_bdd.numerics.networks import Dense, Perceptron, RingConvolution
from unfolded_bdd.numerics.powers import abs2

ANGLE = DOPPLER
_STEPS, _LAST_STEPS = 4, 12  # of conjugate gradients; only the last layer's are differentiated
_WIDTH, _KERNEL = 16, (5, 3)  # of the network; the kernel spans delays and angles
_MAPS, _SIZES = 11, 4  # its inputs per atom, and per block
_FAINTEST, _LOUDEST = 1e-4, 1e9  # SNR of an atom
_EVEN_SHARES = 0.05  # of the noise, added to each copy's power: faint copies share evenly


class Acquired(NamedTuple):
    """One block's estimate."""

    channel: Tensor  # on all subcarriers, per antenna in the order of `Layout.split`
    # The error variance of an entry, each [row, 1, 1, 1, 1]:
    noise: Tensor  # that it has let in
    missed: Tensor  # channel, as the residual shows


class Denoiser(nn.Module):
    """Two convolutions over delay and angle, shared by the groups.

    The groups have much the same power delay profile. So between the two, each also gets the
    features of the strongest group, and their mean over all.
    """

    def __init__(self) -> None:
        super().__init__()
        self.first = RingConvolution(_MAPS, _WIDTH, _KERNEL, seed=0)
        self.sizes, self.own = Dense(_SIZES, _WIDTH), Dense(_WIDTH, _WIDTH, seed=1)
        self.shared = Dense(2 * _WIDTH, _WIDTH, seed=2)
        self.last = RingConvolution(_WIDTH, 1, _KERNEL)

    def forward(self, maps: Tensor, sizes: Tensor) -> Tensor:
        """From `maps` [row, feature, delay, angle, 1, group] to one map of nepers."""
        images = maps[..., 0, :].permute(0, 4, 2, 3, 1)  # [row, group, delay, angle, feature]
        hidden = self.first(images).add_(self.sizes(sizes)[:, None, None, None]).relu_()
        shared = self.shared(torch.cat([hidden[:, -1:], hidden.mean(1, keepdim=True)], 4))
        hidden = self.own(hidden).add_(shared).relu_()
        return self.last(hidden).permute(0, 2, 3, 4, 1)


class Acquisition(nn.Module):
    """Untrained, it is plain sparse Bayesian learning with this many iterations."""

    def __init__(self, layers: int) -> None:
        super().__init__()
        self.denoisers = nn.ModuleList(Denoiser() for _ in range(layers))
        self.assessor = Perceptron(_SIZES + 3, 2)

    def forward(self, block: Dictionary, information: Tensor, delays: Tensor) -> Acquired:
        """`delays` [row, delay] are in steps of the grid from zero."""
        score = block.matched()
        periodogram, shares = pooled(score) / information, _shares(score, information)
        sizes, places = _sizes(periodogram, score.shape[COPY]), _places(delays, periodogram)
        snr = periodogram / (1 + block.overlaps.sum((DELAY, ANGLE), keepdim=True)) + _FAINTEST
        spread = _spread(snr, block)
        atoms, guess = torch.zeros_like(score), scaled(score, snr / (information * spread))
        energy, misfit = information * pooled(guess), periodogram / spread.square()

        for denoiser in self.denoisers:
            last = denoiser is self.denoisers[-1]
            ratio = energy * spread / snr.square()
            ratios = [snr, ratio, snr / spread, spread, periodogram, energy, misfit]
            ratios += [snr.mean((ANGLE, BEAM), keepdim=True), snr.mean(DELAY, keepdim=True)]
            correction = denoiser(torch.cat([features(ratios), places], 1), sizes)
            snr = (snr * (ratio + _FAINTEST).sqrt() * factor(correction)).clamp(_FAINTEST, _LOUDEST)
            spread = _spread(snr, block)
            with torch.set_grad_enabled(last and torch.is_grad_enabled()):
                atoms, score = linear_step(
                    block.curvature,
                    score,
                    atoms,
                    snr * shares / information,
                    information * (spread - 1) / (snr * shares),
                    block.likelihood,
                    _LAST_STEPS if last else _STEPS,
                )
                energy, misfit = information * pooled(atoms), pooled(score) / information

        fitted = (snr / spread).detach()
        errors = self._errors(fitted, misfit.detach(), sizes)
        errors = errors * fitted[0].numel() / (block.likelihood.layout.beams * information)
        return Acquired(block.channel(atoms), *errors.split(1, 1))

    def _errors(self, fitted: Tensor, misfit: Tensor, sizes: Tensor) -> Tensor:
        """Per atom, over the noise: what the `fitted` share lets in, and any excess `misfit`."""
        means = [x.mean((DELAY, ANGLE, BEAM)) for x in (fitted, misfit)]
        excess = (means[1] - 1).clamp_min(0)
        inputs = torch.cat([sizes, features([*means, excess])[..., 0]], 1)
        errors = factor(self.assessor(inputs)) * torch.cat([means[0], excess / OVERSAMPLING], 1)
        return errors[..., None, None, None]


def _spread(snr: Tensor, block: Dictionary) -> Tensor:
    """`d` of the module's equation."""
    return 1 + snr + convolve(snr, block.overlaps)


def _shares(matched: Tensor, information: Tensor) -> Tensor:
    """Each copy's power in a group, over their mean."""
    powers = abs2(matched.detach()).mean((DELAY, ANGLE), keepdim=True) / information
    powers = (powers - 1).clamp_min(0) + _EVEN_SHARES
    return powers / powers.mean(COPY, keepdim=True)


def _sizes(periodogram: Tensor, copies: int) -> Tensor:
    """[row, _SIZES]: the block's SNR, and how many samples and unknowns its eigenvectors had."""
    _, delays, angles, _, groups = periodogram.shape
    snr = (periodogram.detach().mean((DELAY, ANGLE, BEAM)) - 1).clamp_min(0)
    counts = snr.new_tensor([copies, min(groups / delays, 1), min(angles, OVERSAMPLING) ** 4])
    return torch.cat([features([snr])[:, 0], LOG_SCALE * counts.log().expand(len(snr), -1)], 1)


def _places(delays: Tensor, like: Tensor) -> Tensor:
    """Two maps of the delay itself: in resolution cells, and as a share of the window."""
    cells = (delays / OVERSAMPLING).asinh() * LOG_SCALE
    maps = torch.stack([cells, 2 * delays / delays.shape[1]], 1)[..., None, None, None]
    return maps.expand(-1, -1, *like.shape[1:])

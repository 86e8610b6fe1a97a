"""A stationary Gaussian process whose spectrum is constant within each of `BINS` Doppler bins.

A spectrum s[b] at the shifts f[b], in turns per step, has the autocorrelation

    r(lag) = mean over b of s[b] exp(2 pi j f[b] lag) sinc(lag / BINS).

For a cell's noisy values y at the times t_m, the forecast at a time t and its error variance are

    c C^-1 y  and  r(0) - c C^-1 c^H,    C[m, n] = r(t_m - t_n) + diag(noise),    c[m] = r(t - t_m).
"""

import math
from functools import reduce

import torch
from torch import Tensor

from unfolded_bdd.numerics.powers import abs2

BINS = 48
_LOADING = 2e-5  # of a cell's power: keeps the covariance invertible in single precision


class Times:
    """When the blocks were observed: `ages` [trial, place], where `present`.

    Time is counted in their greatest common step, if they have one. Blocks that are sounded only
    every so often then get the slowest of the Doppler shifts that they cannot tell apart.
    """

    def __init__(self, ages: Tensor, present: Tensor) -> None:
        self.present = present
        whole = ((ages * present) % 1 == 0).all(1)
        common = reduce(torch.gcd, (ages * present).long().unbind(1))
        self.step = (common * whole).clamp_min(1)[:, None]
        self.ages = ages / self.step
        self._pairs = present[:, None, :, None] & present[:, None, None, :]
        waves = _waves(self.ages[:, None] - self.ages[:, :, None]) * self._pairs
        self._waves = torch.view_as_real(waves).flatten(2)

    def covariance(self, spectrum: Tensor, noise: Tensor) -> Tensor:
        """Of the blocks of cells with this `spectrum` [trial, cell, bin] and `noise` per place."""
        places = self.ages.shape[1]
        signal = torch.view_as_complex(
            (spectrum / BINS @ self._waves).unflatten(2, (places, -1, 2))
        )
        loaded = noise + _LOADING * (1 + spectrum.mean(2, keepdim=True))
        return signal + torch.diag_embed(torch.where(self.present[:, None], loaded, 1))

    def whitener(self, spectrum: Tensor, noise: Tensor) -> Tensor:
        """L^-1, where L L^H is that `covariance`."""
        factor = torch.linalg.cholesky_ex(self.covariance(spectrum, noise)).L
        identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
        inverse: Tensor = torch.linalg.solve_triangular(factor, identity, upper=False, left=False)
        return inverse

    def per_bin(self, matrices: Tensor) -> Tensor:
        """The mean of e^H A e over each bin's waves e, for Hermitian A over the places."""
        return torch.view_as_real(matrices.contiguous()).flatten(2) @ self._waves.mT

    def predictor(self, spectrum: Tensor, whitener: Tensor, ahead: Tensor) -> tuple[Tensor, Tensor]:
        """The LMMSE weights [trial, cell, horizon, place], and the variance that they leave.

        `ahead` is [trial, horizon].
        """
        lags = (ahead / self.step)[:, :, None] + self.ages[:, None]
        waves = _waves(lags) * self.present[:, None, None]
        cross = (spectrum.to(waves.dtype) @ waves.flatten(2) / BINS).unflatten(2, lags.shape[1:])
        whitened = cross @ whitener.mH
        left = spectrum.mean(2, keepdim=True) - abs2(whitened).sum(3)
        return whitened @ whitener, left.clamp_min(0) + _LOADING


def _waves(lags: Tensor) -> Tensor:
    """The autocorrelation [trial, bin, m, n] of each bin's unit power at `lags` [trial, m, n]."""
    shifts = torch.fft.fftfreq(BINS, dtype=lags.dtype, device=lags.device)[:, None, None]
    angles, fade = 2 * math.pi * shifts * lags[:, None], torch.sinc(lags / BINS)[:, None]
    return torch.complex(angles.cos() * fade, angles.sin() * fade)

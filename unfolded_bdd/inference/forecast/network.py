"""Layers that find each cell's Doppler spectrum s.

With C the covariance that s gives the cell's values y, and e a Doppler bin's wave, a layer sets

    ln s += step ln(|e^H C^-1 y|^2 / (e^H C^-1 e)) + offset.

Untrained, that is a step of sparse Bayesian learning. A few blocks of one cell say little about its
spectrum, so networks set `step` and `offset` from neighbouring bins and from related cells.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_bdd.inference.forecast.process import Times
from unfolded_bdd.numerics.networks import Dense

WIDTH = 24  # numbers per cell and bin
_LAYERS, _RELATIONS, _MESSAGE, _FEATURES = 3, 4, 6, 10
_UNTRAINED_STEP = 0.4  # exponent of the multiplicative update; longer steps overfit a spectrum
_LOG_RANGE = -14, 6  # of a spectrum, in nepers around the cell's power
_LOG_GAIN = 0.25  # brings logarithms to about unit range
_FAINT, _EMPTY = 1e-4, 1e-9
_LEAST_SIGNAL = 0.03  # share of a cell's power that is taken as signal at first
_ALIKE = 12  # exponent on the overlap of two periodograms: only close ones count


class Series(NamedTuple):
    """Cells at unit power."""

    factor: Tensor  # F [trial, cell, place, n], where F F^H is the sample covariance over time
    noise: Tensor  # [trial, cell, place]
    power: Tensor  # [trial, cell, 1], relative to the strongest; 0 for an empty cell
    delay: Tensor  # [trial, cell]: cells with the same number share that delay
    beam: Tensor
    conditions: Tensor  # [trial, 2]: how many blocks there are, and the share of estimates


class Spectra(NamedTuple):
    """What the layers have found."""

    spectrum: Tensor  # [trial, cell, bin]
    whitener: Tensor  # see `Times.whitener`
    hidden: Tensor  # [trial, cell, WIDTH]


class SpectrumLayer(nn.Module):
    """Treats all bins and cells alike, so it serves any speed and size."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        sizes = [(_FEATURES, WIDTH), (3 * WIDTH, WIDTH), (WIDTH, _RELATIONS * _MESSAGE)]
        sizes += [(_RELATIONS * _MESSAGE, WIDTH), (WIDTH, WIDTH), (3 * WIDTH, WIDTH)]
        self.embed, self.near, self.send, self.receive, self.whole, self.far = (
            Dense(*size, seed=len(sizes) * seed + index) for index, size in enumerate(sizes)
        )
        self.output = Dense(WIDTH, 2)

    def forward(self, features: Tensor, hidden: Tensor, relations: Tensor) -> tuple[Tensor, Tensor]:
        """Two outputs per cell and bin, and the new `hidden` values [trial, cell, bin, WIDTH]."""
        hidden = hidden + self.embed(features)
        hidden = hidden + _over_neighbours(self.near, hidden.relu(), 1)
        active = hidden.relu()
        sent = self.send(active).unflatten(3, (_RELATIONS, -1)).movedim(3, 1)
        received = (relations @ sent.flatten(3)).view(sent.shape).movedim(1, 3).flatten(3)
        hidden = hidden + self.receive(received) + self.whole(active.mean(2, keepdim=True))
        hidden = hidden + _over_neighbours(self.far, hidden.relu(), 3)
        return self.output(hidden.relu()), hidden


class SpectrumNetwork(nn.Module):
    """Starts from the periodogram."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.ModuleList(SpectrumLayer(seed) for seed in range(_LAYERS))

    def forward(self, cells: Series, times: Times) -> Spectra:
        """Fit all cells together."""
        present = times.present.to(cells.noise.dtype)
        count = present.sum(1, keepdim=True)
        taper = (math.pi * present.cumsum(1) / (count + 1)).sin() * present
        tapered = cells.factor * taper[:, None, :, None]
        periodogram = times.per_bin(tapered @ tapered.mH).clamp_min(0) + _EMPTY
        periodogram = periodogram / periodogram.mean(2, keepdim=True)
        noise = cells.noise.sum(2, keepdim=True) / count[:, None]
        signal = (1 - noise).clamp_min(_LEAST_SIGNAL)
        relations = _relations(cells, periodogram, signal)
        fixed = [_LOG_GAIN * (x + _FAINT).log() for x in (periodogram, noise, cells.power)]
        fixed += cells.conditions[:, None, None].unbind(3)

        logarithm, hidden = (signal * periodogram + _FAINT).log(), noise.new_zeros(())
        for layer in self.layers:
            spectrum = logarithm.exp()
            whitener = times.whitener(spectrum, cells.noise)
            inverse = whitener.mH @ whitener
            whitened = inverse @ cells.factor
            seen, expected = (
                times.per_bin(x).clamp_min(_EMPTY) for x in (whitened @ whitened.mH, inverse)
            )
            misfit = (seen / expected).log()
            fitted = spectrum * expected / spectrum.shape[2]
            own = (
                _LOG_GAIN * logarithm,
                _LOG_GAIN * expected.log(),
                misfit,
                misfit.sigmoid(),
                fitted,
            )
            features = torch.stack(torch.broadcast_tensors(*own, *fixed), 3)
            outputs, hidden = layer(features, hidden, relations)
            step, offset = outputs.unbind(3)
            logarithm = logarithm + (_UNTRAINED_STEP + step.tanh()) * misfit + offset
            logarithm = logarithm.clamp(*_LOG_RANGE)
        spectrum = logarithm.exp()
        return Spectra(spectrum, times.whitener(spectrum, cells.noise), hidden.relu().mean(2))


def _over_neighbours(dense: Dense, hidden: Tensor, step: int) -> Tensor:
    """`dense` of each bin, the sum of the two that lie `step` away, and of those twice as far."""
    own, near, far = dense.weight.to(hidden).chunk(3, 1)
    taps = torch.stack([far, near, own, near, far], 1).mT[:, :, None]
    ring = torch.cat([hidden[:, :, -2 * step :], hidden, hidden[:, :, : 2 * step]], 2)
    bias = dense.bias.to(hidden)
    return nn.functional.conv2d(ring.movedim(3, 1), taps, bias, dilation=(1, step)).movedim(1, 3)


def _relations(cells: Series, periodogram: Tensor, signal: Tensor) -> Tensor:
    """Means [trial, relation, cell, cell]: over a delay, a beam, all cells, and similar ones."""
    roots = periodogram.sqrt()
    alike = (roots @ roots.mT / roots.shape[2]) ** _ALIKE
    same = (ids[:, :, None] == ids[:, None] for ids in (cells.delay, cells.beam))
    weights = torch.stack([*same, torch.ones_like(alike), alike], 1)
    weights = weights * (signal * cells.power**0.25).mT[:, None]  # strong cells count a little more
    return weights / (weights.sum(3, keepdim=True) + _EMPTY)

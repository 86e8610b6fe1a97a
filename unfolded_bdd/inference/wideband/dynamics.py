"""How the atoms move from block to block, learned from their own past.

Over a time t, in usual block intervals, an atom's amplitude x follows the autoregression

    x <- keep^t exp(j angle t) x + CN(0, t renewal).

`angle` is its Doppler shift in radians per interval, which a phase-locked loop follows. A network
sets `keep` and corrects `renewal`, from the running powers of the atom and of its neighbours.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.inference.wideband.conditions import LONGEST_GAP, SUMMARY, Conditions, Link
from unfolded_bdd.inference.wideband.maps import (
    BEAM,
    COPY,
    DELAY,
    DOPPLER,
    beside,
    factor,
    features,
    phasor,
    pooled,
)
from unfolded_bdd.numerics.branches import surely
from unfolded_bdd.numerics.networks import MapPerceptron

HIDDEN = 8  # numbers that each cell carries from block to block, one per unit of the network
# Before training an atom keeps 92% of its amplitude, and renews a tenth of both its powers.
_UNTRAINED_KEEP, _KEEP_GAIN, _RENEWAL = 2.5, 3, 0.1
_LEAST_RENEWAL = 0.003  # of the noise, so that an empty atom can wake up
_UNTRAINED_HASTE = 3.0  # nepers of prior that the fastest shift loses if few antennas are sounded
_SHORTEST = 0.05  # interval, over the usual, by which atoms are renewed even if none has passed
_LOUDEST = 10  # times the channel's power in all atoms together; more is an unstable fit
_FADE = 20  # blocks past the longest trained gap, over which the forecast falls to 1/e in power
_REACH = 0.6  # of a grid step: how far a Doppler shift may move
_PULL = 0.35  # share of the phase error by which it moves in one block
_RETURN = 0.99  # of its offset is kept per block, so that an idle shift drifts back
_INERTIA = 2  # noise variances that damp the pull on an empty shift


class Atoms(NamedTuple):
    """The channel as a sum of atoms, each of which turns by its Doppler shift in every block."""

    amplitudes: Tensor
    energy: Tensor  # the map of the amplitudes
    recent: Tensor  # its running mean over a few blocks
    power: Tensor  # and over many
    drift: Tensor  # [trial, delay, shift, 1, 1]: radians per block off the even grid

    def angles(self) -> Tensor:
        """Radians per usual interval, within about half a turn either way."""
        count = self.drift.shape[DOPPLER]
        even = torch.fft.fftfreq(count, dtype=self.drift.dtype, device=self.drift.device)
        angles: Tensor = self.drift + 2 * math.pi * even[:, None, None]
        return angles


class Dynamics(nn.Module):
    """A network sets how much of each atom carries over, and how much is new."""

    def __init__(self) -> None:
        super().__init__()
        self.network = MapPerceptron(8, SUMMARY, 2, HIDDEN)
        self.haste = nn.Parameter(torch.tensor(_UNTRAINED_HASTE))

    def forward(
        self, atoms: Atoms, hidden: Tensor, conditions: Conditions, summary: Tensor, link: Link
    ) -> Gaussian:
        """The atoms' prior for the next block. Its variance is a map."""
        information = conditions.information
        energy, recent, power = (information * x for x in (atoms.energy, atoms.recent, atoms.power))
        angles = atoms.angles()
        per_beam = power.mean(DELAY, keepdim=True)
        context = [beside(power, DELAY), beside(power, DOPPLER)]
        context += power.mean(BEAM, keepdim=True), per_beam, per_beam.mean(BEAM, keepdim=True)
        keep, widen = self.network(
            features([energy, recent, power, *context]), summary, hidden
        ).unbind(1)

        total = atoms.energy.detach().sum((DELAY, DOPPLER, BEAM), keepdim=True)
        excess = total / (_LOUDEST * link.level * energy.shape[BEAM])
        cut = excess.clamp_min(1).rsqrt() * (_overdue(conditions.gap) / -(_FADE**2)).exp()
        keep = (_KEEP_GAIN * keep).add_(_UNTRAINED_KEEP).sigmoid_() * cut
        renewal = (recent + power).add_(_LEAST_RENEWAL / _RENEWAL).mul_(_RENEWAL / information)
        # An antenna sounded only every few blocks has Doppler aliases. The slowest is likeliest.
        # The network does not see the speed: it would learn to lock onto slow aliases of hops too.
        if not surely(conditions.omitted == 0):
            speed = (angles / 2).sin().abs()
            renewal = renewal * (-self.haste.to(speed) * conditions.omitted**2 * speed).exp()
        if (interval := link.interval) is not None:
            keep, angles = keep**interval, angles * interval
            renewal = renewal * interval.clamp(_SHORTEST, LONGEST_GAP)
        return Gaussian(atoms.amplitudes * (keep * phasor(angles)), renewal * factor(widen))


def forgotten(gap: Tensor) -> Tensor:
    """The share of the forecast's power that has been faded out after `gap` missing blocks."""
    return 1 - (-((_overdue(gap) / _FADE) ** 2)).exp()


def _overdue(gap: Tensor) -> Tensor:
    return (gap - LONGEST_GAP).clamp_min(0)


def learn(
    atoms: Atoms,
    forecast: Gaussian,
    amplitudes: Tensor,
    weights: Tensor,
    information: Tensor,
    interval: Tensor | None,
) -> Atoms:
    """Take the new `amplitudes`, with `weights` [trial, 2, 1, 1, 1] in the running means.

    Each Doppler shift is a phase-locked loop: it moves toward the turn from the forecast to the
    estimate, which all beams of a delay measure together.
    """
    before, after = (x.detach().flatten(COPY) for x in (forecast.mean, amplitudes))
    turn = torch.linalg.vecdot(before, after)[..., None, None]
    error = turn.imag / (turn.abs() + _INERTIA * amplitudes.shape[COPY] / information)
    if interval is not None:  # a short one says little, and a long one may have lost whole turns
        error = error * 2 * interval / (1 + interval.square())
    reach = _REACH * 2 * math.pi / amplitudes.shape[DOPPLER]
    fast, slow = weights.split(1, 1)
    drift = torch.where(slow > 0, _RETURN * atoms.drift + _PULL * error, atoms.drift)
    energy = pooled(amplitudes)
    return Atoms(
        amplitudes,
        energy,
        atoms.recent.lerp(energy, fast),
        atoms.power.lerp(energy, slow),
        drift.clamp(-reach, reach),
    )

"""Helpers that several test files share."""

import subprocess
import sys
from functools import reduce
from pathlib import Path

import numpy as np
import torch

from benchmarks.reference import Belief
from unfolded_bdd.data.dataset import ChannelBatches
from unfolded_bdd.data.settings import DataSettings
from unfolded_bdd.evaluation.metrics import mean_db, tnrmse
from unfolded_bdd.inference.bdd.lmmse import Message, residual
from unfolded_bdd.inference.bdd.mixture import BddParameters, Mixture
from unfolded_bdd.inference.gaussian import Gaussian

ROOT = Path(__file__).resolve().parents[1]
SMALL = {"rx": 2, "tx": 16, "pilots": 10, "blocks": 6}


def simulate(trials=2, seed=11, **settings):
    return ChannelBatches(DataSettings(**settings), seed, "test", trials, trials)[0]


def track(tracker, batch, **overrides):
    arguments = {"Y": batch.Y, "P": batch.P, "noise_var": batch.noise_var, "H": batch.H}
    return tracker(**arguments | overrides)


def doubled(batch):
    return batch._replace(Y=batch.Y.cdouble(), P=batch.P.cdouble(), H=batch.H.cdouble())


def error_db(estimate, batch):
    return mean_db(tnrmse(estimate.channel, batch.H))[0]


def relative(first, second):
    first, second = (np.asarray(x).astype(complex) for x in (first, second))
    return np.linalg.norm(first - second) / np.linalg.norm(second)


def normal(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def scalar(value):
    return torch.full((1, 1, 1, 1), value, dtype=torch.float64)


def one_trial(array):
    """A complex matrix as [1, 1, rows, columns]."""
    return torch.tensor(array, dtype=torch.complex128)[None, None]


def observation(seen, noise):
    return Gaussian(one_trial(seen), scalar(noise))


def message(mean, variance, measurement):
    mean = one_trial(mean)
    return Message(mean, torch.tensor(variance)[None, None], residual(mean, measurement))


def parameters(theta):
    return BddParameters(*map(scalar, theta))


def as_mixture(belief: Belief):
    """The NumPy oracle's belief in the package's layout."""
    weight, mean, variance = (
        np.concatenate([first[None], rest])
        for first, rest in zip(
            (belief.zero, 0 * belief.zero, 0 * belief.zero), belief[1:], strict=True
        )
    )
    log_weight = torch.tensor(weight).log().clamp_min(-700)
    return Mixture(log_weight[None], one_trial(mean)[0], torch.tensor(variance)[None])


def script(name, *arguments):
    return [sys.executable, str(ROOT / "scripts" / f"{name}.py"), *map(str, arguments)]


def execute(arguments, folder, **options):
    result = subprocess.run(
        arguments, cwd=folder, capture_output=True, text=True, timeout=400, **options
    )
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr[-4000:]
    return result.stdout


def multipath(rng, frequencies, rx, tx, blocks=24, trials=1, paths=6, doppler=0.05, spread=0.15):
    """Unit-power rays [trial, time, subcarrier, rx, tx] between arrays of the given shapes.

    `spread` is the longest delay times the subcarrier spacing; `doppler` is in turns per block.
    """

    def turns(positions, low, high):
        return np.exp(2j * np.pi * rng.uniform(low, high, (trials, paths, 1)) * positions)

    def response(shape):
        axes = [turns(np.arange(n), -0.5, 0.5) for n in shape]
        return reduce(
            lambda a, b: (a[..., None] * b[..., None, :]).reshape(trials, paths, -1), axes
        )

    gains = normal(rng, trials, paths, 1) * turns(np.arange(blocks), -doppler, doppler)
    band = turns(np.asarray(frequencies), -spread, 0)
    H = np.einsum("npb,npk,npr,npt->nbkrt", gains, band, response(rx), response(tx), optimize=True)
    return (H / np.sqrt(np.mean(abs(H) ** 2, (1, 2, 3, 4), keepdims=True))).astype(np.complex64)


def noisy(rng, clean, snr_db):
    """`clean` plus noise at `snr_db` under unit power, and the noise variance."""
    noise_var = 10 ** (-snr_db / 10)
    return (clean + noise_var**0.5 * normal(rng, *clean.shape)).astype(clean.dtype), noise_var


def late_error_db(channel, H, first=10):
    return mean_db(tnrmse(*(torch.as_tensor(x)[:, first:] for x in (channel, H))))[0]

"""Helpers that several test files share."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

from benchmarks.reference import Belief
from unfolded_bdd.data.dataset import ChannelBatches
from unfolded_bdd.data.settings import DataSettings
from unfolded_bdd.evaluation.metrics import mean_db, tnrmse
from unfolded_bdd.inference.bdd.mixture import BddParameters, Gaussian, Mixture
from unfolded_bdd.numerics.planes import to_planes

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


def planes(array):
    """One trial's complex array as planes."""
    return to_planes(torch.tensor(array, dtype=torch.complex128))[None]


def observation(seen, noise):
    return Gaussian(planes(seen), scalar(noise))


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
    return Mixture(
        log_weight[None, :, :, None], planes(mean), torch.tensor(variance)[None, :, :, None]
    )


def script(name, *arguments):
    return [sys.executable, str(ROOT / "scripts" / f"{name}.py"), *map(str, arguments)]


def execute(arguments, folder, **options):
    result = subprocess.run(
        arguments, cwd=folder, capture_output=True, text=True, timeout=400, **options
    )
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr[-4000:]
    return result.stdout

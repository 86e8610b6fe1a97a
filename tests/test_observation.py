"""The parts of the observation model, against closed forms, dense algebra and SciPy."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter
from support import multipath, normal, relative

from unfolded_bdd import load_tracker
from unfolded_bdd.frontend.observation.hold import best_weight
from unfolded_bdd.frontend.observation.timing import delay_search, find_delay
from unfolded_bdd.frontend.pilots import decompose_pilots
from unfolded_bdd.inference.wideband import space, window
from unfolded_bdd.numerics.running import count_up

pytestmark = pytest.mark.filterwarnings("ignore:.*more noise than")


@pytest.mark.parametrize("seed", range(6))
def test_the_best_weight_equals_scipys(seed):
    errors = np.random.default_rng(seed).normal(size=(3, 4)) + 1
    best = minimize_scalar(
        lambda w: np.sum(((1 - w) * errors[0] + w * errors[1]) ** 2), bounds=(0, 1)
    )
    weight = best_weight(torch.from_numpy(errors @ errors.T)[None, None])
    assert float(weight) == pytest.approx(best.x, abs=1e-4)


@pytest.mark.parametrize("band", [np.arange(30.0), np.r_[-28:-1:2, -1, 1:28:2, 28.0]])
@pytest.mark.parametrize("delay", [0.0, 0.013, -0.21])
def test_the_timing_offset_maximises_the_correlation(band, delay):
    rng, search = np.random.default_rng(0), delay_search(tuple(band), torch.double, "cpu")
    slopes, weights = search.slopes.numpy()[:, None], rng.random((30, 2))
    products = weights * np.exp(1j * ([1, -2] - slopes * delay)) + 0.02 * normal(rng, 30, 2)
    best = minimize_scalar(
        lambda x: -np.sum(abs((products * np.exp(1j * slopes * x)).sum(0)) ** 2),
        bounds=(delay - 0.02, delay + 0.02),
        options={"xatol": 1e-8},
    )
    found = find_delay(torch.tensor(products)[None], torch.tensor(weights.sum(1))[None], search)
    assert float(found[0]) == pytest.approx(best.x, abs=3e-4)


@pytest.mark.parametrize(("tx", "count"), [(6, 2), (3, 3), (2, 5)])
def test_the_pilots_decomposition_gives_the_projection(tx, count):
    rng = np.random.default_rng(1)
    P, H = 1e9 * normal(rng, 2, 3, tx, count), normal(rng, 2, 3, 4, tx)
    pilots = decompose_pilots(torch.tensor(P))
    assert relative(pilots.spectrum.matrix() * pilots.length, P) < 1e-9
    assert relative(pilots.project(torch.tensor(H)), H @ P @ np.linalg.pinv(P)) < 1e-8
    assert not pilots.orthogonal.any()


def noise_used(Y, P=None, **named):
    return load_tracker("unfolded", layers=1)(Y, P, 1e-4, **named).parameters["noise_var"][:, -1]


@pytest.mark.parametrize("view", ["blocks", "subcarriers", "weak pilots", "spare pilots"])
def test_the_floor_is_the_noise(view):
    rng, band = np.random.default_rng(2), np.arange(32 if view == "subcarriers" else 1)
    H = multipath(rng, band, (8,), (8,), 60, paths=12, doppler=0.04, spread=0.1)
    P = np.eye(8) if "pilots" not in view else normal(rng, 60, 1, 8, 8 + 2 * ("spare" in view))
    P = P / np.linalg.norm(P, axis=-2, keepdims=True)
    Y = H @ P + 0.5**0.5 * normal(rng, *(H @ P).shape)
    assert noise_used(Y, P, subcarriers=band) == pytest.approx(0.5, rel=0.2)


@pytest.mark.parametrize("correlation", [0, 0.5, 0.9, 0.99])
@pytest.mark.parametrize(("axis", "subcarriers"), [(1, 1), (2, 48)])
def test_a_white_or_gauss_markov_channel_has_no_floor(correlation, axis, subcarriers):
    white = normal(np.random.default_rng(3), 4, 60, subcarriers, 4, 4)
    H = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white, axis)
    assert noise_used(H, subcarriers=np.arange(subcarriers)) == pytest.approx(1e-4)


def test_the_nulls_are_the_inverse_covariance():
    rng, band, tracker, state = (
        np.random.default_rng(4),
        np.arange(48),
        load_tracker("wideband"),
        None,
    )
    steering = normal(rng, 8, 2) * [1, 0.5]
    for H in multipath(rng, band, (8,), (2,), 30)[0]:
        Y = H + steering @ normal(rng, 48, 2, 2) + 0.1**0.5 * normal(rng, 48, 8, 2)
        estimate, state = tracker.step(Y, None, state, 0.1, subcarriers=band)
    R, nulls = (
        steering @ steering.conj().T + 0.1 * np.eye(8),
        state.impairments.covariance.interference.nulls[0],
    )
    assert relative(torch.eye(8) - nulls @ nulls.mH, 0.1 * np.linalg.inv(R)) < 0.06
    assert estimate.parameters["noise_var"] == pytest.approx(np.trace(R).real / 8, rel=0.3)


@pytest.mark.parametrize("count", [2, 3])
def test_the_likelihood_with_nulls_equals_the_dense_one(count):
    rng, layout = np.random.default_rng(5), space.layout_of((2, 2), (3,))
    Y, H, nulls = normal(rng, 1, 5, 4, count), normal(rng, 1, 5, 1, 4, 3), normal(rng, 1, 4, 2) / 3
    P = np.fft.fft(np.eye(3), norm="ortho")[:, :count]
    pilots, weights = decompose_pilots(torch.tensor(P)[None, None]), torch.ones(1, 5, 1, 1).double()
    block = window.measure(
        pilots.match(torch.tensor(Y)), pilots.spectrum, pilots.orthogonal, 2 * weights, layout
    )
    basis = space.Basis.of(
        [torch.tensor(np.linalg.qr(normal(rng, 1, n, n)).Q) for n in layout.axes]
    )
    likelihood = window.Likelihood(block, basis, layout, torch.tensor(nulls))
    ours = likelihood.gradient(basis.to_beams(layout.split(torch.tensor(H))))
    expected = 2 * (np.eye(4) - nulls @ nulls.conj().mT) @ (Y - H[:, :, 0] @ P) @ P.conj().T
    assert relative(layout.join(basis.to_antennas(ours))[:, :, 0], expected) < 1e-9


@pytest.mark.parametrize("start", [2**21 - 20, 2**24])
def test_a_block_counter_never_sticks_and_keeps_its_schedule(start):
    counter, places = count_up(torch.tensor(float(start)), torch.tensor(False)), []
    for _ in range(40):
        counter = count_up(counter, torch.tensor(True))
        places.append(int(counter) % 16)
    assert places == [(start + step) % 16 for step in range(1, 41)]
    assert counter > 1e5

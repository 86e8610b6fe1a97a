"""Interferers: `wideband` nulls them, and a caller may insist on the noise variance."""

import numpy as np
import pytest
import torch
from support import late_error_db, multipath, noisy, normal, relative, simulate

from unfolded_bdd import load_tracker
from unfolded_bdd.evaluation.scoring import runner_for
from unfolded_bdd.trackers.registry import METHODS

BAND = np.arange(48)
PANEL = {"link": "uplink", "rx_array": [2, 8, 4], "tx_array": [2], "pilots": None}
pytestmark = pytest.mark.filterwarnings("ignore:.*more noise than")


@pytest.mark.parametrize(
    ("interferers", "first", "known_noise"),
    [(1, 0, True), (3, 0, True), (3, 24, True), (1, 24, False)],
)
def test_directional_interferers_are_nulled_from_their_first_block(interferers, first, known_noise):
    jam = {"sir_db": 0, "directional": True, "interferers": interferers, "interference_from": first}
    batch = simulate(3, source="uma", subcarriers=48, blocks=36, snr_db=10, **PANEL, **jam)
    estimate = runner_for(load_tracker("wideband"), known_noise)(batch)
    errors = (estimate.channel - batch.H)[:, 24:].abs().square()
    assert late_error_db(estimate.channel[:, :25], batch.H[:, :25], 24) < -15
    assert late_error_db(estimate.channel, batch.H, 24) < -15
    assert 0.5 < estimate.error_variance[:, 24:].mean() / errors.mean() < 2


def test_white_noise_on_a_large_array_is_no_interferer_in_a_first_block(rng):
    H = multipath(rng, BAND, (64,), (2,), 1, 4)
    Y, noise_var = noisy(rng, H, -10)
    estimate = load_tracker("wideband")(Y, None, noise_var, subcarriers=BAND)
    assert estimate.parameters["noise_var"] == pytest.approx(noise_var)


def test_an_interferer_from_the_users_own_direction_is_no_worse_than_white_noise():
    rng, tracker = np.random.default_rng(0), load_tracker("wideband")
    H = multipath(rng, BAND, (8,), (1,), 36, 3, paths=1, doppler=0.02)
    Y = noisy(rng, H, 10)[0] + H[:, :1, :1] * normal(rng, 3, 36, 48, 1, 1)
    white = tracker(Y, None, 8.1, subcarriers=BAND).channel
    ours = tracker(Y, None, 0.1, subcarriers=BAND).channel
    assert late_error_db(ours, H, 20) < min(late_error_db(white, H, 20) + 3, -12)


def test_the_tracker_recovers_when_an_interferer_stops():
    rng, tracker = np.random.default_rng(1), load_tracker("wideband")
    H = multipath(rng, BAND, (8,), (1,), 48, 2)
    Y, noise_var = noisy(rng, H, 10)
    jam = (
        normal(rng, 8, 1) * normal(rng, 2, 48, 48, 1, 1) * (np.arange(48) < 12)[:, None, None, None]
    )
    clean, jammed = (tracker(x, None, noise_var, subcarriers=BAND) for x in (Y, Y + jam))
    assert late_error_db(jammed.channel, H, 36) < late_error_db(clean.channel, H, 36) + 1
    assert jammed.parameters["noise_var"][:, -1] == pytest.approx(noise_var)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("method", ["unfolded", "adaptive", "wideband"])
def test_a_trusted_noise_variance_is_used_and_any_other_is_reported(method):
    batch = simulate(1, blocks=16, snr_db=20, sir_db=0)
    told = float(batch.noise_var)
    trusting = load_tracker(method, trust_noise_var=True)(batch.Y, batch.P, told)
    assert trusting.parameters["noise_var"].numpy() == pytest.approx(told)
    with pytest.warns(RuntimeWarning, match="more noise than"):
        checked = load_tracker(method)(batch.Y, batch.P, told)
    assert float(checked.parameters["noise_var"][0, -1]) == pytest.approx(101 * told, rel=0.25)
    assert late_error_db(checked.channel, batch.H) < late_error_db(trusting.channel, batch.H) - 1


@pytest.mark.parametrize("method", METHODS)
def test_every_method_reports_the_known_noise_variance(method):
    batch, told = simulate(2, rx=2, tx=8, pilots=6, blocks=3), np.array([[1, 2, 3], [4, 5, 6.0]])
    found = load_tracker(method)(batch.Y, batch.P, told, H=batch.H).parameters["noise_var"]
    torch.testing.assert_close(found, torch.from_numpy(told), rtol=1e-6, atol=0)


@pytest.mark.parametrize("noise_var", [0.1, None])
@pytest.mark.parametrize(("method", "size"), [("wideband", 16), ("adaptive", 1), ("unfolded", 1)])
def test_a_long_impaired_trial_does_not_depend_on_its_batch_mates(method, size, noise_var):
    """One is clean, one has offsets, one an interferer, one gaps and a step, one other pilots."""
    rng, band, late = np.random.default_rng(2), BAND[:size], np.arange(44)[:, None, None, None] > 25
    H = multipath(rng, band, (4,), (2,), 44, 5, doppler=0.01).astype(complex)
    H[1] *= np.exp(2j * np.pi * rng.random((44, 1, 1, 1)))
    H[3] *= 40.0**late
    P = np.tile(np.eye(2, dtype=complex), (5, 44, 1, 1, 1))
    P[4, ::3] = normal(rng, 15, 1, 2, 2)
    Y, missing = noisy(rng, H @ P, 10)[0], np.zeros((5, 44), bool)
    Y[2] += late * normal(rng, 4, 1) * normal(rng, 44, size, 1, 2)
    missing[3, :2] = missing[3, 12:15] = True
    tracker = load_tracker(method)
    together = tracker(Y, P, noise_var, subcarriers=band, missing=missing)
    for trial in range(5):
        alone = tracker(Y[trial], P[trial], noise_var, subcarriers=band, missing=missing[trial])
        kept = ~missing[trial]
        assert relative(alone.channel[kept], together.channel[trial][kept]) < 1e-6
        for ours, theirs in (
            (alone.error_variance, together.error_variance),
            (alone.parameters["noise_var"], together.parameters["noise_var"]),
        ):
            assert relative(ours[kept], theirs[trial][kept]) < 1e-6

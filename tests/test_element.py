"""One extrinsic variance per element."""

import numpy as np
import pytest
import torch
from support import error_db, message, normal, one_trial, relative, scalar, simulate, track

from unfolded_bdd import load_tracker
from unfolded_bdd.inference.bdd import lmmse


@pytest.mark.parametrize("count", [5, 12])
def test_the_step_is_the_dense_posterior_divided_by_the_prior(count):
    rng = np.random.default_rng(0)
    Phi, y, mean, variance = (
        normal(rng, 8, count),
        normal(rng, 1, count),
        normal(rng, 1, 8),
        rng.random(8),
    )
    measurement = lmmse.measure(one_trial(y), lmmse.decompose(one_trial(Phi)), scalar(0.3))
    prior = message(mean, variance[None], measurement)
    found = lmmse.extrinsic(prior, measurement)

    covariance = np.linalg.inv(np.diag(1 / variance) + Phi.conj() @ Phi.T / 0.3)
    posterior = covariance @ (mean[0] / variance + Phi.conj() @ y[0] / 0.3)
    own = covariance.diagonal().real
    extrinsic = 1 / (1 / own - 1 / variance)
    assert relative(found.variance.flatten(), extrinsic) < 1e-4
    assert relative(found.mean.flatten(), extrinsic * (posterior / own - mean[0] / variance)) < 1e-4


def test_it_beats_the_converged_paper_with_scarce_pilots():
    batch = simulate(3, snr_db=30, pilots=20, blocks=40)
    ours, paper = load_tracker("unfolded", extrinsic="element"), load_tracker("bdd_vamp_em")
    assert error_db(track(ours, batch), batch) < error_db(track(paper, batch), batch) - 0.5
    assert not torch.equal(
        ours.layers[0].log_factors, load_tracker("unfolded").layers[0].log_factors
    )


@pytest.mark.parametrize("method", ["unfolded", "bdd_vamp_em", "bdd_vamp", "em_vamp", "vamp"])
@pytest.mark.parametrize("snr_db", [10, 200])
def test_beams_that_no_pilot_reaches_are_left_alone(method, snr_db):
    H, P = simulate(rx=2, tx=16, blocks=6).H, torch.fft.fft(torch.eye(16))[:, :8] / 4
    noise_var = 10 ** (-snr_db / 10)
    Y = (
        H @ P
        + noise_var**0.5 * torch.from_numpy(normal(np.random.default_rng(0), 2, 6, 2, 8)).cfloat()
    )
    tracker = load_tracker(method, extrinsic="element")
    for told in [noise_var] + [None] * tracker.learns:
        channel = tracker(Y, P, told).channel
        assert relative(channel @ P @ P.mH, channel) < 0.05
        assert relative(channel @ P, H @ P) < (0.7 if told is None or snr_db == 10 else 0.02)

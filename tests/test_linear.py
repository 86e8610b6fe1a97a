"""Each structured linear step against a dense solve."""

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag, dft
from support import message, normal, one_trial, scalar

from unfolded_bdd import load_tracker
from unfolded_bdd.evaluation.baselines.wiener import wiener
from unfolded_bdd.inference import gaussian
from unfolded_bdd.inference.bdd import lmmse
from unfolded_bdd.inference.beams import autoregression


def condition(mean, covariance, sensing, received, noise):
    inverse = np.linalg.inv(sensing @ covariance @ sensing.conj().T + noise * np.eye(len(sensing)))
    gain = covariance @ sensing.conj().T @ inverse
    return mean + gain @ (received - sensing @ mean), covariance - gain @ sensing @ covariance


@pytest.mark.parametrize(
    ("tx", "pilots", "rank"), [(8, 5, 5), (8, 8, 8), (5, 9, 5), (8, 6, 2), (5, 9, 3), (6, 1, 1)]
)
def test_lmmse_step_matches_the_dense_kronecker_solve(tx, pilots, rank):
    rng, rx, noise = np.random.default_rng(tx + pilots), 3, 0.3
    P, Y = normal(rng, tx, rank) @ normal(rng, rank, pilots), normal(rng, rx, pilots)
    rx_dft, matrix = dft(rx, "sqrtn"), dft(tx, "sqrtn").conj().T @ P
    mean, variance = normal(rng, rx, tx), rng.uniform(0.2, 2, (rx, 1))

    sensing, prior = np.kron(matrix.T, rx_dft), np.diag(np.tile(variance[:, 0], tx))
    dense, covariance = condition(mean.ravel("F"), prior, sensing, Y.ravel("F"), noise)
    spread = covariance.diagonal().real.reshape(tx, rx).mean(0)[:, None]
    expected_variance = 1 / (1 / spread - 1 / variance)
    expected_mean = expected_variance * (dense.reshape(tx, rx).T / spread - mean / variance)

    received = one_trial(rx_dft.conj().T @ Y)
    measurement = lmmse.measure(received, lmmse.decompose(one_trial(matrix)), scalar(noise))
    sent = message(mean, variance, measurement)
    ours = lmmse.extrinsic(sent, measurement)
    np.testing.assert_allclose(ours.mean[0, 0], expected_mean, atol=1e-8)
    np.testing.assert_allclose(ours.variance[0, 0], expected_variance, rtol=1e-8)

    energy, freedom = lmmse.noise_evidence(sent, measurement)
    assert energy.item() == pytest.approx(np.sum(abs(Y.ravel("F") - sensing @ dense) ** 2))
    assert freedom.item() == pytest.approx(
        Y.size - np.trace(sensing @ covariance @ sensing.conj().T).real / noise
    )


def test_per_element_step_matches_a_dense_solve():
    rng = np.random.default_rng(1)
    matrix, error, variance = normal(rng, 9, 4), normal(rng, 2, 4), rng.uniform(0.1, 2, (2, 9))
    tensors = [torch.tensor(x)[None] for x in (error, variance, matrix)]
    fit = gaussian.fit(*tensors, scalar(0.2))
    information = gaussian.information(fit.factor, tensors[2])[0].numpy()
    for row, prior in enumerate(variance):
        mean, covariance = condition(np.zeros(9), np.diag(prior), matrix.T, error[row], 0.2)
        np.testing.assert_allclose(prior * fit.score[0, row].numpy(), mean)
        np.testing.assert_allclose(
            prior * (1 - prior * information[row]), covariance.diagonal().real
        )


def stacked_sensing(P, rx):
    return block_diag(*(np.kron(np.eye(rx), pilots.T) for pilots in P))


def test_genie_matches_the_dense_posterior_over_all_blocks():
    rng, blocks, rx, tx, alpha = np.random.default_rng(2), 4, 2, 5, 0.8
    support = rng.random((blocks, rx * tx)) < 0.6
    transform = np.kron(np.eye(blocks), np.kron(dft(rx, "sqrtn"), dft(tx, "sqrtn").conj()))
    H = (transform @ (normal(rng, blocks, rx * tx) * support).ravel()).reshape(blocks, rx, tx)
    P = normal(rng, blocks, tx, 3)
    Y = H @ P + 0.3 * normal(rng, blocks, rx, 3)
    spans = [[(min(s, t), max(s, t)) for s in range(blocks)] for t in range(blocks)]
    prior = np.block(
        [[np.diag(alpha ** (b - a) * support[a : b + 1].all(0)) for a, b in row] for row in spans]
    )
    prior = transform @ prior @ transform.conj().T
    dense = condition(np.zeros(H.size), prior, stacked_sensing(P, rx), Y.ravel(), 0.09)[0]
    ours = load_tracker("genie_kalman", alpha=alpha)(Y, P, 0.09, H=H).channel
    np.testing.assert_allclose(ours[-1], dense.reshape(H.shape)[-1], atol=1e-6)


def test_wiener_filter_matches_a_dense_solve_in_each_window():
    rng, rx, tx, window = np.random.default_rng(3), 2, 3, 3
    samples = normal(rng, window * rx * tx, 12)  # not stationary, like any sample covariance
    covariance = samples @ samples.conj().T
    Y, P = normal(rng, 6, rx, 2), normal(rng, 6, tx, 2)
    ours = wiener(torch.tensor(Y), torch.tensor(P), 0.5, torch.tensor(covariance))
    for t in range(6):
        span = slice(max(0, t - window + 1), t + 1)
        size = len(Y[span]) * rx * tx
        dense = condition(
            np.zeros(size),
            covariance[-size:, -size:],
            stacked_sensing(P[span], rx),
            Y[span].ravel(),
            0.5,
        )[0]
        np.testing.assert_allclose(ours[t].ravel(), dense[-rx * tx :], atol=1e-9)


def test_autoregression_predicts_two_doppler_tones():
    signal = torch.tensor([np.exp(0.4j * t) + 0.5 * np.exp(-1.3j * t) for t in range(200)])
    history = autoregression.History(signal.new_zeros(1, 1, 1, 2), signal.new_zeros(1, 1, 1, 3, 3))
    for value in signal[:-1]:
        history = autoregression.record(history, history.past, value.view(1, 1, 1), scalar(0.1)[0])
    guess = autoregression.forecast(history.past, history.gram, scalar(0)[0], scalar(0)[0, 0, 0, 0])
    assert (
        abs(guess.full.item() - signal[-1])
        < 1e-3
        < 0.1
        < abs(guess.first_order.item() - signal[-1])
    )

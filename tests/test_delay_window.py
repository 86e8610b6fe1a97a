"""Combs, cyclic shifts and the delay window: the parts against dense formulas, then the tracker."""

import numpy as np
import pytest
import torch
from support import multipath, noisy, normal, relative

from unfolded_bdd import InputError, load_state, load_tracker, save_state
from unfolded_bdd.channel.pilots import draw_pilots, shifted_pilots, sounded_subcarriers
from unfolded_bdd.evaluation.baselines.sounding import Despreading, window_weights
from unfolded_bdd.inference.wideband import refit, space, window
from unfolded_bdd.inference.wideband.band import band_of
from unfolded_bdd.inference.wideband.grid import DelayGrid
from unfolded_bdd.inference.wideband.resolution import covered_tones, resolution_of
from unfolded_bdd.numerics.trees import leaves

pytestmark = pytest.mark.filterwarnings("error")
K = np.arange(96)
WIFI = np.r_[-28:0, 1:29]


def shifts(tones, turns):
    return np.exp(2j * np.pi * np.outer(tones, turns))[..., None]


def users(rng, count, subcarriers, spread, rx=4, blocks=16):
    """[time, subcarrier, rx, user], each with paths of its own."""
    band = np.arange(subcarriers)
    return np.concatenate(
        [multipath(rng, band, (rx,), (1,), blocks, spread=spread)[0] for _ in range(count)], -1
    )


def decibels(error):
    return 10 * np.log10(np.mean(abs(error) ** 2))


def assert_calibrated(estimate, H, where):
    ratio = estimate.error_variance[where].mean() / np.mean(abs(estimate.channel - H)[where] ** 2)
    assert 0.4 < ratio < 2.5


def flat_window_lmmse(Y, P, noise_var, earliest, latest):
    """For one block [subcarrier, rx, pilot], by quadrature over the window."""
    delays = earliest + (latest - earliest) * (np.arange(200) + 0.5) / 200
    paths = np.exp(-2j * np.pi * np.outer(np.arange(len(Y)), delays)) / 200**0.5
    A = np.einsum("kd,kup->kpud", paths, P).reshape(P.shape[0] * P.shape[2], -1)
    weights = np.linalg.solve(A @ A.conj().T + noise_var * np.eye(len(A)), np.concatenate(Y.mT))
    return np.einsum("kd,udr->kru", paths, (A.conj().T @ weights).reshape(P.shape[1], 200, -1))


@pytest.mark.parametrize(
    ("present", "pilots", "width", "count"),
    [
        (K >= 0, None, 1, 1),
        (K % 4 == 3, None, 1 / 4, 1),
        ((K % 2 == 0) & (K < 24), None, 1 / 2, 1),  # one hop
        ((K + (K > 40)) % 2 == 0, None, 1 / 2, 1),  # the comb slips by a tone, as at DC
        (np.random.default_rng(0).random(96) < 0.25, None, 1, 1),
        (K < 0, None, 0, 1),
        (K >= 0, shifts(K, [0, 1 / 4, 2 / 4, 3 / 4]), 1 / 4, 4),
        (K % 4 == 1, shifts(K // 4, [0, 5 / 12, 7 / 12]), 1 / 24, 3),
        (
            K >= 0,
            shifts(K // 2, [0, 0, 0.5, 0.5]) * (K[:, None] % 2 == [0, 1] * 2)[..., None],
            1 / 4,
            4,
        ),
        (K >= 0, (K[:, None] % 3 == [0, 1, 2])[..., None], 1 / 3, 3),
        (K >= 0, shifts(K, [0, 0.5, 0, 0.5]) * [[1, 1], [1, 1], [1, -1], [1, -1]], 1 / 2, 4),
        (K >= 0, shifts(K, [0, 0]), 1, 1),
        (K >= 0, shifts(K, [0, 0]) * [[1], [0]], 1, 1),  # antenna switching
        (K >= 0, draw_pilots(np.random.default_rng(0), (96,), 2, 1), 1, 1),
        (K % 6 < 2, None, 1 / 6, 1),
        (K % 3 < 2, None, 1, 1),
    ],
)
def test_what_pilots_resolve_on_any_base_sequence(present, pilots, width, count, rng):
    order = rng.permutation(96)
    sent = None if pilots is None else (pilots * normal(rng, 96, 1, 1))[order]
    found = resolution_of(band_of(tuple(3.5e9 + 30e3 * K[order])), present[order], sent)
    assert found[:2] == (pytest.approx(width), count)


def test_a_comb_covers_the_band_and_a_hop_does_not():
    present = np.stack([K % 4 == 0, K % 4 == 3, (K % 4 == 0) & (K < 24)])
    covered = covered_tones(band_of(tuple(K)), torch.tensor(present), 1 / 4).numpy()
    np.testing.assert_array_equal(covered, [K >= 0, K >= 0, K < 24])


def test_the_likelihood_of_users_is_that_of_their_sum(rng):
    layout = space.layout_of((2, 3), ())._replace(users=3)
    Y, P, H = (torch.tensor(normal(rng, 2, 5, *shape)) for shape in ((6, 2), (3, 2), (6, 3)))
    weights = torch.tensor(rng.random((2, 5, 1, 1)))
    vectors = tuple(torch.tensor(np.linalg.qr(normal(rng, 6, n, n)).Q) for n in layout.axes)
    basis, block = space.Basis.of(vectors), window.measure_users(Y @ P.mH, P, weights, layout)
    ours = window.Likelihood(block, basis, layout).gradient(
        basis.to_beams(layout.split(H[:, :, None]))
    )
    expected = weights * (Y - H @ P) @ P.mH
    assert relative(layout.join(basis.to_antennas(ours))[:, :, 0], expected) < 1e-12


def test_the_refits_normal_matrix_is_the_dense_one(rng):
    band, tones, G = np.sort(rng.uniform(-9, 9, 8)), [0, 2, 3, 7], normal(rng, 4, 3, 3)
    grid = DelayGrid(torch.tensor(band), 5, 0.03, None)
    A = np.exp(-2j * np.pi * np.outer(band[tones], 0.2 + 0.03 * np.arange(5)))
    expected = np.einsum("ki,kuv,kj->uivj", A.conj(), G, A).reshape(15, 15)
    ours = refit._toeplitz(grid, torch.tensor(tones), torch.tensor(G)[None])[0]
    assert relative(ours, expected) < 1e-12


def test_the_delay_window_baseline_is_the_lmmse_estimate(rng):
    present, powers = np.arange(20) % 3 > 0, torch.ones(3)
    Y, P = normal(rng, 20, 4, 2), normal(rng, 20, 3, 2) * present[:, None, None]
    arrays = torch.tensor(P), torch.tensor(present)
    weights = window_weights(np.arange(20.0), *arrays, powers, 0.1, -0.05, 0.2).numpy()
    ours = (weights @ np.concatenate(Y[present].mT)).mT
    assert relative(ours, flat_window_lmmse(Y, P, 0.1, -0.05, 0.2)) < 1e-3


def test_despreading_is_exact_for_one_path_at_its_delay(rng):
    H = normal(rng, 2, 4) * np.exp(-2j * np.pi * K * 0.1 / 8)[:, None, None]
    present = K % 2 == 1
    P = shifted_pilots(rng, 1, 96, 4, 2)[0] * present[:, None, None]
    arrays = map(torch.tensor, (H @ P, P, present))
    assert (
        relative(Despreading(cycles=2, delay=0.1)._estimate(band_of(tuple(K)), *arrays), H) < 1e-9
    )


@pytest.mark.parametrize("snr_db", [0, 20, 40])
@pytest.mark.parametrize(("count", "comb", "subcarriers"), [(2, 2, 48), (4, 1, 96), (12, 2, 192)])
def test_cyclic_shifts_beat_the_delay_window_lmmse(count, comb, subcarriers, snr_db, rng, request):
    width, missing = (
        1 / (count * comb),
        ~sounded_subcarriers("full", 1, subcarriers, comb, comb - 1),
    )
    H, P = (
        users(rng, count, subcarriers, width / 2),
        shifted_pilots(rng, 16, subcarriers, count, comb),
    )
    Y, noise_var = noisy(rng, (H @ P).astype(np.complex64), snr_db)
    estimate = load_tracker("wideband")(
        Y, P, noise_var, missing=missing, subcarriers=range(subcarriers)
    )
    sent = P * ~missing[..., None, None]
    plain = [
        flat_window_lmmse(Y[t], sent[t], noise_var, -width / 20, 0.6 * width) for t in range(12, 16)
    ]
    assert decibels((estimate.channel - H)[12:]) < decibels(plain - H[12:]) - 1
    assert set(estimate.iterations) == {1, 5}  # no block is partial; the first ones are acquired
    if (count, snr_db) == (12, 40):
        reason = "for 12 users at 40 dB, the fusion step makes the variance 4 times too large"
        request.applymarker(pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason))
    assert_calibrated(estimate, H, slice(8, None))


@pytest.mark.parametrize(("pattern", "bound"), [("full", -20), ("hopping", -10)])
def test_a_strong_user_neither_swamps_nor_swaps_with_a_weak_one(pattern, bound, rng):
    H = users(rng, 4, 192, 1 / 16, blocks=24) * [10, 1, 1, 10]
    P, missing = shifted_pilots(rng, 1, 192, 4, 2), ~sounded_subcarriers(pattern, 24, 192, 2)
    Y, noise_var = noisy(rng, (H @ P).astype(np.complex64), 15)
    estimate = load_tracker("wideband")(Y, P, noise_var, missing=missing, subcarriers=range(192))
    for user in range(4):
        assert 20 * np.log10(relative(estimate.channel[18:, ..., user], H[18:, ..., user])) < bound


def test_users_may_join_and_pause_and_their_state_is_saved(rng, tmp_path):
    H, sends = users(rng, 4, 96, 1 / 8, blocks=20), np.ones((20, 1, 4, 1))
    sends[:3, :, 1:] = sends[3:6, :, 1::2] = sends[17, :, 2] = 0
    P, tracker, state = shifted_pilots(rng, 20, 96, 4, 1) * sends, load_tracker("wideband"), None
    Y, noise_var = noisy(rng, (H @ P).astype(np.complex64), 20)
    whole = tracker(Y, P, noise_var, subcarriers=K).channel
    assert decibels((whole - H)[12:17]) < -25
    assert decibels((whole - H)[17, ..., 2]) < -12  # a forecast
    for t in range(20):
        estimate, state = tracker.step(Y[t], P[t], state, noise_var, subcarriers=K)
        save_state(tmp_path / "state", state)
        state = load_state(tmp_path / "state")
        assert relative(estimate.channel, whole[t]) < 1e-4


def test_trials_with_different_shifts_do_not_depend_on_each_other(rng):
    H = np.stack([users(rng, 2, 48, 0.1, blocks=8) for _ in range(3)]).astype(complex)
    P = np.stack([shifts(K[:48], [0, turn]) for turn in (0.5, 0.25, 0.5)])[:, None]
    (Y, noise_var), tracker = noisy(rng, H @ P, 15), load_tracker("wideband")
    together = tracker(Y, P, noise_var, subcarriers=K[:48])
    for trial in range(3):
        alone = tracker(Y[trial], P[trial], noise_var, subcarriers=K[:48])
        assert relative(together.channel[trial], alone.channel) < 1e-6
        assert relative(together.error_variance[trial], alone.error_variance) < 1e-6


@pytest.mark.parametrize(
    ("onset", "options"),
    [(-0.2, {}), (-0.08, {}), (0.2, {}), (-0.42, {"delay_range": [-0.45, -0.2]})],
)
def test_a_comb_finds_a_channel_on_either_side_of_zero(onset, options, rng):
    H = multipath(rng, WIFI, (2,), (1,), 16, spread=0.1)[0]
    H, hidden = H * np.exp(-2j * np.pi * onset * WIFI)[:, None, None], np.arange(56) % 2 > 0
    Y, noise_var = noisy(rng, H, 20)
    tracker = load_tracker("wideband", **options)
    estimate = tracker(Y, None, noise_var, missing=hidden[None], subcarriers=WIFI)
    assert decibels((estimate.channel - H)[8:, hidden]) < -21
    assert_calibrated(estimate, H, (slice(8, None), hidden))


def test_hidden_tones_of_a_capture_survive_gain_drops(rng):
    """Its own noise is part of what is hidden."""
    gains = np.where(np.isin(np.arange(30), (20, 25, 26)), 0.1, 1)[:, None, None, None]
    H, hidden = multipath(rng, WIFI, (2,), (1,), 30, doppler=0.005, spread=0.04)[0], K[:56] % 2 > 0
    H = (noisy(rng, H, 35)[0] * gains).astype(np.complex64)
    estimate = load_tracker("wideband")(H, missing=hidden[None], subcarriers=WIFI)
    for packets in (gains.ravel() < 1, (gains.ravel() == 1) & (np.arange(30) >= 15)):
        where = np.ix_(packets, hidden)
        assert 20 * np.log10(relative(estimate.channel[where], H[where])) < -30
        assert_calibrated(estimate, H, where)


@pytest.mark.parametrize(("comb", "options"), [(1, {"delay_range": [0, 0.1]}), (4, {})])
def test_a_channel_that_overflows_its_window_is_reported(comb, options, rng):
    H = multipath(rng, K, (4,), (1,), 16, paths=60, spread=0.5)[0]
    Y, noise_var = noisy(rng, H, 20)
    with pytest.warns(RuntimeWarning, match="delay_range") as caught:
        estimate = load_tracker("wideband", **options)(
            Y, None, noise_var, missing=(K % comb > 0)[None], subcarriers=K
        )
    assert len(caught) == 1
    assert_calibrated(estimate, H, slice(8, None))


def test_a_wide_carrier_keeps_only_what_its_window_needs_and_forecasts(rng):
    band, sizes = np.arange(1200), []
    H = multipath(rng, band, (4,), (1,), 12, spread=0.06)[0]
    Y, noise_var = noisy(rng, H, 10)
    for comb, options in ((1, {}), (4, {}), (4, {"delay_range": [0, 0.07]})):
        tracker, state = load_tracker("wideband", **options), None
        for block in Y[: 10 if comb > 1 else 1]:
            missing = band % comb != comb - 1
            estimate, state = tracker.step(
                block, None, state, noise_var, missing=missing, subcarriers=band
            )
        sizes.append(sum(x.numel() for x in leaves(state.memory)))
        if comb > 1:
            assert decibels(estimate.channel - H[9]) < -17
            forecast = tracker.predict(state, 2).channel[1]
            assert decibels(forecast - H[11]) < decibels(H[9] - H[11]) - 6
    assert sizes[0] > 2.5 * sizes[1] > 4 * sizes[2]


def test_a_stream_may_leave_its_comb(rng):
    H = multipath(rng, K, (2,), (1,), 12, spread=0.8)[0]
    missing = (K % 4 > 0) & (np.arange(12) < 4)[:, None]
    estimate = load_tracker("wideband")(
        noisy(rng, H, 10)[0], None, 0.1, missing=missing, subcarriers=K
    )
    assert decibels((estimate.channel - H)[8:]) < -16


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (2e-6, "such as"),
        ([0, 1, 2], "such as"),
        ([1, 0], "in that order"),
        ([0, np.inf], "each end"),
    ],
)
def test_a_bad_delay_range_is_refused(value, cause):
    with pytest.raises(InputError, match=f"delay_range.*{cause}|{cause} of delay_range"):
        load_tracker("wideband", delay_range=value)

"""What a whole recording offers: smoothing, true times, absent antennas and the aligned channel."""

import numpy as np
import pytest
import torch
from scipy.special import j0
from support import (
    SMALL,
    error_db,
    late_error_db,
    multipath,
    noisy,
    normal,
    relative,
    simulate,
    track,
)

from unfolded_bdd import Estimate, InputError, load_state, load_tracker, save_state
from unfolded_bdd.frontend.smoother import Pass, smoothed

BAND = np.r_[-12:0, 1:13]


def rays(rng, times, doppler, rx=3, tx=2, paths=12):
    """[time, subcarrier, rx, tx], with Jakes's Doppler spectrum."""
    shifts = doppler * np.cos(rng.uniform(0, 2 * np.pi, (paths, 1)))
    turns = (
        np.exp(2j * np.pi * shifts * times),
        np.exp(-2j * np.pi * rng.uniform(0, 0.1, (paths, 1)) * BAND),
    )
    H = np.einsum("nt,nk,nrs->tkrs", *turns, normal(rng, paths, rx, tx))
    return (H / np.mean(abs(H) ** 2) ** 0.5).astype(np.complex64)


def variance_ratio(estimate, H, where=...):
    return np.asarray(estimate.error_variance)[where].mean() / np.mean(
        abs(np.asarray(estimate.channel - H)[where]) ** 2
    )


def test_two_exact_kalman_filters_combine_to_the_gaussian_process_posterior(rng):
    lags = abs(np.subtract.outer(*[np.arange(7)] * 2))
    prior, noise_var, entries = 0.9**lags, 0.5, 200_000
    Y = np.linalg.cholesky(prior + noise_var * np.eye(7)) @ normal(rng, 7, entries)

    def posterior(t, seen):
        weights = np.linalg.solve(
            prior[seen, seen] + noise_var * np.eye(7)[seen, seen], prior[seen, t]
        )
        return torch.tensor(weights @ Y[seen])[None, None], 1 - weights @ prior[seen, t]

    def run(t, with_it, without):
        mean, variance = posterior(t, with_it)
        own = Estimate(mean, torch.full(mean.shape, variance), {}, None)
        return Pass(own, posterior(t, without)[0], torch.ones(1, 1, 1, dtype=bool))

    forward = [run(t, slice(t + 1), slice(t)) for t in range(7)]
    backward = (run(t, slice(t, 7), slice(t + 1, 7)) for t in range(6, -1, -1))
    results = list(smoothed(forward, backward, torch.ones(1, 7, dtype=bool), None, (-2, -1)))
    for t, result in enumerate(results[::-1]):
        mean, variance = posterior(t, slice(7))
        assert relative(result.channel, mean) < 0.005
        assert result.error_variance.mean() == pytest.approx(variance, rel=0.005)


@pytest.mark.parametrize(
    "method", ["unfolded", "adaptive", "bdd_vamp_em", "bdd_vamp", "amp_si", "kf_ml", "genie_kalman"]
)
def test_every_tracker_with_a_memory_gains_by_smoothing(method):
    batch, tracker = simulate(4, rx=2, tx=32, pilots=16, blocks=24, snr_db=5), load_tracker(method)
    smooth = track(tracker, batch, smooth=True)
    assert error_db(smooth, batch) < error_db(track(tracker, batch), batch) - 0.7
    assert 0.5 < variance_ratio(smooth, batch.H) < 2


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_smoothing_mends_the_start_and_the_gaps_of_a_hopping_stream_at_any_scale(scale, rng):
    H, blocks = rays(rng, np.arange(40), 0.02), np.arange(40)
    missing = np.arange(24) // 6 != np.resize([0, 2, 1, 3], 40)[:, None]
    missing[(blocks < 2) | (blocks > 37)] = True
    Y, tracker = noisy(rng, H, 10)[0], load_tracker("wideband")
    named = {"noise_var": 0.1 * scale**2, "missing": missing, "subcarriers": BAND}
    plain, smooth = (tracker(scale * Y, **named, smooth=flag) for flag in (False, True))
    assert relative(smooth.channel / scale, H) < relative(plain.channel / scale, H) / 2
    assert relative(smooth.channel[:6] / scale, H[:6]) < 1.4 * relative(
        smooth.channel[-6:] / scale, H[-6:]
    )
    # On a few rays with hopping, the filter's own variance is 3 to 4 times too large.
    ours, theirs = (variance_ratio(x, scale * H, slice(10, -2)) for x in (smooth, plain))
    assert 0.5 < ours / theirs < 2


def test_a_smoothed_gap_keeps_the_last_offsets_and_the_aligned_channel_has_none(rng):
    H, missing = rays(rng, np.arange(40), 0.002), np.isin(np.arange(40), (20, 21, 30))
    turns = rng.random((40, 1)) + rng.uniform(-0.02, 0.02, (40, 1)) * BAND
    seen = H * np.exp(2j * np.pi * turns)[..., None, None].astype(H.dtype)
    named = {"noise_var": 0.01, "missing": missing, "subcarriers": 1e5 * BAND}
    for method in ("wideband", "adaptive"):
        tracker, Y = load_tracker(method), noisy(rng, seen, 20)[0]
        aligned = tracker(Y, **named, smooth=True, aligned=True).channel
        assert max(relative(aligned[t], aligned[t - 1]) for t in range(12, 40)) < 0.15
    state = None
    for t in range(12):
        estimate, state = tracker.step(
            Y[t], None, state, 0.01, subcarriers=1e5 * BAND, aligned=True
        )
    assert relative(estimate.channel, tracker(Y, **named, aligned=True).channel[11]) < 1e-4


def test_smoothing_is_refused_without_a_memory_or_for_a_forecast():
    batch = simulate(**SMALL)
    with pytest.raises(InputError, match="sbl cannot smooth"):
        track(load_tracker("sbl"), batch, smooth=True)
    with pytest.raises(InputError, match="cannot go with ahead"):
        track(load_tracker("unfolded"), batch, smooth=True, ahead=1)


def test_a_lost_packet_is_forecast_for_its_own_moment(rng, tmp_path):
    times, lost = np.cumsum(rng.uniform(0.2, 1.8, 48)), np.arange(48) % 8 == 7
    H, tracker, scored = rays(rng, times, 0.15), load_tracker("wideband"), [23, 31, 39, 47]
    Y, stamps = noisy(rng, H, 20)[0], 1.7e9 + 0.01 * times
    estimate = tracker(Y, None, 0.01, missing=lost, subcarriers=BAND, times=stamps)
    correlation, wiener = j0(2 * np.pi * 0.15 * np.subtract.outer(times, times)), []
    for t in scored:  # one subcarrier's Wiener filter, which knows the Doppler spread
        past = np.flatnonzero(~lost[:t])
        covariance = correlation[np.ix_(past, past)] + 0.01 * np.eye(len(past))
        wiener.append(1 - correlation[t, past] @ np.linalg.solve(covariance, correlation[past, t]))
    assert relative(estimate.channel[scored], H[scored]) ** 2 < np.mean(wiener)
    assert 0.4 < variance_ratio(estimate, H, scored) < 2.5

    state = None
    for t in range(24):
        named = {"missing": lost[t], "subcarriers": BAND, "times": stamps[t]}
        own, state = tracker.step(Y[t], None, state, 0.01, **named)
        save_state(tmp_path / "state", state)
        state = load_state(tmp_path / "state")
    ahead = tracker(
        Y[:24], None, 0.01, missing=lost[:24], subcarriers=BAND, times=stamps[:24], ahead=1
    )
    assert relative(own.channel, estimate.channel[23]) < 1e-4
    assert relative(ahead.channel[22], estimate.channel[23]) < 1e-4
    with pytest.raises(InputError, match="must not run backward"):
        tracker.step(Y[0], None, state, 0.01, subcarriers=BAND, times=stamps[0])


def test_even_times_change_nothing_and_other_trackers_say_that_they_ignore_times(rng):
    Y = noisy(rng, rays(rng, np.arange(10), 0.05), 10)[0]
    named = {"noise_var": 0.1, "subcarriers": BAND, "missing": np.arange(10) == 8}
    tracker, times = load_tracker("wideband"), (5 + 0.1 * np.arange(10)).astype(np.float32)
    np.testing.assert_array_equal(
        tracker(Y, **named, times=times).channel, tracker(Y, **named).channel
    )
    assert np.isfinite(
        tracker(Y, **named, times=[0, 0, 1, 1, 1, 2, 1e9, 1e9, 2e9, 2e9]).channel
    ).all()
    with pytest.warns(RuntimeWarning, match="ignores times"):
        load_tracker("unfolded")(Y, **named, times=times)
    for bad, cause in ((times[::-1], "at block 1"), (times[1:], "shape"), (times * np.nan, "NaN")):
        with pytest.raises(InputError, match=cause):
            tracker(Y, **named, times=bad)


@pytest.mark.parametrize("noise_var", [0.1, None])
@pytest.mark.parametrize(
    ("method", "gain_db"), [("wideband", 3), ("adaptive", 0), ("unfolded", -1)]
)
def test_an_absent_antenna_is_filled_in_and_spoils_no_other(method, gain_db, noise_var, rng):
    H, gone = rays(rng, np.arange(50), 0.02), rng.random(50) < 0.3
    missing, Y = gone[:, None, None] & (np.arange(3) == 2), noisy(rng, H, 10)[0]
    tracker, scored = load_tracker(method), gone & (np.arange(50) >= 15)
    holed = np.where(missing[..., None], np.nan, Y)
    estimate = tracker(holed, None, noise_var, missing=missing, subcarriers=BAND)
    held = Y[np.maximum.accumulate(np.where(gone, 0, np.arange(50)))]
    ours, theirs = (relative(x[scored, :, 2], H[scored, :, 2]) for x in (estimate.channel, held))
    assert 20 * np.log10(theirs / ours) > gain_db
    # A learned noise variance comes out up to 15% low here, and the rest is taken for error.
    assert 0.4 < variance_ratio(estimate, H, (scored, slice(None), 2)) < (2.5 if noise_var else 4)
    whole = tracker(Y, None, noise_var, subcarriers=BAND).channel
    others = (
        late_error_db(x[None, :, :, :2], H[None, :, :, :2]) for x in (estimate.channel, whole)
    )
    assert next(others) < next(others) + 0.7


def test_missing_may_have_the_rx_axis_of_a_single_antenna(rng):
    Y, missing = rays(rng, np.arange(4), 0.1)[None, :, :, :1], rng.random((1, 4, 24)) < 0.2
    tracker = load_tracker("wideband")
    first, second = (tracker(Y, missing=x, subcarriers=BAND) for x in (missing, missing[..., None]))
    assert relative(first.channel, second.channel) == 0


def test_files_bring_times_absent_antennas_and_axes_of_length_one(command, refusal, rng):
    times = np.cumsum(rng.uniform(0.5, 1.5, 9))
    Y, missing = rays(rng, times, 0.1), (rng.random((9, 1, 3)) < 0.2).repeat(24, 1)
    stored = {"Y": np.where(missing[..., None], np.nan, Y).T, "missing": missing.T}
    np.savez("in.npz", **stored, times=times[None], subcarriers=BAND)
    command(
        "track", "input=in.npz", "output=out.npz", "method=wideband", "axes=[tx,rx,subcarrier,time]"
    )
    expected = load_tracker("wideband")(Y, missing=missing, subcarriers=BAND, times=times)
    assert relative(np.load("out.npz")["H_hat"], expected.channel) < 1e-5

    np.savez("one.npz", csi=Y[..., 0, 0], times=times[::-1])
    arguments = (
        "track",
        "input=one.npz",
        "output=out.npz",
        "axes=[time,subcarrier]",
        "estimates=true",
    )
    assert "must not run backward" in refusal(*arguments)
    np.savez("one.npz", csi=Y[..., 0, 0])
    assert "method=wideband" in command(*arguments)
    assert "method=wideband" not in command(*arguments, "method=wideband")
    assert np.load("out.npz")["H_hat"].shape == (9, 24, 1, 1)


def test_a_tone_that_never_changes_gets_a_warning_unless_none_does(rng, recwarn):
    Y, tracker = noisy(rng, rays(rng, np.arange(10), 0.05), 10)[0], load_tracker("wideband")
    tracker(Y[:1].repeat(10, 0), subcarriers=BAND)
    assert not recwarn
    Y[:, [0, 5]] = 96 + 38j
    with pytest.warns(RuntimeWarning, match=r"subcarriers \[0, 5\].*never change"):
        tracker(Y, subcarriers=BAND)


@pytest.mark.parametrize("pauses", [1, 2, 3])
def test_early_pauses_are_not_taken_for_the_usual_interval(pauses, rng):
    H, call = (
        multipath(rng, BAND, (4,), (1,), 40, doppler=0.03),
        {"missing": np.arange(40) % 8 == 7},
    )
    Y, noise_var = noisy(rng, H, 20)
    times = 0.01 * np.arange(40) + 600 * np.minimum(np.arange(40), pauses)
    timed, untimed = (
        load_tracker("wideband")(Y, None, noise_var, subcarriers=BAND, **call, times=own).channel
        for own in (times, None)
    )
    assert late_error_db(timed, H, 20) < late_error_db(untimed, H, 20) + 0.5


def test_times_that_their_type_cannot_resolve_are_refused():
    tracker, Y = load_tracker("wideband"), np.ones((5, 2, 1), "c8")
    times = (1.7e9 + 0.01 * np.arange(5)).astype("f4")
    with pytest.raises(InputError, match="float32 are rounded to steps of 128"):
        tracker(Y, None, 0.1, times=times)
    state = tracker.step(Y[0], None, None, 0.1, times=times[0])[1]
    with pytest.raises(InputError, match="float32 are rounded"):
        tracker.step(Y[1], None, state, 0.1, times=torch.tensor(times[1]))
    for usable in ([5, 5, 5, 5.5, 6], 1.7e9 + 1024 * np.arange(5)):
        assert tracker(Y, None, 0.1, times=np.array(usable, "f4")).channel.any()


def test_a_missing_that_could_be_antennas_or_subcarriers_is_refused():
    tracker, Y, flags = load_tracker("wideband"), np.ones((3, 3, 1), "c8"), np.array([0, 1, 0])

    def variance(missing):
        return tracker.step(Y, None, None, 0.01, missing=missing, subcarriers=range(3))[0][1][
            ..., 0
        ]

    with pytest.raises(
        InputError, match=r"\(1, 1, 3\) for antennas, or \(1, 3, 1\) for subcarriers"
    ):
        variance(flags[None])
    assert variance(flags[None, None])[0].argmax() == 1
    np.testing.assert_array_equal(variance(flags[None, :, None]), variance(flags))


def test_the_reported_noise_is_the_one_that_was_used(rng):
    tracker, Y = load_tracker("bdd_vamp_em"), normal(rng, 3, 2, 4)
    _, state = tracker.step(Y[0], normal(rng, 8, 4))
    used = tracker.step(1.5 * Y[0], normal(rng, 8, 4), state)[0].parameters["noise_var"]
    assert used == pytest.approx(state.level.noise_std.item() ** 2)

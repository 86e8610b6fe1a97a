"""Forecasts: the interface, the maths, the evaluation and the training."""

import json

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from support import SMALL, late_error_db, multipath, noisy, normal, relative, simulate

from unfolded_bdd import InputError, load_state, load_tracker, save_state
from unfolded_bdd.channel.three_gpp import Clusters
from unfolded_bdd.evaluation.baselines.clustered import clustered_wiener
from unfolded_bdd.evaluation.baselines.wiener import wiener
from unfolded_bdd.evaluation.scenarios.csi4cast import nmse
from unfolded_bdd.evaluation.scenarios.precoding import sum_rate
from unfolded_bdd.inference.forecast.process import BINS, Times
from unfolded_bdd.numerics.trees import leaves
from unfolded_bdd.trackers.registry import METHODS

BAND = np.arange(16.0)
REFUSING = ["em_vamp", "vamp", "sbl", "genie_kalman"]
FORECASTING = [method for method in METHODS if method not in REFUSING]


def stream(tracker, Y, P, noise_var, **named):
    state = None
    for t in range(Y.shape[1]):
        state = tracker.step(Y[:, t], None if P is None else P[:, t], state, noise_var, **named)[1]
    return state


@pytest.mark.parametrize("method", FORECASTING)
def test_a_forecast_is_missing_blocks_reads_no_later_one_and_leaves_the_state(method, tmp_path):
    batch, tracker = simulate(**SMALL | {"blocks": 8}), load_tracker(method)
    Y, P, noise_var = batch.Y.cdouble(), batch.P.cdouble(), 0.1 if method != "unfolded" else None
    state = stream(tracker, Y[:, :5], P, noise_var)
    before = [x.clone() for x in leaves(state)]
    forecast = tracker.predict(state, 3)
    assert all(map(torch.equal, before, leaves(state)))
    gaps = tracker(Y, P, noise_var, missing=torch.arange(8) >= 5)
    for ours, theirs in zip(leaves(forecast), leaves(gaps), strict=True):
        torch.testing.assert_close(ours, theirs[:, 5:])

    changed = torch.cat([Y[:, :5], 3 * Y[:, 5:].flip(0)], 1)
    ahead = tracker(changed, P, noise_var, ahead=3).channel
    torch.testing.assert_close(ahead[:, 4], forecast.channel[:, 2])
    save_state(tmp_path / "state", state)
    torch.testing.assert_close(tracker.predict(load_state(tmp_path / "state"), 3), forecast)


@pytest.mark.parametrize("method", REFUSING)
def test_the_others_refuse_in_one_line(method):
    batch = simulate(**SMALL)
    with pytest.raises(InputError, match=f"^{method} cannot forecast: [^\n]*$"):
        load_tracker(method)(batch.Y, batch.P, 0.1, H=batch.H, ahead=1)


@pytest.mark.parametrize("n", [0, -1, 1.5, None, 10**6])
def test_a_bad_horizon_is_refused(n):
    batch, tracker = simulate(**SMALL), load_tracker("kf_ml")
    with pytest.raises(InputError, match="n must"):
        tracker.predict(stream(tracker, batch.Y, batch.P, 0.1), n)


@pytest.mark.parametrize("method", ["wideband", "adaptive"])
def test_a_forecast_comes_in_the_form_of_the_last_block(method):
    tracker, Y = load_tracker(method), normal(np.random.default_rng(0), 16, 3, 2)
    forecast = tracker.predict(tracker.step(Y, subcarriers=BAND)[1], 4)
    assert isinstance(forecast.channel, np.ndarray)
    assert forecast.channel.shape == forecast.error_variance.shape == (4, 16, 3, 2)


@pytest.mark.parametrize("method", ["wideband", "adaptive", "unfolded"])
def test_it_knows_its_error_fades_and_never_loses_to_zero(method):
    rng, horizons = np.random.default_rng(1), np.array([1, 2, 4, 8, 16, 32, 80]) - 1
    if method == "wideband":
        H, named = multipath(rng, BAND, (8,), (1,), 104, 8, 80), {"subcarriers": BAND}
        (Y, noise_var), P = noisy(rng, H, 10), None
    else:
        batch, named = simulate(8, tx=32, pilots=16, blocks=104), {}
        H, Y, P, noise_var = (
            batch.H.numpy(),
            batch.Y.numpy(),
            batch.P.numpy(),
            batch.noise_var.numpy()[:, 0],
        )
    tracker = load_tracker(method)
    forecast = tracker.predict(stream(tracker, Y[:, :24], P, noise_var, **named), 80)
    error, variance, power, kept = (
        x.swapaxes(0, 1).reshape(80, -1).mean(1)[horizons]
        for x in (
            abs(forecast.channel - H[:, 24:]) ** 2,
            forecast.error_variance,
            abs(H[:, 24:]) ** 2,
            abs(forecast.channel) ** 2,
        )
    )
    assert (abs(np.log2(variance / error)) < 1).all()
    assert (error < 1.1 * power).all()
    assert kept[-1] < 0.01 * power[-1]


def test_the_forecaster_beats_holding_and_the_filters_own_forecast():
    rng = np.random.default_rng(2)
    H = multipath(rng, BAND, (8,), (1,), 24, 3, 20, doppler=0.2)
    Y, noise_var = noisy(rng, H, 15)
    trackers = load_tracker("wideband"), load_tracker("wideband", history=0)
    ours, atoms = (
        late_error_db(
            x.predict(stream(x, Y[:, :20], None, noise_var, subcarriers=BAND), 4).channel,
            H[:, 20:],
            0,
        )
        for x in trackers
    )
    assert ours < min(atoms - 2, -8)


def test_training_mode_keeps_the_forecaster(rng):
    band = np.arange(12)
    Y, noise_var = noisy(rng, multipath(rng, band, (4,), (1,), 12), 20)
    call = {"noise_var": noise_var, "subcarriers": band, "missing": np.arange(12)[None] > 9}
    usual, without = (load_tracker("wideband", history=n)(Y, **call).channel for n in (24, 0))
    tracker = load_tracker("wideband").train().requires_grad_()
    found = tracker(torch.tensor(Y), **call).channel
    assert relative(found.detach(), usual) < 1e-4 < 1e-2 < relative(without, usual)
    found[:, -1].abs().sum().backward()
    gradients = [x.grad.flatten() for x in tracker.forecaster.parameters() if x.grad is not None]
    assert 0 < torch.cat(gradients).norm() < np.inf


def test_a_trials_forecast_does_not_depend_on_the_others():
    """Their signal subspaces are wider, and the batch is padded to the widest."""
    rng, band, tracker = np.random.default_rng(3), np.arange(24), load_tracker("wideband")
    H = multipath(rng, band, (6,), (2,), 14, 4, spread=0.08).astype(complex)
    Y, noise_var = noisy(rng, H, 10)
    lost = np.broadcast_to(np.arange(14)[:, None] % 4 == 1, Y.shape[:3])
    together = tracker(Y, None, noise_var, missing=lost, subcarriers=band).channel
    for trial, expected in enumerate(together):
        alone = tracker(Y[trial], None, noise_var, missing=lost[trial], subcarriers=band).channel
        assert relative(alone, expected) < 1e-6


def test_rounding_does_not_move_a_forecast_whose_paths_fill_the_array():
    rng, band, tracker = np.random.default_rng(1), np.arange(24), load_tracker("wideband")
    Y, noise_var = noisy(rng, multipath(rng, band, (4,), (1,), 8, paths=20).astype(complex), 30)
    states = (stream(tracker, x, None, noise_var, subcarriers=band) for x in (Y, Y * (1 + 1e-13)))
    assert relative(*(tracker.predict(state, 2).channel for state in states)) < 1e-6


def test_the_predictor_equals_a_dense_solve_with_covariances_by_quadrature():
    rng, ages, ahead = np.random.default_rng(3), np.array([0.0, 1, 3, 4]), 2.0
    spectrum = rng.random(BINS) ** 4

    def correlation(lag):
        def wave(shift):
            return np.exp(2j * np.pi * shift * lag)

        edges = np.fft.fftfreq(BINS)[:, None] + np.array([-0.5, 0.5]) / BINS
        return spectrum @ [quad(wave, *ends, complex_func=True)[0] for ends in edges]

    covariance = np.array([[correlation(b - a) for b in ages] for a in ages]) + 0.1 * np.eye(4)
    cross = np.array([correlation(ahead + age) for age in ages])
    times, own = (
        Times(torch.tensor(ages)[None], torch.ones(1, 4, dtype=bool)),
        torch.tensor(spectrum)[None, None],
    )
    whitener = times.whitener(own, torch.full((1, 1, 4), 0.1))
    weights, left = times.predictor(own, whitener, torch.tensor([[ahead]]).double())
    expected = cross @ np.linalg.inv(covariance)
    assert relative(weights.flatten(), expected) < 1e-3
    assert float(left) == pytest.approx((correlation(0) - expected @ cross.conj()).real, rel=1e-3)


def test_the_wiener_forecasts_equal_a_dense_solve():
    rng, ahead = np.random.default_rng(4), 2
    gains, Y = normal(rng, 9, 1, 5, 2, 1), normal(rng, 3, 2, 1)
    samples = gains.reshape(9, -1)
    covariance = samples.T @ samples.conj() / (abs(samples) ** 2).mean(1).sum()
    expected = covariance[-2:, :6] @ np.linalg.solve(
        covariance[:6, :6] + 0.2 * np.eye(6), Y.ravel()
    )
    Y, P = torch.from_numpy(Y), torch.ones(3, 1, 1, dtype=torch.cdouble)
    assert (
        relative(wiener(Y, P, 0.2, torch.from_numpy(covariance), ahead)[-1, :, 0], expected) < 1e-6
    )
    told = Clusters(torch.from_numpy(gains), torch.zeros(1)), torch.zeros(1)
    found = clustered_wiener(Y[:, None], P[:, None], 0.2, *told, ahead=ahead)
    assert relative(found[-1].flatten(), expected) < 1e-2


def test_the_measures_have_their_closed_forms():
    users = torch.fft.fft(torch.eye(8))[:4, None, :, None]  # orthogonal, each of squared length 8
    assert sum_rate(users, users, 10) == pytest.approx(4 * np.log2(1 + 8 * 10 / 4))
    assert sum_rate(users.roll(1, 0), users, 10) == pytest.approx(0, abs=1e-6)
    truth = torch.tensor([1.0, 10]).expand(4, 3, 2)[..., None]
    assert nmse(truth + 0.5, truth) == pytest.approx((0.25 + 0.0025) / 2)


def test_track_writes_and_scores_forecasts(command, refusal):
    rng = np.random.default_rng(5)
    H = multipath(rng, BAND, (4,), (1,), 12)
    Y, noise_var = noisy(rng, H, 20)
    np.savez("in.npz", Y=Y, P=np.eye(1), H=H, noise_var=noise_var, subcarriers=BAND)
    command("track", "input=in.npz", "output=out.npz", "method=wideband", "ahead=2", "score_from=5")
    result = np.load("out.npz")
    expected = load_tracker("wideband")(Y, None, noise_var, subcarriers=BAND, ahead=2).channel
    assert (relative(result["H_hat"], expected) < 1e-3, result["ahead"]) == (True, 2)
    error = late_error_db(expected[:, :-2], H[:, 2:], 5)
    assert 20 * np.log10(result["tnrmse"][0]) == pytest.approx(error, abs=0.05)
    assert "cannot forecast" in refusal(
        "track", "input=in.npz", "output=o.npz", "method=sbl", "ahead=1"
    )


def test_the_experiment_orders_its_methods(command, refusal, tmp_path):
    sizes = "data.subcarriers=6 data.rx_array=[2,2] data.blocks=16 score_from=11 trials=1"
    fewer = "studies.horizon=null studies.speed.over.speed_kmh=[30] methods=[hold,wideband,wiener]"
    users = [
        f"scenarios.precoding.{x}"
        for x in ("speeds_kmh=[30]", "groups=1", "subcarriers=6", "warm_up=10", "blocks=1")
    ]
    command(
        "evaluate", "experiment=forecast", "output_dir=out", *f"{sizes} {fewer}".split(), *users
    )
    studies = json.loads((tmp_path / "out/summary.json").read_text())["studies"]
    hold, ours, told = (entry["tnrmse_db"] for entry in studies["speed"]["results"])
    assert max(ours, told) < hold - 3
    stale, forecast, true = (entry["bits"] for entry in studies["precoding"]["results"])
    assert stale < forecast < true
    assert "cannot forecast" in refusal("evaluate", "methods=[sbl]", "ahead=1")
    assert "groups" in refusal("evaluate", "experiment=forecast", "scenarios.precoding.groups=0")


def test_the_benchmark_marks_and_credits_what_is_published(command):
    few = "scenarios.csi4cast.samples=2", "scenarios.csi4cast.models=[E]"
    printed = command("evaluate", "experiment=forecast_benchmark", "output_dir=out", *few)
    cells = (line.partition(", measured on ") for line in printed.splitlines())
    rows = {(name.strip(), rest[:5]): rest.split() for name, found, rest in cells if found}
    for channel in ("their", "today"):
        assert float(rows["wideband", channel][2]) < float(rows["hold", channel][2]) / 2
    assert "CSI-4CAST, published" in printed
    assert "AI4OPT/CSI-4CAST" in printed


def test_the_benchmarks_doppler_rule_follows_the_stations_angle():
    from unfolded_bdd.channel.moving_station import draw_clusters
    from unfolded_bdd.channel.three_gpp import ChannelSetting

    scenario = ChannelSetting("D", 36, 2.4e9, 1e-3, tx=1, rx_panel=(2, 2, 2), uplink=True)
    direct = draw_clusters(scenario, 4, 20).gains[0, 0]
    turns = torch.rand(2, generator=torch.Generator().manual_seed(4)).numpy()
    azimuth, zenith, ray = 2 * np.pi * turns[0], np.pi * turns[1], np.radians(98.5)  # TR 38.901
    cosine = np.sin(zenith) * np.sin(ray) * np.cos(azimuth) + np.cos(zenith) * np.cos(ray)
    turned = (direct[1:] * direct[:-1].conj()).sum().angle()
    assert abs(cosine) > 0.2
    assert float(turned) == pytest.approx(2 * np.pi * 10 * cosine * 1e-3 * 2.4e9 / 3e8, rel=0.03)


def test_training_the_forecaster_leaves_the_filter_alone(command):
    small = "data.mix=null data.subcarriers=4 data.rx_array=[2] data.blocks=10 data.train.blocks=12"
    short = "trials={train:4,validation:1,test:1} trainer.max_epochs=1 output_dir=run"
    command("train", "experiment=forecast", *f"{small} {short}".split())
    new, shipped = load_tracker("wideband", "run/tracker.ckpt"), load_tracker("wideband")
    torch.testing.assert_close(new.filter.state_dict(), shipped.filter.state_dict(), rtol=0, atol=0)
    assert new.forecaster.trust.outer.any()

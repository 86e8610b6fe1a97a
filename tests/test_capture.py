"""Real captures: offsets, cycling pilots, unknown noise and interference."""

import warnings

import numpy as np
import pytest
import torch
from support import late_error_db, multipath, noisy, normal, relative, simulate

from unfolded_bdd import load_tracker
from unfolded_bdd.channel.impairments import OffsetBounds, unsynchronise
from unfolded_bdd.channel.pilots import cycling_pilots, draw_pilots, sounded_subcarriers
from unfolded_bdd.trackers.registry import METHODS

BAND, BOTH = np.arange(24.0), ["adaptive", "wideband"]
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def flat(rng, rx, tx, blocks=32, trials=3, paths=12, **settings):
    return multipath(rng, [0], (rx,), (tx,), blocks, trials, paths, **settings)[:, :, 0]


def jittered(rng, H, jitter, band=BAND):
    return np.stack([unsynchronise(rng, x, OffsetBounds(*jitter), band) for x in H]).astype(H.dtype)


def variance_ratio(estimate, H, first=16):
    error = abs(estimate.channel - H)[:, first:] ** 2
    return estimate.error_variance[:, first:].mean() / error.mean()


def warned(tracker, *arguments, **named):
    """The estimate, and the messages of two calls."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tracker(*arguments, **named)
        return tracker(*arguments, **named), [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    "jitter", [(180, 0, 0, False), (0, 4, 0, False), (180, 4, 0.03, False), (180, 0, 0, True)]
)
def test_offsets_cost_under_a_decibel(jitter):
    rng, tracker = np.random.default_rng(0), load_tracker("wideband")
    H = multipath(rng, BAND, (4,), (2,), 36, 3, 12, doppler=0.01)
    seen, noise = jittered(rng, H, jitter), normal(rng, *H.shape).astype(H.dtype)
    clean, found = (tracker(x + noise, None, 1.0, subcarriers=BAND).channel for x in (H, seen))
    assert late_error_db(found, seen, 20) < late_error_db(clean, H, 20) + 1


def test_the_reported_offsets_are_the_applied_ones():
    rng, hertz = np.random.default_rng(1), 5e9 + 312.5e3 * BAND
    H = multipath(rng, BAND, (3,), (1,), 30, doppler=0)[0]
    phase, gain, delay = rng.uniform(-1, 1, (3, 30)) * [[np.pi], [4], [60e-9]]
    turns = rng.integers(4, size=(30, 3))
    band = np.exp(-2j * np.pi * delay[:, None] * (hertz - hertz.mean()))
    common = (np.exp(1j * phase) * 10 ** (gain / 20))[:, None] * band
    Y, noise_var = noisy(rng, H * (common[..., None] * 1j ** turns[:, None])[..., None], 25)
    found = load_tracker("wideband")(Y, None, noise_var, subcarriers=hertz).parameters
    late = {name: values[12:] for name, values in found.items()}
    assert np.std(late["timing_offset"] - delay[12:]) < 1e-9
    assert np.std(late["gain_offset_db"] - gain[12:]) < 0.4
    for chain in range(3):
        ours = np.exp(1j * late["phase_offset"]) * 1j ** late[f"quarter_turns_{chain}"]
        assert abs(np.mean(ours / (np.exp(1j * phase) * 1j ** turns[:, chain])[12:])) > 0.995


@pytest.mark.parametrize("method", METHODS)
def test_every_tracker_can_synchronise(method):
    rng, batch = np.random.default_rng(2), simulate(rx=2, tx=16, pilots=12, blocks=14, alpha=0.99)
    turn = torch.from_numpy(np.exp(2j * np.pi * rng.random((2, 14, 1, 1)))).cfloat()
    tracker, H = load_tracker(method, synchronise=True), batch.H * turn
    found = tracker(batch.Y * turn, batch.P, batch.noise_var, H=H)
    assert (found.parameters["phase_offset"][:, -1] != 0).any()
    assert late_error_db(found.channel, H, 8) < -3
    assert load_tracker(method).options.synchronise == (method in (*BOTH, "compact"))


@pytest.mark.parametrize(
    ("doppler", "snr_db", "paths", "pattern"),
    [
        (0.002, 0, 12, "full"),
        (0.2, 20, 1, "full"),
        (0.1, -10, 20, "full"),
        (0.03, 10, 6, "hopping"),
    ],
)
def test_a_synchronised_channel_loses_nothing(doppler, snr_db, paths, pattern):
    rng = np.random.default_rng(3)
    H = multipath(rng, BAND, (4,), (2,), 28, 3, paths, doppler)
    Y, noise_var = noisy(rng, H, snr_db)
    named = {"subcarriers": BAND, "missing": ~sounded_subcarriers(pattern, 28, 24)[None]}
    on, off = (
        late_error_db(
            load_tracker("wideband", synchronise=flag)(Y, None, noise_var, **named).channel, H
        )
        for flag in (True, False)
    )
    assert on < off + 0.2


@pytest.mark.parametrize("doppler", [0.03, 0.08])
def test_a_stream_sounded_in_every_fifth_slot_passes_as_synchronised(doppler):
    rng, missing = np.random.default_rng(11), np.arange(80) % 5 > 0
    H = multipath(rng, BAND, (8,), (1,), 80, 3, paths=4, doppler=doppler)
    Y, noise_var = noisy(rng, H, 10)
    on, off = (
        load_tracker("wideband", synchronise=flag)(
            Y, None, noise_var, subcarriers=BAND, missing=missing
        ).channel
        for flag in (True, False)
    )
    assert late_error_db(on, H, 40) < late_error_db(off, H, 40) + 0.2


@pytest.mark.parametrize("method", BOTH)
def test_forecasts_keep_their_scale_while_synchronisation_engages(method):
    rng, tracker, state = np.random.default_rng(12), load_tracker(method), None
    H = 1e-4 * jittered(
        rng, multipath(rng, BAND, (4,), (2,), 12, doppler=0.002), (180, 0, 0, False)
    )
    engaged = False
    for block in H[0] + 1e-5 * normal(rng, *H.shape[1:]):
        estimate, state = tracker.step(block, None, state, 1e-10, subcarriers=BAND)
        forecast = tracker.predict(state, 1)
        engaged |= bool(estimate.parameters["phase_offset"].any())
        if engaged:
            assert 3e-9 < np.mean(abs(forecast.channel) ** 2) < 2e-8
        assert forecast.error_variance.mean() < 2e-8
    assert estimate.parameters["phase_offset"].all()


@pytest.mark.parametrize("chain", range(3))
def test_a_chain_that_turns_once_is_reported_and_spoils_no_forecast(chain):
    rng, tracker = np.random.default_rng(13), load_tracker("wideband")
    H = multipath(rng, BAND, (3,), (1,), 36, doppler=0.01)
    signs = np.where((np.arange(36)[:, None] >= 30) & (np.arange(3) == chain), -1, 1)[
        :, None, :, None
    ]
    Y, noise_var = noisy(rng, H, 15)
    clean, turned = (tracker(x, None, noise_var, subcarriers=BAND, ahead=1) for x in (Y, Y * signs))
    assert relative(turned.channel * signs, clean.channel) < 0.01
    for other in range(3):
        assert turned.parameters[f"quarter_turns_{other}"][0, 29:31].tolist() == [
            0,
            2 * (other == chain),
        ]


def test_a_subcarrier_that_is_never_sounded_does_not_prolong_the_start(monkeypatch):
    rng, tracker, starts = np.random.default_rng(14), load_tracker("unfolded", layers=1), []
    Y, begin = normal(rng, 6, 3, 2, 2), tracker.begin
    monkeypatch.setattr(tracker, "begin", lambda block: starts.append(1) or begin(block))
    counts = []
    for blocks in (1, 6):
        tracker(Y[:blocks], subcarriers=BAND[:3], missing=(np.arange(3) == 1)[None, None])
        counts.append(len(starts) - sum(counts))
    assert counts[0] == counts[1]


def cycle(kind, blocks, tx, count):
    if kind != "shifts":
        return cycling_pilots(blocks, tx, count, kind == "beams") / tx**0.5
    root = np.exp(-1j * np.pi * np.arange(tx) ** 2 / tx) / tx**0.5
    shifts = np.stack([np.roll(root, shift) for shift in range(tx)])
    return shifts[(count * np.arange(blocks)[:, None] + np.arange(count)) % tx].mT


def held(Y, P):
    kept, estimates = 0 * Y[:, 0] @ P[0].mT, []
    for received, pilots in zip(Y.swapaxes(0, 1), P, strict=True):
        kept = kept + (received - kept @ pilots) @ np.linalg.pinv(pilots)
        estimates.append(kept)
    return np.stack(estimates, 1)


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize(
    ("kind", "count", "snr_db"), [("antennas", 4, 15), ("beams", 2, 25), ("shifts", 4, 5)]
)
def test_cycling_pilots_match_holding_and_know_their_error(method, kind, count, snr_db):
    rng = np.random.default_rng(4)
    H, P = flat(rng, 4, 16, 40, paths=30, doppler=0.003), cycle(kind, 40, 16, count)
    Y, noise_var = noisy(rng, H @ P, snr_db)
    estimate = load_tracker(method)(Y, P, noise_var)
    assert late_error_db(estimate.channel, H, 20) < late_error_db(held(Y, P), H, 20) + 1
    assert 0.5 < variance_ratio(estimate, H, 20) < 2


def test_a_change_from_fresh_to_cycling_pilots_is_soon_followed():
    rng = np.random.default_rng(15)
    H, P = flat(rng, 4, 16, 190, 2, paths=30, doppler=0.002), cycle("antennas", 190, 16, 4)
    P[:150] = draw_pilots(rng, (150,), 16, 4) / 4
    Y, noise_var = noisy(rng, H @ P, 15)
    found = load_tracker("adaptive")(Y, P, noise_var).channel
    assert late_error_db(found, H, 175) < late_error_db(held(Y, P), H, 175) + 1


def test_unfolded_follows_a_cycle_about_as_well_as_holding():
    rng = np.random.default_rng(5)
    H, P = flat(rng, 2, 16, 40, doppler=0.003), cycle("beams", 40, 16, 4)
    Y, noise_var = noisy(rng, H @ P, 20)
    estimate, messages = warned(load_tracker("unfolded"), Y, P, noise_var)
    assert late_error_db(estimate.channel, H, 20) < late_error_db(held(Y, P), H, 20) + 1
    assert not messages


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize(("rx", "tx", "pilots"), [(32, 2, None), (4, 32, 8)])
def test_the_variance_holds_for_a_large_receiver_and_for_fixed_pilots(method, rx, tx, pilots):
    rng = np.random.default_rng(6)
    H = flat(rng, rx, tx, paths=30)
    P = np.eye(tx) if pilots is None else draw_pilots(rng, (), tx, pilots) / tx**0.5
    Y, noise_var = noisy(rng, H @ P, 20)
    assert 0.5 < variance_ratio(load_tracker(method)(Y, P, noise_var), H) < 2


@pytest.mark.parametrize("method", ["unfolded", *BOTH])
@pytest.mark.parametrize(("rx", "tx"), [(1, 1), (4, 4), (16, 2)])
def test_unknown_noise_keeps_up_with_least_squares(method, rx, tx):
    rng, snrs = np.random.default_rng(7), np.array([0, 20, 40])
    H = flat(rng, rx, tx, 24)
    Y = H + 10 ** (-snrs[:, None, None, None] / 20) * normal(rng, *H.shape)
    found = load_tracker(method)(Y).channel
    for row in range(3):
        assert late_error_db(found[[row]], H[[row]]) < late_error_db(Y[[row]], H[[row]]) + 1


@pytest.mark.parametrize("method", ["bdd_vamp_em", "em_vamp", "sbl", "kf_ml"])
def test_the_benchmarks_keep_up_or_ask_for_the_noise(method):
    rng = np.random.default_rng(8)
    H = flat(rng, 4, 4, 12, 1)
    Y = noisy(rng, H, 30)[0]
    estimate, messages = warned(load_tracker(method), Y)
    assert late_error_db(estimate.channel, H, 4) < -29 or "give noise_var" in "".join(messages)
    assert len(messages) <= 1


@pytest.mark.parametrize("method", ["unfolded", *BOTH])
def test_a_gain_step_with_unknown_noise_costs_under_a_decibel(method):
    batch, tracker = simulate(1, tx=32, pilots=16, blocks=30), load_tracker(method)
    gains = (
        torch.tensor([1, 10, 0.1])[:, None, None, None] ** (torch.arange(30) >= 15)[:, None, None]
    )
    found = tracker(batch.Y * gains, batch.P[0]).channel / gains
    steady, *stepped = (late_error_db(x[None], batch.H, 0) for x in found)
    assert max(stepped) < steady + 1


@pytest.mark.parametrize("method", ["unfolded", *BOTH, "kf_ml"])
def test_interference_gets_one_warning_and_the_larger_figure(method):
    batch = simulate(1, blocks=24, snr_db=20, sir_db=0)
    estimate, (message,) = warned(load_tracker(method), batch.Y, batch.P, batch.noise_var)
    assert "more noise than noise_var" in message
    told = load_tracker(method)(batch.Y, batch.P, 101 * batch.noise_var).channel
    gap = late_error_db(estimate.channel, batch.H) - late_error_db(told, batch.H)
    assert gap > 1 if method == "kf_ml" else gap < 0.5


def test_many_clean_streams_get_no_warning():
    batch = simulate(200, seed=3, blocks=24)
    assert not warned(load_tracker("unfolded", layers=1), batch.Y, batch.P, batch.noise_var)[1]


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.filterwarnings("ignore:.*more noise than")
def test_any_capture_is_within_a_decibel_of_a_ridge_estimate(seed):
    rng = np.random.default_rng([9, seed])
    rx, tx, size = rng.choice([1, 2, 4, 16]), rng.choice([1, 2, 8, 16]), rng.choice([1, 1, 12])
    band, count = BAND[:size], rng.choice([tx, max(tx // 2, 1), max(tx // 4, 1)])
    H = multipath(rng, band, (rx,), (tx,), 28, 3, rng.integers(2, 30), 10 ** rng.uniform(-3, -1))
    H = jittered(rng, H, rng.integers(2, size=4) * [180, 4, 0.03, 1], band)
    H = H * (1 + 0.2 * normal(rng, rx, tx))
    kind = rng.choice(["fresh", "fixed", "antennas", "beams"])
    P = cycle(kind, 28, tx, count)
    if kind in ("fresh", "fixed"):
        P = draw_pilots(rng, (28 if kind == "fresh" else 1,), tx, count) / tx**0.5
    Y, noise_var = noisy(rng, H @ P[:, None], rng.uniform(0, 30))
    ridge = Y @ np.linalg.solve(P.conj().mT @ P + noise_var * np.eye(count), P.conj().mT)[:, None]
    for method in BOTH:
        found = load_tracker(method)(Y, P[:, None], noise_var, subcarriers=band).channel
        assert late_error_db(found, H) < late_error_db(ridge, H) + 1


def test_the_simulators_impairments_have_their_stated_sizes():
    base = {"source": "cdl", "subcarriers": 2, "rx": 2, "tx": 64, "blocks": 200, "pilots": 1}
    clean = simulate(1, **base)
    jitter = {"phase_jitter_deg": 90, "gain_jitter_db": 4, "timing_jitter": 60e-9}
    factors = (simulate(1, **base, **jitter).H / clean.H)[0, :, :, 0, 0].numpy()
    delays = np.angle(factors[:, 0] / factors[:, 1]) / (2 * np.pi * 360e3)
    phases = np.degrees(np.angle(factors.sum(1)))
    found = [abs(x).max() for x in (phases, 20 * np.log10(abs(factors)), delays)]
    assert found == pytest.approx(list(jitter.values()), rel=0.05)

    turns = (simulate(1, **base, quarter_turns=True).H / clean.H).numpy()
    assert (
        relative(turns**4, np.ones_like(turns))
        < 1e-4
        < abs(turns[..., 0, :] - turns[..., 1, :]).mean()
    )
    errors = (simulate(1, **base, calibration_db=2).H / clean.H)[0, :, 0, 0].abs().log10() * 20
    assert (float(errors.std(1).mean()), float(errors.std(0).max())) == pytest.approx(
        (2, 0), abs=0.5
    )
    extra = (simulate(1, **base, sir_db=5, directional=True).Y - clean.Y).reshape(-1, 2)
    assert float(extra.abs().square().mean() / clean.noise_var) == pytest.approx(10, rel=0.2)
    assert torch.linalg.matrix_rank(extra, rtol=1e-3) == 1

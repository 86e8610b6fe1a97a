"""The fusion step: random mixes of features, and the kinds of input that once misled it."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from support import multipath, noisy, normal

from unfolded_bdd import load_tracker
from unfolded_bdd.channel.mixes import Extras, draw_mix
from unfolded_bdd.channel.pilots import draw_pilots
from unfolded_bdd.evaluation.scenarios.mixes import FAULTS, baseline, scores
from unfolded_bdd.io.archives import read_archive
from unfolded_bdd.training import fusion, fusion_examples

BAND = np.arange(48)
SEED = 77  # of the mixes; neither training nor the study draws from it


def db(error, H):
    return 10 * np.log10(np.mean(abs(error) ** 2) / np.mean(abs(H) ** 2))


def tracked(*arguments, method="wideband", **call):
    """The estimate, and the warnings in one string."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate = load_tracker(method)(*arguments, **call)
    return estimate, " ".join(str(each.message) for each in caught)


def ratio(estimate, H, where):
    return estimate.error_variance[where].mean() / np.mean(abs(estimate.channel - H)[where] ** 2)


def test_random_mixes_seldom_lose_to_the_baseline_or_misjudge_their_error():
    tracker = load_tracker("wideband")
    rows = pd.DataFrame([scores(tracker, SEED, draw) for draw in range(30)])
    *serious, too_large = (fault(rows) for fault in FAULTS.values())
    assert np.isfinite(rows.drop(columns="features").to_numpy()).all()
    assert np.any(serious, 0).sum() <= 5, rows[np.any(serious, 0)].to_string()
    assert too_large.sum() <= 5
    assert rows.gain_db.median() > 5


@pytest.mark.parametrize("draw", range(12))
def test_the_baseline_of_a_mix_is_exact_for_a_still_flat_channel(draw):
    mix = draw_mix((0, SEED, draw))
    H = np.broadcast_to(mix.truth[:, :1, :1], mix.truth.shape)
    sounded = mix.call["Y"].any((3, 4), keepdims=True)
    Y = (H @ mix.call["P"] if "P" in mix.call else H) * sounded
    found = baseline(mix._replace(call=mix.call | {"Y": Y}))
    np.testing.assert_allclose(found[-1], H[0, -1], atol=1e-4)


def test_ports_that_take_turns_on_a_comb_need_no_pilots_on_the_idle_tones():
    rng = np.random.default_rng(0)
    H = multipath(rng, BAND, (4,), (2,), blocks=32, paths=20, doppler=0.005)
    filled = np.broadcast_to(np.eye(2)[np.arange(32) % 2, None, :, None], (1, 32, 48, 2, 1))
    idle = (BAND % 2 > 0)[None, None]
    Y, noise_var = noisy(rng, H @ filled, 25)
    sent, full = (
        tracked(Y, P, noise_var, subcarriers=BAND, missing=idle)[0]
        for P in (filled * ~idle[..., None, None], filled)
    )
    late = np.s_[:, 16:]
    assert db((sent.channel - H)[late], H) < min(db((full.channel - H)[late], H) + 0.1, -22)
    assert 0.5 < ratio(sent, H, late) < 3


def test_a_part_of_the_band_that_a_user_never_sounds_has_the_variance_of_the_prior():
    rng, band = np.random.default_rng(1), np.arange(96)
    H = multipath(rng, band, (4,), (2,), paths=20, doppler=0.01, spread=0.1)
    P = np.stack([np.ones(96), (-1.0) ** band * (band < 48)], 1)[None, None, ..., None]
    Y, noise_var = noisy(rng, H @ P, 25)
    estimate, _ = tracked(Y, P, noise_var, subcarriers=band)
    assert 0.5 < ratio(estimate, H, np.s_[:, 12:, 60:, :, 1]) < 3
    assert estimate.error_variance[:, 12:, :40].mean() < 0.1


def test_one_faint_block_of_few_pilots_is_hardly_worse_than_zero():
    rng = np.random.default_rng(2)
    H = multipath(rng, [0], (16,), (64,), blocks=1, trials=4)
    P = draw_pilots(rng, (4, 1, 1), 64, 38) / 8
    Y, noise_var = noisy(rng, H @ P, -10)
    estimate, _ = tracked(Y, P, noise_var, subcarriers=[0])
    assert db(estimate.channel - H, H) < 0.5
    assert 0.5 < ratio(estimate, H, ...) < 2


@pytest.mark.parametrize("comb", [1, 2])
def test_an_error_on_one_tone_costs_little_and_is_reported(comb):
    rng = np.random.default_rng(3)
    H = multipath(rng, BAND, (4,), (1,), paths=20, doppler=0.01, spread=0.02)
    Y, noise_var = noisy(rng, H, 30)
    idle, late = (BAND % comb > 0)[None, None], np.s_[:, 12:]
    known, calm = tracked(Y, None, noise_var, subcarriers=BAND, missing=idle)
    Y[:, :, 24] += 1
    found, said = tracked(Y, None, noise_var, subcarriers=BAND, missing=idle)
    assert db((found.channel - H)[late], H) < db((known.channel - H)[late], H) + 1.5
    assert "left out" in said
    assert not calm


@pytest.mark.parametrize("turning", [False, True])
def test_junk_in_a_part_of_a_packet_is_predicted_through(turning):
    rng, junk = np.random.default_rng(4), [20, 26, 31]
    H = multipath(rng, BAND, (1,), (1,), blocks=36, trials=2, paths=20, doppler=0.005, spread=0.05)
    H = H * np.exp(2j * np.pi * turning * rng.random((2, 36, 1, 1, 1)))
    Y, noise_var = noisy(rng, H, 20)
    Y[:, junk, 30:] = normal(rng, 2, 3, 18, 1, 1)
    estimate, said = tracked(Y, None, noise_var, subcarriers=BAND)
    assert db((estimate.channel - H)[:, junk], H) < -15
    assert ratio(estimate, H, np.s_[:, junk]) > 1 / 3
    assert "left out" in said


def test_faint_packets_on_a_comb_are_no_worse_than_interpolation():
    rng, faint, band = np.random.default_rng(5), [22, 29, 37], np.arange(57)
    H = multipath(rng, band, (2,), (1,), blocks=40, paths=20, doppler=0.002, spread=0.01)
    H = H * np.exp(2j * np.pi * rng.random((1, 40, 1, 1, 1)))
    H[:, faint] /= 10
    Y, _ = noisy(rng, H, 50)
    estimate, _ = tracked(Y, subcarriers=band, missing=(band % 2 > 0)[None, None])
    between, line = np.s_[:, faint, 1::2], (Y[:, faint, :-1:2] + Y[:, faint, 2::2]) / 2
    assert db((estimate.channel - H)[between], H) < db(line - H[between], H)
    assert ratio(estimate, H, between) > 0.5


def test_users_on_combs_of_two_and_four_keep_their_own_delay_windows():
    rng, band = np.random.default_rng(6), np.arange(96)
    long, short = (
        multipath(rng, band, (4,), (1,), paths=20, doppler=0.01, spread=x) for x in (0.35, 0.1)
    )
    H = np.concatenate([long, short], 4)
    P = np.stack([band % 2 == 0, band % 4 == 1], 1)[None, None, ..., None].astype(float)
    Y, noise_var = noisy(rng, H @ P, 25)
    estimate, _ = tracked(Y, P, noise_var, subcarriers=band)
    for user in range(2):
        late = np.s_[:, 12:, ..., user]
        assert db((estimate.channel - H)[late], H) < -20
        assert 1 / 3 < ratio(estimate, H, late) < 4


@pytest.mark.parametrize("snr_db", [10, 20, 30])
def test_with_unknown_noise_unfolded_keeps_up_with_least_squares(snr_db):
    rng = np.random.default_rng(snr_db)
    H = multipath(rng, [0], (4,), (8,), blocks=40, trials=6, paths=30)[:, :, 0]
    Y, _ = noisy(rng, H, snr_db)
    estimate, _ = tracked(Y, method="unfolded")
    assert db((estimate.channel - H)[:, 20:], H) < db((Y - H)[:, 20:], H) + 0.3


def test_a_channel_that_is_as_white_as_noise_gets_both_causes_and_the_option_named():
    rng = np.random.default_rng(7)
    H = normal(rng, 1, 30, 48, 8, 1)
    Y, noise_var = noisy(rng, H, 10)
    _, said = tracked(Y, None, noise_var, subcarriers=BAND)
    assert all(word in said for word in ("interferer", "white", "trust_noise_var"))
    trusting = load_tracker("wideband", trust_noise_var=True)(Y, None, noise_var, subcarriers=BAND)
    assert db(trusting.channel - H, H) < db(Y - H, H) + 1.5  # atoms suit a white channel poorly


def test_a_still_room_under_offsets_gains_from_its_running_mean(rng):
    H = multipath(rng, range(30), (2,), (2,), 60, 6, paths=20, doppler=0)
    H = H * np.exp(2j * np.pi * rng.random((6, 60, 1, 1, 1))).astype(H.dtype)
    Y, noise_var = noisy(rng, H, 0)
    checked, alone = load_tracker("wideband"), load_tracker("wideband")
    alone.fusion = None
    errors = [x(Y, None, noise_var, subcarriers=range(30)).channel - H for x in (checked, alone)]
    assert db(errors[0][:, 20:], errors[1][:, 20:]) < -3.3


def test_the_loss_knows_the_errors_of_the_outputs_from_their_products(monkeypatch):
    number = 7  # cyclic shifts, lost blocks and a known noise variance
    method, _, trials = fusion_examples.kind_of(number)
    examples, tracker = fusion_examples.examples_of(number), load_tracker(method)
    mix = draw_mix((1, number), trials, extras=Extras(rare=True))
    monkeypatch.setattr("unfolded_bdd.frontend.observation.fusion._NEGLIGIBLE", 1e-12)
    with warnings.catch_warnings(action="ignore"):
        estimate = tracker(**mix.call)
    inputs = examples.features.flatten(0, 1), examples.fade.flatten(0, 1)
    errors, variances = (
        x.sum(2) for x in fusion.outcome(examples, *tracker.fusion.weigher(*inputs))
    )
    actual = (
        abs(estimate.channel - mix.truth) ** 2
        / estimate.error_variance.mean((2, 3, 4), keepdims=True)
    ).mean((2, 3, 4))
    early = examples.scored[:, 4:14].numpy() & ~mix.turning[:, None]  # all of these are fused
    foretold = (errors / variances)[:, 4:14].numpy()
    np.testing.assert_allclose(foretold[early], actual[:, 4:14][early], rtol=0.02)


def test_training_lowers_the_loss_and_writes_weights_of_the_shipped_shapes(tmp_path):
    batches = [fusion_examples.examples_of(number) for number in range(30000, 30004)]
    examples = fusion_examples.Examples(*map(torch.cat, zip(*batches, strict=True)))
    before, after = (fusion.fit(examples, epochs) for epochs in (2, 40))
    assert fusion.loss_of(examples, *after(examples)) < fusion.loss_of(examples, *before(examples))
    fusion.save(tmp_path / "fusion.ckpt", [after] * 3)
    weights = read_archive(tmp_path / "fusion.ckpt", "fusion", 1)["weights"]
    shipped = load_tracker("unfolded").fusion.weigher.named_buffers()
    assert {name: x.shape for name, x in weights.items()} == {name: x.shape for name, x in shipped}

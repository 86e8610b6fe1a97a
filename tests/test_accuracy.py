"""The shipped trackers against each other, on seeds that nothing was tuned on."""

from functools import cache

import pytest
from support import error_db, simulate, track

from unfolded_bdd import load_tracker
from unfolded_bdd.data.dataset import ChannelBatches
from unfolded_bdd.data.settings import DataSettings
from unfolded_bdd.evaluation.baselines.wiener import Wiener
from unfolded_bdd.evaluation.metrics import mean_db, tnrmse


@cache
def paper_setting():
    return simulate(4, blocks=50)


@cache
def result(method):
    return track(load_tracker(method), paper_setting())


@pytest.mark.parametrize(
    ("method", "reference", "least", "most"),
    [
        ("bdd_vamp", "genie_kalman", 0.3, 1),
        ("bdd_vamp_em", "bdd_vamp", 0, 0.3),
        ("unfolded", "bdd_vamp", -0.05, 0.2),
        ("adaptive", "bdd_vamp_em", -0.3, 1),
        ("amp_si", "bdd_vamp", 0.1, 1.2),
        ("vamp", "bdd_vamp", 3, 4.5),
        ("em_vamp", "vamp", -0.1, 0.3),
        ("sbl", "vamp", -0.1, 0.7),
        ("kf_ml", "bdd_vamp", 9.5, 11),
    ],
)
def test_gaps_at_the_papers_setting(method, reference, least, most):
    gap = error_db(result(method), paper_setting()) - error_db(result(reference), paper_setting())
    assert least < gap < most


@pytest.mark.parametrize(
    "method", ["bdd_vamp", "bdd_vamp_em", "unfolded", "adaptive", "kf_ml", "genie_kalman"]
)
def test_reported_variance_is_near_the_actual_error(method):
    actual = (result(method).channel - paper_setting().H).abs().square().mean()
    assert 1 / 1.5 < result(method).error_variance.mean() / actual < 1.5


@pytest.mark.parametrize(
    "method", ["unfolded", "bdd_vamp_em", "adaptive", "em_vamp", "sbl", "kf_ml"]
)
def test_unknown_noise_costs_little(method):
    batch = paper_setting()
    blind = track(load_tracker(method), batch, noise_var=None)
    assert error_db(blind, batch) < error_db(result(method), batch) + 0.5
    if method != "kf_ml":  # its error is all model error, which it cannot tell from noise
        assert blind.parameters["noise_var"][:, -1].mean() == pytest.approx(
            batch.noise_var[0, 0], rel=0.25
        )


def test_adaptive_needs_half_the_pilots_on_an_unseen_channel_model(tmp_path):
    settings = {"source": "cdl", "model": ["B", "C", "D"], "blocks": 60, "cache_dir": str(tmp_path)}
    full, half = (simulate(4, pilots=pilots, **settings) for pilots in (32, 16))
    paper = error_db(track(load_tracker("bdd_vamp_em"), full), full)
    assert error_db(track(load_tracker("adaptive"), full), full) < paper - 5
    assert error_db(track(load_tracker("adaptive"), half), half) < paper


def test_wiener_filter_told_the_covariance_beats_adaptive():
    settings = DataSettings(source="cdl", model="B", rx=2, tx=16, pilots=8, blocks=30)
    batches = ChannelBatches(settings, 11, "test", 2, 2)
    batch = batches[0]
    told = mean_db(tnrmse(Wiener().run(batches, batch).channel, batch.H))[0]
    assert 0 < error_db(track(load_tracker("adaptive"), batch), batch) - told < 8

"""Inputs on which message passing tends to diverge."""

from functools import cache

import numpy as np
import pytest
import torch
from support import error_db, simulate, track

from unfolded_bdd import load_tracker
from unfolded_bdd.channel.beamspace import to_antennas
from unfolded_bdd.trackers.registry import METHODS, build_tracker
from unfolded_bdd.training.loss import window_losses

BLOCKS = 12
ROBUST = ("unfolded", "bdd_vamp_em", "adaptive", "wideband", "compact")
LATE = (torch.arange(BLOCKS) >= 6)[:, None, None]
BEAM = to_antennas(torch.eye(64, dtype=torch.complex64)[:2] * torch.tensor([[100], [0]]))
KINDS = {
    "noiseless": {"snr_db": 1000},
    "-10 dB": {"snr_db": -10},
    "1 x 50": {"rx": 1, "tx": 50, "pilots": 30},
    "one pilot": {"pilots": 1},
    "more pilots than antennas": {"tx": 16, "pilots": 40},
    "fixed pilots": {"fixed_pilots": True, "pilots": 8, "snr_db": 30},
    "one repeated pilot": {"P": lambda P: P[..., :1].expand_as(P)},
    "rank-deficient, noiseless": {"P": lambda P: P[..., :8].repeat(1, 1, 1, 10), "snr_db": 1000},
    "beam sweep": {"P": lambda P: torch.fft.fft(torch.eye(64))[None, None, :, :16], "snr_db": 40},
    "dense": {"birth_rate": 1, "death_rate": 0},
    "zero blocks": {"H": lambda H: H * (torch.arange(BLOCKS) % 6 > 0)[:, None, None]},
    "zero blocks, noiseless": {
        "H": lambda H: H * (torch.arange(BLOCKS) % 6 > 0)[:, None, None],
        "snr_db": 1000,
    },
    "line of sight": {"H": lambda H: H + BEAM},
    "step up": {"H": lambda H: H * torch.where(LATE, 31.6, 1)},
    "step down": {"H": lambda H: H / torch.where(LATE, 31.6, 1)},
    "alpha 0": {"alpha": 0},
    "frozen, noiseless": {"alpha": 1, "birth_rate": 0, "death_rate": 0, "snr_db": 1000},
    "rates 1": {"birth_rate": 1, "death_rate": 1},
}


@cache
def hard(kind):
    settings = {"blocks": BLOCKS, "rx": 2} | KINDS[kind]
    pilots, channel = (settings.pop(key, lambda x: x) for key in "PH")
    batch = simulate(**settings)
    P, H = pilots(batch.P), channel(batch.H)
    noise = torch.randn((H @ P).shape, dtype=H.dtype, generator=torch.Generator().manual_seed(0))
    return batch._replace(
        Y=H @ P + noise * batch.noise_var.sqrt().float()[..., None, None], P=P, H=H
    )


def assert_finite(estimate):
    for values in (estimate.channel, estimate.error_variance, *estimate.parameters.values()):
        assert values.isfinite().all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", METHODS)
def test_output_is_finite_and_the_main_trackers_never_lose_to_zero(method, kind):
    tracker = (
        load_tracker(method)
        if method in (*ROBUST, "kf_ml", "genie_kalman")
        else load_tracker(method, iterations=40)
    )
    estimate = track(tracker, hard(kind))
    assert_finite(estimate)
    if method in ROBUST:
        assert error_db(estimate, hard(kind)) < 0.5


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["unfolded", "adaptive", "wideband", "compact"])
def test_the_same_without_the_noise_variance(method, kind, request):
    if (method, kind) == ("compact", "step down"):
        reason = "on one subcarrier with few pilots, compact loses 0.8 dB to zero after a deep fade"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    estimate = track(load_tracker(method), hard(kind), noise_var=None)
    assert_finite(estimate)
    assert error_db(estimate, hard(kind)) < 0.5


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["unfolded", "adaptive", "wideband", "compact"])
def test_training_stays_finite(method, kind):
    parts = {"history": 0, "acquisition_layers": 4} if method == "wideband" else {}
    tracker = load_tracker(method, **parts).train()
    for weight, fresh in zip(
        tracker.parameters(), build_tracker(method, parts).parameters(), strict=True
    ):
        weight.requires_grad_(fresh.requires_grad)
    for loss in window_losses(tracker, hard(kind), 6):
        loss.backward()
        assert loss.isfinite()
    gradients = torch.cat([w.grad.flatten() for w in tracker.parameters() if w.grad is not None])
    assert gradients.isfinite().all()
    assert gradients.any()


@pytest.mark.parametrize("method", ["bdd_vamp", "vamp", "amp_si", "genie_kalman"])
@pytest.mark.parametrize("told", [(0, 0, 1), (1, 1, 0), (0, 1, 1), (1, 0, 1)])
def test_told_parameters_at_their_limits(method, told):
    options = dict(zip(("birth_rate", "death_rate", "alpha"), told, strict=True))
    assert_finite(
        track(load_tracker(method, **options), simulate(blocks=5, tx=16, pilots=8, snr_db=60))
    )


@pytest.mark.parametrize("method", ["unfolded", "adaptive", "wideband", "compact"])
@pytest.mark.parametrize("pilots", [4, 8])
def test_few_fixed_pilots_never_grow_a_wrong_guess(method, pilots):
    batch = simulate(3, blocks=80, pilots=pilots, fixed_pilots=True, snr_db=25, birth_rate=0.05)
    assert error_db(track(load_tracker(method), batch), batch) < 0


@pytest.mark.parametrize("method", METHODS)
def test_a_long_gap_is_predicted_through(method):
    batch = simulate(blocks=60, rx=2, tx=32, pilots=20)
    gap = (np.arange(60) >= 6) & (np.arange(60) < 54)
    estimate = track(load_tracker(method), batch, missing=gap)
    assert_finite(estimate)
    error = (estimate.channel - batch.H).abs().square().mean(
        (0, 2, 3)
    ) / batch.H.abs().square().mean()
    assert error[gap].mean() < 1.3
    assert error[-3:].mean() < 2 * error[3:6].mean() + 0.05
    assert estimate.error_variance[:, 53].mean() > estimate.error_variance[:, 5].mean()

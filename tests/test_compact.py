"""`compact`: its likelihood against closed forms, and all that it takes, beside `wideband`."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from own_parts import Shrink
from support import late_error_db, multipath, noisy, normal, relative

from unfolded_bdd import InputError, load_state, load_tracker, parts, save_state
from unfolded_bdd.evaluation.scenarios.mixes import FAULTS, scores
from unfolded_bdd.inference.wideband.grid import delay_grid

BAND = np.r_[-24:0, 1:25]


class AsSeen(parts.Denoiser):
    def forward(self, look, prior):
        self.look = look
        return parts.Belief(look.mean, look.variance)


class Average(parts.Denoiser):
    """It keeps atoms, which must turn with the beams."""

    def begin(self, block):
        return {"sum": block.zeros(), "count": 0 * block.noise_var}

    def forward(self, look, prior):
        state = {"sum": prior.state["sum"] + look.mean, "count": prior.state["count"] + 1}
        return parts.Belief(state["sum"] / state["count"], look.variance, state=state)


def bare(denoiser, layers=1):
    options = {"layers": layers, "synchronise": False, "trust_noise_var": True}
    return load_tracker("compact", denoiser=denoiser, **options)


@pytest.mark.parametrize("width", [1, 1 / 2, 1 / 8, 0.3])
@pytest.mark.parametrize("tones", [None, np.arange(0, 48, 2), np.arange(1, 24, 4), [3, 4, 9]])
def test_the_fft_between_delays_and_tones_equals_the_sum_of_exponentials(width, tones, rng):
    grid = delay_grid(tuple(BAND * 1.0), width, torch.double, torch.device("cpu"), 1.4, 0)
    first = torch.tensor([[-2.0], [1.0]], dtype=torch.double)
    transform = grid.placed(first, 0 * first).on(None if tones is None else torch.tensor(tones))
    places = (BAND - BAND[0])[slice(None) if tones is None else tones]
    matrix = np.exp(-2j * np.pi * grid.step * grid.multiples(first).numpy()[..., None] * places)
    atoms, band = normal(rng, 2, 3, grid.size), normal(rng, 2, 3, len(places))
    assert relative(transform.synthesise(torch.tensor(atoms)), atoms @ matrix) < 1e-12
    assert relative(transform.analyse(torch.tensor(band)), band @ matrix.conj().mT) < 1e-12


@pytest.mark.parametrize("comb", [1, 2])
def test_one_step_that_is_not_denoised_is_least_squares(comb, rng):
    P, Y = 3 * np.linalg.qr(normal(rng, 5, 5))[0][:3], normal(rng, 2, 4, 48, 4, 5)
    sounded = np.arange(48) % comb == 0
    found = bare(AsSeen())(Y, P, 0.1, subcarriers=np.arange(48), missing=~sounded[None, None])
    assert relative(found.channel[:, :, sounded], (Y @ np.linalg.pinv(P))[:, :, sounded]) < 1e-9


@pytest.mark.parametrize("sounding", ["whole", "comb", "half", "few pilots", "uneven pilots"])
def test_the_looks_variance_is_that_of_its_noise(sounding, rng):
    count = {"few pilots": 3, "uneven pilots": 14}.get(sounding)
    P = np.eye(8) if count is None else normal(rng, 1, 1, 48, 8, count)
    missing = {"comb": BAND % 2 > 0, "half": BAND > 0}.get(sounding, np.zeros(48, bool))
    tracker, Y = bare(AsSeen()), 0.3 * normal(rng, 1, 1, 48, 16, P.shape[-1])
    tracker(Y, P, 0.09, subcarriers=BAND, missing=missing[None, None])
    look, partial = tracker.denoiser.look, sounding in ("half", "few pilots")
    # A partial block cannot tell its noise from error that leaks, and counts that part again.
    leaked = {"half": 1 / 2, "few pilots": 5 / 8}[sounding] if partial else 0
    ratio = look.variance.mean() / look.mean.abs().square().mean()
    assert ratio == pytest.approx(1 + leaked, rel=0.12)


def test_the_state_of_an_own_denoiser_follows_the_beams(rng):
    Y, noise_var = noisy(rng, multipath(rng, BAND, (6,), (2,), 10, doppler=0).astype(complex), 0)
    tracker = bare(Average())
    tracker.dynamics.head.bias[0, 0] = -30  # w1 = -1 and nothing else: the prediction is 0
    tracker.dynamics.head.weight.zero_(), tracker.dynamics.head.bias[1:].zero_()
    found = tracker(Y, None, noise_var, subcarriers=BAND).channel
    assert relative(found[:, -1], Y.mean(1)) < 1e-6


def sounded(case, rng, snr_db=10):
    H = multipath(rng, BAND, (2, 4, 2), (2,), 36, 3, paths=40, doppler=0.08, spread=0.12)
    P, more, blocks = None, {}, np.arange(36)
    if case == "cyclic shifts":
        P = np.exp(1j * np.pi * np.outer(BAND, [0, 1]))[None, None, ..., None].astype(H.dtype)
    if case == "offsets":
        H = H * np.exp(2j * np.pi * rng.random((3, 36, 1, 1, 1))).astype(H.dtype)
    Y, noise_var = noisy(rng, H if P is None else H @ P, snr_db)
    if case == "interferer":
        Y = Y + normal(rng, 3, 1, 1, 16, 1) * normal(rng, 3, 36, 48, 1, 2)
    missing = {
        "comb": (BAND % 2 > 0)[None, None],
        "hopping": (blocks[:, None] % 4 != np.arange(48) // 12)[None],
        "lost blocks": (blocks % 5 == 3)[None, :, None],
    }
    more |= {"missing": missing[case]} if case in missing else {}
    more |= {"smooth": True} if case == "smoothed" else {}
    noise_var = None if case == "unknown noise" else noise_var
    return H, {"Y": Y, "P": P, "noise_var": noise_var, "subcarriers": BAND, **more}


@pytest.mark.filterwarnings("ignore:.*more noise than")
@pytest.mark.parametrize(
    ("case", "behind_db"),
    [
        *((case, 1) for case in ("whole", "comb", "cyclic shifts", "offsets", "unknown noise")),
        *(("smoothed", 1), ("interferer", 2), ("lost blocks", 4), ("hopping", 8)),
    ],
)
def test_it_keeps_up_with_wideband_and_knows_its_error(case, behind_db, rng):
    H, call = sounded(case, rng)
    ours, other = (load_tracker(x, rx_array=[2, 4, 2])(**call) for x in ("compact", "wideband"))
    assert late_error_db(ours.channel, H, 20) < late_error_db(other.channel, H, 20) + behind_db
    ratio = ours.error_variance[:, 20:].mean() / np.mean(abs(ours.channel - H)[:, 20:] ** 2)
    assert 1 / 3 < ratio < 3


def test_each_layer_gains_and_one_beats_least_squares(rng):
    H, call = sounded("whole", rng, 20)
    trackers = (load_tracker("compact", layers=n, rx_array=[2, 4, 2]) for n in (1, 2, 3))
    one, two, three = (late_error_db(x(**call).channel, H, 20) for x in trackers)
    assert three < two < one < -23


def test_a_far_forecast_beats_holding_and_fades_to_zero_with_a_true_variance(rng):
    H = multipath(rng, BAND, (8,), (1,), 120, 3, paths=40, doppler=0.08)
    Y, noise_var = noisy(rng, H, 20)
    gap = (np.arange(120) >= 30)[None, :, None]
    found = load_tracker("compact")(Y, None, noise_var, subcarriers=BAND, missing=gap)
    errors = np.mean(abs(found.channel - H) ** 2, (0, 2, 3, 4))
    assert errors[30] < 0.1
    held = np.mean(abs(H[:, 29:30] - H) ** 2, (0, 2, 3, 4))
    assert (errors[30:] < held[30:]).all()
    assert np.mean(abs(found.channel[:, -1]) ** 2) < 0.01
    ratios = found.error_variance.mean((0, 2, 3, 4))[30:] / errors[30:]
    assert 1 / 3 < ratios.min() < ratios.max() < 3


@pytest.mark.parametrize("method", ["compact", "wideband"])
def test_a_beam_that_no_pilot_reaches_survives_a_gap(method, rng):
    P, H = np.ones((4, 1), "complex64"), np.ones((8, 20, 1, 4))
    gap = np.isin(np.arange(20), [10, 11])[None]
    Y = (H @ P + 0.1 * rng.normal(size=(8, 20, 1, 1))).astype(P.dtype)
    found = load_tracker(method)(Y, P, 0.01, missing=gap)
    assert relative(found.channel[:, 5:] @ P, H[:, 5:] @ P) < 0.2


@pytest.mark.parametrize("case", ["cyclic shifts", "unknown noise"])
def test_steps_through_a_saved_state_equal_the_sequence(case, rng, tmp_path):
    (_, call), tracker, state = sounded(case, rng), load_tracker("compact"), None
    Y, P = call.pop("Y")[:, :9], call.pop("P")
    for t in range(9):
        estimate, state = tracker.step(Y[:, t], P if P is None else P[:, 0], state, **call)
        save_state(tmp_path / "state", state)
        state = load_state(tmp_path / "state")
    assert relative(estimate.channel, tracker(Y, P, **call).channel[:, -1]) < 1e-5
    with pytest.raises(InputError, match="other options or parts"):
        bare(Shrink()).step(Y[:, 0], P if P is None else P[:, 0], state, **call)


def test_random_mixes_seldom_lose_to_the_baseline_or_misjudge_their_error():
    tracker = load_tracker("compact")
    rows = pd.DataFrame([scores(tracker, 77, draw) for draw in range(30)])
    *serious, too_large = (fault(rows) for fault in FAULTS.values())
    assert np.any(serious, 0).sum() <= 5, rows[np.any(serious, 0)].to_string()
    assert too_large.sum() <= 5
    assert rows.gain_db.median() > 5


def test_an_own_denoiser_trains_in_it(command, tmp_path):
    sizes = "data.mix=[{source:rays}]", "data.blocks=6", "trials={train:8,validation:4,test:4}"
    own = "model.denoiser._target_=own_parts.Shrink", "trainer.max_epochs=1", "output_dir=run"
    command("train", "experiment=compact", *sizes, *own)
    assert load_tracker("compact", "run/tracker.ckpt", denoiser=Shrink()).denoiser.gain != 1
    assert json.loads((tmp_path / "run/metrics.json").read_text())["test"][0]["method"] == "compact"


def test_sionnas_estimator_takes_it(rng):
    from sionna.phy import ofdm

    from unfolded_bdd.sionna import TrackingEstimator

    grid = ofdm.ResourceGrid(4, 48, 30e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[1])
    H = torch.from_numpy(multipath(rng, range(48), (4,), (1,), 12, 2, doppler=0.01))
    sent = ofdm.ResourceGridMapper(grid)(torch.ones(2, 1, 1, 144, dtype=torch.cfloat))[:, None, 0]
    estimator = TrackingEstimator(grid, method="compact")
    for h in H.permute(1, 0, 3, 4, 2)[:, :, None]:
        y = h * sent + torch.from_numpy(normal(rng, 2, 1, 4, 4, 48)).to(h)
        found = estimator(y, torch.tensor(1.0))[0][:, :, :, 0, :, 1]
    assert relative(found, h) < 0.3
    with pytest.raises(InputError, match="method must be one of wideband, compact, site"):
        TrackingEstimator(grid, method="unfolded")

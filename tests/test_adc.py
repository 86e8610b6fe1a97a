"""Coarse ADCs."""

import json
from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats
from support import SMALL, doubled, error_db, normal, relative, simulate, track
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from unfolded_bdd import InputError, load_tracker
from unfolded_bdd.inference import quantiser

BITS = pytest.mark.parametrize("bits", [1, 2, 3, 4])
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize(
    ("lower", "upper"),
    [(-0.3, 0.4), (0, np.inf), (-np.inf, -5), (9, 9.5), (-12, -11), (-np.inf, np.inf), (1, 1.05)],
)
def test_the_moments_within_a_cell_match_scipy(lower, upper):
    mean, deviation = torch.tensor(0.5, requires_grad=True), torch.tensor(2.0, requires_grad=True)
    shift, lost = quantiser.within(mean, deviation, torch.tensor(lower), torch.tensor(upper))
    cut = stats.truncnorm((lower - 0.5) / 2, (upper - 0.5) / 2)
    assert (shift.item(), 1 - lost.item()) == pytest.approx((cut.mean(), cut.var()), abs=2e-3)
    assert all(x.isfinite() for x in torch.autograd.grad(shift + lost, (mean, deviation)))


@BITS
def test_the_best_steps_match_scipys_optimiser(bits):
    def distortion(step):
        edges = [*(step * np.arange(2 ** (bits - 1))), np.inf]
        cells = pairwise(edges)
        error = lambda x, level: (x - level) ** 2 * stats.norm.pdf(x)  # noqa: E731
        return 2 * sum(integrate.quad(error, a, b, (a + step / 2,))[0] for a, b in cells)

    best = optimize.minimize_scalar(distortion, bounds=(0.1, 2))
    ours = quantiser.BEST_STEP[bits], quantiser.DISTORTION[bits]
    assert ours == pytest.approx((best.x, best.fun), rel=1e-3)


@BITS
@pytest.mark.parametrize("seed", range(3))
def test_each_sample_lies_in_the_cell_that_is_read_from_its_level(bits, seed):
    rng = np.random.default_rng(seed)
    step = 10 ** rng.uniform(-9, 9)
    values = torch.tensor(normal(rng, 200) * step * 2 ** (bits - 1))
    parts = torch.view_as_real(values).flatten()
    levels = torch.view_as_real(quantiser.quantise(values, step, bits)).flatten()
    present = (levels.abs() > step) | (bits < 3)  # so the smallest level is not seen
    found, fits = quantiser.read_step(levels, present, bits)
    assert (found.item(), fits.item()) == (pytest.approx(step), True)
    lower, upper = quantiser.cell_of(levels, found, bits)
    assert ((lower <= parts) & (parts < upper)).all()
    assert len(levels.unique()) == 2**bits


@pytest.mark.parametrize(("bits", "most_db"), [(1, -15), (2, -21)])
def test_learned_parameters_reach_the_target_with_a_true_variance(bits, most_db):
    batch = simulate(4, blocks=40, pilots=128, snr_db=25, adc_bits=bits)
    for noise_var in (batch.noise_var, None):
        estimate = track(load_tracker("unfolded", adc_bits=bits), batch, noise_var=noise_var)
        assert error_db(estimate, batch) < most_db
        actual = (estimate.channel - batch.H).abs().square().mean()
        assert 1 / 1.5 < estimate.error_variance.mean() / actual < 1.5


@pytest.mark.parametrize("method", ["unfolded", "bdd_vamp_em", "bdd_vamp", "em_vamp", "vamp"])
def test_it_serves_each_method_through_gaps_and_at_any_scale(method):
    batch = simulate(2, rx=3, tx=32, pilots=64, blocks=6, snr_db=25, adc_bits=2)
    missing = torch.zeros(2, 6, 3, dtype=torch.bool)
    missing[0, 0] = missing[1, 2] = missing[1, 3, 1] = True
    Y, tracker = batch.Y.where(~missing[..., None], torch.nan), load_tracker(method, adc_bits=2)
    found = tracker(Y, batch.P, batch.noise_var, missing=missing).channel
    assert relative(found[:, 4:], batch.H[:, 4:]) < 0.15
    tiny = tracker(Y * 1e-9, batch.P * 1e-9, batch.noise_var * 1e-18, missing=missing).channel
    assert relative(tiny, found) < 0.01


@pytest.mark.parametrize(
    ("options", "change", "cause"),
    [
        ({}, lambda Y: Y + 0.2 * Y.abs().min(), r"Y\[0, 0\] is not on the 4 levels"),
        ({}, lambda Y: Y - Y.real.abs().min() * (1 + 1j), "two's-complement"),
        ({}, lambda Y: Y.index_fill(1, torch.tensor(3), 1 + 2j), r"Y\[0, 3\]"),
        ({"adc_bits": 1}, lambda Y: Y, "2 levels of a 1-bit"),
        ({"adc_bits": 5}, lambda Y: Y, "adc_bits .* 1 to 4"),
        ({"synchronise": True}, lambda Y: Y, "synchronise cannot go with"),
    ],
)
def test_bad_input_is_refused(options, change, cause):
    batch = simulate(adc_bits=2, **SMALL)
    with pytest.raises(InputError, match=cause):
        track(load_tracker("unfolded", **{"adc_bits": 2} | options), batch, Y=change(batch.Y))


@pytest.mark.parametrize("bits", [1, 3])
def test_the_gradient_through_it_matches_finite_differences(bits):
    batch = doubled(simulate(1, rx=2, tx=6, pilots=12, blocks=2, birth_rate=0.05, adc_bits=bits))
    tracker = load_tracker("unfolded", layers=2, adaptive_damping=False, adc_bits=bits).double()
    _, state = tracker.step(batch.Y[:, 0], batch.P[:, 0], None, batch.noise_var)
    weight = tracker.layers[0].log_factors.requires_grad_()

    def outputs(_):  # gradcheck changes the weight in place
        return tracker.step(batch.Y[:, 1], batch.P[:, 1], state, batch.noise_var)[0][:2]

    assert torch.autograd.gradcheck(outputs, [weight])


def test_training_takes_the_datas_adc_and_has_finite_gradients(command):
    data = "data.adc_bits=1", "data.lost=0.3", "unknown_noise=0.5", "trainer.max_epochs=1"
    command(
        "train", "experiment=smoke", "benchmark=vamp", "model.layers=2", *data, "output_dir=run"
    )
    norms = EventAccumulator("run/tensorboard").Reload().Scalars("train/gradient_norm")
    assert all(0 < event.value < np.inf for event in norms)
    assert load_tracker("unfolded", "run/tracker.ckpt").likelihood.bits == 1


def test_the_experiment_shows_its_gain_over_taking_distortion_for_noise(command, tmp_path):
    small = "trials=2", "data.blocks=10", "studies.adc.over={pilots:[128],adc_bits:[1,2]}"
    command("evaluate", "experiment=adc", "methods=[bussgang,unfolded]", *small, "output_dir=out")
    results = json.loads((tmp_path / "out/summary.json").read_text())["studies"]["adc"]["results"]
    assert [3 < -own["gap_db"] < 7 for own in results if own["method"] == "unfolded"] == [True] * 2

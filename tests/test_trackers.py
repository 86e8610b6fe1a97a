"""What the interface promises, for every method."""

import sys

import numpy as np
import pytest
import torch
from support import ROOT, SMALL, doubled, execute, relative, simulate, track

from benchmarks import reference
from unfolded_bdd import InputError, load_state, load_tracker, save_state
from unfolded_bdd.frontend import tracker as base
from unfolded_bdd.frontend.observation.fusion import Fusion
from unfolded_bdd.inference.bdd import lmmse
from unfolded_bdd.numerics.trees import map_tensors
from unfolded_bdd.trackers.registry import METHODS

every_method = pytest.mark.parametrize("method", METHODS)
LEARNERS = [name for name in METHODS if load_tracker(name).learns]


@pytest.fixture(scope="module")
def batch():
    return doubled(simulate(3, **SMALL))


@every_method
def test_steps_through_a_saved_state_equal_the_whole_sequence(method, batch, tmp_path):
    whole, state, sizes = track(load_tracker(method), batch), None, []
    for t in range(SMALL["blocks"]):
        block = batch.Y[:, t], batch.P[:, t], state, batch.noise_var
        estimate, state = load_tracker(method).step(*block, H=batch.H[:, t])
        torch.testing.assert_close(estimate.channel, whole.channel[:, t])
        torch.testing.assert_close(estimate.error_variance, whole.error_variance[:, t])
        save_state(tmp_path / "state", state)
        state = load_state(tmp_path / "state")
        sizes.append(map_tensors(torch.numel, state))
    assert sizes[0] == sizes[-1]


@every_method
def test_a_trial_does_not_depend_on_its_batch_mates(method, batch, monkeypatch):
    missing = torch.zeros(3, SMALL["blocks"], dtype=torch.bool)
    missing[1, :2] = missing[2, 3] = True
    together = track(load_tracker(method), batch, missing=missing)
    monkeypatch.setattr(base, "_CHUNK_ELEMENTS", 1)
    alone = track(load_tracker(method), batch, missing=missing)
    assert relative(alone.channel, together.channel) < 1e-6


@every_method
@pytest.mark.parametrize(("gain", "pilot_gain"), [(1e-12, 1e-12), (1e12, 1e12), (1e-12j, 1e12)])
def test_scale_and_phase_do_not_matter_in_single_precision(method, gain, pilot_gain, batch):
    expected = track(load_tracker(method), batch)
    told = {} if method in LEARNERS else {"power": abs(gain) ** 2}
    Y, P, H = (
        x.cfloat() for x in (batch.Y * gain * pilot_gain, batch.P * pilot_gain, batch.H * gain)
    )
    scaled = load_tracker(method, **told)(Y, P, batch.noise_var * abs(gain * pilot_gain) ** 2, H=H)
    assert scaled.channel.dtype == torch.complex64
    assert relative(scaled.channel.cdouble() / gain, expected.channel) < 0.01
    assert relative(scaled.error_variance.double() / abs(gain) ** 2, expected.error_variance) < 0.02


def test_a_told_power_in_the_wrong_unit_gives_way_to_the_data():
    batch, tracker = simulate(blocks=10), load_tracker("bdd_vamp")
    tiny = tracker(batch.Y * 1e-6, batch.P, batch.noise_var * 1e-12)
    assert relative(tiny.channel * 1e6, track(tracker, batch).channel) < 0.03
    for told in ({"power": 10}, {"power": 1, "birth_rate": 1e-6}):
        kept = track(load_tracker("bdd_vamp", **told), batch).parameters["power"]
        torch.testing.assert_close(kept, torch.full_like(kept, told["power"]))


@pytest.mark.parametrize("learn", [False, True])
def test_baseline_matches_the_numpy_transcription(learn):
    batch = doubled(simulate(1, blocks=4))
    literal = {"extrinsic": "global", "components": None, "adaptive_damping": False}
    method = "bdd_vamp_em" if learn else "bdd_vamp"
    ours = track(load_tracker(method, damping=0.7, iterations=30, tolerance=0, **literal), batch)
    theta = None if learn else np.array([0.0125, 0.05, 0.9, 1])
    oracle = reference.track(
        batch.Y[0].numpy(), batch.P[0].numpy(), batch.noise_var.item(), theta, learn
    )
    assert relative(ours.channel[0], np.stack(list(oracle))) < (3e-3 if learn else 1e-6)


@pytest.mark.parametrize("learning", ["running", "paper"])
def test_untrained_unfolded_equals_the_analytic_stack(learning, batch):
    shared = {"learning": learning, "components": 2, "damping": 0.7, "adaptive_damping": False}
    unfolded = track(load_tracker("unfolded", trained=False, layers=5, **shared), batch)
    analytic = track(load_tracker("bdd_vamp_em", iterations=5, tolerance=0, **shared), batch)
    torch.testing.assert_close(unfolded, analytic)


def test_gradients_pass_gradcheck():
    batch = doubled(simulate(1, rx=2, tx=6, pilots=4, blocks=3, birth_rate=0.05))
    tracker = load_tracker("unfolded", layers=2, adaptive_damping=False)
    tracker.fusion = Fusion()  # untrained: the shipped one's weights count as constants
    _, state = tracker.step(batch.Y[:, 0], batch.P[:, 0], None, batch.noise_var)
    names, weights = zip(*tracker.named_parameters(), strict=True)

    class TwoSteps(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.inner = tracker

        def forward(self):
            _, middle = tracker.step(batch.Y[:, 1], batch.P[:, 1], state, batch.noise_var)
            return tracker.step(batch.Y[:, 2], batch.P[:, 2], middle, batch.noise_var)[0][:2]

    def outputs(*values):
        named = {f"inner.{name}": value for name, value in zip(names, values, strict=True)}
        return torch.func.functional_call(TwoSteps(), named)

    assert torch.autograd.gradcheck(outputs, [w.double().requires_grad_() for w in weights])


@pytest.mark.parametrize("method", ["unfolded", "adaptive", "kf_ml"])
def test_no_tensor_is_tied_to_the_default_device(method, batch):
    tracker = load_tracker(method)
    expected = track(tracker, batch).channel
    _, state = tracker.step(batch.Y[:, 0], batch.P[:, 0], None, 0.1)
    with torch.device("meta"):  # a tensor made without the input's device would land here and fail
        tracker.step(batch.Y[:, 1], batch.P[:, 1], state, 0.1)
        torch.testing.assert_close(track(tracker, batch).channel, expected)


def test_numpy_without_a_trial_axis_and_with_one_pilot_matrix(monkeypatch):
    batch, tracker = simulate(1, fixed_pilots=True, **SMALL), load_tracker("unfolded")
    expected = track(load_tracker("unfolded"), batch, P=batch.P.expand(1, 6, -1, -1))
    calls, decompose = [], lmmse.decompose
    monkeypatch.setattr(lmmse, "decompose", lambda matrix: calls.append(1) or decompose(matrix))
    result = tracker(batch.Y[0].numpy(), batch.P[0, 0].numpy(), noise_var=batch.noise_var.item())
    assert isinstance(result.channel, np.ndarray)
    assert result.parameters["alpha"].shape == (6,)
    np.testing.assert_allclose(result.channel, expected.channel[0], atol=1e-5)
    assert len(calls) == 1


def test_pilots_rewritten_in_place_are_not_taken_for_repeats(batch):
    tracker, buffer, state = load_tracker("unfolded"), batch.P[:, 0].clone(), None
    for t in range(3):
        estimate, state = tracker.step(
            batch.Y[:, t], buffer.copy_(batch.P[:, t]), state, batch.noise_var
        )
    torch.testing.assert_close(estimate.channel, track(tracker, batch).channel[:, 2])


def test_a_missing_block_is_the_models_prediction(batch):
    Y, missing = batch.Y.clone(), np.arange(6) == 3
    Y[:, 3] = np.nan
    channel = track(load_tracker("bdd_vamp"), batch, Y=Y, missing=missing).channel
    assert relative(channel[:, 3], 0.95 * 0.9 * channel[:, 2]) < 1e-6


def test_running_a_tracker_imports_neither_lightning_nor_hydra():
    code = "import sys, unfolded_bdd as u; u.load_tracker('adaptive'); print(*sys.modules)"
    modules = execute([sys.executable, "-c", code], ROOT).split()
    assert "torch" in modules
    assert not {"lightning", "hydra"} & set(modules)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda b: {"Y": b.Y[0, 0]}, "Y must be"),
        (lambda b: {"Y": b.Y[:, :0]}, "Y must be"),
        (lambda b: {"Y": "text"}, "Y must hold numbers"),
        (lambda b: {"P": b.P[..., 1:]}, "does not fit"),
        (lambda b: {"P": b.P[:, 1:]}, "does not fit"),
        (lambda b: {"Y": b.Y.index_fill(1, torch.tensor(4), np.nan)}, "Y holds NaN .* block 4"),
        (lambda b: {"P": b.P / 0}, "P holds NaN"),
        (lambda b: {"noise_var": -1.0}, "at least 0"),
        (lambda b: {"noise_var": np.ones(5)}, "noise_var has shape"),
        (lambda b: {"noise_var": None}, "needs noise_var"),
        (lambda b: {"H": None}, "needs the true channel"),
        (lambda b: {"H": b.H[..., 1:]}, "H must have shape"),
    ],
)
def test_bad_arrays_are_refused(change, cause, batch):
    with pytest.raises(InputError, match=cause):
        track(load_tracker("genie_kalman"), batch, **change(batch))


def test_finite_values_whose_sum_overflows_are_not_called_nan():
    huge = torch.full((2, 4), 3e38)
    inputs, _ = load_tracker("unfolded").check(huge, huge, None, None, None, sequence=False)
    assert torch.equal(inputs.received[0].real, huge)


@pytest.mark.parametrize(
    ("method", "options", "cause"),
    [
        ("unfoldd", {}, "method must be one of"),
        ("unfolded", {"layers": 65}, "layers .* 1 to 64"),
        ("unfolded", {"layers": 9}, "do not fit"),
        ("unfolded", {"alpha": 0.9}, "an option of unfolded"),
        ("adaptive", {"lags": 0}, "lags"),
        ("bdd_vamp", {"alpha": 1.5}, "alpha"),
        ("bdd_vamp", {"power": float("nan")}, "power"),
        ("bdd_vamp_em", {"damping": 0}, "damping"),
        ("sbl", {"checkpoint": "file"}, "takes no checkpoint"),
    ],
)
def test_bad_options_are_refused(method, options, cause):
    with pytest.raises(InputError, match=cause):
        load_tracker(method, **options)


def test_a_state_of_another_tracker_or_shape_is_refused(batch):
    Y, P = batch.Y[:, 0], batch.P[:, 0]
    _, state = load_tracker("unfolded").step(Y, P)
    with pytest.raises(InputError, match="unfolded's"):
        load_tracker("kf_ml").step(Y, P, state)
    with pytest.raises(InputError, match="trials, rx, tx"):
        load_tracker("unfolded").step(Y[:1], P[:1], state)
    with pytest.raises(InputError, match="options"):
        load_tracker("unfolded", components=3).step(Y, P, state)

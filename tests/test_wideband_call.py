"""What the call with subcarriers promises."""

import numpy as np
import pytest
import torch
from support import multipath, noisy, normal, relative

from unfolded_bdd import InputError, load_state, load_tracker, save_state
from unfolded_bdd.numerics.trees import map_tensors
from unfolded_bdd.trackers.registry import METHODS, option_names

BAND = np.array([-7, -6, -5, -4, -3, -2, 2, 3, 4, 5, 6, 7.0])


@pytest.fixture(scope="module")
def call():
    """Three trials that differ in everything that the filter branches on."""
    rng = np.random.default_rng(0)
    H = multipath(rng, BAND, (2, 2), (3,), blocks=10, trials=3).astype(complex)
    P = normal(rng, 3, 10, 12, 3, 3)
    P[:2] = np.fft.fft(np.eye(3))
    missing = np.zeros((3, 10, 12), bool)
    missing[1, :, ::2] = missing[1, :2] = missing[2, 5] = True
    Y, noise_var = noisy(rng, H @ P, 10)
    return {"Y": Y, "P": P, "noise_var": noise_var, "missing": missing, "H": H, "subcarriers": BAND}


def block(call, t):
    return {key: value[:, t] if np.ndim(value) > 1 else value for key, value in call.items()}


@pytest.mark.parametrize(
    "method", [name for name in METHODS if name not in ("wideband", "compact")]
)
def test_other_trackers_take_each_subcarrier_alone(method, call):
    # A run that does not settle would amplify the rounding of the band's unit.
    capped = {"iterations": 30} if "iterations" in option_names(method) else {}
    tracker = load_tracker(method, synchronise=False, **capped)
    tracker.fusion, tracker.corrects_noise = None, False  # which judge by the whole band
    short = {key: value[:, :4] if np.ndim(value) > 1 else value for key, value in call.items()}
    whole = tracker(**short)
    for k in (0, 7):
        alone = tracker(
            **{key: short[key][:, :, k] for key in ("Y", "P", "missing", "H")}, noise_var=0.1
        )
        assert relative(whole.channel[:, :, k], alone.channel) < 1e-6
        assert relative(whole.iterations[:, :, k], alone.iterations) < 1e-6
    assert relative(tracker.step(**block(call, 0))[0].channel, whole.channel[:, 0]) < 1e-6


@pytest.mark.parametrize("noise_var", [0.1, None])
def test_steps_through_a_saved_state_of_fixed_size_equal_the_sequence(noise_var, call, tmp_path):
    call, state, sizes = call | {"noise_var": noise_var}, None, set()
    whole = load_tracker("wideband", rx_array=[2, 2])(**call)
    for t in range(10):
        estimate, state = load_tracker("wideband", rx_array=(2, 2)).step(
            **block(call, t), state=state
        )
        assert relative(estimate.channel, whole.channel[:, t]) < 1e-9
        assert relative(estimate.error_variance, whole.error_variance[:, t]) < 1e-9
        save_state(tmp_path / "state", state)
        state = load_state(tmp_path / "state")
        if t >= 2:  # every trial has observed a block, which sets the size of its delay window
            sizes.add(map_tensors(torch.numel, state.memory))
    assert len(sizes) == 1


@pytest.mark.parametrize("noise_var", [0.1, None])
def test_a_trial_does_not_depend_on_its_batch_mates(noise_var, call):
    tracker, call = load_tracker("wideband"), call | {"noise_var": noise_var}
    together = tracker(**call)
    for trial in range(3):
        alone = tracker(**{k: v[trial] if np.ndim(v) > 1 else v for k, v in call.items()})
        assert relative(alone.channel, together.channel[trial]) < 1e-6
        assert relative(alone.error_variance, together.error_variance[trial]) < 1e-6


def test_the_unit_offset_and_order_of_the_subcarriers_do_not_matter(call):
    tracker, order = load_tracker("wideband"), np.random.default_rng(1).permutation(12)
    mixed = {
        key: value[:, :, order] if np.ndim(value) > 1 else value for key, value in call.items()
    }
    mixed["subcarriers"] = 3.5e9 + 30e3 * BAND[order]
    assert relative(tracker(**mixed).channel, tracker(**call).channel[:, :, order]) < 1e-6


@pytest.mark.parametrize("noise_var", [0.1, None])
@pytest.mark.parametrize(("gain", "pilot_gain"), [(1e-12, 1e-12), (1e12, 1e12), (1e-12j, 1e12)])
def test_scale_and_phase_do_not_matter_in_single_precision(gain, pilot_gain, noise_var, call):
    tracker, both = load_tracker("wideband"), gain * pilot_gain
    Y, P = ((call[key] * x).astype(np.complex64) for key, x in (("Y", both), ("P", pilot_gain)))
    scaled = tracker(
        **call | {"Y": Y, "P": P, "noise_var": noise_var and noise_var * abs(both) ** 2}
    )
    expected = tracker(**call | {"noise_var": noise_var})
    assert scaled.channel.dtype == np.complex64
    assert relative(scaled.channel.astype(complex) / gain, expected.channel) < 0.01


@pytest.mark.parametrize("method", ["wideband", "adaptive"])
def test_what_is_missing_may_hold_anything(method, call):
    tracker, gone = load_tracker(method), call["missing"][..., None, None]
    for junk in (np.nan, 1e150):
        filled = {key: np.where(gone, junk, call[key]) for key in ("Y", "P")}
        if method == "wideband" or np.isnan(junk):
            assert relative(tracker(**call | filled).channel, tracker(**call).channel) < 1e-9


def test_subcarriers_without_pilots_count_as_missing(call):
    tracker, sent = load_tracker("wideband"), ~call["missing"][..., None, None]
    nulled = call | {"Y": call["Y"] * sent, "P": call["P"] * sent, "missing": None}
    assert relative(tracker(**nulled).channel, tracker(**call).channel) < 1e-9


@pytest.mark.parametrize("method", ["wideband", "unfolded"])
def test_no_pilots_means_one_per_port_and_short_shapes_spread(method, call):
    tracker, Y, comb = load_tracker(method), call["Y"][:2], np.arange(12) % 2 > 0
    full = {"noise_var": np.full((2, 10, 12), 0.1), "missing": np.tile(comb, (2, 10, 1))}
    expected = tracker(Y, np.tile(np.eye(3), (2, 10, 12, 1, 1)), subcarriers=BAND, **full).channel
    for P in (None, np.eye(3), np.eye(3)[None, None, None]):
        for missing in (comb[None, None], full["missing"][0]):
            assert (
                relative(tracker(Y, P, 0.1, subcarriers=BAND, missing=missing).channel, expected)
                < 1e-9
            )
    one = tracker(Y[0], None, np.full(10, 0.1), subcarriers=BAND, missing=full["missing"][0])
    assert relative(one.channel, expected[0]) < 1e-6


def test_the_pilots_may_change_in_number_and_kind_within_a_stream():
    rng, tracker, state = np.random.default_rng(2), load_tracker("wideband"), None
    for t, H in enumerate(multipath(rng, BAND, (2,), (4,), blocks=12, doppler=0.005)[0]):
        P = [np.eye(4), normal(rng, 12, 4, 2), normal(rng, 4, 9)][t % 3]
        estimate, state = tracker.step(noisy(rng, H @ P, 20)[0], P, state, 0.01, subcarriers=BAND)
        assert relative(estimate.channel, H) < 0.3


def test_tensors_stay_on_their_device_and_can_be_used_freely(call):
    tracker, call = load_tracker("wideband"), block(call, 3)
    call |= {key: torch.tensor(call[key]) for key in "YP"} | {"noise_var": None}
    estimate, state = tracker.step(**call)
    with torch.device("meta"):  # a tensor made without the input's device would land here and fail
        again, _ = tracker.step(**call)
    assert torch.equal(again.channel.mul_(2), 2 * estimate.channel)
    later, _ = tracker.step(**call | {"Y": call["Y"].requires_grad_()}, state=state)
    assert torch.autograd.grad(later.channel.abs().sum(), call["Y"])[0].isfinite().all()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"subcarriers": None}, "needs subcarriers="),
        ({"subcarriers": BAND[1:]}, "each of the 12 subcarriers"),
        ({"subcarriers": BAND.reshape(3, 4)}, "each of the 12 subcarriers"),
        ({"subcarriers": abs(BAND)}, "same frequency twice"),
        ({"subcarriers": BAND * np.inf}, "NaN or infinite"),
        ({"subcarriers": BAND * 1j}, "real numbers"),
        ({"P": np.ones((12, 3, 3))}, "does not fit"),
        ({"missing": np.zeros(12)}, r"one per subcarrier of shape \(3, 10, 12\)"),
        ({"Y": np.zeros((1, 1, 20000, 1, 1)), "subcarriers": np.arange(20000)}, "the limit"),
    ],
)
def test_bad_arrays_are_refused(change, cause, call):
    with pytest.raises(InputError, match=cause):
        load_tracker("wideband")(**call | change)


def test_bad_hints_states_and_sizes_are_refused(call):
    for hint, cause in ((4, "list of lengths"), ([2, 0], "each length"), ([2, 3], "4 rx antennas")):
        with pytest.raises(InputError, match=cause):
            load_tracker("wideband", rx_array=hint)(**call)
    _, state = load_tracker("wideband").step(**block(call, 0))
    with pytest.raises(InputError, match="other subcarriers"):
        load_tracker("wideband").step(
            **block(call, 1) | {"subcarriers": np.arange(12)}, state=state
        )
    with pytest.raises(InputError, match="other options"):
        load_tracker("wideband", rx_array=[2, 2]).step(**block(call, 1), state=state)
    with pytest.raises(InputError, match="split the band"):
        load_tracker("wideband").step(
            np.ones((4000, 64, 1)), np.ones((64, 1)), subcarriers=range(4000)
        )

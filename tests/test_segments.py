"""Long recordings, tracked as overlapping segments."""

import numpy as np
import pytest
import torch
from support import multipath, noisy, relative, simulate

from benchmarks.recordings import FREQUENCIES, room, write_log
from unfolded_bdd import Estimate, InputError, load_tracker
from unfolded_bdd.frontend import segments


@pytest.mark.parametrize("call", [{}, {"smooth": True}, {"ahead": 2}])
@pytest.mark.parametrize("batch_entries", [2**23, 2**14])
def test_every_block_lands_in_its_place(call, batch_entries, monkeypatch):
    """A tracker that is told its parameters forgets its start, so the results must agree."""
    monkeypatch.setattr(segments, "_BATCH_ENTRIES", batch_entries)
    monkeypatch.setattr(segments, "SETTLING", 20)
    batch, counts = simulate(2, rx=2, tx=8, pilots=8, blocks=131, alpha=0.5), []
    tracker = load_tracker("bdd_vamp", alpha=0.5, iterations=3, adaptive_damping=False)
    call = call | {"missing": np.arange(131) % 9 == 4}
    arrays = batch.Y, batch.P[:1], np.linspace(0.1, 0.5, 131)
    whole = tracker(*arrays, **call)
    cut = tracker(*arrays, **call, segments=4, progress=counts.append)
    assert len(counts) != 131 * (1 + ("smooth" in call))
    assert sum(counts) == 2 * 131 * (1 + ("smooth" in call))
    assert relative(cut.channel, whole.channel) < 1e-4
    assert relative(cut.error_variance, whole.error_variance) < 1e-4


def test_segments_cost_little_and_leave_no_seam():
    (Y, H, times), tracker = room(0, 600), load_tracker("wideband")
    turns = 1j ** np.random.default_rng(0).integers(4, size=(600, 1, 2, 1))
    call = {"Y": (Y * turns).astype("c8"), "subcarriers": FREQUENCIES, "times": times}
    whole, cut = (tracker(**call, segments=n) for n in (1, 5))
    errors = [relative(x.channel, H * turns) for x in (cut, whole)]
    assert errors[0] != errors[1]
    assert 20 * np.log10(errors[0] / errors[1]) < 0.2
    aligned = tracker(**call, segments=5, aligned=True).channel[30:]
    steps = (abs(np.diff(aligned, axis=0)) ** 2).mean((1, 2, 3))
    assert steps.max() < 0.1 * np.mean(abs(aligned) ** 2)


def test_the_errors_of_many_seams_do_not_add_up(rng):
    """A stand-in for a tracker, whose gain and timing stray by 1 in each segment of 100 blocks."""
    jitter = torch.tensor(rng.normal(size=(1, 20_000, 1, 1)))
    inputs = load_tracker("sbl").check(jitter + 0j, None, None, None, None, True)[0]

    def track(part, progress):
        offsets = part.received[..., 0, 0].real + torch.arange(part.missing.shape[1]) / 100
        named = dict.fromkeys(("gain_offset_db", "timing_offset"), offsets - offsets[:, :1])
        return Estimate(part.received, part.received.real, named, offsets)

    found = segments.in_segments(track, inputs, segments.Cut(20_000, 200, 2, 10, 0), None)
    for values in found.parameters.values():
        error = values - jitter[..., 0, 0]
        assert error.diff().abs().max() < 0.02
        assert error.max() - error.min() < 7


def test_a_stream_whose_timing_is_found_late_does_not_take_it_for_motion():
    (Y, _, times), starts = room(0, 12_000), np.arange(0, 11_800, 100)[:, None] + np.arange(40)
    found = load_tracker("wideband")(Y[starts], subcarriers=FREQUENCIES, times=times[starts])
    variances = found.error_variance[:, 30:].mean((1, 2, 3, 4))
    assert variances.max() < 2 * np.median(variances)


def test_offsets_are_joined_for_a_tracker_of_single_subcarriers(rng):
    H = multipath(rng, range(3), (2,), (4,), 300, 2, doppler=0.001)
    Y, noise_var = noisy(rng, H * np.exp(2j * np.pi * rng.random((2, 300, 1, 1, 1))), 25)
    tracker = load_tracker("unfolded", synchronise=True)
    found = tracker(Y, None, noise_var, subcarriers=range(3), segments=3, aligned=True).channel
    assert (abs(np.diff(found[:, 30:], axis=1)) ** 2).mean((2, 3, 4)).max() < 0.1


def test_auto_cuts_only_what_is_long_and_small():
    tracker = load_tracker("wideband")

    def cut(trials, blocks, rx, **named):
        Y = np.broadcast_to(np.ones(1, "c8"), (trials, blocks, 30, rx, 2))
        inputs = tracker.check(Y, None, None, named.get("missing"), None, True, range(30))[0]
        return segments.cut_of(inputs, "auto", False, 0)

    assert cut(1, 1999, 2) is cut(1, 2000, 200) is cut(100, 2000, 2) is None
    assert cut(1, 5000, 2).lead == 96
    assert cut(1, 5000, 2, missing=np.arange(5000) % 4 > 0).lead == 384


@pytest.mark.parametrize("value", [0, 1.5, "many", True, None])
def test_bad_segments_are_refused(value):
    with pytest.raises(InputError, match="segments"):
        load_tracker("sbl")(np.ones((3, 2, 2)), segments=value)


def test_the_command_cuts_a_long_log_by_default(command, tmp_path, monkeypatch):
    monkeypatch.setattr(segments, "_SHORTEST", 300)
    monkeypatch.setattr(segments, "SETTLING", 16)
    monkeypatch.setattr("unfolded_bdd.frontend.aligned._CHUNK", 5000)
    write_log(tmp_path / "log", 300)
    command("track", "input=log", "output=auto.npz")
    command("track", "input=log", "output=one.npz", "segments=1", "capture.packets=:100")
    auto, one = np.load("auto.npz"), np.load("one.npz")
    assert relative(auto["H_hat"][:30], one["H_hat"][:30]) < 1e-3
    assert relative(auto["H_hat"][60:100], one["H_hat"][60:]) > 1e-3
    assert relative(auto["H_aligned"][31:], auto["H_aligned"][30:-1]) < 0.15

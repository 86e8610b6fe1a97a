"""Files of every released format version must open. Never regenerate a fixture: add a version."""

import os

import numpy as np
import pytest
import torch
from own_parts import RunningPower
from support import ROOT, relative

from unfolded_bdd import InputError, load_state, load_tracker, save_state
from unfolded_bdd.io.checkpoints import CHECKPOINT_VERSION, shipped_checkpoint
from unfolded_bdd.io.states import STATE_VERSION

FIXTURES = ROOT / "tests/fixtures"


def assert_continues(estimate, expected, version):
    """A migrated state may differ by a quarter of the error variance, which would add 1 dB."""
    if version == STATE_VERSION:
        assert relative(estimate.channel, expected) < 1e-3
    assert np.mean(abs(estimate.channel - expected) ** 2) < estimate.error_variance.mean() / 4


@pytest.mark.parametrize("method", ["unfolded", "adaptive"])
@pytest.mark.parametrize("version", range(1, max(CHECKPOINT_VERSION, STATE_VERSION) + 1))
def test_old_checkpoints_and_states_continue_as_they_did(method, version):
    folder = FIXTURES / f"v{version}"
    tracker = load_tracker(method, FIXTURES / "v1" / f"{method}.ckpt")  # checkpoints are version 1
    block = np.load(folder / "next_block.npz")
    estimate, _ = tracker.step(block["Y"], block["P"], load_state(folder / f"{method}.state"), 0.1)
    assert_continues(estimate, block[method], version)


@pytest.mark.parametrize("version", range(1, max(CHECKPOINT_VERSION, STATE_VERSION) + 1))
def test_old_wideband_checkpoints_and_states_continue_as_they_did(version):
    folder = FIXTURES / f"v{version}"
    block = dict(np.load(folder / "wideband_next_block.npz"))
    expected, state = block.pop("expected"), load_state(folder / "wideband.state")
    tracker = load_tracker(
        "wideband", FIXTURES / f"v{min(version, 2)}/wideband.ckpt", rx_array=[2, 2]
    )
    assert_continues(tracker.step(**block, state=state)[0], expected, version)


@pytest.mark.parametrize(
    "method", ["bdd_vamp_em", "bdd_vamp", "em_vamp", "vamp", "amp_si", "kf_ml"]
)
def test_states_of_version_3_with_subcarriers_continue_as_they_did(method):
    block, band = np.load(FIXTURES / "v3/band/next_block.npz"), np.arange(3) * 1e5
    state = load_state(FIXTURES / f"v3/band/{method}.state")
    estimate, _ = load_tracker(method).step(block["Y"], block["P"], state, 0.1, subcarriers=band)
    assert relative(estimate.channel, block[method]) < 1e-9


def test_a_checkpoint_and_a_state_with_an_own_part_continue_as_they_did():
    tracker = load_tracker("unfolded", FIXTURES / "v4/own_part.ckpt", denoiser=RunningPower())
    block, state = np.load(FIXTURES / "v4/next_block.npz"), FIXTURES / "v4/own_part.state"
    estimate, _ = tracker.step(block["Y"], block["P"], load_state(state), 0.1)
    assert_continues(estimate, block["own_part"], 4)


@pytest.mark.parametrize("method", ["unfolded", "adaptive", "wideband"])
def test_a_state_of_version_1_forecasts_and_is_saved_anew(method, tmp_path):
    hints = {"rx_array": [2, 2]} if method == "wideband" else {}
    tracker, state = load_tracker(method, **hints), load_state(FIXTURES / "v1" / f"{method}.state")
    save_state(tmp_path / "state", state)
    forecast = tracker.predict(state, 2)
    torch.testing.assert_close(tracker.predict(load_state(tmp_path / "state"), 2), forecast)
    assert forecast.channel.any()


def test_a_state_of_version_2_keeps_the_forecasters_past():
    """Its paths fill the array's axis, where that release left the forecaster's basis to rounding.

    So the forecast is only near the stored one. Without the past it is 17% off.
    """
    folder = FIXTURES / "v2"
    state = load_state(folder / "wideband.state")
    stored = torch.load(folder / "wideband.state", weights_only=True)["memory"]["past"]
    torch.testing.assert_close(state.memory.groups[0].past._asdict(), stored, rtol=0, atol=0)
    tracker = load_tracker("wideband", folder / "wideband.ckpt", rx_array=[2, 2])
    forecast = tracker.predict(state, 2)
    assert relative(forecast.channel, np.load(folder / "wideband_forecast.npy")) < 0.05


@pytest.mark.parametrize(
    ("method", "options"),
    [("unfolded", {}), ("unfolded", {"extrinsic": "element"}), ("adaptive", {}), ("wideband", {})],
)
def test_shipped_checkpoints_are_small_plain_and_hold_their_recipe(method, options):
    path = shipped_checkpoint(method, options)
    checkpoint = torch.load(path, weights_only=True)
    assert path.stat().st_size < 2**20
    assert (checkpoint["config"]["model"]["method"], checkpoint["seed"]) == (method, 0)
    assert "/" not in str(checkpoint["config"])


class MakesAFolder:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


@pytest.mark.parametrize("name", ["unfolded.ckpt", "unfolded.state"])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 99}, "version 99, newer"),
        ({"format_version": None}, "no unfolded-bdd format version"),
        ({"kind": "other"}, "is not an unfolded-bdd"),
        ({"extra": MakesAFolder()}, "pickled objects"),
        ({"method": "os.system"}, "os.system"),
        ({"state_dict": None, "memory": {}}, "damaged"),
        (None, "truncated"),
    ],
)
def test_unusable_archives_are_refused(name, change, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = FIXTURES / "v1" / name
    if change is None:
        (tmp_path / name).write_bytes(source.read_bytes()[:-100])
    else:
        torch.save(torch.load(source, weights_only=True) | change, name)
    with pytest.raises(InputError, match=cause):
        load_state(name) if name.endswith("state") else load_tracker("unfolded", name)
    assert os.listdir() == [name]


@pytest.mark.filterwarnings("ignore:.*more noise than")
@pytest.mark.parametrize("version", range(2, STATE_VERSION + 1))
@pytest.mark.parametrize(
    ("name", "method"), [("packets", "wideband"), ("cycle", "adaptive"), ("interferer", "unfolded")]
)
def test_states_keep_their_offsets_cycle_and_noise(name, method, version, tmp_path):
    """Each was saved after 24 blocks; `expected` is how its own release went on."""
    named = dict(np.load(FIXTURES / f"v{version}" / f"{name}.npz"))
    Y, P, H, expected = (named.pop(key) for key in ("Y", "P", "H", "expected"))
    save_state(tmp_path / "state", load_state(FIXTURES / f"v{version}" / f"{name}.state"))
    weights = FIXTURES / ("v2" if method == "wideband" else "v1") / f"{method}.ckpt"
    tracker, state, found = load_tracker(method, weights), load_state(tmp_path / "state"), []
    for block in zip(Y, P, strict=True):
        estimate, state = tracker.step(*block, state, **named)
        found.append(estimate.channel)
    for blocks in (2, 8):
        ours, theirs = (relative(x[:blocks], H[:blocks]) for x in (found, expected))
        assert 20 * np.log10(ours / theirs) < 1

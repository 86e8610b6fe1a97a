"""Files and simulated data with a subcarrier axis."""

import numpy as np
import pytest
import torch
from support import late_error_db, multipath, noisy, normal, relative, simulate
from test_files import hdf5, mat5, mat73, npz

from unfolded_bdd import InputError, load_tracker
from unfolded_bdd.data.settings import DataSettings
from unfolded_bdd.data.sources import Source
from unfolded_bdd.io.recordings import read_recording

BAND = 30e3 * np.r_[-8:0, 1:9]
PANEL = {
    "source": "cdl",
    "model": "A",
    "subcarriers": 8,
    "blocks": 8,
    "tx_array": [2, 2, 2],
    "rx": 1,
}


@pytest.fixture
def content():
    rng = np.random.default_rng(0)
    H, P = multipath(rng, BAND / 30e3, (4,), (3,), blocks=12, trials=2), normal(rng, 3, 5)
    Y, noise_var = noisy(rng, H @ P, 10)
    missing = rng.random((2, 12, 16)) < 0.2
    return {"Y": Y, "P": P, "H": H, "noise_var": noise_var, "missing": missing, "subcarriers": BAND}


@pytest.mark.parametrize("save", [npz, hdf5, mat5, mat73])
@pytest.mark.parametrize("trial", [slice(None), 0])
@pytest.mark.parametrize("method", ["wideband", "unfolded"])
def test_track_writes_what_python_returns(save, trial, method, content, command, tmp_path):
    content |= {key: content[key][trial] for key in ("Y", "H", "missing")}
    save(tmp_path / "in", content | {"missing": content["missing"].astype(np.uint8)})
    assert "16 subcarriers" in command("track", "input=in", "output=out.npz", f"method={method}")
    result, expected = np.load(tmp_path / "out.npz"), load_tracker(method)(**content)
    assert result["H_hat"].shape == content["H"].shape
    assert relative(result["H_hat"], expected.channel) < 1e-6
    np.testing.assert_array_equal(result["subcarriers"], BAND)


def test_a_real_identity_for_two_ports_is_not_taken_for_pairs(content, tmp_path):
    npz(tmp_path / "in", {"Y": content["H"][..., :2], "P": np.eye(2)})
    np.testing.assert_array_equal(read_recording(tmp_path / "in").arrays["P"][0, 0, 0], np.eye(2))


def test_frequencies_are_even_if_absent_and_ignored_if_unrelated(content, tmp_path):
    npz(tmp_path / "even", {"H": content["H"]})
    np.testing.assert_array_equal(
        read_recording(tmp_path / "even").arrays["subcarriers"], range(16)
    )
    npz(tmp_path / "narrow", {"H": content["H"][:, :, 0], "subcarriers": 48})
    assert read_recording(tmp_path / "narrow").arrays.keys() == {"H"}
    npz(tmp_path / "wrong", {"H": content["H"], "subcarriers": BAND[1:]})
    with pytest.raises(InputError, match="each of the 16 subcarriers"):
        read_recording(tmp_path / "wrong")


@pytest.mark.parametrize(
    ("name", "arguments"), [("Y", []), ("H", ["estimates=true"]), ("csi", ["estimates=true"])]
)
def test_noisy_estimates_are_cleaned_without_added_noise(
    name, arguments, content, command, tmp_path
):
    estimates, _ = noisy(np.random.default_rng(1), content["H"], 0)
    npz(tmp_path / "in", {name: estimates, "subcarriers": BAND})
    command("track", "input=in", "output=out.npz", "method=wideband", *arguments)
    cleaned = np.load(tmp_path / "out.npz")["H_hat"]
    assert relative(cleaned, load_tracker("wideband")(estimates, subcarriers=BAND).channel) < 1e-6
    assert late_error_db(cleaned, content["H"], 4) < -7


def test_pilots_under_another_name_are_not_passed_over(content, refusal, tmp_path):
    npz(tmp_path / "in", {"Y": content["Y"], "sent": content["P"]})
    assert "keys.P=NAME" in refusal("track", "input=in", "output=out.npz", "method=wideband")
    npz(tmp_path / "in", content)
    assert "holds pilots" in refusal("track", "input=in", "output=out.npz", "estimates=true")


def test_a_named_subcarrier_axis_is_joint_for_wideband_alone(content, command, tmp_path):
    H = content["H"][0]
    mat5(tmp_path / "in", {"hest": H.transpose(1, 0, 2, 3)})
    for method, expected in (("wideband", H), ("adaptive", H.transpose(1, 0, 2, 3))):
        command(
            "track",
            "input=in",
            "output=out.npz",
            "axes=matlab_ofdm",
            f"method={method}",
            "sounding.snr_db=30",
        )
        assert relative(np.load(tmp_path / "out.npz")["H_hat"], expected) < 0.05


def test_channels_alone_take_a_pattern_and_keep_their_missing_blocks(content, command, tmp_path):
    npz(tmp_path / "in", {"H": content["H"], "subcarriers": BAND, "missing": np.arange(12) == 5})
    command("track", "input=in", "output=out.npz", "method=sbl", "sounding.pattern=comb4")
    heard = abs(np.load(tmp_path / "out.npz")["H_hat"]).max((0, 3, 4)) > 1e-3
    np.testing.assert_array_equal(heard, np.outer(np.arange(12) != 5, np.arange(16) % 4 == 0))


def test_a_files_subcarriers_serve_as_data(content, tmp_path):
    npz(tmp_path / "in", content)
    file = {"source": "file", "path": str(tmp_path / "in"), "split": [0, 0, 1], "pilots": None}
    batch = simulate(2, **file, subcarriers=10, pattern="comb2")
    np.testing.assert_array_equal(batch.H, content["H"][:, :, :10])
    assert batch.subcarriers == BAND[:10].tolist()
    npz(tmp_path / "in", {"H": content["H"]})
    file["axes"] = ["trial", "time", "subcarrier", "rx", "tx"]
    assert simulate(40, **file).H.shape == (32, 12, 4, 3)
    assert simulate(40, **file, subcarriers="all").H.shape == content["H"].shape


@pytest.mark.parametrize(
    ("pattern", "first_blocks"),
    [
        ("comb2", [[0, 2, 4, 6]] * 2),
        ("comb4", [[0, 4]] * 2),
        ("hopping", [[0, 1], [4, 5], [2, 3], [6, 7], [0, 1]]),
    ],
)
def test_patterns_sound_the_stated_subcarriers(pattern, first_blocks):
    batch = simulate(1, **PANEL, pattern=pattern)
    for t, expected in enumerate(first_blocks):
        assert (~batch.missing[0, t]).nonzero().flatten().tolist() == expected
    assert not batch.Y[batch.missing].any()


@pytest.mark.parametrize(
    "sounding", [{"pilots": None}, {"pattern": "switching"}, {"pattern": "sweep"}]
)
def test_ports_and_cycles_reach_every_antenna_at_the_power_of_qpsk(sounding):
    P = simulate(1, **PANEL | {"pilots": 2} | sounding).P[0, :4, 0]
    np.testing.assert_allclose((P @ P.mH).sum(0), 8 * np.eye(8), atol=1e-5)


def test_the_delay_spread_is_the_stated_one():
    settings = {"subcarriers": 256, "spacing_hz": 400e3, "delay_spread": 100e-9, "blocks": 40}
    H = simulate(8, **PANEL | settings | {"speed_kmh": 300, "tx_array": [1], "pilots": 1}).H
    doubled = simulate(
        8,
        **PANEL
        | settings
        | {
            "speed_kmh": 300,
            "tx_array": [1],
            "pilots": 1,
            "spacing_hz": 200e3,
            "delay_spread": 200e-9,
        },
    ).H
    assert relative(doubled, H) < 1e-3
    profile = torch.fft.ifft(H[..., 0, 0] * torch.hann_window(256)).abs().square().mean((0, 1))
    # The strongest cluster of CDL-A lies at 0.3819 delay spreads (TR 38.901, table 7.7.1-1).
    assert profile.argmax() == round(0.3819 * 100e-9 * 256 * 400e3)


def test_a_panel_is_ordered_by_polarisation_column_and_row():
    """The line of sight of CDL-E comes from near the horizon, so it is level across the rows."""
    uplink = {"link": "uplink", "rx_array": [2, 3, 4], "tx_array": [1], "model": "E", "pilots": 1}
    H = simulate(6, **PANEL | uplink).H.view(6, -1, 2, 3, 4)
    steps = [
        (H.roll(-1, axis) * H.conj()).narrow(axis, 0, 2).mean((1, 2, 3, 4)).angle()
        for axis in (3, 4)
    ]
    assert steps[0].std() > 0.5
    np.testing.assert_allclose(steps[1].abs(), np.pi * abs(np.cos(np.radians(99.6))), atol=0.05)


def test_shuffling_permutes_and_turns_the_large_array_and_withholds_the_hint():
    plain, shuffled = simulate(1, **PANEL), simulate(1, **PANEL, shuffled=True)
    wiring = torch.linalg.lstsq(
        plain.H.view(-1, 8).cdouble(), shuffled.H.view(-1, 8).cdouble()
    ).solution
    assert relative(wiring.mH @ wiring, np.eye(8)) < 0.01
    assert wiring.abs().amax(0).min() > 0.99 > wiring.diagonal().abs().min()
    assert (plain.tx_array, shuffled.tx_array) == ([2, 2, 2], None)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"subcarriers": 8}, "no subcarriers"),
        ({"pattern": "comb2"}, "needs subcarriers"),
        ({"pattern": "comb3"}, "data.pattern"),
        (PANEL | {"tx_array": [8, 4, 2]}, "polarisations"),
        (PANEL | {"link": "up"}, "data.link"),
        (PANEL | {"subcarriers": 16000, "blocks": 9000}, "too large"),
        (PANEL | {"mix": [{"snr": 3}]}, "a key in data.mix"),
    ],
)
def test_bad_data_settings_are_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        simulate(**settings)


def test_a_file_with_too_few_subcarriers_is_refused(content, tmp_path):
    npz(tmp_path / "in", content)
    with pytest.raises(InputError, match="has 16"):
        Source(DataSettings(source="file", path=str(tmp_path / "in"), subcarriers=20), 0, "test")

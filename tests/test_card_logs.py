"""The logs of Wi-Fi cards, from files that `logs.py` writes."""

import sys

import numpy as np
import pytest
from logs import (
    ALICE,
    BOB,
    PCAP,
    atheros_log,
    esp32_lines,
    intel_log,
    nexmon_records,
    picoscenes_log,
)
from support import multipath, normal, relative

from unfolded_bdd import InputError
from unfolded_bdd.io.captures.reader import read_capture

HT20, HT40, LEGACY = np.r_[-28:0, 1:29], np.r_[-58:-1, 2:59], np.r_[-26:0, 1:27]
GROUPED = np.r_[-28:-1:2, -1, 1:28:2, 28]
REPEATED = np.concatenate([LEGACY + centre for centre in (-96, -32, 32, 96)])
ALMOST_WRAPPED = 2**32 - 25_000


def channel(tones, rx=1, tx=1, scale=30, blocks=6, seed=0):
    """Whole numbers, as a card reports them."""
    H = multipath(
        np.random.default_rng(seed), tones, (rx,), (tx,), blocks, doppler=0.002, spread=0.03
    )
    return (scale * H[0].astype(complex)).round()


def in_bins(H, tones, bins):
    """With a little noise in the other bins, and large junk at DC and the edges."""
    spectra = (2 * normal(np.random.default_rng(1), len(H), bins, H.shape[2])).round()
    spectra[:, [0, 1, bins // 2, -1]] = 30000
    spectra[:, bins // 2 + tones] = H[..., 0]
    return spectra


def esp32_pairs(H, tones=LEGACY):
    pairs = np.zeros((len(H), 64), complex)
    pairs[:, tones] = H[..., 0, 0]
    pairs[:, :2] = 96 + 38j, 2j
    return pairs


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        data = "\r\n".join(content).encode() if isinstance(content, list) else content
        (tmp_path / "log").write_bytes(data)
        return read_capture(tmp_path / "log", dict.fromkeys(("sender", "mode", "chip")) | options)

    return run


def assert_holds(capture, H, tones, scaled=False):
    arrays = capture.arrays
    Y = arrays["Y"][0]
    if scaled:
        Y = (
            Y
            * (np.linalg.norm(H[..., 0], axis=(1, 2)) / np.linalg.norm(Y[..., 0], axis=(1, 2)))[
                :, None, None, None
            ]
        )
    assert relative(Y, H) < 1e-6
    np.testing.assert_allclose(arrays["subcarriers"], 312.5e3 * tones)
    np.testing.assert_allclose(arrays["times"], [0.01 * np.arange(len(H))], atol=1e-6)


def test_intel_has_grouped_tones_its_live_chains_and_a_clock_that_wraps(read):
    H = channel(GROUPED, 2, 2)
    assert_holds(read(intel_log(H, ALMOST_WRAPPED, (2, 0))), H[:, :, ::-1], GROUPED, scaled=True)


def test_a_chain_that_drops_out_is_marked_as_missing(read):
    H = channel(GROUPED, 3)
    capture = read(intel_log(H[:4]) + intel_log(H[4:, :, :2], 40_000))
    np.testing.assert_array_equal(capture.arrays["missing"][0, :, 0].sum(0), [0, 0, 2])


@pytest.mark.parametrize(("order", "mark"), [("<", b""), (">", b""), (">", b"\xff")])
def test_atheros_in_either_byte_order(order, mark, read):
    H = channel(HT20, 3, 2, 100)
    capture = read(mark + atheros_log(H, ALMOST_WRAPPED, order))
    assert_holds(capture, H, HT20)
    assert len(capture.notes) == 1


@pytest.mark.parametrize("turn", [1, 1j, -1j])
@pytest.mark.parametrize("write", [atheros_log, picoscenes_log])
def test_the_upper_half_of_40_mhz_is_turned_back_if_it_was_turned(write, turn, read):
    H = channel(HT40, 2, 1, 100)
    assert_holds(read(write(H * np.where(HT40 > 0, turn, 1)[:, None, None])), H, HT40)


@pytest.mark.parametrize(
    ("tones", "bins", "centre", "mode"),
    [
        (REPEATED, 256, 0, "legacy80-1tx"),
        (np.r_[-122:-1, 2:123], 256, 0, "VHT80-1tx"),
        (HT40, 256, 64, "HT40_upper20-1tx"),
        (LEGACY, 256, -96, "legacy20_lower30-1tx"),
        (HT20, 64, 0, "HT20-1tx"),
    ],
)
def test_nexmon_keeps_the_frames_own_tones_of_every_chain(tones, bins, centre, mode, read):
    H = channel(tones, 2, 1, 500)
    turns = np.where(tones >= -64, -1, 1) if len(tones) > 200 else np.ones(len(tones))
    capture = read(PCAP + nexmon_records(in_bins(H * turns[:, None, None], tones + centre, bins)))
    assert_holds(capture, H, tones)
    assert mode in capture.notes[0]


def test_nexmon_asks_for_a_chip_only_if_it_is_unknown(read):
    H = channel(HT20, scale=500)
    log = PCAP + nexmon_records(in_bins(H, HT20, 64), version=0x1234)
    with pytest.raises(InputError, match=r"capture\.chip"):
        read(log)
    assert_holds(read(log, chip=4339), H, HT20)


def test_esp32_skips_its_first_tones_and_damaged_lines(read):
    H = channel(LEGACY, blocks=8)
    lines = esp32_lines(esp32_pairs(H), ALMOST_WRAPPED)
    lines[6], lines[7] = lines[6].replace("[38 ", "["), lines[7][:200]
    capture = read(["boot: ready", "type,role,mac", *lines])
    assert_holds(capture, H[:6, LEGACY != 1], LEGACY[LEGACY != 1])
    assert "2 damaged" in capture.notes[1]


def test_esp32_prefers_the_ht_field_and_reads_tones_in_ascending_order(read):
    H = channel(HT20)
    legacy, own = esp32_pairs(H[:, 2:-2], LEGACY + 32), np.zeros((6, 64), complex)
    own[:, HT20 + 32] = H[..., 0, 0]
    assert_holds(read(esp32_lines(np.hstack([legacy, own]), high_throughput=True)), H, HT20)
    assert_holds(read(esp32_lines(legacy)), H[:, 2:-2], LEGACY)


WRITERS = {
    "intel": (GROUPED, lambda H, start, sender: intel_log(H, start, sender=sender)),
    "atheros": (HT20, lambda H, start, sender: atheros_log(H, start, sender=sender)),
    "picoscenes": (HT20, picoscenes_log),
}


@pytest.mark.parametrize(("tones", "write"), WRITERS.values(), ids=WRITERS)
def test_the_commonest_sender_and_mode_are_taken_and_damage_is_passed_over(tones, write, read):
    H, other = channel(tones, 2, 1), channel(tones, 2, 2, blocks=2, seed=1)
    log = write(H[:3], 0, ALICE) + write(other, 21_000, BOB) + b"\x00junk" * 9
    log += write(H[3:], 30_000, ALICE) + write(other, 60_000, ALICE) + write(H, 90_000, ALICE)[:99]
    capture = read(log)
    assert_holds(capture, H, tones, scaled=True)
    assert all(
        word in " ".join(capture.notes)
        for word in ("capture.sender=", "capture.mode=", "2 damaged")
    )
    for options in ({"sender": BOB.hex(":")}, {"mode": "ht20-2tx"}):
        assert_holds(read(log, **options), other, tones, scaled=True)
    with pytest.raises(InputError, match=r"the file has HT20-1tx \(6\), HT20-2tx \(2\)"):
        read(log, mode="HT40-1tx")


def test_one_command_cleans_aligns_and_draws_a_log(command, tmp_path):
    rng, H = np.random.default_rng(0), channel(HT20, 2, 1, 100, 40)
    offsets = np.exp(2j * np.pi * (rng.random((40, 1)) + rng.uniform(-0.02, 0.02, (40, 1)) * HT20))
    seen = H * offsets[..., None, None]
    (tmp_path / "log.dat").write_bytes(atheros_log(seen + 20 * normal(rng, *H.shape)))
    printed = command("track", "input=log.dat", "output=out.npz", "plot=out.png", "smooth=true")
    assert "Atheros log: 40 of 40" in printed
    out = np.load("out.npz")
    assert (out["method"], out["times"].shape, out["smooth"]) == ("wideband", (40,), True)
    assert relative(out["H_hat"], seen) < 0.2 / 3
    assert relative(out["H_aligned"][11:], out["H_aligned"][10:-1]) < 0.1
    assert (tmp_path / "out.png").exists()


def test_what_cannot_be_read_is_refused_in_one_line(refusal, tmp_path, monkeypatch):
    for content, cause in ((PCAP, "no sound CSI packets"), (b"\x0a\x0d\x0d\x0a" * 9, "editcap")):
        (tmp_path / "log").write_bytes(content)
        assert cause in refusal("track", "input=log", "output=out.npz")
    (tmp_path / "log").write_bytes(intel_log(channel(GROUPED)))
    monkeypatch.setitem(sys.modules, "csiread", None)
    assert "pip install" in refusal("track", "input=log", "output=out.npz")
    assert not (tmp_path / "out.npz").exists()

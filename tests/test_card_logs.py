"""The logs of Wi-Fi cards, from files that `logs.py` writes."""

import gzip
from functools import partial

import csiread
import logs
import numpy as np
import pytest
from logs import ALICE, BOB
from support import multipath, normal, relative

from unfolded_bdd import InputError
from unfolded_bdd.io.captures.clock import repaired
from unfolded_bdd.io.captures.reader import read_capture

HT20, HT40, LEGACY = np.r_[-28:0, 1:29], np.r_[-58:-1, 2:59], np.r_[-26:0, 1:27]
VHT80, VHT160 = np.r_[-122:-1, 2:123], np.r_[-250:-129, -126:-5, 6:127, 130:251]
HE160 = np.r_[-1012:-514, -509:-11, 12:510, 515:1013]
GROUPED = np.r_[-28:-1:2, -1, 1:28:2, 28]
REPEATED = np.concatenate([LEGACY + centre for centre in (-96, -32, 32, 96)])
ALMOST_WRAPPED = 2**32 - 25_000


def channel(tones, rx=1, tx=1, scale=30, blocks=6, seed=0):
    """Whole numbers, as a card reports them."""
    rng, spread = np.random.default_rng(seed), min(0.03, 10 / len(tones))
    H = multipath(rng, tones, (rx,), (tx,), blocks, doppler=0.002, spread=spread)
    return (scale * H[0].astype(complex)).round()


def in_bins(H, tones, bins):
    """With a little noise in the other bins, and large junk at DC and the edges."""
    spectra = (normal(np.random.default_rng(1), len(H), bins, *H.shape[2:])).round()
    spectra[:, [0, 1, bins // 2, -1]] = 30000
    spectra[:, bins // 2 + tones] = H
    return spectra


def esp32_pairs(H, tones=LEGACY, size=64, junk=True):
    pairs = np.zeros((len(H), size), complex)
    pairs[:, tones] = H[..., 0, 0]
    if junk:
        pairs[:, :2] = 96 + 38j, 2j
    return pairs


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        (tmp_path / "log").write_bytes(b"".join(content) if isinstance(content, list) else content)
        return read_capture(tmp_path / "log", dict.fromkeys(("sender", "mode", "chip")) | options)

    return run


def assert_holds(capture, H, tones, scaled=False, without=(), spacing=312.5e3):
    arrays, kept = capture.arrays, ~np.isin(tones, without)
    Y, H = arrays["Y"][0], H[:, kept]
    np.testing.assert_allclose(arrays["subcarriers"], spacing * tones[kept])
    if scaled:
        gains = np.linalg.norm(H[..., 0], axis=(1, 2)) / np.linalg.norm(Y[..., 0], axis=(1, 2))
        Y = Y * gains[:, None, None, None]
    assert Y.shape == H.shape
    assert relative(Y, H) < 1e-6
    np.testing.assert_allclose(arrays["times"], [0.01 * np.arange(len(H))], atol=1e-6)


def test_intel_has_grouped_tones_its_live_chains_and_a_clock_that_wraps(read):
    H = channel(GROUPED, 2, 2)
    capture = read(logs.intel(H, ALMOST_WRAPPED, antennas=(2, 0)))
    assert_holds(capture, H[:, :, ::-1], GROUPED, scaled=True)


@pytest.mark.parametrize(("tx", "levels"), [(1, (20, 0, 31, -127, 50)), (3, (40, 38, 35, -85, 9))])
def test_intel_is_scaled_as_csiread_does(tx, levels, read, tmp_path):
    capture = read(logs.intel(channel(GROUPED, 3, tx), antennas=(1, 2, 0), levels=levels))
    other = csiread.Intel(str(tmp_path / "log"), 3, tx, if_report=False)
    other.read()
    assert relative(capture.arrays["Y"][0], other.get_scaled_csi()) < 1e-6


def test_a_chain_that_drops_out_is_marked_as_missing(read):
    H = channel(GROUPED, 3)
    capture = read(logs.intel(H[:4]) + logs.intel(H[4:, :, :2], 40_000))
    np.testing.assert_array_equal(capture.arrays["missing"][0, :, 0].sum(0), [0, 0, 2])


@pytest.mark.parametrize(("order", "mark"), [("<", b""), (">", b""), (">", b"\xff")])
def test_atheros_in_either_byte_order(order, mark, read):
    H = channel(HT20, 3, 2, 100)
    capture = read([mark, *logs.atheros(H, ALMOST_WRAPPED, order=order)])
    assert_holds(capture, H, HT20)
    assert len(capture.notes) == 1


@pytest.mark.parametrize("turn", [1, 1j, -1j])
@pytest.mark.parametrize("write", [logs.atheros, partial(logs.picoscenes, width=40)])
def test_the_upper_half_of_40_mhz_is_turned_back_if_it_was_turned(write, turn, read):
    H = channel(HT40, 2, 1, 100)
    assert_holds(read(write(H * np.where(HT40 > 0, turn, 1)[:, None, None])), H, HT40)


@pytest.mark.parametrize("versions", logs.PICOSCENES_VERSIONS)
def test_picoscenes_of_every_version_and_device(versions, read):
    H, write = (
        channel(HT20, 3, 2),
        partial(logs.picoscenes, start=ALMOST_WRAPPED, versions=versions),
    )
    assert_holds(capture := read(write(H)), H, HT20)
    assert ALICE.hex(":") in capture.notes[0]
    assert_holds(capture := read(write(H, device="USRP", tones=HT20 - 32)), H, HT20)
    assert "HT20_lower-2tx" in capture.notes[0]
    H = channel(GROUPED, 3, 2)
    assert_holds(read(write(H[:, :, [2, 0, 1]], device="IWL5300", antennas=(2, 0, 1))), H, GROUPED)


# The pilots' places among the tones, as both tools list them.
PILOTS_80 = np.array([19, 47, 83, 111, 130, 158, 194, 222])
HE_PILOTS_40 = np.array([6, 32, 74, 100, 140, 166, 208, 234])
HE_PILOTS_80 = np.array(
    [32, 100, 166, 234, 274, 342, 408, 476, 519, 587, 653, 721, 761, 829, 895, 963]
)
AX_FRAMES = [
    ("legacy", 20, 0, LEGACY, [5, 19, 32, 46]),
    ("HT", 20, 0, HT20, [7, 21, 34, 48]),
    ("HT", 40, 0, HT40, [5, 33, 47, 66, 80, 108]),
    ("legacy", 80, 0, VHT80, PILOTS_80),
    ("VHT", 160, 14, VHT160, np.r_[PILOTS_80, PILOTS_80 + 242]),
    ("HE", 20, 0, VHT80, [6, 32, 74, 100, 141, 167, 209, 235]),
    ("HE", 40, 0, np.r_[-244:-2, 3:245], np.r_[HE_PILOTS_40, HE_PILOTS_40 + 243]),
    ("HE", 160, 0, HE160, np.r_[HE_PILOTS_80, HE_PILOTS_80 + 996]),
    ("HE", 160, 28, HE160, np.r_[HE_PILOTS_80, HE_PILOTS_80 + 996]),
]  # fmt: skip


@pytest.mark.parametrize(("standard", "width", "hole", "tones", "pilots"), AX_FRAMES)
def test_the_pilot_tones_of_intels_ax_cards_are_no_channel(
    standard, width, hole, tones, pilots, read
):
    H, spacing = channel(tones, 2, 2, 200), 312.5e3 / (4 if standard == "HE" else 1)
    H[:, pilots], frame = 300, {"standard": standard, "width": width, "hole": hole}
    capture = read(logs.picoscenes(H, 5, device="AX210", **frame))
    assert_holds(capture, H, tones, without=tones[pilots], spacing=spacing)
    capture = read(logs.feitcsi(H, ALMOST_WRAPPED, **frame))
    H[:, pilots] = 0
    assert_holds(capture, H, tones, spacing=spacing)
    np.testing.assert_array_equal(np.flatnonzero(capture.arrays["missing"]), pilots)


@pytest.mark.parametrize(
    ("versions", "extra", "unstamped"),
    [((1, 3, 4), True, range(6)), ((2, 5, 6), False, range(6)), ((1, 3, 4), False, (0, 2, 3))],
)
def test_frames_without_a_time_get_that_of_another_clock_or_their_neighbours(
    versions, extra, unstamped, read
):
    H = channel(HT20, 2)
    log = logs.picoscenes(
        H, ALMOST_WRAPPED, ALICE, "AX200", versions, extra=extra, unstamped=unstamped
    )
    assert_holds(read(log), H, HT20, without=[-21, -7, 7, 21])


@pytest.mark.parametrize("current", [False, True])
@pytest.mark.parametrize(
    ("tones", "bins", "centre", "mode", "overwritten"),
    [
        (REPEATED, 256, 0, "legacy80-1tx", []),
        (VHT80, 256, 0, "VHT80-1tx", [2]),
        (VHT160, 512, 0, "VHT160-1tx", []),
        (HT40, 256, 64, "HT40_upper20-1tx", []),
        (LEGACY, 256, -96, "legacy20_lower30-1tx", []),
        (HT20, 64, 0, "HT20-1tx", [28]),
    ],
)
def test_nexmon_keeps_the_frames_own_tones_of_every_chain(
    tones, bins, centre, mode, overwritten, current, read
):
    H = channel(tones, 2, 1, 500)
    turned = {256: tones >= -64, 512: (tones >= 64) | ((tones < 0) & (tones >= -192))}
    turns = np.where(turned[bins], -1, 1) if len(tones) > 200 else np.ones(len(tones))
    spectra = in_bins(H * turns[:, None, None], tones + centre, bins)
    capture = read(logs.pcap(logs.nexmon(spectra, current=current)))
    assert_holds(capture, H, tones, without=overwritten * current)
    assert mode in capture.notes[0]


@pytest.mark.parametrize("chip", logs.NEXMON_CHIPS)
def test_nexmon_decodes_each_chip_and_tells_streams_from_copies(chip, read):
    H, scale = channel(HT20, 4, 2, 40), 2**-5 if chip in ("4358", "4366c0") else 1
    spectra = in_bins(H, HT20, 64)
    capture = read(logs.pcap(logs.nexmon(spectra[..., [0, 1, 0]], chip=chip)))
    assert_holds(capture, scale * H, HT20, without=[-21, -7, 7, 21, 28])
    capture = read(logs.pcap(logs.nexmon(spectra[..., [0, 0, 0]], chip=chip)))
    assert_holds(capture, scale * H[..., :1], HT20, without=[28])


@pytest.mark.parametrize("container", [logs.pcap, logs.pcapng])
@pytest.mark.parametrize(
    ("order", "nanoseconds", "link"), [("<", False, 1), (">", True, 113), ("<", True, 276)]
)
def test_every_kind_of_packet_capture(container, order, nanoseconds, link, read):
    H = channel(LEGACY, scale=500)
    packets = logs.nexmon(in_bins(H, LEGACY, 64))
    packets.insert(2, (packets[2][0], b"other traffic" * 9))
    capture = read(container(packets, order, nanoseconds, link))
    assert_holds(capture, H, LEGACY)
    assert len(capture.notes) == 1


def test_nexmon_asks_for_a_chip_only_if_it_is_unknown(read):
    H = channel(LEGACY, scale=500)
    log = logs.pcap(logs.nexmon(in_bins(H, LEGACY, 64), version=0x1234))
    with pytest.raises(InputError, match=r"capture\.chip"):
        read(log)
    assert_holds(read(log, chip=4339), H, LEGACY)


@pytest.mark.parametrize("tool", ["tool", "old"])
def test_esp32_skips_its_first_tones_and_damaged_lines(tool, read):
    H = channel(LEGACY, blocks=9)
    lines = logs.esp32(esp32_pairs(H), ALMOST_WRAPPED, tool=tool)
    lines[6:] = lines[6].replace(b"[38", b"["), lines[7].replace(b"-98,", b"-98"), lines[8][:200]
    capture = read([b"boot: ready\n", b"type,role,mac,len,CSI_DATA\n", *lines])
    assert_holds(capture, H[:6], LEGACY, without=[1])
    assert "3 damaged" in capture.notes[1]


def test_esp32_prefers_the_ht_field_and_reads_tones_in_ascending_order(read):
    H = channel(HT20)
    legacy, own = esp32_pairs(H[:, 2:-2], LEGACY + 32), esp32_pairs(H, HT20 + 32, junk=False)
    assert_holds(read(logs.esp32(np.hstack([legacy, own]), ht=True)), H, HT20)
    assert_holds(read(logs.esp32(legacy)), H[:, 2:-2], LEGACY)
    H = channel(HT40, scale=300)  # esp-csi may scale its values beyond a byte
    pairs = np.hstack([legacy, esp32_pairs(H, HT40, 128, False)])
    assert_holds(read(logs.esp32(pairs, 2**31 - 25_000, ht=True, wide=True, tool="old")), H, HT40)


@pytest.mark.parametrize("ascending", [False, True])
@pytest.mark.parametrize(
    ("tones", "size"),
    [(LEGACY, 53), (HT20, 57), (HT20, 64), (HT40, 117), (HT40, 128), (VHT80, 245)],
)
def test_esp_csi_of_the_newer_chips(tones, size, ascending, read):
    H = channel(tones)
    pairs = esp32_pairs(H, tones + size // 2 * ascending, size, junk=False)
    capture = read(logs.esp32(pairs, tool="new", first_word=0))
    assert_holds(capture, H, tones, spacing=78125 if size == 245 else 312.5e3)


SAVED_AS = {
    "gzip": gzip.compress,
    "two gzip members": lambda x: gzip.compress(x[:999]) + gzip.compress(x[999:]),
    "gzip without its end": lambda x: gzip.compress(x)[:-8],
    "UTF-16": lambda x: x.decode().encode("utf-16"),
    "UTF-16 without a mark, in gzip": lambda x: gzip.compress(x.decode().encode("utf-16-be")),
    "quotes": lambda x: x.replace(b",", b'","').replace(b"CSI", b'"CSI').replace(b"\r", b'"\r'),
    "semicolons and decimal commas": lambda x: x.replace(b",", b";").replace(b".", b","),
    "tabs": lambda x: x.replace(b",", b"\t"),
    "spaces": lambda x: x.replace(b",", b", "),
    "boot text": lambda x: b"I (283) wifi: \xff\x00 boot\n" * 9999 + x,
}


@pytest.mark.parametrize("tool", ["tool", "old"])
@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
def test_a_log_as_people_save_it_gives_the_result_of_a_clean_one(save, tool, read):
    H = channel(LEGACY)
    capture = read(save(b"".join(logs.esp32(esp32_pairs(H), tool=tool))))
    assert_holds(capture, H, LEGACY, without=[1])
    assert len(capture.notes) == 1


@pytest.mark.parametrize("period", [None, 2**32 * 1e-6])
@pytest.mark.parametrize("start", [700, 3750, 4294.9])
def test_a_damaged_stamp_or_a_reboot_does_not_stretch_the_time(start, period):
    true = 0.01 * np.arange(20.0)
    true[12:] += 60  # a real pause stays

    def mended(stamps):
        return repaired(stamps % period if period else stamps, period)

    assert mended(start + true) == (pytest.approx(true), 0)
    for place in (0, 1, 6, 18, 19, slice(5, 7)):
        for error in (-3000, -690, 690, 2200):
            stamps = start + true
            stamps[place] += error
            assert mended(stamps) == (pytest.approx(true), 1), (place, error)
    true[12:] -= 60
    assert mended(np.r_[min(start, 3750) + true[:9], true[9:] + 0.3]) == (pytest.approx(true), 1)


WRITERS = {
    "intel": (GROUPED, logs.intel),
    "atheros": (HT20, logs.atheros),
    "picoscenes": (HT20, logs.picoscenes),
}


@pytest.mark.parametrize(("tones", "write"), WRITERS.values(), ids=WRITERS)
def test_the_commonest_sender_and_mode_are_taken_and_damage_is_passed_over(tones, write, read):
    H, other = channel(tones, 2, 1), channel(tones, 2, 2, blocks=2, seed=1)
    log = [*write(H[:3], 0, ALICE), *write(other, 21_000, BOB), b"\x00junk" * 9]
    log += [*write(H[3:], 30_000, ALICE), *write(other, 60_000, ALICE), write(H, 0, ALICE)[0][:99]]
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


def nexmon_packets(chip):
    return logs.nexmon(in_bins(channel(LEGACY), LEGACY, 64), chip=chip)


# Each ends in six records.
SAMPLES = {
    "intel": lambda: logs.intel(channel(GROUPED, 2, 2)),
    "atheros": lambda: logs.atheros(channel(HT20, 2, 1)),
    "pcap": lambda: logs.pcap(nexmon_packets("4339")),
    "pcapng": lambda: logs.pcapng(nexmon_packets("4366c0"), nanoseconds=True),
    "esp32": lambda: logs.esp32(esp32_pairs(channel(LEGACY))),
    "esp-csi": lambda: logs.esp32(esp32_pairs(channel(HT20), HT20), tool="new"),
    "feitcsi": lambda: logs.feitcsi(channel(HT20, 2)),
    "QCA9300": lambda: logs.picoscenes(channel(HT20), versions=(1, 1, 1)),
    "IWL5300": lambda: logs.picoscenes(channel(GROUPED, 2), device="IWL5300"),
    "AX200": lambda: logs.picoscenes(channel(HT20), 5, device="AX200", extra=True),
    "USRP": lambda: logs.picoscenes(channel(HT20), device="USRP", tones=HT20),
}


@pytest.mark.parametrize("write", SAMPLES.values(), ids=SAMPLES)
def test_a_record_that_was_cut_short_is_dropped_and_the_next_kept(write, read, rng):
    records = write()
    whole = read(records).arrays["Y"]
    for number in range(6):
        place = len(records) - 6 + number
        for size in rng.integers(1, len(records[place]) - 3, 8):
            capture = read([*records[:place], records[place][:size], *records[place + 1 :]])
            np.testing.assert_array_equal(capture.arrays["Y"], np.delete(whole, number, 1))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("write", SAMPLES.values(), ids=SAMPLES)
def test_any_damage_to_one_record_leaves_the_others(write, read, rng):
    records = write()
    for _ in range(150):
        place = rng.integers(len(records) - 6, len(records))
        record = np.frombuffer(records[place], np.uint8).copy()
        spots = rng.integers(
            min(len(record), rng.choice([30, 160, 500])), size=rng.choice([1, 2, 20])
        )
        record[spots] = rng.choice([0, 1, 2, 127, 255, *rng.integers(256, size=5)], len(spots))
        arrays = read([*records[:place], record.tobytes(), *records[place + 1 :]]).arrays
        assert 4 <= arrays["Y"].shape[1] <= 6
        assert np.isfinite(arrays["Y"]).all()
        assert (np.diff(arrays["times"]) >= 0).all()


def test_a_range_of_packets_keeps_the_logs_times(read):
    log = logs.atheros(H := channel(HT20))
    for given, kept in (("2:5", np.s_[2:5]), ("[2, 99]", np.s_[2:]), (":1", np.s_[:1])):
        arrays = read(log, packets=given).arrays
        np.testing.assert_array_equal(arrays["Y"][0], H[kept])
        np.testing.assert_allclose(arrays["times"][0], 0.01 * np.arange(6)[kept])
    for given, cause in (("6:", "none of the 6"), ("7", "FIRST:END")):
        with pytest.raises(InputError, match=cause):
            read(log, packets=given)


def test_one_command_cleans_aligns_and_draws_a_log(command, tmp_path):
    rng, H = np.random.default_rng(0), channel(HT20, 2, 1, 100, 40)
    offsets = np.exp(2j * np.pi * (rng.random((40, 1)) + rng.uniform(-0.02, 0.02, (40, 1)) * HT20))
    seen = H * offsets[..., None, None]
    records = logs.atheros(seen + 20 * normal(rng, *H.shape)) + logs.atheros(H, 400_000)
    (tmp_path / "log.dat").write_bytes(b"".join(records))
    named = "plot=out.png", "smooth=true", "capture.packets=0:40"
    assert "Atheros log: 40 of 80" in command("track", "input=log.dat", "output=out.npz", *named)
    out = np.load("out.npz")
    assert (out["method"], out["times"].shape, out["smooth"]) == ("wideband", (40,), True)
    assert relative(out["H_hat"], seen) < 0.2 / 3
    assert relative(out["H_aligned"][11:], out["H_aligned"][10:-1]) < 0.1
    assert (tmp_path / "out.png").exists()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (logs.pcap([])[0], "no sound CSI packets of the nexmon tool"),
        (logs.pcapng([])[0], "no sound CSI packets of the nexmon tool"),
        (
            np.random.default_rng(0).bytes(99_999),
            "HDF5 file, nor a Wi-Fi log of nexmon, PicoScenes",
        ),
        (b"", "nor a Wi-Fi log"),
        (gzip.compress(b"CSI" * 99)[:-8] + bytes(8), "damaged"),
    ],
    ids=range(5),
)
def test_what_cannot_be_read_is_refused_in_one_line(content, cause, refusal, tmp_path):
    (tmp_path / "log").write_bytes(content)
    assert cause in refusal("track", "input=log", "output=out.npz")
    assert not (tmp_path / "out.npz").exists()

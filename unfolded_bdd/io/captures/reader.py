"""From a card's log to one recording: one sender, one mode, live tones, and true times."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from unfolded_bdd.errors import require
from unfolded_bdd.io.captures import atheros, esp32, intel, nexmon, picoscenes
from unfolded_bdd.io.captures.packets import SPACING, Packet
from unfolded_bdd.io.files import PathLike, reading, require_size, require_unpacked

TOOLS = {
    "nexmon": nexmon,
    "PicoScenes": picoscenes,
    "ESP32": esp32,
    "Intel 5300": intel,
    "Atheros": atheros,
}
_HEAD = 16384  # bytes in which a log must have a sound record
_ARRAY_FILES = b"PK", b"\x93NUMPY", b"\x89HDF", b"MATLAB", b"\x80\x02"
_LISTED = 4  # senders or modes in a note
_OVERSAMPLING = 4  # of the delay profile that tells whether the bands are rotated


class Capture(NamedTuple):
    """The arrays, named as a tracker's arguments, and what to tell the user."""

    arrays: dict[str, np.ndarray]
    notes: list[str]


def read_capture(path: PathLike, options: Mapping[str, Any]) -> Capture | None:
    """Read a log, with the `options` sender, mode and chip. None if the file is no such log."""
    with reading(path, "a Wi-Fi card's log") as file:
        with file.open("rb") as stream:
            head = stream.read(_HEAD)
        known = () if head.startswith(_ARRAY_FILES) else TOOLS
        if not (name := next((name for name in known if TOOLS[name].recognises(head)), None)):
            return None
        require_unpacked(path, file.stat().st_size)
        log = TOOLS[name].read(file.read_bytes(), options)
    packets = [
        packet for packet in log.packets if np.isfinite(packet.csi).all() and packet.csi.any()
    ]
    require(packets, f"{path} holds no sound CSI packets of the {name} tool")
    damaged = log.damaged + len(log.packets) - len(packets)
    notes = [f"Passed over {damaged} damaged record(s)."] if damaged else []
    total = len(packets)
    for key in ("sender", "mode"):
        packets = _commonest(packets, key, options[key], notes)

    first = packets[0]
    packets = [packet for packet in packets if np.array_equal(packet.tones, first.tones)]
    require_size(f"the channel of {path}", (len(packets), *first.csi.shape))
    csi = np.stack([packet.csi for packet in packets])
    tones, antennas = (np.flatnonzero(csi.any((0, other, 3))) for other in (2, 1))  # not padding
    csi, numbers = csi[:, tones][:, :, antennas], first.tones[tones]
    if first.spacing == SPACING:
        csi = _without_rotation(csi, numbers)
    times = _unwrapped(np.array([packet.time for packet in packets]), log.period, notes)
    arrays = {"Y": csi[None].astype(np.complex64), "subcarriers": numbers * first.spacing}
    arrays["times"] = times[None]
    if (absent := np.asarray(~csi.any((1, 3)))).any():
        arrays["missing"] = absent[None, :, None]
    kept = f"{len(packets)} of {total} packets over {times[-1]:.3g} s"
    return Capture(
        arrays, [f"{name} log: {kept}, mode {first.mode}, sender {first.sender}.", *notes]
    )


def _commonest(packets: list[Packet], key: str, wanted: object, notes: list[str]) -> list[Packet]:
    """Those with the `wanted` value of this field, or else its commonest."""
    counts = Counter(getattr(packet, key) for packet in packets).most_common()
    named = {value.lower(): value for value, _ in counts}
    listed = ", ".join(f"{value} ({count})" for value, count in counts[:_LISTED])
    listed += " and more" * (len(counts) > _LISTED)
    if wanted is None and counts[1:]:
        notes.append(f"Took the commonest {key} of {listed}; capture.{key}= takes another.")
    chosen = counts[0][0] if wanted is None else named.get(str(wanted).lower())
    require(chosen is not None, f"no packet has capture.{key}={wanted}; the file has {listed}")
    return [packet for packet in packets if getattr(packet, key) == chosen]


def _without_rotation(csi: np.ndarray, tones: np.ndarray) -> np.ndarray:
    """Undo the turns that 802.11 gives a wide frame's 20 MHz bands, unless the card has done so.

    A step in phase smears the delay profile, so the most compact profile tells which it is.
    """
    bands = round(np.ptp(tones) / 64)
    turned = {2: tones > 0, 4: tones >= -64, 8: ((tones >= -192) & (tones < 0)) | (tones >= 64)}
    if bands not in turned:
        return csi
    # A card that swaps the real and imaginary parts turns the other way.
    choices = [
        np.where(turned[bands], turn, 1) for turn in ((1, 1j, -1j) if bands == 2 else (1, -1))
    ]
    places = tones - tones[0]
    sample = csi[:: max(len(csi) // 100, 1)] * np.hanning(places[-1] + 3)[places + 1, None, None]

    def entropy(rotation: np.ndarray) -> float:
        band = np.zeros((len(sample), _OVERSAMPLING * places[-1], *csi.shape[2:]), complex)
        band[:, places] = sample / rotation[:, None, None]
        profile = (abs(np.fft.ifft(band, axis=1)) ** 2).sum((2, 3))
        return float(scipy.special.entr(profile / profile.sum(1, keepdims=True)).sum())

    return np.asarray(csi / min(choices, key=entropy)[:, None, None])


def _unwrapped(times: np.ndarray, period: float | None, notes: list[str]) -> np.ndarray:
    """In seconds from the first packet, for a clock that starts again after each `period`."""
    steps = np.diff(times)
    if period is not None:
        steps = np.where(steps < -period / 2, steps + period, steps)
    if (backward := steps < 0).any():
        notes.append(
            f"The clock steps back {backward.sum()} time(s); took the usual interval there."
        )
        steps[backward] = np.median(steps[~backward]) if not backward.all() else 0
    return np.r_[0, steps.cumsum()]

"""The CSV lines of the ESP32-CSI-Tool and of Espressif's esp-csi.

A line is CSI_DATA, a role or a number, the sender, further fields, and a list of pairs of an
imaginary and a real part. Older chips list the legacy training field and then the HT one. The C5
and C6 list one field, and have fewer columns.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from unfolded_bdd.io.captures.packets import Log, Mode, Packets
from unfolded_bdd.io.captures.tones import BINS, HE, HT, LEGACY, SPACING

_WORD, _WIDE_WORD = b"CSI_DATA", "CSI_DATA".encode("utf-16-le")[:-1]
_BLANKS = bytes.maketrans(b",;\t\"'", b"     ")  # whatever separates or quotes the fields
_LINE = re.compile(
    rb"CSI_DATA +[\w-]+ +((?:[0-9A-Fa-f]{2}:){5}[0-9A-Fa-f]{2}) +((?:-?\d{1,10}(?:\.\d*)? +)++)"
    rb"\[ *((?:-?\d{1,5} +)*+(?:-?\d{1,5})?)\]"
)
# By the number of fields after the sender: the places of the time and of `first_word_invalid`.
# The ESP32-CSI-Tool has 22, or 23 with a decimal comma, and its chip's first word is never valid.
_COLUMNS = {11: (6, 10), 21: (15, 20), 22: (15, None), 23: (15, None)}
_NEW_CHIP, _SIGNAL_MODE, _BANDWIDTH, _SECONDARY = 11, 2, 4, 14
_OLD_PAIRS = 64, 128, 188, 190, 192, 306  # that a line can hold
# The field of a newer chip, by the pairs in a line: its name, its tones and its own pairs.
_NEW_FIELDS = {
    53: ("legacy20", LEGACY, 53),
    **dict.fromkeys((57, 114), ("HT20", HT[20], 57)),
    64: ("HT20", HT[20], 64),
    **dict.fromkeys((117, 234), ("HT40", HT[40], 117)),
    128: ("HT40", HT[40], 128),
    245: ("HE20", HE[20], 245),
    256: ("HE20", HE[20], 256),
}
_EMPTY = 1 / 8  # of the usual amplitude: what the bins without a tone hold at most


def recognises(data: bytes) -> bool:
    """Whether a file holds such a line, after any other text."""
    return _LINE.search(_plain(data)) is not None


def read(data: bytes, options: Mapping[str, Any]) -> Log:
    """Lines that lost or gained a field on the serial port are passed over."""
    text, by_layout, invalid_word = _plain(data), defaultdict(list), False
    columns = Counter(len(line[2].split()) for line in _LINE.finditer(text)).most_common(1)[0][0]
    for line in _LINE.finditer(text) if columns in _COLUMNS else ():
        fields, values = line[2].split(), np.fromstring(line[3], np.int32, sep=" ")
        counts = _NEW_FIELDS if columns == _NEW_CHIP else _OLD_PAIRS
        if len(fields) == columns and len(values) / 2 in counts:
            time, first_word = _COLUMNS[columns]
            invalid_word |= first_word is None or fields[first_word] != b"0"
            kind = () if columns == _NEW_CHIP else (_SIGNAL_MODE, _BANDWIDTH, _SECONDARY)
            seconds, sender = 1e-6 * (float(fields[time]) % 2**32), line[1].replace(b":", b"")
            row = line.start(), seconds, int(sender, 16), values
            by_layout[len(values), *(float(fields[place]) for place in kind)].append(row)
    packets = []
    for (_, *flags), rows in by_layout.items():
        places, times, senders, values = map(np.array, zip(*rows, strict=True))
        pairs = (values[:, 1::2] + 1j * values[:, ::2]).astype(np.complex64)
        name, tones, bins = _old_field(pairs, *flags[:2]) if flags else _new_field(pairs)
        valid = bins >= 2 * invalid_word
        mode = Mode(f"{name}-1tx", tones[valid], SPACING / (4 if name == "HE20" else 1))
        packets.append(Packets(mode, places, times, senders, pairs[:, bins[valid], None, None]))
    started = len(re.findall(rb"CSI_DATA +\w", text))
    return Log(packets, started - sum(map(len, by_layout.values())))


def _plain(data: bytes) -> bytes:
    """In ASCII, also from PowerShell's UTF-16, with blanks between the fields."""
    if _WIDE_WORD in data:
        return data.translate(_BLANKS, b"\0")
    return data.translate(_BLANKS) if _WORD in data else b""


def _old_field(
    pairs: np.ndarray, high_throughput: float, wide: float
) -> tuple[str, np.ndarray, np.ndarray]:
    """The name, tones and pairs of the best training field."""
    count, shift = pairs.shape[1], _centre(pairs[:, :BINS], LEGACY)
    if high_throughput and wide and count == 3 * BINS:
        return "HT40", HT[40], BINS + HT[40] % (2 * BINS)
    if high_throughput and not wide and count in (2 * BINS, 3 * BINS):
        return "HT20", HT[20], BINS + (HT[20] + shift) % BINS
    return "legacy20_paired" if shift else "legacy20", LEGACY, (LEGACY + shift) % BINS


def _new_field(pairs: np.ndarray) -> tuple[str, np.ndarray, np.ndarray]:
    name, tones, size = _NEW_FIELDS[pairs.shape[1]]
    return name, tones, (tones + _centre(pairs[:, :size], tones)) % size


def _centre(pairs: np.ndarray, tones: np.ndarray) -> int:
    """The place of tone 0. A field is in FFT order or ascending, and its empty bins tell which."""
    levels, middle = abs(pairs).mean(0), pairs.shape[1] // 2
    empty = np.setdiff1d(np.arange(2, len(levels)), middle + tones)  # the first two may hold junk
    return middle if np.median(levels[empty]) < _EMPTY * np.median(levels) else 0

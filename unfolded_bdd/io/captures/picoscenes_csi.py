"""The segment CSI of a PicoScenes frame: its own header, then the channel as the card gave it."""

import math
import struct
from functools import partial
from typing import Any

import numpy as np

from unfolded_bdd.io.captures import atheros, intel, intel_ax
from unfolded_bdd.io.captures.packets import Decoder, Mode
from unfolded_bdd.io.captures.tones import GROUPED, HT

QCA9300, IWL5300, INTEL_AX, RADIOS = 0x9300, 0x5300, (0x2000, 0x2100), (0x1234, 0x1000, 0x24D2)
_STANDARDS = dict(enumerate(("legacy", "HT", "VHT", "HE", "HE_MU", "EHT", "EHT_MU")))
# By version: the device, standard, bandwidth, spacing, tones, rx, wiring, offset and size.
# Version 1 has no offset, and a string of no bytes takes its place.
_HEADERS = {
    1: struct.Struct("<HbH16xIHxBxB0sI"),
    2: struct.Struct("<HbH16xIHxBxBhI"),
    3: struct.Struct("<HbH16xIHxB3xBhI"),
    4: struct.Struct("<HxbH16xIHxB3xBhI"),
    5: struct.Struct("<HxbH25xIHxB3xBhI"),
    6: struct.Struct("<HxbH25xIHxB3xBhI"),
}
_MATRIX_SIZES = {b"BBv1": "I", b"BBv2": "Q"}  # of a radio's matrix
_MATRIX_TYPES = {b"CF\x20": "<c8", b"CD\x40": "<c16"}
_MOST_STREAMS = 16


def layout_of(data: bytes, version: int, content: range) -> tuple[int, tuple[Any, ...]] | None:
    """The place of the channel's values and the arguments of `decoder`, if the segment is sound."""
    if version not in _HEADERS or len(content) < _HEADERS[version].size:
        return None
    *fields, size = _HEADERS[version].unpack_from(data, content.start)
    place = content.start + _HEADERS[version].size
    if place + size > content.stop:
        return None
    prefix = b""
    if fields[0] in RADIOS:  # its tones and its matrix's header come first
        matrix = place + 2 * fields[4]
        kind = _MATRIX_SIZES.get(data[matrix : matrix + 4])
        if kind is None or matrix + 4 >= content.stop:
            return None
        prefix = data[place : matrix + 9 + data[matrix + 4] * struct.calcsize(kind)]
    return place + len(prefix), (*fields, size - len(prefix), prefix)


def decoder(
    device: int,
    standard: int,
    width: int,
    spacing: int,
    count: int,
    rx: int,
    wiring: int,
    offset: int,
    size: int,
    prefix: bytes,
) -> Decoder | None:
    """None if the fields contradict each other. The size tells the streams, as in PicoScenes."""
    if standard not in _STANDARDS or not (spacing and count > 1 and rx and size > 0):
        return None
    if device in RADIOS:
        found = _of_radio(f"{_STANDARDS[standard]}{width}", count, rx, size, prefix)
    elif device in INTEL_AX:
        found = _of_intel_ax(_STANDARDS[standard], width, count, rx, size)
    else:
        found = _of_802_11n_card(device, width, count, rx, wiring, size)
    if found is None or found.size > size:
        return None
    name, tones = found.mode[:2]
    centre = (tones[0] + tones[-1]) // 2  # a narrow frame lies off the channel's centre
    if side := centre if device in RADIOS else offset:
        name = name.replace("-", "_upper-" if side > 0 else "_lower-")
    return found._replace(mode=Mode(name, tones - centre, float(spacing)))


def _of_802_11n_card(
    device: int, width: int, count: int, rx: int, wiring: int, size: int
) -> Decoder | None:
    if device == QCA9300 and width in GROUPED and count == len(HT[width]):
        tones, tx = HT[width], size // atheros.payload_size(count, rx, 1)
        size = atheros.payload_size(count, rx, tx)
        decode = partial(atheros.unpacked, tones=count, rx=rx, tx=tx)
    elif device == IWL5300 and width in GROUPED:
        tones, tx = GROUPED[width], size // (2 * len(GROUPED[width]) * rx)
        size, antennas = intel.payload_size(rx, tx), intel.antennas_of(wiring, rx)
        decode = partial(intel.unpacked, antennas=antennas or list(range(rx)), tx=tx)
    else:
        return None
    return Decoder(Mode(f"HT{width}-{tx}tx", tones), size, decode) if tx else None


def _of_intel_ax(standard: str, width: int, count: int, rx: int, size: int) -> Decoder | None:
    """PicoScenes leaves out the pilot tones, and takes the imaginary part first."""
    if (card := intel_ax.decoder(standard, width, count, rx, size // (4 * count * rx))) is None:
        return None
    data = ~np.isin(card.mode.tones, card.mode.blank)
    mode = Mode(card.mode.name, card.mode.tones[data])
    return Decoder(mode, card.size, lambda rows: 1j * card.decode(rows)[:, data].conj())


def _of_radio(name: str, count: int, rx: int, size: int, prefix: bytes) -> Decoder | None:
    """Its matrix is [tone, tx, rx, symbol], and the first symbol is taken."""
    tones, places = np.unique(np.frombuffer(prefix, "<i2", count).astype(int), return_index=True)
    header, kind = prefix[2 * count :], _MATRIX_TYPES.get(prefix[-4:-1])
    shape = np.frombuffer(header[5:-4], f"<{_MATRIX_SIZES[header[:4]]}").tolist()
    shape = [*shape, 1, 1, 1][:4]
    if kind is None or len(tones) < 2 or math.prod(shape) * np.dtype(kind).itemsize != size:
        return None
    if (shape[0], shape[2]) != (count, rx) or shape[1] > _MOST_STREAMS:
        return None

    def decode(rows: np.ndarray) -> np.ndarray:
        values = rows.view(kind).reshape(-1, *shape, order="F" if header[-1:] == b"C" else "C")
        return np.asarray(values[..., 0][:, places].swapaxes(2, 3))

    return Decoder(Mode(f"{name}-{shape[1]}tx", tones), size, decode)

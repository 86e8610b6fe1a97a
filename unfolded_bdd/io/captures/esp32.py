"""The CSV lines of the ESP32-CSI-Tool.

A line holds pairs of an imaginary and a real part: 64 for the legacy training field, and then
those of the HT one if the tool was set to keep them. The first two pairs are not CSI.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from unfolded_bdd.io.captures.packets import HT, LEGACY, Log, Packet, library

_INTEGER = rb"-?\d{1,10}"
_LINE = re.compile(
    rb"(CSI_DATA,\w+,(?:[0-9A-Fa-f]{2}:){5}[0-9A-Fa-f]{2},(?:%b,){20}\d+\.?\d*,\d{1,4},)"
    rb"\"?\[((?:-?\d{1,3} )*-?\d{1,3}) ?\]" % _INTEGER
)
_BINS, _NOT_CSI = 64, 2
_PAIRS = 64, 128, 188, 190, 192, 306  # that a line can hold


def recognises(head: bytes) -> bool:
    """Whether a file begins like such a log."""
    return _LINE.search(head) is not None


def read(data: bytes, options: Mapping[str, Any]) -> Log:
    """Lines that lost or gained a character on the serial port are passed over."""
    parser, packets = library().ESP32(None, if_report=False), []
    for header, values in _LINE.findall(data):
        if (values.count(b" ") + 1) / 2 in _PAIRS:
            parser.pmsg((b"%b[%b ]\n" % (header, values)).decode())
            name, tones, csi = _field(
                parser.csi[0], parser.sig_mode[0] > 0, parser.bandwidth[0] > 0
            )
            time = 1e-6 * parser.local_timestamp[0]
            packets.append(
                Packet(time, parser.mac[0].lower(), f"{name}-1tx", tones, csi[:, None, None])
            )
    return Log(packets, data.count(b"CSI_DATA,") - len(packets))


def _field(
    pairs: np.ndarray, high_throughput: bool, wide: bool
) -> tuple[str, np.ndarray, np.ndarray]:
    """The name, tones and values of a line's best training field."""
    # The 20 MHz fields are in FFT order, or ascending if there is a secondary channel. The place of
    # the guard tones tells which.
    legacy = abs(pairs[:_BINS])
    shift = _BINS // 2 * int(legacy[28:37].mean() > legacy[np.r_[_NOT_CSI:5, -4:0]].mean())
    if high_throughput and wide and len(pairs) == 3 * _BINS:
        return "HT40", HT[40], pairs[_BINS:][HT[40]]
    if high_throughput and not wide and len(pairs) in (2 * _BINS, 3 * _BINS):
        return "HT20", HT[20], pairs[_BINS + (HT[20] + shift) % _BINS]
    places = (LEGACY + shift) % _BINS
    name = "legacy20_paired" if shift else "legacy20"
    return name, LEGACY[places >= _NOT_CSI], pairs[places[places >= _NOT_CSI]]

"""PicoScenes; see wifisensing/RXS-Parsing-Core.

A frame is a header, named segments that each have a version, and the MAC frames.
"""

import struct
from collections.abc import Mapping
from typing import Any

import numpy as np

from unfolded_bdd.io.captures import intel_ax
from unfolded_bdd.io.captures.clock import Stamps, most_complete
from unfolded_bdd.io.captures.packets import COUNTER, Header, Log, decode_all, sender_at
from unfolded_bdd.io.captures.picoscenes_csi import INTEL_AX, RADIOS, decoder, layout_of
from unfolded_bdd.io.captures.records import HEAD, find_records

_MAGIC = struct.pack("<I", 0x20150315)
_MARK = b"...." + _MAGIC
_HEADERS = {1: 11, 2: 13}  # bytes, by the frame's version; the second adds a count of MAC frames
_SHORTEST_SEGMENT = 7
_SENDER = 10  # its place in a MAC frame

Segments = dict[bytes, tuple[int, range]]  # by name: the version, and the content's bytes


def recognises(data: bytes) -> bool:
    """Whether a file begins like such a log."""
    return data[4:8] == _MAGIC or bool(find_records(data[:HEAD], 0, _length_at, _MARK)[0])


def read(data: bytes, options: Mapping[str, Any]) -> Log:
    """The times are those of the card's clock that stamped the most frames."""
    records, damaged = find_records(data, 0, _length_at, _MARK)
    headers, stamps, ticks = [], [], []
    for record in records:
        segments, end = _segments(data, record.start)
        found = layout_of(data, *segments[b"CSI"]) if b"CSI" in segments else None
        if found is None:
            damaged += 1
            continue
        frame = end + 4 * (data[record.start + 8] > 1)  # from version 2 on, it has a length
        headers.append(Header(found[0], 0, sender_at(data, frame + _SENDER, record.stop), found[1]))
        stamps.append(_stamps(data, *segments.get(b"RxSBasic", (0, range(0)))))
        extra = segments.get(b"MVMExtra", (0, range(0)))[1]
        ticks.append(intel_ax.ticks_at(data, extra.start + 2, extra.stop))
    card, host = np.array(stamps).reshape(-1, 2).T
    radio = bool(headers) and headers[0].layout[0] in RADIOS
    own = Stamps(card, None if radio else COUNTER)
    times, period = most_complete(own, *intel_ax.clocks(ticks), Stamps(host, None))
    timed = (header._replace(time=time) for header, time in zip(headers, times, strict=True))
    packets, unusable = decode_all(data, timed, decoder)
    return Log(packets, damaged + unusable, period)


def _stamps(data: bytes, version: int, content: range) -> tuple[float, float]:
    """The card's and the host's time in seconds, from a segment RxSBasic."""
    if len(content) < 18:
        return np.nan, np.nan
    device, card, host = struct.unpack_from("<HQQ", data, content.start)
    seconds = (
        card * (1e-9 if device in RADIOS else 1e-6) if card or device not in INTEL_AX else None
    )
    return np.nan if seconds is None else seconds, 1e-9 * host if version > 3 and host else np.nan


def _segments(data: bytes, start: int) -> tuple[Segments, int]:
    """Those of the frame at `start`, and where they end; 0 if one of them is not sound."""
    segments, end = {}, start + _HEADERS[data[start + 8]]
    for _ in range(data[start + 10]):
        if len(data) - end < _SHORTEST_SEGMENT:
            return {}, 0
        size, letters = struct.unpack_from("<IB", data, end)
        name, content, end = end + 5, end + 7 + letters, end + 4 + size
        if content > end:
            return {}, 0
        version = int.from_bytes(data[content - 2 : content], "little")
        segments[data[name : content - 2].rstrip(b"\0")] = version, range(content, end)
    return segments, end


def _length_at(data: bytes, start: int) -> int:
    if data[start + 4 : start + 8] != _MAGIC or len(data) - start < max(_HEADERS.values()):
        return 0
    length, version = struct.unpack_from("<I4xH", data, start)
    valid = version in _HEADERS and 0 < _segments(data, start)[1] <= start + 4 + length
    return 4 + length if valid else 0

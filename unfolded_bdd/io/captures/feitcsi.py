"""FeitCSI, which writes the firmware's headers and channels as they come; see its Csi.h."""

import struct
from collections.abc import Mapping
from typing import Any

from unfolded_bdd.io.captures import intel_ax
from unfolded_bdd.io.captures.clock import most_complete
from unfolded_bdd.io.captures.packets import Header, Log, decode_all, sender_at
from unfolded_bdd.io.captures.records import HEAD, find_records

_HEADER, _SENDER, _CHAINS = 272, 68, 2
_FIELDS = struct.Struct("<I42xBB4xI36xI")  # size, rx, tx, tones, and the rate's flags
_MARK = rb"..\0\0.{42}[\x01\x02]{2}"
_STANDARDS = {1: "legacy", 2: "HT", 3: "VHT", 4: "HE"}
_TONES = range(52, 2049)


def recognises(data: bytes) -> bool:
    """Whether a file begins like such a log."""
    return bool(find_records(data[:HEAD], 0, _length_at, _MARK)[0])


def read(data: bytes, options: Mapping[str, Any]) -> Log:
    """The pilot tones stay in the band, as blanks for the tracker to fill."""
    records, damaged = find_records(data, 0, _length_at, _MARK)
    ticks = [intel_ax.ticks_at(data, record.start, record.stop) for record in records]
    (times, period), headers = most_complete(*intel_ax.clocks(ticks)), []
    for record, time in zip(records, times, strict=True):
        _, rx, tx, count, flags = _FIELDS.unpack_from(data, record.start)
        layout = _STANDARDS.get(flags >> 8 & 7), 20 << (flags >> 11 & 7), count, rx, tx
        sender = sender_at(data, record.start + _SENDER, record.stop)
        headers.append(Header(record.start + _HEADER, time, sender, layout))
    packets, unusable = decode_all(data, headers, intel_ax.decoder)
    return Log(packets, damaged + unusable, period)


def _length_at(data: bytes, start: int) -> int:
    if len(data) - start < _FIELDS.size:
        return 0
    size, rx, tx, count, _ = _FIELDS.unpack_from(data, start)
    valid = 0 < rx <= _CHAINS and 0 < tx <= _CHAINS and count in _TONES
    return _HEADER + size if valid and size == 4 * rx * tx * count else 0

"""The frames of a pcap or a pcapng file."""

import struct
from functools import partial
from typing import NamedTuple

from unfolded_bdd.io.captures.records import find_records

# A pcap file's first bytes tell its byte order, and the unit of its seconds' fractions.
_PCAP = {
    b"\xd4\xc3\xb2\xa1": ("<", 1e-6),
    b"\x4d\x3c\xb2\xa1": ("<", 1e-9),
    b"\xa1\xb2\xc3\xd4": (">", 1e-6),
    b"\xa1\xb2\x3c\x4d": (">", 1e-9),
}
_FILE_HEADER, _RECORD_HEADER = 24, 16
# Two equal lengths, and the type of IP or ARP where Ethernet or Linux's own link headers have it.
_MARK = rb".{8}(....)\1(?:.{12}|.{14}|)(?:\x08[\x00\x06]|\x86\xdd)"
_FRAME_SIZES = range(14, 65536)
_SECTION, _INTERFACE, _PACKET = 0x0A0D0D0A, 1, 6  # the types of pcapng's blocks
_PACKET_HEADER, _RESOLUTION = 28, 9  # the second is the code of an interface's option


class Frame(NamedTuple):
    """What was captured of one frame."""

    content: range  # its bytes in the file
    time: float  # in seconds


def recognises(data: bytes) -> bool:
    """Whether a file is a packet capture."""
    return data[:4] in (*_PCAP, _SECTION.to_bytes(4))


def frames(data: bytes) -> tuple[list[Frame], int]:
    """The whole frames, and the number of damaged stretches."""
    if data[:4] not in _PCAP:
        return _pcapng_frames(data)
    order, unit = _PCAP[data[:4]]
    length_at = partial(_record_length_at, order)
    records, damaged = find_records(data, _FILE_HEADER, length_at, _MARK)
    times = (struct.unpack_from(f"{order}II", data, record.start) for record in records)
    pairs = zip(records, times, strict=True)
    return [
        Frame(own[_RECORD_HEADER:], whole + part * unit) for own, (whole, part) in pairs
    ], damaged


def _record_length_at(order: str, data: bytes, start: int) -> int:
    if len(data) - start < _RECORD_HEADER:
        return 0
    fraction, stored, sent = struct.unpack_from(f"{order}4xIII", data, start)
    valid = fraction < 10**9 and stored <= sent and stored in _FRAME_SIZES and sent in _FRAME_SIZES
    return _RECORD_HEADER + stored if valid else 0


def _pcapng_frames(data: bytes) -> tuple[list[Frame], int]:
    order = ">" if data[8:9] == b"\x1a" else "<"
    mark = b"|".join(struct.pack(f"{order}I", kind) for kind in (_SECTION, _INTERFACE, _PACKET))
    blocks, damaged = find_records(data, 0, partial(_block_length_at, order), mark)
    found, units = [], list[float]()
    for block in blocks:
        kind = struct.unpack_from(f"{order}I", data, block.start)[0]
        if kind == _SECTION:
            units = []
        elif kind == _INTERFACE:
            units.append(_time_unit(data, order, block[16:-4]))
        elif kind == _PACKET and len(block) > _PACKET_HEADER:
            interface, high, low, stored = struct.unpack_from(f"{order}8x4I", data, block.start)
            if interface < len(units):
                time = (high << 32 | low) * units[interface]
                found.append(Frame(block[_PACKET_HEADER:][:stored], time))
            damaged += interface >= len(units)
    return found, damaged


def _time_unit(data: bytes, order: str, options: range) -> float:
    while len(options) > 4:
        code, size, value = struct.unpack_from(f"{order}HHB", data, options.start)
        if code == _RESOLUTION:
            return float(2.0 ** (128 - value) if value >= 128 else 10.0**-value)
        options = options[4 + -(-size // 4) * 4 :]
    return 1e-6


def _block_length_at(order: str, data: bytes, start: int) -> int:
    """A block ends with its length once more."""
    stated = data[start + 4 : start + 8]
    length = int.from_bytes(stated, "little" if order == "<" else "big")
    return length if length >= 12 and data[start + length - 4 : start + length] == stated else 0

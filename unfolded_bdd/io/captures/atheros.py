"""The Atheros CSI Tool. A log has the byte order of the machine that wrote it."""

import struct
from collections.abc import Mapping
from functools import partial
from typing import Any

from unfolded_bdd.io.captures.packets import HT, Log, Packet, address, as_file, library, records

_HEADER, _CHAINS = 27, 3
_LONGEST_CSI = 4000  # bytes
_WIDTHS = {len(HT[width]): width for width in (20, 40)}
_ORDERS = {"<": "little", ">": "big"}
_MARKS = b"\x00", b"\xff"  # of the byte order, with which some versions of the tool begin


def recognises(head: bytes) -> bool:
    """Whether a file begins like such a log."""
    return any(
        _csi_bytes(record, order) for order in _ORDERS for record in _records(head, order)[0]
    )


def read(data: bytes, options: Mapping[str, Any]) -> Log:
    """Frames that the card received with an error, or without a channel, are passed over."""
    order = max(_ORDERS, key=lambda order: len(_records(data[:65536], order)[0]))
    found, damaged = _records(data, order)
    usable = [record for record in found if _csi_bytes(record, order) and not record[14]]
    damaged += sum(record[14] > 0 for record in found)
    if not usable:
        return Log([], damaged)
    ends = [_HEADER + _csi_bytes(record, order) for record in usable]
    bare = (  # without the MAC frame
        struct.pack(f"{order}H", end - 2) + record[2 : _HEADER - 2] + bytes(2) + record[_HEADER:end]
        for record, end in zip(usable, ends, strict=True)
    )
    with as_file(bare) as path:
        sizes = _CHAINS, _CHAINS, 0, max(record[18] for record in usable)
        log = library().Atheros(path, *sizes, if_report=False, bufsize=len(usable))
        log.read(_ORDERS[order])
    packets = []
    for record, end, time, csi in zip(usable, ends, log.timestamp, log.csi, strict=True):
        (tones, _, tx), sender = record[18:21], address(record[end + 10 : end + 16])
        mode, numbers = f"HT{_WIDTHS[tones]}-{tx}tx", HT[_WIDTHS[tones]]
        packets.append(Packet(1e-6 * time, sender, mode, numbers, csi[:tones, :, :tx]))
    return Log(packets, damaged)


def _records(data: bytes, order: str) -> tuple[list[bytes], int]:
    marked = data[:1] in _MARKS and not _length_at(order, data, 0)
    return records(data, int(marked), partial(_length_at, order))


def _csi_bytes(record: bytes, order: str) -> int:
    return int(struct.unpack_from(f"{order}H", record, 10)[0])


def _length_at(order: str, data: bytes, start: int) -> int:
    if len(data) - start < _HEADER:
        return 0
    length, size, megahertz, tones, rx, tx, frame = struct.unpack_from(
        f"{order}H8xHH4xBBB4xH", data, start
    )
    shaped = tones in _WIDTHS and 1 <= rx <= _CHAINS and 1 <= tx <= _CHAINS
    valid = not size or (shaped and tones * rx * tx * 20 / 8 <= size <= _LONGEST_CSI)
    return 2 + length if valid and megahertz and length == _HEADER - 2 + size + frame else 0

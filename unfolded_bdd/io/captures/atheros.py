"""The Atheros CSI Tool; see its csi_fun.c. A log has its writer's byte order."""

import struct
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from unfolded_bdd.io.captures.packets import (
    Decoder,
    Header,
    Log,
    Mode,
    decode_all,
    sender_at,
    signed_fields,
)
from unfolded_bdd.io.captures.records import HEAD, find_records
from unfolded_bdd.io.captures.tones import HT

_HEADER, _CHAINS, _BITS = 27, 3, 10
_MARK = rb".{18}[\x38\x72]|.{10}\0\0"  # the number of tones, or no channel
_LONGEST_CSI = 4000  # bytes
_WIDTHS = {len(HT[width]): width for width in (20, 40)}
_ORDER_MARKS = b"\x00", b"\xff"  # with which some versions of the tool begin


def recognises(data: bytes) -> bool:
    """Whether a file begins like such a log."""
    return bool(_channels_in_head(data, "<") or _channels_in_head(data, ">"))


def read(data: bytes, options: Mapping[str, Any]) -> Log:
    """Frames that the card received with an error, or without a channel, are passed over."""
    order = max("<>", key=partial(_channels_in_head, data))
    (records, damaged), headers = _records(data, order), []
    for record in records:
        time, size, error, *layout = struct.unpack_from(f"{order}2xQH2xB3x3B", data, record.start)
        damaged, place = damaged + (error > 0), record.start + _HEADER
        if size and not error:
            sender = sender_at(data, place + size + 10, record.stop)
            headers.append(Header(place, 1e-6 * time, sender, tuple(layout)))
    return Log(decode_all(data, headers, _decoder)[0], damaged)


def payload_size(tones: int, rx: int, tx: int) -> int:
    """In bytes."""
    return tones * rx * tx * 2 * _BITS // 8


def unpacked(payloads: np.ndarray, tones: int, rx: int, tx: int) -> np.ndarray:
    """[packet, tone, rx, tx]. The entries run with rx fastest, each its imaginary part first."""
    bits = 2 * _BITS * np.arange(tones * tx * rx).reshape(tones, tx, rx).swapaxes(1, 2)
    return signed_fields(payloads, bits + _BITS, _BITS) + 1j * signed_fields(payloads, bits, _BITS)


def _decoder(tones: int, rx: int, tx: int) -> Decoder:
    mode = Mode(f"HT{_WIDTHS[tones]}-{tx}tx", HT[_WIDTHS[tones]])
    return Decoder(mode, payload_size(tones, rx, tx), partial(unpacked, tones=tones, rx=rx, tx=tx))


def _channels_in_head(data: bytes, order: str) -> int:
    starts = (record.start for record in _records(data[:HEAD], order)[0])
    return sum(any(data[start + 10 : start + 12]) for start in starts)


def _records(data: bytes, order: str) -> tuple[list[range], int]:
    marked = data[:1] in _ORDER_MARKS and not _length_at(order, data, 0)
    return find_records(data, int(marked), partial(_length_at, order), _MARK)


def _length_at(order: str, data: bytes, start: int) -> int:
    if len(data) - start < _HEADER:
        return 0
    length, size, megahertz, tones, rx, tx, frame = struct.unpack_from(
        f"{order}H8xHH4xBBB4xH", data, start
    )
    shaped = tones in _WIDTHS and 1 <= rx <= _CHAINS and 1 <= tx <= _CHAINS
    valid = not size or (shaped and payload_size(tones, rx, tx) <= size <= _LONGEST_CSI)
    return 2 + length if valid and megahertz and length == _HEADER - 2 + size + frame else 0

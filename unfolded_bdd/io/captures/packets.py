"""What the tools' readers have in common: many packets of one layout are decoded at once."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from unfolded_bdd.io.captures.tones import SPACING

COUNTER = 2**32 * 1e-6  # seconds after which a card's 32-bit clock of 1 MHz starts again
UNKNOWN = -1  # a sender
_CHUNK = 2**20  # bytes that are decoded at once


class Mode(NamedTuple):
    """The format of a frame."""

    name: str  # such as HT20-2tx
    tones: np.ndarray  # subcarrier numbers from the centre of the frame's band, ascending
    spacing: float = SPACING
    blank: tuple[int, ...] = ()  # the tones among them that hold no channel


class Packets(NamedTuple):
    """Frames of one mode. The arrays lead with the packet."""

    mode: Mode
    places: np.ndarray  # in the file
    times: np.ndarray  # in seconds, on the card's clock
    senders: np.ndarray  # MAC addresses as numbers
    csi: np.ndarray  # [packet, tone, rx, tx]; an antenna that was not received is 0


class Log(NamedTuple):
    """A file's sound packets."""

    packets: list[Packets]
    damaged: int  # records, or stretches of bytes, that were passed over
    period: float | None = COUNTER  # of its clock


class Header(NamedTuple):
    """What a record says of itself."""

    place: int  # of the bytes to decode
    time: float
    sender: int
    layout: tuple[Any, ...]  # the fields that decide how to decode them


class Decoder(NamedTuple):
    """For the records of one layout."""

    mode: Mode
    size: int  # bytes
    decode: Callable[[np.ndarray], np.ndarray]  # [packet, byte] to [packet, tone, rx, tx]


def decode_all(
    data: bytes, headers: Iterable[Header], decoder_of: Callable[..., Decoder | None]
) -> tuple[list[Packets], int]:
    """The packets, and the number of records for whose layout there is no decoder."""
    by_layout = defaultdict(list)
    for header in headers:
        by_layout[header.layout].append(header[:3])
    packets, unusable = [], 0
    for layout, rows in by_layout.items():
        if (decoder := decoder_of(*layout)) is None:
            unusable += len(rows)
            continue
        places, times, senders = map(np.array, zip(*rows, strict=True))
        csi = decoded(data, places, decoder.size, decoder.decode)
        packets.append(Packets(decoder.mode, places, times, senders, csi))
    return packets, unusable


def decoded(
    data: bytes, places: np.ndarray, size: int, decode: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """`decode` of the `size` bytes at each of the `places`, in single precision."""
    windows = np.lib.stride_tricks.sliding_window_view(np.frombuffer(data, np.uint8), size)
    with np.errstate(all="ignore"):  # what damage has made infinite is dropped later
        csi = np.empty((len(places), *decode(windows[places[:1]]).shape[1:]), np.complex64)
        step = max(_CHUNK // size, 1)
        for first in range(0, len(places), step):
            csi[first : first + step] = decode(windows[places[first : first + step]])
    return csi


def signed_fields(rows: np.ndarray, first_bits: np.ndarray, width: int) -> np.ndarray:
    """Two's complement numbers of `width` bits, lowest bit first, that span at most two bytes."""
    low, high = (rows[:, bits // 8].astype(int) for bits in (first_bits, first_bits + width - 1))
    values = ((low | high << 8) >> first_bits % 8) % 2**width
    return np.asarray(values - (values >> width - 1 << width))


def sender_at(data: bytes, start: int, end: int) -> int:
    """The MAC address at `start`, if it lies before `end`."""
    return int.from_bytes(data[start : start + 6], "big") if start + 6 <= end else UNKNOWN


def address(sender: int) -> str:
    """A sender as text."""
    return "unknown" if sender == UNKNOWN else int(sender).to_bytes(6, "big").hex(":")

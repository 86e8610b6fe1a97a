"""What the cards' readers have in common."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from unfolded_bdd.errors import InputError

SPACING = 312.5e3  # Hz between the subcarriers of 802.11a, n and ac
COUNTER = 2**32 * 1e-6  # seconds after which a card's 32-bit clock of 1 MHz starts again
# The subcarriers that carry a training symbol, by their numbers from the channel's centre.
LEGACY = np.r_[-26:0, 1:27]
HT = {20: np.r_[-28:0, 1:29], 40: np.r_[-58:-1, 2:59], 80: np.r_[-122:-1, 2:123]}


class Packet(NamedTuple):
    """One frame's channel."""

    time: float  # in seconds, on the card's clock
    sender: str  # its MAC address, or "unknown"
    mode: str  # packets of one mode have the same `tones` and transmit streams
    tones: np.ndarray  # subcarrier numbers from the centre of the packet's band, ascending
    csi: np.ndarray  # [tone, rx, tx]; an antenna that was not received is 0
    spacing: float = SPACING


class Log(NamedTuple):
    """A file's sound packets."""

    packets: list[Packet]
    damaged: int  # records, or stretches of bytes, that were passed over
    period: float | None = COUNTER  # of its clock


def library() -> Any:
    """csiread."""
    try:
        import csiread
    except ImportError as error:
        raise InputError(
            "Wi-Fi captures need csiread: run `pip install '.[captures]'` in the checkout, "
            "or `pip install csiread`"
        ) from error
    return csiread


def records(
    data: bytes, start: int, length_at: Callable[[bytes, int], int]
) -> tuple[list[bytes], int]:
    """The sound records from `start` on, and how many damaged stretches lie between them.

    `length_at` gives the length of the record at a position, or 0 if none begins there.
    """
    found, damaged, lost = [], 0, False
    while start < len(data):
        length = length_at(data, start)
        if sound := 0 < length <= len(data) - start:
            found.append(data[start : start + length])
        damaged, lost = damaged + (not sound and not lost), not sound
        start += length if sound else 1
    return found, damaged


@contextmanager
def as_file(parts: Iterable[bytes]) -> Iterator[str]:
    """A temporary file of sound records, for csiread."""
    with TemporaryDirectory() as folder:
        path = Path(folder, "records")
        path.write_bytes(b"".join(parts))
        yield str(path)


def address(octets: Iterable[int]) -> str:
    """A MAC address as text."""
    return ":".join(f"{octet:02x}" for octet in octets) or "unknown"

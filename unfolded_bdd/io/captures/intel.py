"""The Linux 802.11n CSI Tool, for the Intel 5300."""

import struct
from collections.abc import Mapping
from typing import Any

from unfolded_bdd.io.captures.packets import Log, Packet, address, as_file, library, records

_CSI, _FRAME = 0xBB, 0xC1  # the codes of a channel, and of the MAC frame that may precede it
_HEADER, _CHAINS = 23, 3
_LONGEST_FRAME = 4096
_WIDE = 0x800  # the rate's flag for 40 MHz


def recognises(head: bytes) -> bool:
    """Whether a file begins like such a log."""
    return any(record[2] == _CSI for record in records(head, 0, _length_at)[0])


def read(data: bytes, options: Mapping[str, Any]) -> Log:
    """In units of the noise, as the tool scales it. The card reports every 2nd or 4th tone."""
    found, damaged = records(data, 0, _length_at)
    channels, senders = [], []
    for before, record in zip([b"   ", *found], found, strict=False):
        if record[2] == _CSI and any(record[_HEADER + 1 :]):
            channels.append(record)
            senders.append(address(before[13:19] if before[2] == _FRAME else b""))
    if not channels:
        return Log([], damaged)
    csiread = library()
    with as_file(channels) as path:
        log = csiread.Intel(path, _CHAINS, _CHAINS, if_report=False, bufsize=len(channels))
        log.read()
    tones = {20: csiread.scidx(20, 2), 40: csiread.scidx(40, 4)}
    packets = []
    columns = log.timestamp_low, senders, log.rate, log.Ntx, log.get_scaled_csi()
    for time, sender, rate, tx, csi in zip(*columns, strict=True):
        width = 40 if rate & _WIDE else 20
        packets.append(
            Packet(1e-6 * time, sender, f"HT{width}-{tx}tx", tones[width], csi[..., :tx])
        )
    return Log(packets, damaged)


def _length_at(data: bytes, start: int) -> int:
    if len(data) - start < _HEADER:
        return 0
    length, code = struct.unpack_from(">HB", data, start)
    if code == _FRAME:  # it has nothing to check, so a channel must follow
        end = start + 2 + length
        followed = data[end + 2 : end + 3] == bytes([_CSI]) and _length_at(data, end)
        return 2 + length if followed and _HEADER <= length <= _LONGEST_FRAME else 0
    rx, tx, wiring, size = struct.unpack_from("<BB5xBH", data, start + 11)
    antennas = {wiring >> 2 * chain & 3 for chain in range(min(rx, _CHAINS))}
    valid = code == _CSI and 1 <= tx <= _CHAINS and 1 <= rx == len(antennas - {3})
    return 2 + length if valid and size == 60 * rx * tx + 12 == length + 2 - _HEADER else 0

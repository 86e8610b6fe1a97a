"""The Linux 802.11n CSI Tool, for the Intel 5300. See its read_bfee.c and get_scaled_csi.m."""

import struct
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from unfolded_bdd.io.captures.packets import (
    UNKNOWN,
    Decoder,
    Header,
    Log,
    Mode,
    decode_all,
    sender_at,
    signed_fields,
)
from unfolded_bdd.io.captures.records import HEAD, find_records
from unfolded_bdd.io.captures.tones import GROUPED

_CSI, _FRAME = 0xBB, 0xC1  # the codes of a channel, and of the MAC frame that may precede it
_MARK = rb"..[\xbb\xc1]"
_HEADER, _CHAINS, _TONES = 23, 3, 30
_LONGEST_FRAME = 4096
_WIDE = 0x800  # the rate's flag for 40 MHz
_RSSI_OFFSET_DB, _USUAL_NOISE_DBM, _NO_NOISE = 44, -92, -127
_STREAM_GAINS = {1: 1, 2: 2, 3: 10**0.45}  # the sender splits its power; Intel takes 4.5 dB for 3


def recognises(data: bytes) -> bool:
    """Whether a file begins like such a log."""
    return bool(find_records(data[:HEAD], 0, _length_at, _MARK)[0])


def read(data: bytes, options: Mapping[str, Any]) -> Log:
    """In units of the noise, as the tool scales it. The card reports every 2nd or 4th tone."""
    records, damaged = find_records(data, 0, _length_at, _MARK)
    return Log(decode_all(data, _headers(data, records), _decoder)[0], damaged)


def payload_size(rx: int, tx: int) -> int:
    """In bytes."""
    return -(-_TONES * (3 + 16 * rx * tx) // 8)


def antennas_of(wiring: int, rx: int) -> list[int] | None:
    """The antenna of each of `rx` chains, or None if the `wiring` gives them none of their own."""
    antennas = [wiring >> 2 * chain & 3 for chain in range(rx)]
    return antennas if 0 < rx == len(set(antennas) - {_CHAINS}) else None


def unpacked(payloads: np.ndarray, antennas: list[int], tx: int) -> np.ndarray:
    """[packet, tone, antenna, tx]. A tone has 3 spare bits, then its entries with tx fastest."""
    entries = len(antennas) * tx
    bits = 3 + (3 + 16 * entries) * np.arange(_TONES)[:, None] + 16 * np.arange(entries)
    values = signed_fields(payloads, bits, 8) + 1j * signed_fields(payloads, bits + 8, 8)
    csi = np.zeros((len(payloads), _TONES, max(antennas) + 1, tx), complex)
    csi[:, :, antennas] = values.reshape(len(payloads), _TONES, -1, tx)
    return csi


def _headers(data: bytes, records: list[range]) -> Iterator[Header]:
    sender = UNKNOWN
    for record in records:
        if data[record.start + 2] == _FRAME:
            sender = sender_at(data, record.start + 13, record.stop)
            continue
        time, rx, tx, wiring, rate = struct.unpack_from("<3xI4xBB5xB2xH", data, record.start)
        yield Header(
            record.start, 1e-6 * time, sender, (rx, tx, wiring, 40 if rate & _WIDE else 20)
        )
        sender = UNKNOWN


def _decoder(rx: int, tx: int, wiring: int, width: int) -> Decoder:
    def decode(records: np.ndarray) -> np.ndarray:
        csi = unpacked(records[:, _HEADER:], antennas_of(wiring, rx) or [], tx)
        rssi, agc = records[:, 13:16], records[:, 17].astype(int)
        noise_dbm = records[:, 16].astype(np.int8)
        received = (10 ** (rssi / 10) * (rssi > 0)).sum(1) / 10 ** ((_RSSI_OFFSET_DB + agc) / 10)
        unit = received / (abs(csi) ** 2).sum((2, 3)).mean(1)  # mW, of an entry of 1
        thermal = 10 ** (np.where(noise_dbm == _NO_NOISE, _USUAL_NOISE_DBM, noise_dbm) / 10)
        gain = _STREAM_GAINS[tx] * unit / (thermal + unit * rx * tx)  # the last term is rounding
        return np.asarray(csi * np.sqrt(gain)[:, None, None, None])

    return Decoder(
        Mode(f"HT{width}-{tx}tx", GROUPED[width]), _HEADER + payload_size(rx, tx), decode
    )


def _length_at(data: bytes, start: int) -> int:
    if data[start + 2 : start + 3] != bytes([_FRAME]):
        return _channel_length_at(data, start)
    length = 2 + int.from_bytes(data[start : start + 2], "big")
    followed = _channel_length_at(data, start + length)  # a frame has nothing else to check
    return length if followed and _HEADER <= length - 2 <= _LONGEST_FRAME else 0


def _channel_length_at(data: bytes, start: int) -> int:
    if len(data) - start < _HEADER:
        return 0
    high, low, code, rx, tx, wiring, size = struct.unpack_from("<3B8xBB5xBH", data, start)
    valid = code == _CSI and 1 <= tx <= _CHAINS and rx <= _CHAINS and antennas_of(wiring, rx)
    sized = size == payload_size(rx, tx) == 256 * high + low + 2 - _HEADER
    return _HEADER + size if valid and sized else 0

"""PicoScenes, whose frames name their own tones, whatever the card."""

import struct
from collections.abc import Mapping
from typing import Any

import numpy as np

from unfolded_bdd.io.captures.packets import Log, Packet, address, as_file, library, records

_MAGIC = struct.pack("<IH", 0x20150315, 1)  # and the version
_HEADER, _SHORTEST_SEGMENT = 11, 7
_FORMATS = "legacy", "HT", "VHT", "HE", "HE_MU", "EHT"


def recognises(head: bytes) -> bool:
    """Whether a file begins like such a log."""
    return head[4:10] == _MAGIC


def read(data: bytes, options: Mapping[str, Any]) -> Log:
    """csiread needs the largest channel's size, which a first pass finds."""
    found, damaged = records(data, 0, _length_at)
    if not found:
        return Log([], damaged)
    with as_file(found) as path:
        sizes = _parse(path, [0, 0, 0])["CSI"]["Info"]
        streams = sizes["NumTx"].astype(int) + sizes["NumESS"]
        frames = _parse(path, [int(x.max()) for x in (sizes["NumTones"], sizes["NumRx"], streams)])
    packets = []
    for frame, tx in zip(frames, streams, strict=True):
        info, channel = frame["CSI"]["Info"], frame["CSI"]
        numbers = channel["SubcarrierIndex"][: info["NumTones"]]
        tones, places = np.unique(numbers, return_index=True)
        if len(tones) < 2 or not tx or not 0 <= info["PacketFormat"] < len(_FORMATS):
            damaged += 1
            continue
        centre = (tones[0] + tones[-1]) // 2  # a narrow frame lies off the channel's centre
        place = f"_{'upper' if centre > 0 else 'lower'}" if centre else ""
        mode = f"{_FORMATS[info['PacketFormat']]}{info['CBW']}{place}-{tx}tx"
        time, sender = (
            1e-6 * frame["RxSBasic"]["Timestamp"],
            address(frame["StandardHeader"]["Addr2"]),
        )
        csi, spacing = channel["CSI"][places, :, :tx], float(info["SubcarrierBandwidth"])
        packets.append(Packet(time, sender, mode, tones - centre, csi, spacing))
    return Log(packets, damaged)


def _parse(path: str, largest: list[int]) -> np.ndarray:
    log = library().Picoscenes(path, {"CSI": largest}, if_report=False)
    log.read()
    return np.asarray(log.raw)


def _length_at(data: bytes, start: int) -> int:
    if data[start + 4 : start + 10] != _MAGIC or len(data) - start < _HEADER:
        return 0
    length = 4 + int.from_bytes(data[start : start + 4], "little")
    end = start + _HEADER
    for _ in range(data[start + 10]):
        size = int.from_bytes(data[end : end + 4], "little")
        end += 4 + size if size >= _SHORTEST_SEGMENT else length
    return length if end <= start + length else 0

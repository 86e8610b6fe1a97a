"""nexmon_csi's UDP packets, in a pcap file.

The chip reports every bin of its FFT, whatever the frame used. So the frame's tones are found from
their power, and the rest, which can hold large junk, is dropped. Each receive chain and stream of a
frame has a packet of its own.
"""

import struct
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from functools import cache, partial
from typing import Any

import numpy as np

from unfolded_bdd.errors import require, require_choice
from unfolded_bdd.io.captures.packets import (
    HT,
    LEGACY,
    Log,
    Packet,
    address,
    as_file,
    library,
    records,
)

_ORDERS = {
    b"\xd4\xc3\xb2\xa1": "<",
    b"\x4d\x3c\xb2\xa1": "<",
    b"\xa1\xb2\xc3\xd4": ">",
    b"\xa1\xb2\x3c\x4d": ">",
}
_PCAPNG = b"\x0a\x0d\x0d\x0a"
_FILE_HEADER, _RECORD_HEADER, _UDP, _CSI = 24, 16, 58, 76  # the last two are places in a record
_LONGEST_FRAME = 65535
_CHIPS = {0x0001: "4339", 0x0065: "43455c0", 0xA6DC: "43455c0", 0x0003: "4358", 0xDEAD: "4358"}
_CHIPS |= {0xE834: "4366c0", 0x006A: "4366c0"}
_BINS, _MOST_CHAINS = 64, 4  # per 20 MHz
_LIVE = 1 / 8  # of the strongest 20 MHz band's amplitude: fading seldom takes so much of many tones


def recognises(head: bytes) -> bool:
    """Whether a file is a packet capture."""
    return head[:4] in (*_ORDERS, _PCAPNG)


def read(data: bytes, options: Mapping[str, Any]) -> Log:
    """The packets' size tells the bandwidth, and their header the chip."""
    require(data[:4] != _PCAPNG, "this is a pcapng file; convert it with `editcap -F pcap IN OUT`")
    found, damaged = records(data, _FILE_HEADER, partial(_length_at, _ORDERS[data[:4]]))
    by_size = defaultdict(list)
    for record in found:
        if record[22:28] == b"NEXMON" and record[_UDP : _UDP + 2] == b"\x11\x11":
            # Some builds end a packet with a few more bytes.
            bins = (len(record) - _CSI) // (4 * _BINS) * _BINS
            by_size[bins].append(record)
    packets: list[Packet] = []
    for bins, own in by_size.items():
        if bins * 20 // _BINS in HT:
            packets += _frames(_decode(data[:_FILE_HEADER], own, bins, options["chip"]))
        else:
            damaged += len(own)
    return Log(sorted(packets, key=lambda packet: packet.time), damaged, None)


def _decode(header: bytes, found: list[bytes], bins: int, chip: object) -> Any:
    version = Counter(int.from_bytes(x[_CSI - 2 : _CSI], "little") for x in found).most_common(1)[
        0
    ][0]
    names = sorted(set(_CHIPS.values()))
    require(
        chip is not None or version in _CHIPS,
        f"chip version {version:#06x} is unknown; set capture.chip to one of {', '.join(names)}",
    )
    chip = _CHIPS[version] if chip is None else str(chip)
    require_choice("capture.chip", chip, names)
    # Later builds put the signal strength into two of the four magic bytes.
    csiread, original = library(), found[0][_UDP : _UDP + 4] == b"\x11" * 4
    with as_file([header, *found]) as path:
        kind = csiread.Nexmon if original else csiread.NexmonPull46
        log = kind(path, chip, bins * 20 // _BINS, if_report=False, bufsize=len(found))
        log.read()
    return log


def _frames(log: Any) -> Iterator[Packet]:
    """A frame ends where the sender or the sequence number changes, or a chain comes again."""
    times = log.sec + log.usec * (1e-9 if log.nano else 1e-6)
    keys = [(address(sender), number) for sender, number in zip(log.src_addr, log.seq, strict=True)]
    places = list(zip(log.core % _MOST_CHAINS, log.spatial, strict=True))
    first = 0
    for end in range(1, len(keys) + 1):
        if end < len(keys) and keys[end] == keys[first] and places[end] not in places[first:end]:
            continue
        spectra, streams = (
            np.fft.fftshift(log.csi[first:end], 1),
            sorted(set(log.spatial[first:end])),
        )
        name, centre, tones = _plan(abs(spectra).mean(0))
        csi = np.zeros((len(tones), _MOST_CHAINS, len(streams)), complex)
        for (core, stream), spectrum in zip(places[first:end], spectra, strict=True):
            csi[:, core, streams.index(stream)] = spectrum[len(spectrum) // 2 + centre + tones]
        place = (
            f"_{'upper' if centre > 0 else 'lower'}{abs(centre) * 20 // _BINS}" if centre else ""
        )
        yield Packet(times[first], keys[first][0], f"{name}{place}-{len(streams)}tx", tones, csi)
        first = end


def _plan(amplitudes: np.ndarray) -> tuple[str, int, np.ndarray]:
    """The name, centre and tones of the narrowest frame that holds all live 20 MHz bands."""
    middle, centres = len(amplitudes) // 2, _centres(len(amplitudes))
    levels = np.median(amplitudes[middle + centres[:, None] + LEGACY], 1)
    live = np.flatnonzero(levels >= _LIVE * levels.max())
    count = 2 ** int(live[0] ^ live[-1]).bit_length()  # channels are aligned to their own width
    centre = int(centres[live[0] // count * count :][:count].mean())
    # A legacy frame repeats its 52 tones in each band. Later ones fill the gaps as well.
    legacy, wide = (_centres(count * _BINS)[:, None] + LEGACY).ravel(), HT[20 * count]
    extra = np.median(amplitudes[middle + centre + np.setdiff1d(wide, legacy)])
    if extra < _LIVE * levels.max():
        return f"legacy{20 * count}", centre, legacy
    return f"{'VHT' if count > 2 else 'HT'}{20 * count}", centre, wide


@cache
def _centres(bins: int) -> np.ndarray:
    """Of the 20 MHz bands in an FFT of this many `bins`."""
    return np.arange(_BINS // 2, bins, _BINS) - bins // 2


def _length_at(order: str, data: bytes, start: int) -> int:
    if len(data) - start < _RECORD_HEADER:
        return 0
    fraction, stored, sent = struct.unpack_from(f"{order}4xIII", data, start)
    valid = fraction < 10**9 and 0 < stored <= sent <= _LONGEST_FRAME
    return _RECORD_HEADER + stored if valid else 0

"""nexmon_csi's UDP packets, in a packet capture; see its csi_extractor.c and unpack_float.c.

The chip reports every bin of its FFT, whatever the frame used. So the frame's tones are found from
their power, and the rest, which can hold large junk, is dropped. Each receive chain and stream of a
frame has a packet of its own.
"""

import re
import struct
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from unfolded_bdd.errors import require, require_choice
from unfolded_bdd.io.captures import pcap
from unfolded_bdd.io.captures.packets import Log, Mode, Packets, decoded, sender_at
from unfolded_bdd.io.captures.tones import BINS, HT, HT_PILOTS, LEGACY

recognises = pcap.recognises

# The headers of the link, IP and UDP. The link is Ethernet, or one of the two of `tcpdump -i any`.
_START = re.compile(rb"(?:.{6}NEXMON(?:.{30}|.{32})|.{12}NEXMON.{30})(?=\x11\x11)", re.DOTALL)
_HEADER, _CHAINS = 18, 4
_CHIPS = {0x0001: "4339", 0x0065: "43455c0", 0xA6DC: "43455c0", 0x0003: "4358", 0xDEAD: "4358"}
_CHIPS |= {0xE834: "4366c0", 0x006A: "4366c0"}
_FLOAT_BITS = {"4358": (9, 5), "4366c0": (12, 6)}  # of a signed mantissa, and of the exponent
_LIVE = 1 / 8  # of the strongest 20 MHz band's amplitude: fading seldom takes so much of many tones


class Report(NamedTuple):
    """One UDP packet."""

    place: int  # of its spectrum
    time: float
    frame: tuple[int, ...]  # the sender, the sequence number and the FFT's bins
    path: tuple[int, int]  # the receive chain and the stream
    chip: int
    has_status: bool  # the header is the current one, whose firmware overwrites three bins


def read(data: bytes, options: Mapping[str, Any]) -> Log:
    """The packets' size tells the bandwidth, and their header the chip."""
    (captured, damaged), reports = pcap.frames(data), []
    for content, time in captured:
        if match := _START.match(data, content.start, content.stop):
            if report := _report(data, range(match.end(), content.stop), time):
                reports.append(report)
            damaged += report is None
    if not reports:
        return Log([], damaged)
    unpack = partial(_spectra, _chip(reports, options["chip"]))
    has_status = 2 * sum(report.has_status for report in reports) > len(reports)
    by_layout = defaultdict(list)
    for frame in _frames(reports):
        by_layout[frame[0].frame[2], tuple(report.path for report in frame)].append(frame)
    packets: list[Packets] = []
    for (bins, paths), frames in by_layout.items():
        chains, streams = [sorted({path[n] for path in paths}) for n in (0, 1)]
        spectra = np.zeros((len(frames), bins, chains[-1] + 1, len(streams)), np.complex64)
        for number, (chain, stream) in enumerate(paths):
            if all((chain, other) in paths for other in streams):  # else a packet of it was lost
                places = np.array([frame[number].place for frame in frames])
                spectra[:, :, chain, streams.index(stream)] = decoded(
                    data, places, 4 * bins, unpack
                )
        columns = zip(*((x[0].place, x[0].time, x[0].frame[0]) for x in frames), strict=True)
        packets += _by_mode(spectra, [np.array(column) for column in columns], has_status)
    return Log(packets, damaged, None)


def _report(data: bytes, udp: range, time: float) -> Report | None:
    bins = (len(udp) - _HEADER) // (4 * BINS) * BINS  # some builds end with a few more bytes
    if bins * 20 // BINS not in HT:
        return None
    magic, number, low, high, chip = struct.unpack_from("<2xH6xHBB2xH", data, udp.start)
    stream, chain = divmod(low | high, 8)  # the bcm4366c0 has them in the upper byte
    if max(stream, chain) >= _CHAINS:
        return None
    frame = sender_at(data, udp.start + 4, udp.stop), number, bins
    return Report(udp.start + _HEADER, time, frame, (chain, stream), chip, magic != 0x1111)


def _chip(reports: list[Report], given: object) -> str:
    version = Counter(report.chip for report in reports).most_common(1)[0][0]
    names = sorted(set(_CHIPS.values()))
    require(
        given is not None or version in _CHIPS,
        f"chip version {version:#06x} is unknown; set capture.chip to one of {', '.join(names)}",
    )
    chip = _CHIPS[version] if given is None else str(given)
    require_choice("capture.chip", chip, names)
    return chip


def _spectra(chip: str, rows: np.ndarray) -> np.ndarray:
    """[packet, bin], ascending. A word is two int16, or two mantissas above their exponent."""
    if chip not in _FLOAT_BITS:
        return np.fft.fftshift(rows.view("<i2").astype(float).view(complex), 1)
    (mantissa, exponent), words = _FLOAT_BITS[chip], rows.view("<u4").astype(int)
    real, imaginary = (
        part % 2 ** (mantissa - 1) * (1 - 2 * (part >> mantissa - 1 & 1))
        for part in (words >> exponent + mantissa, words >> exponent)
    )
    half = 2 ** (exponent - 1)
    return np.fft.fftshift((real + 1j * imaginary) * 2.0 ** ((words + half) % (2 * half) - half), 1)


def _frames(reports: list[Report]) -> Iterator[list[Report]]:
    """A frame ends where the sender or the sequence number changes, or a path comes again."""
    frame: list[Report] = []
    for report in reports:
        if frame and (report.frame != frame[0].frame or any(report.path == x.path for x in frame)):
            yield frame
            frame = []
        frame.append(report)
    yield frame


def _by_mode(spectra: np.ndarray, columns: list[np.ndarray], has_status: bool) -> Iterator[Packets]:
    """From `spectra` [frame, bin, rx, stream], and the frames' places, times and senders."""
    middle = spectra.shape[1] // 2
    status = np.arange(3) + (28 if 2 * middle == BINS else 0) if has_status else np.zeros(0, int)
    # The chip reports each stream that it was asked for, and repeats those that the frame lacks.
    real = np.asarray(spectra.any((1, 2)))
    for stream in range(1, spectra.shape[3]):
        same = spectra[..., :stream] == spectra[..., stream, None]
        real[:, stream] &= ~np.delete(same, middle + status, 1).all((1, 2)).any(1)
    plans = np.c_[_plans(abs(spectra[..., 0]).mean(2)), real]
    for plan in np.unique(plans, axis=0):
        rows, streams = np.flatnonzero((plans == plan).all(1)), np.flatnonzero(plan[3:])
        bands, centre, legacy = plan[:3]
        tones = _legacy_tones(bands) if legacy else HT[20 * bands]
        # The pilots of several streams are sent alike, so there the chip cannot tell them apart.
        junk = np.r_[status - centre, HT_PILOTS[20 * bands] if streams[1:].size else []]
        tones = np.setdiff1d(tones, junk)
        name = "legacy" if legacy else "VHT" if bands > 2 else "HT"
        side = f"_{'upper' if centre > 0 else 'lower'}{abs(centre) * 20 // BINS}" if centre else ""
        mode = Mode(f"{name}{20 * bands}{side}-{len(streams)}tx", tones)
        csi = spectra[np.ix_(rows, middle + centre + tones, np.arange(spectra.shape[2]), streams)]
        places, times, senders = (column[rows] for column in columns)
        yield Packets(mode, places, times, senders, csi)


def _plans(amplitudes: np.ndarray) -> np.ndarray:
    """[frame, 3]: the narrowest frame that holds all live 20 MHz bands.

    That is its number of bands, its centre, and whether it is a legacy frame.
    """
    middle, count = amplitudes.shape[1] // 2, amplitudes.shape[1] // BINS
    levels = np.median(amplitudes[:, middle + _legacy_tones(count).reshape(count, -1)], 2)
    least = _LIVE * levels.max(1)
    live = levels >= least[:, None]
    first, last = live.argmax(1), count - 1 - live[:, ::-1].argmax(1)
    bands = 2 ** np.frexp(first ^ last)[1]  # channels are aligned to their own width
    centres = first // bands * bands * BINS + bands * BINS // 2 - middle
    legacy = np.zeros(len(bands), int)
    for width in np.unique(bands):  # later frames fill the gaps between a legacy frame's tones
        gaps, rows = np.setdiff1d(HT[20 * width], _legacy_tones(width)), bands == width
        inside = np.take_along_axis(amplitudes[rows], middle + centres[rows, None] + gaps, 1)
        legacy[rows] = np.median(inside, 1) < least[rows]
    return np.c_[bands, centres, legacy]


def _legacy_tones(bands: int) -> np.ndarray:
    """A legacy frame repeats its 52 tones in each 20 MHz band."""
    return ((np.arange(bands)[:, None] - bands / 2 + 0.5) * BINS + LEGACY).astype(int).ravel()

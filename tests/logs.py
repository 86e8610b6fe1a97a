"""Write the logs of Wi-Fi cards, byte by byte, from channels [packet, tone, rx, tx].

Each writer follows the tool's own source, which its docstring names, and returns one record per
packet. Packets are 10 ms apart, from `start` microseconds on.
"""

import math
import struct

import numpy as np

ALICE, BOB = bytes([2, 0, 0, 0, 0, 1]), bytes([2, 0, 0, 0, 0, 2])


def _stamped(H, start):
    return zip(H, range(start, start + 10_000 * len(H), 10_000), strict=True)


def _bits(fields):
    """(value, width) pairs, least significant bit first."""
    total = place = 0
    for value, width in fields:
        total, place = total | (round(value) % 2**width) << place, place + width
    return total.to_bytes(-(-place // 8), "little")


def _frame(sender):
    return bytes(4) + BOB + sender + bytes(14)


def _intel_payload(packet):
    fields = []
    for tone in packet:
        fields.append((0, 3))
        for chain in tone:
            fields += [(part, 8) for x in chain for part in (x.real, x.imag)]
    return _bits(fields)


def _wiring(antennas):
    return sum(antenna << 2 * chain for chain, antenna in enumerate(antennas))


def intel(H, start=0, sender=None, antennas=(0, 1, 2), wide=False, levels=(40, 40, 40, -80, 30)):
    """read_bfee.c of linux-80211n-csitool-supplementary. `levels`: three RSSI, noise and AGC."""
    records = []
    for packet, time in _stamped(H, start):
        payload = _intel_payload(packet)
        head = struct.pack("<I4xBB3BbB", time % 2**32, *packet.shape[1:], *levels)
        head += struct.pack("<BHH", _wiring(antennas), len(payload), 0x800 * wide)
        frame = struct.pack(">HB", 31, 0xC1) + _frame(sender) if sender else b""
        records.append(frame + struct.pack(">HB", 21 + len(payload), 0xBB) + head + payload)
    return records


def _atheros_payload(packet):
    tones, rx, tx = packet.shape
    entries = [packet[k, r, t] for k in range(tones) for t in range(tx) for r in range(rx)]
    return _bits((part, 10) for x in entries for part in (x.imag, x.real))


def atheros(H, start=0, sender=ALICE, order="<"):
    """csi_fun.c of Atheros-CSI-Tool-UserSpace-APP."""
    records = []
    for packet, time in _stamped(H, start):
        csi, frame, sizes = (
            _atheros_payload(packet),
            _frame(sender),
            (len(packet) > 56, *packet.shape),
        )
        csi += bytes(len(csi) % 2)
        head = struct.pack(f"{order}QHH3x4B4xH", time % 2**32, len(csi), 2437, *sizes, len(frame))
        records.append(struct.pack(f"{order}H", len(head + csi + frame)) + head + csi + frame)
    return records


NEXMON_CHIPS = {"4339": 0x0001, "43455c0": 0x0065, "4358": 0x0003, "4366c0": 0x006A}


def _nexmon_word(x, chip):
    if chip not in ("4358", "4366c0"):
        return struct.pack("<hh", round(x.real), round(x.imag))
    mantissa, exponent = (9, 5) if chip == "4358" else (12, 6)
    shift = math.frexp(max(abs(x.real), abs(x.imag)))[1] - mantissa + 1
    fields = [(shift - 5, exponent)]  # so that some exponents are negative
    for part in (x.imag, x.real):
        fields += [(int(abs(part) / 2.0**shift), mantissa - 1), (part < 0, 1)]
    return _bits((int(value), width) for value, width in fields).ljust(4, b"\0")


def nexmon(spectra, start=0, sender=ALICE, chip="43455c0", current=True, version=None):
    """csi_extractor.c and unpack_float.c of nexmon_csi: (microseconds, IP packet) for `pcap`.

    `spectra` [packet, bin, rx, stream] are ascending in frequency.
    """
    packets = []
    for packet, time in _stamped(spectra, start):
        for core, stream in np.ndindex(packet.shape[1:]):
            words = [_nexmon_word(x, chip) for x in np.fft.ifftshift(packet[:, core, stream])]
            if current:
                first = 28 if len(words) == 64 else 0
                words[first : first + 3] = (
                    b"\x25\xf8\x03\x00",
                    b"\0\xc9\x80\x80",
                    bytes([stream] * 4),
                )
            path = (core | stream << 3) << 8 * (chip == "4366c0")
            udp = (b"\x11\x11\xc9\x88" if current else b"\x11" * 4) + sender
            udp += struct.pack("<4H", time // 625 % 2**16, path, 0, version or NEXMON_CHIPS[chip])
            udp += b"".join(words)
            head = b"\x45" + bytes(19) + struct.pack(">4H", 5500, 5500, 8 + len(udp), 0)
            packets.append((1_700_000_000 * 10**6 + time, head + udp))
    return packets


LINKS = {
    1: b"\xff" * 6 + b"NEXMON\x08\0",
    113: b"\0\1\0\1\0\6NEXMON\0\0\x08\0",
    276: b"\x08\0\0\0\0\0\0\3\0\1\1\6NEXMON\0\0",
}


def pcap(packets, order="<", nanoseconds=False, link=1):
    """The file's header, and then the records."""
    magic = 0xA1B23C4D if nanoseconds else 0xA1B2C3D4
    records = [struct.pack(f"{order}IHHiIII", magic, 2, 4, 0, 0, 65535, link)]
    for time, packet in packets:
        seconds, rest, frame = *divmod(time, 10**6), LINKS[link] + packet
        fields = seconds, rest * 1000**nanoseconds, len(frame), len(frame)
        records.append(struct.pack(f"{order}4I", *fields) + frame)
    return records


def pcapng(packets, order="<", nanoseconds=False, link=1):
    """The section's and the interface's blocks together, and then the packets' blocks."""

    def block(kind, body):
        body += bytes(-len(body) % 4)
        length = struct.pack(f"{order}I", len(body) + 12)
        return struct.pack(f"{order}I", kind) + length + body + length

    options = struct.pack(f"{order}HH5s3x", 2, 5, b"wlan0")
    options += struct.pack(f"{order}HHB3x", 9, 1, 9) * nanoseconds + bytes(4)
    head = block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1))
    records = [head + block(1, struct.pack(f"{order}HHI", link, 0, 65535) + options)]
    for time, packet in packets:
        frame = LINKS[link] + packet
        fields = 0, *divmod(time * 1000**nanoseconds, 2**32), len(frame), len(frame)
        records.append(block(6, struct.pack(f"{order}5I", *fields) + frame))
    return records


def esp32(pairs, start=0, sender=ALICE, ht=False, wide=False, tool="tool", first_word=1):
    """Lines of the ESP32-CSI-Tool, or of esp-csi's app_main.c for an "old" or a "new" chip.

    `pairs` [packet, pair] are in the card's order.
    """
    lines = []
    for number, (packet, time) in enumerate(_stamped(pairs, start)):
        values = [str(round(part)) for x in packet for part in (x.imag, x.real)]
        time = time % 2**32 if tool == "tool" else (time + 2**31) % 2**32 - 2**31
        fields = [-50, 11, int(ht), 0, int(wide), *[0] * 6, -98, 0, 8, 0, time, 0, 38, 0]
        if tool == "new":
            fields = [-50, 11, -96, 32, 4, 11, time, 47, 0]
        if tool == "tool":
            fields = [
                "STA",
                sender.hex(":"),
                *fields,
                0,
                0.25,
                len(values),
                f"[{' '.join(values)} ]",
            ]
        else:
            fields = [number, sender.hex(":"), *fields, len(values), first_word]
            fields.append(f'"[{",".join(values)}]"')
        lines.append(",".join(map(str, ["CSI_DATA", *fields])).encode() + b"\r\n")
    return lines


def _ax_payload(packet, hole, imaginary_first):
    """The firmware's [rx, tx, tone], with a `hole` of junk in the middle of the band."""
    values = np.insert(packet, [len(packet) // 2] * hole, 999, 0).transpose(1, 2, 0)
    parts = (values.imag, values.real) if imaginary_first else (values.real, values.imag)
    return np.stack(parts, -1).round().astype("<i2").tobytes()


def _ax_header(payload, rx, tx, time, sender, flags=0):
    head = bytearray(272)
    struct.pack_into("<I4xI", head, 0, len(payload), (320 * time + 1) % 2**32)
    struct.pack_into("<BB4xI", head, 46, rx, tx, len(payload) // (4 * rx * tx))
    struct.pack_into("<6s14xII", head, 68, sender, (time + 77) % 2**32, flags)
    return bytes(head)


STANDARDS = "legacy", "HT", "VHT", "HE"


def feitcsi(H, start=0, sender=ALICE, standard="HT", width=20, hole=0):
    """Csi.h, Csi.cpp and rs.h of FeitCSI."""
    flags = STANDARDS.index(standard) + 1 << 8 | (20, 40, 80, 160).index(width) << 11
    payloads = ((_ax_payload(x, hole, False), time) for x, time in _stamped(H, start))
    return [_ax_header(x, *H.shape[2:], time, sender, flags) + x for x, time in payloads]


DEVICES = {"QCA9300": 0x9300, "IWL5300": 0x5300, "AX200": 0x2000, "AX210": 0x2100, "USRP": 0x1234}
# The versions of the frame, of RxSBasic and of CSI, as they were in use together.
PICOSCENES_VERSIONS = (1, 1, 1), (1, 2, 2), (1, 3, 3), (1, 3, 4), (2, 4, 4), (2, 5, 5), (2, 5, 6)


def picoscenes(
    H, start=0, sender=ALICE, device="QCA9300", versions=(2, 5, 6), standard="HT", width=20, **more
):
    """ModularPicoScenesFrame.cxx, RxSBasicSegment.cxx and CSISegment.cxx of RXS-Parsing-Core.

    `more` may hold `antennas`, `tones`, `hole`, `offset`, `extra` (the segment MVMExtra), and
    `unstamped` packets.
    """

    def segment(name, version, body):
        content = bytes([len(name) + 1]) + name + b"\0" + struct.pack("<H", version) + body
        return struct.pack("<I", len(content)) + content

    (frame_version, basic_version, version), records = versions, []
    for number, (packet, time) in enumerate(_stamped(H, start)):
        (tones, rx, tx), hole = packet.shape, more.get("hole", 0)
        stamp = 1_600_000_000 * 10**9 + 1000 * time if device == "USRP" else time % 2**32
        stamp *= number not in more.get("unstamped", ())
        basic = struct.pack("<HQ", DEVICES[device], stamp)
        basic += struct.pack("<Q", 10**18 + 1000 * time) * (basic_version > 3)
        basic = basic.ljust((26, 28, 32, 40, 47)[basic_version - 1], b"\1")
        if device == "QCA9300":
            csi = _atheros_payload(packet)
        elif device == "IWL5300":
            csi = _intel_payload(packet)
        elif device == "USRP":
            csi = np.array(more["tones"], "<i2").tobytes() + b"BBv2\4"
            csi += struct.pack("<4Q", tones, tx, rx, 1) + (
                b"CF\x20C" if version > 5 else b"CD\x40C"
            )
            csi += packet.transpose(1, 2, 0).astype("<c8" if version > 5 else "<c16").tobytes()
        else:
            csi = _ax_payload(packet, hole, True)
        head = struct.pack("<H", DEVICES[device]) + bytes([67]) * (version > 3)
        head += struct.pack("<bHQ", STANDARDS.index(standard), width, 5_200_000_000)
        head += struct.pack("<Q?", 5_200_000_000, False) * (version > 4)
        head += struct.pack("<QI", width * 10**6, 78_125 if standard == "HE" else 312_500)
        head += struct.pack("<HBBB", tones + hole, tx, rx, 0) + b"\1\0" * (version > 2)
        head += bytes([_wiring(more.get("antennas", ()))])
        head += struct.pack("<h", more.get("offset", 0)) * (version > 1) + struct.pack(
            "<I", len(csi)
        )
        segments = [segment(b"RxSBasic", basic_version, basic), segment(b"ExtraInfo", 1, bytes(30))]
        if more.get("extra"):
            segments.append(
                segment(b"MVMExtra", 1, b"\x10\1" + _ax_header(csi, rx, tx, time, sender))
            )
        segments += [segment(b"CSI", version, head + csi), segment(b"LegacyCSI", 9, bytes(50))]
        body = struct.pack("<IHB", 0x20150315, frame_version, len(segments))
        if frame_version == 1:
            body += b"".join(segments) + _frame(sender)
        else:
            body += b"\2\0" + b"".join(segments) + 2 * (struct.pack("<I", 30) + _frame(sender))
        records.append(struct.pack("<I", len(body)) + body)
    return records

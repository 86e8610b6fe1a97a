"""Write the logs of Wi-Fi cards, byte by byte, from channels [packet, tone, rx, tx]."""

import struct

import numpy as np

ALICE, BOB = bytes([2, 0, 0, 0, 0, 1]), bytes([2, 0, 0, 0, 0, 2])


def _bits(fields):
    """(value, width) pairs, least significant bit first."""
    total = place = 0
    for value, width in fields:
        total, place = total | (round(value) % 2**width) << place, place + width
    return total.to_bytes(-(-place // 8), "little")


def _frame(sender):
    return bytes(4) + BOB + sender + bytes(14)


def intel_log(H, start=0, antennas=(0, 1, 2), wide=False, sender=None):
    log = b""
    for number, packet in enumerate(H):
        _, rx, tx = packet.shape
        fields = []
        for tone in packet:
            fields += [(0, 3), *((part, 8) for x in tone.ravel() for part in (x.real, x.imag))]
        payload, wiring = _bits(fields), sum(a << 2 * chain for chain, a in enumerate(antennas))
        head = struct.pack("<IHxx", (start + 10_000 * number) % 2**32, number)
        head += struct.pack(
            "<BBBBBbBBHH", rx, tx, 40, 40, 40, -80, 30, wiring, len(payload), 0x800 * wide
        )
        if sender:
            log += struct.pack(">HB", 31, 0xC1) + _frame(sender)
        log += struct.pack(">HB", 21 + len(payload), 0xBB) + head + payload
    return log


def _ten_bits(packet):
    return _bits((part, 10) for x in packet.ravel() for part in (x.imag, x.real))


def atheros_log(H, start=0, order="<", sender=ALICE):
    log = b""
    for number, packet in enumerate(H):
        (tones, rx, tx), csi, frame = packet.shape, _ten_bits(packet), _frame(sender)
        csi += bytes(len(csi) % 2)
        time, sizes = (start + 10_000 * number) % 2**32, (tones > 56, tones, rx, tx)
        head = struct.pack(f"{order}QHH3x4B4xH", time, len(csi), 2437, *sizes, len(frame))
        log += struct.pack(f"{order}H", len(head + csi + frame)) + head + csi + frame
    return log


PCAP = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)


def nexmon_records(spectra, start=0, sender=ALICE, version=0x65):
    """`spectra` [packet, bin, rx] are ascending in frequency."""
    log = b""
    for number, packet in enumerate(spectra):
        for core, spectrum in enumerate(np.fft.ifftshift(packet, 0).T):
            csi = np.stack([spectrum.real, spectrum.imag], 1).round().astype("<i2").tobytes()
            udp = b"\x11\x11\xc9\x88" + sender + struct.pack("<HHHH", number, core, 0, version)
            body = bytes(6) + b"NEXMON" + bytes(30) + udp + csi
            seconds, rest = divmod(start + 10_000 * number, 10**6)
            log += struct.pack("<IIII", 1_700_000_000 + seconds, rest, len(body), len(body)) + body
    return log


def esp32_lines(pairs, start=0, sender=ALICE, high_throughput=False, wide=False):
    """`pairs` [packet, pair] are in the card's order."""
    lines = []
    for number, packet in enumerate(pairs):
        values = " ".join(f"{round(x.imag)} {round(x.real)}" for x in packet)
        fields = [-50, 11, int(high_throughput), 0, int(wide), *[0] * 6, -98, 0, 8, 0]
        fields += [(start + 10_000 * number) % 2**32, 0, 38, 0, 0, 0.25, 2 * len(packet)]
        lines.append(f"CSI_DATA,STA,{sender.hex(':')},{','.join(map(str, fields))},[{values} ]")
    return lines


def picoscenes_log(H, start=0, sender=ALICE):
    def segment(name, version, body):
        content = bytes([len(name)]) + name + struct.pack("<H", version) + body
        return struct.pack("<I", len(content)) + content

    log = b""
    for number, packet in enumerate(H):
        (tones, rx, tx), csi = packet.shape, _ten_bits(packet.transpose(0, 2, 1))
        time, width = (start + 10_000 * number) % 2**32, 20 if tones == 56 else 40
        basic = struct.pack("<HQhBHHBBBB5x", 0x9300, time, 5200, 1, width, 800, 0, tx, 0, rx)
        radio = 0x9300, 1, width, 5_200_000_000, width * 10**6, 312_500
        head = struct.pack("<HbHQQIHBBBBhI", *radio, tones, tx, rx, 0, 0, 0, len(csi))
        body = segment(b"RxSBasic", 1, basic) + segment(b"CSI", 2, head + csi) + _frame(sender)
        log += struct.pack("<IIHB", 7 + len(body), 0x20150315, 1, 2) + body
    return log

"""What the firmware of Intel's AX200 and AX210 hands to PicoScenes and to FeitCSI alike.

It is a header, and pairs of 16-bit numbers [rx, tx, tone]. The pilot tones hold no channel.
"""

import struct

import numpy as np

from unfolded_bdd.io.captures.clock import Stamps
from unfolded_bdd.io.captures.packets import COUNTER, Decoder, Mode
from unfolded_bdd.io.captures.tones import HE, HE_PILOTS, HT, HT_PILOTS, LEGACY, SPACING

_FTM_TICK = 3.125e-9  # seconds
_TICKS = struct.Struct("<8xI76xI")  # of the clock for fine timing, and of the MAC's 1 MHz
_HOLES = {"VHT": 14, "HE": 28}  # unused entries between the halves of 160 MHz, in some firmware


def ticks_at(data: bytes, start: int, end: int) -> tuple[int, ...]:
    """The two clocks of the header at `start`, or zeros if it does not fit before `end`."""
    return _TICKS.unpack_from(data, start) if start + _TICKS.size <= end else (0, 0)


def clocks(ticks: list[tuple[int, ...]]) -> tuple[Stamps, Stamps]:
    """From each packet's `ticks_at`, the better clock first."""
    values = np.array(ticks, float).reshape(-1, 2)
    fine, coarse = np.where(values > 0, values, np.nan).T
    return Stamps(1e-6 * coarse, COUNTER), Stamps(_FTM_TICK * fine, 2**32 * _FTM_TICK)


def decoder(standard: str, width: int, count: int, rx: int, tx: int) -> Decoder | None:
    """For `count` entries per antenna pair, with the real part first; None if they do not fit."""
    if standard == "legacy":  # the firmware calls some VHT frames so
        standard, width = ("legacy", 20) if count == len(LEGACY) else ("VHT", width)
    if width not in HT or standard not in ("legacy", "HT", "VHT", "HE", "HE_MU") or not rx * tx:
        return None
    tones, pilots, spacing = (
        LEGACY if standard == "legacy" else HT[width],
        HT_PILOTS[width],
        SPACING,
    )
    if standard.startswith("HE"):
        tones, pilots, spacing = HE[width], HE_PILOTS[width], SPACING / 4
    hole = count - len(tones)
    if hole and (width, hole) != (160, _HOLES.get(standard)):
        return None
    entries = np.arange(len(tones)) + hole * (tones > 0)

    def decode(payloads: np.ndarray) -> np.ndarray:
        values = payloads.view("<i2").astype(float).view(complex).reshape(-1, rx, tx, count)
        return np.moveaxis(values[..., entries], 3, 1)

    mode = Mode(f"{standard}{width}-{tx}tx", tones, spacing, tuple(pilots))
    return Decoder(mode, 4 * rx * tx * count, decode)

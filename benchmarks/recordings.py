"""`make bench`: a long Wi-Fi log in segments, beside the unbroken stream, and its memory."""

import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch

from unfolded_bdd import load_tracker
from unfolded_bdd.io.captures.tones import GROUPED, SPACING

FREQUENCIES = GROUPED[20] * SPACING
_COMPARED, _LONG = 30_000, 600_000  # packets
_STILL, _MOVING = 10, 4  # paths
_RECORD = np.dtype(
    [("head", "u1", 3), ("time", "<u4"), ("fields", "u1", 16), ("payload", "u1", 252)]
)


def room(first: int, packets: int, rate: float = 1000) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Y and H [packet, 30, 2, 2] at 20 dB, and the times, from packet `first` on.

    A tenth of the power moves, at up to 25 Hz. Each packet has its own phase, gain and timing.
    """
    paths, rng = np.random.default_rng(0), np.random.default_rng([1, first])
    delays = paths.exponential(40e-9, _STILL + _MOVING)
    gains = paths.normal(size=(len(delays), 1, 4, 2)).view(complex)[..., 0]
    gains *= np.repeat([0.45 / _STILL, 0.05 / _MOVING], [_STILL, _MOVING])[:, None, None] ** 0.5
    responses = np.exp(-2j * np.pi * np.outer(delays, FREQUENCIES))[..., None] * gains
    times = (first + np.arange(packets) + rng.uniform(0, 0.5, packets)) / rate
    paces, shifts = paths.uniform(0.1, 0.4, len(delays)), paths.uniform(10, 25, len(delays))
    shifts[:_STILL] = 0
    turns = np.exp(1j * shifts / paces * np.sin(2 * np.pi * paces * times[:, None]))
    phase, timing, gain = rng.uniform(-0.5, 0.5, (3, packets, 1))
    offsets = np.exp(2j * np.pi * (phase + 100e-9 * timing * FREQUENCIES)) * 10 ** (gain / 5)
    H = (np.tensordot(turns, responses, 1) * offsets[..., None]).reshape(packets, -1, 2, 2)
    Y = H + 0.1 * 0.5**0.5 * rng.normal(size=(*H.shape, 2)).view(complex)[..., 0]
    return Y.astype(np.complex64), H.astype(np.complex64), times


def write_log(path: Path, packets: int) -> None:
    """The `room` as an Intel 5300 would log it."""
    with path.open("wb") as file:
        for first in range(0, packets, 10_000):
            Y, _, times = room(first, min(10_000, packets - first))
            octets = (20 * Y).view(np.float32).round().astype(np.int8).view(np.uint8)
            bits = np.unpackbits(octets.reshape(len(Y), 30, -1), 2, bitorder="little")
            bits = np.pad(bits, ((0, 0), (0, 0), (3, 0))).reshape(len(Y), -1)
            records = np.zeros(len(Y), _RECORD)
            records["head"], records["time"] = (1, 17, 0xBB), 1e6 * times
            records["fields"] = 0, 0, 0, 0, 2, 2, 40, 40, 0, 176, 30, 4, 252, 0, 0, 0
            records["payload"] = np.packbits(bits, 1, bitorder="little")
            records.tofile(file)


def _compare(smooth: bool) -> None:
    (Y, H, times), seconds, errors = room(0, _COMPARED), [], []
    for segments in (1, "auto"):
        tracker, start = load_tracker("wideband"), time.perf_counter()
        found = tracker(Y, subcarriers=FREQUENCIES, times=times, smooth=smooth, segments=segments)
        seconds.append(time.perf_counter() - start)
        errors.append(10 * np.log10(np.mean(abs(found.channel - H) ** 2)))
    print(
        f"{_COMPARED:,} packets, smooth={smooth}: unbroken {seconds[0]:.0f} s, in segments "
        f"{seconds[1]:.1f} s, {seconds[0] / seconds[1]:.1f} times the speed "
        f"for {errors[1] - errors[0]:+.2f} dB"
    )


def _long_log(folder: Path, smooth: bool) -> None:
    command = [sys.executable, "-m", "unfolded_bdd.cli.track", f"input={folder / 'log.dat'}"]
    command += [f"output={folder / 'out.npz'}", f"plot={folder / 'out.png'}", f"smooth={smooth}"]
    start = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise subprocess.CalledProcessError(status, command)
    size, peak = (folder / "out.npz").stat().st_size / 1e6, usage.ru_maxrss * 1024 / 1e6
    print(
        f"{_LONG:,} packets from a log, smooth={smooth}: {time.perf_counter() - start:.0f} s, "
        f"peak {peak:.0f} MB, {peak / size:.2f} times the output's {size:.0f} MB"
    )


def main() -> None:
    """Print the command's memory on ten minutes at 1 kHz, and what segments gain and cost."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # as the commands do
    with TemporaryDirectory() as folder:
        write_log(Path(folder, "log.dat"), _LONG)
        for smooth in (False, True):
            _long_log(Path(folder), smooth)
    for smooth in (False, True):
        _compare(smooth)


if __name__ == "__main__":
    main()

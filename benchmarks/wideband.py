"""`make bench`: eager `wideband` in other settings, and the memory of large carriers."""

from collections import defaultdict
from functools import partial

import numpy as np
import pandas as pd
import torch

from benchmarks.measure import seconds_of, with_peak_memory
from benchmarks.streams import CARRIER, TURN, TURNS, Case, stream

CASES = {
    "adaptive, each subcarrier": Case("adaptive", hint=False),
    "wideband": Case(),
    "wideband, no hint": Case(hint=False),
    "wideband, acquiring": Case(independent=True),
    "wideband, hopping": Case(pattern="hopping"),
    "wideband, downlink": Case(pilots=4),
    "4 cyclic shifts, 192 x 16": Case(subcarriers=192, panel=(2, 8), ports=4, shifted=True),
    "10x subcarriers": Case(subcarriers=480),
    "10x antennas": Case(panel=(2, 20, 16)),
    "10x antennas, no hint": Case(panel=(2, 20, 16), hint=False),
}
LARGE = {
    "272 x 64 x 4": Case(subcarriers=272, ports=4, period=8),
    "272 x 64 x 4, hopping": Case(subcarriers=272, ports=4, pattern="hopping", period=8),
    "3276 x 64 x 4, comb 4": CARRIER,
    "the same with delay_range": CARRIER._replace(delay_range=True),
}


def _large(case: Case) -> tuple[float, float]:
    """The mean seconds per block after the stream's start, and the peak MB with its inputs."""
    seconds, peak = with_peak_memory(partial(seconds_of, stream(case), 3 * TURN))
    return float(np.mean(seconds[TURN:])), peak


def main() -> None:
    """Print the times of cases that take turns, and the memory of large carriers."""
    torch.set_num_threads(1)
    streams = {name: stream(case) for name, case in CASES.items()}
    turns = defaultdict(list)
    for _ in range(1 + TURNS):
        for name, blocks in streams.items():
            turns[name].append(np.mean(seconds_of(blocks, TURN)))
    streams.clear()
    times = pd.Series({name: 1e3 * np.median(own[1:]) for name, own in turns.items()})
    table = {"ms per block": times, "over wideband": times / times["wideband"]}
    print("\n" + pd.DataFrame(table).to_string(float_format="%.1f"))
    for name, case in LARGE.items():
        seconds, peak = _large(case)
        print(f"{name}: peak {peak:.0f} MB, {seconds:.2f} s per block")


if __name__ == "__main__":
    main()

"""`make bench`: `compact` beside `wideband` at a base station's size, and on a whole carrier."""

import time
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from benchmarks.measure import seconds_of, with_peak_memory
from benchmarks.realtime import floor
from benchmarks.streams import CARRIER, START, TURN, Case, stream

_STATION = Case(subcarriers=272, ports=4)
CASES = {
    "wideband": _STATION,
    "compact": _STATION._replace(method="compact"),
    "compact, layers=1": _STATION._replace(method="compact", layers=1),
}
_TURNS = 11
PERIOD_MS = 20  # between two soundings of a user


def main() -> None:
    """Print the times of streams that take turns. A turn's first block is not timed."""
    torch.set_num_threads(1)
    _, peak = with_peak_memory(
        partial(seconds_of, stream(CARRIER._replace(method="compact")), 2 * TURN)
    )
    carrier = stream(CARRIER._replace(method="compact"))
    each = 1e3 * np.mean(seconds_of(carrier, 2 * TURN)[TURN:])
    print(f"\ncompact, 3276 x 64 x 4 on comb 4, eager: peak {peak:.0f} MB, {each:.0f} ms per block")
    del carrier

    streams = dict[tuple[str, str], Iterator[Any]]()
    for name, case in CASES.items():
        eager, fast, start = stream(case), stream(case, compile=True), time.perf_counter()
        seconds_of(fast, START)
        print(f"Starting {name}, compiled: {time.perf_counter() - start:.0f} s", flush=True)
        seconds_of(eager, START + 2)
        streams |= {(name, "eager"): eager, (name, "compiled"): fast, (name, "floor"): floor(eager)}
    seconds = defaultdict[tuple[str, str], list[float]](list)
    for _ in range(_TURNS):
        for key, blocks in streams.items():
            seconds[key] += seconds_of(blocks, 1 + TURN)[1:]
    table = pd.Series({key: 1e3 * np.mean(own) for key, own in seconds.items()}).unstack()
    for share in (50, 99):
        table[f"p{share}"] = [
            1e3 * np.percentile(seconds[x, "compiled"], share) for x in table.index
        ]
    for column in ("eager", "compiled"):
        table[f"{column} speed-up"] = table[column]["wideband"] / table[column]
    table["compiled / floor"] = table.compiled / table.floor
    table["users"] = PERIOD_MS / table.compiled
    print(f"ms per block of 272 x 64 x 4, and users per core at {PERIOD_MS} ms")
    print(table.to_string(float_format="%.1f"))


if __name__ == "__main__":
    main()

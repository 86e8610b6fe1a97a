"""Time and memory of a stream of blocks."""

import contextlib
import ctypes
import gc
import re
import time
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from unfolded_bdd.data.dataset import ChannelBatches
from unfolded_bdd.data.settings import DataSettings
from unfolded_bdd.data.sounding import Batch

_SEED = 7


def simulate(trials: int, **settings: Any) -> Batch:
    """The paper's setting, except for `settings`."""
    return ChannelBatches(DataSettings(**settings), _SEED, "test", trials, trials)[0]


def timed(stream: Iterator[Any]) -> tuple[list[float], list[Any]]:
    """The seconds that each item took to produce, and the items."""
    seconds, items = [], []
    start = time.perf_counter()
    for item in stream:
        seconds.append(time.perf_counter() - start)
        items.append(item)
        start = time.perf_counter()
    return seconds, items


def seconds_of(stream: Iterator[Any], blocks: int) -> list[float]:
    """`timed`, for so many of its next items, which are not kept."""
    return timed(None for _ in islice(stream, blocks))[0]


def with_peak_memory(work: Callable[[], Any]) -> tuple[Any, float]:
    """The result of `work`, and the MB by which it raised resident memory (NaN off Linux)."""
    gc.collect()
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    try:
        Path("/proc/self/clear_refs").write_text("5")  # resets this process's high-water mark
    except OSError:
        return work(), float("nan")
    before = _peak_mb()
    return work(), _peak_mb() - before


def _peak_mb() -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024

"""`make bench`: build the packages that the cache lacks, two at a time."""

import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

from benchmarks import speed
from benchmarks.exported import exported
from benchmarks.measure import seconds_of
from benchmarks.realtime import BLOCKS, ROWS
from benchmarks.streams import START, STREAMS
from unfolded_bdd import load_tracker


def _stream(name: str, blocks: int = START + BLOCKS) -> None:
    seconds_of(STREAMS[name](compile=True), blocks)


def _batch(method: str, title: str) -> None:
    seconds_of(speed.stream(load_tracker(method, compile=True), speed.batches()[title]), 2)


def _minutes(job: Any) -> float:
    start = time.perf_counter()
    job()
    return (time.perf_counter() - start) / 60


def main() -> None:
    """Print the minutes of each; with a filled cache, those are only the start."""
    jobs: dict[str, Any] = {f"export {x}": partial(exported, x) for x in ("wideband", "unfolded")}
    jobs |= {name: partial(_stream, name) for name in ROWS}
    jobs["predict"] = partial(_stream, "predict", 1)
    for title in speed.batches():
        for method in ("unfolded", "adaptive"):
            jobs[f"{method}, batch {title} pilots"] = partial(_batch, method, title)
    with ProcessPoolExecutor(2, get_context("spawn"), max_tasks_per_child=1) as processes:
        for name, minutes in zip(jobs, processes.map(_minutes, jobs.values()), strict=True):
            print(f"Building {name}: {minutes:.1f} min", flush=True)


if __name__ == "__main__":
    main()

"""`make bench`: time per block, memory and accuracy, beside a baseline and a floor."""

import os
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import islice, product
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
import torch

from benchmarks import reference
from benchmarks.measure import simulate, timed, with_peak_memory
from unfolded_bdd import load_tracker
from unfolded_bdd.data.sounding import Batch
from unfolded_bdd.evaluation.metrics import mean_db, tnrmse
from unfolded_bdd.frontend.tracker import Tracker

LAYERS = 8
TURN = 10  # blocks
BASELINE, FLOOR, COMPILED = "baseline (NumPy)", "floor", "unfolded compiled"
QUICK = (
    FLOOR,
    COMPILED,
    "adaptive compiled",
)  # timed on the whole sequence in every turn, for a steady p99


def stream(tracker: Tracker, batch: Batch) -> Iterator[torch.Tensor]:
    """The public `step`, block by block, as a receiver would call it."""
    state, noise_var = None, float(batch.noise_var[0])
    for received, pilots in _blocks(batch):
        estimate, state = tracker.step(received, pilots, state, noise_var)
        yield estimate.channel


def baseline(batch: Batch) -> Iterator[torch.Tensor]:
    """The NumPy transcription, which takes one trial at a time: here, the first."""
    pilots = batch.P[0].expand(batch.Y.shape[1], -1, -1).numpy()
    for estimate in reference.track(batch.Y[0].numpy(), pilots, float(batch.noise_var[0])):
        yield torch.from_numpy(estimate)[None]


def floor(batch: Batch) -> Iterator[None]:
    """Only the Gram matrix, its eigendecomposition, the basis, and two products per layer."""
    rows = batch.H[:, 0].contiguous()
    for t, (received, pilots) in enumerate(_blocks(batch)):
        if t == 0 or batch.P.shape[1] > 1:
            vectors = torch.linalg.eigh(pilots.mH @ pilots).eigenvectors
            basis = pilots @ vectors
            adjoint = basis.mH.resolve_conj()
        torch.bmm(received, vectors)
        for _ in range(LAYERS):
            torch.bmm(torch.bmm(rows, basis), adjoint)
        yield None


def _blocks(batch: Batch) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
    pilots = batch.P.expand(-1, batch.Y.shape[1], -1, -1)
    return zip(batch.Y.unbind(1), pilots.unbind(1), strict=True)


def measure(rows: dict[str, Callable[[Batch], Iterator[Any]]], batch: Batch) -> pd.DataFrame:
    """Times per block and trial.

    The rows take turns, so that a slow spell of the machine falls on all of them. A turn's first
    block meets cold caches and is not timed.
    """
    streams = {name: run(batch) for name, run in rows.items()}
    seconds, estimates, peaks = (defaultdict[str, list[Any]](list) for _ in range(3))
    for _ in range(0, batch.Y.shape[1], TURN):
        for name, blocks in streams.items():
            (times, items), peak = with_peak_memory(partial(timed, islice(blocks, TURN)))
            seconds[name] += timed(rows[name](batch))[0][1:] if name in QUICK else times[1:]
            estimates[name] += items
            peaks[name].append(peak)
    table = {}
    for name in rows:
        trials = 1 if name == BASELINE else len(batch.Y)
        median, tail = np.percentile(seconds[name], [50, 99]) * 1e6 / trials
        table[name] = {"median us": median, "p99 us": tail, "peak MB": max(peaks[name])}
        if name != FLOOR:
            errors = tnrmse(torch.stack(estimates[name], 1), batch.H[:trials])
            table[name]["TNRMSE dB"] = mean_db(errors)[0]
    return pd.DataFrame(table).T


def start_up(trials: int) -> float:
    """Seconds until a compiled tracker has done its first three blocks."""
    torch.set_num_threads(1)
    batch = simulate(trials, blocks=3)
    return sum(timed(stream(load_tracker("unfolded", compile=True), batch))[0])


def main() -> None:
    """Print the compile times, then one table for each batch size and kind of pilots."""
    torch.set_num_threads(1)
    for trials, cache in ((1, "an empty cache"), (1, "a filled cache")):
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            seconds = process.submit(start_up, trials).result()
        print(f"Compiling for batch {trials}, new process, {cache}: {seconds:.1f} s", flush=True)

    trackers = {
        COMPILED: load_tracker("unfolded", compile=True),
        "unfolded eager": load_tracker("unfolded"),
        "element eager": load_tracker("unfolded", extrinsic="element"),
        "adaptive compiled": load_tracker("adaptive", compile=True),
        **{name: load_tracker(name) for name in ("bdd_vamp_em", "adaptive", "sbl")},
    }
    rows: dict[str, Callable[[Batch], Iterator[Any]]] = {BASELINE: baseline, FLOOR: floor}
    rows |= {name: partial(stream, tracker) for name, tracker in trackers.items()}
    for fixed, trials in product((False, True), (1, 50)):
        batch = simulate(trials, fixed_pilots=fixed)
        for name in QUICK:
            list(islice(rows[name](batch), 2))  # loads the graph
        table = measure(rows, batch)
        table["x faster than baseline"] = table["median us"][BASELINE] / table["median us"]
        table["x floor"] = table["median us"] / table["median us"][FLOOR]
        print(f"\nBatch {trials}, {'fixed' if fixed else 'fresh'} pilots, 1 thread")
        print(table.to_string(float_format="%.1f", na_rep=""), flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        # Precompiled headers go to the temporary folder, whatever the cache folder is.
        tempfile.tempdir = os.environ["TMPDIR"] = os.environ["TORCHINDUCTOR_CACHE_DIR"] = folder
        main()

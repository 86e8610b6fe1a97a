"""`make bench`: time per block, memory and accuracy, beside a baseline and a floor."""

import os
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from benchmarks import reference
from benchmarks.measure import simulate, timed, with_peak_memory
from unfolded_bdd import load_tracker
from unfolded_bdd.data.dataset import Batch
from unfolded_bdd.evaluation.metrics import mean_db, tnrmse
from unfolded_bdd.trackers.base import Tracker

LAYERS, ROUNDS = 8, 5
BASELINE, FLOOR, COMPILED = "baseline (NumPy)", "floor", "unfolded compiled"
QUICK = (FLOOR, COMPILED)  # these alternate for several rounds, since their ratio is a target


def stream(tracker: Tracker, batch: Batch) -> Iterator[torch.Tensor]:
    """The public `step`, block by block, as a receiver would call it."""
    state, noise_var = None, float(batch.noise_var[0])
    for received, pilots in _blocks(batch):
        estimate, state = tracker.step(received, pilots, state, noise_var)
        yield estimate.channel


def baseline(batch: Batch) -> Iterator[torch.Tensor]:
    """The NumPy transcription, which takes one trial at a time."""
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
    """Times are per block and trial, and leave out the first block, which starts a tracker off."""
    seconds: dict[str, list[float]] = defaultdict(list)
    table: dict[str, dict[str, float]] = defaultdict(dict)
    for name, run in rows.items():
        (times, estimates), table[name]["peak MB"] = with_peak_memory(partial(timed, run(batch)))
        seconds[name] += times[1:]
        if name != FLOOR:
            table[name]["TNRMSE dB"] = mean_db(tnrmse(torch.stack(estimates, 1), batch.H))[0]
    for _ in range(ROUNDS):
        for name in QUICK:
            seconds[name] += timed(rows[name](batch))[0][1:]
    for name, times in seconds.items():
        micro = 1e6 * np.array(times) / len(batch.Y)
        table[name] |= {"median us": np.median(micro), "p99 us": np.percentile(micro, 99)}
    return pd.DataFrame(table).T[["median us", "p99 us", "peak MB", "TNRMSE dB"]]


def main() -> None:
    """Print one table for each batch size and kind of pilots."""
    torch.set_num_threads(1)
    trackers = {
        COMPILED: load_tracker("unfolded", compile=True),
        "unfolded eager": load_tracker("unfolded"),
        **{name: load_tracker(name) for name in ("bdd_vamp_em", "adaptive", "sbl")},
    }
    rows: dict[str, Callable[[Batch], Iterator[Any]]] = {FLOOR: floor}
    rows |= {name: partial(stream, tracker) for name, tracker in trackers.items()}
    for trials in (1, 50):
        seconds = sum(timed(rows[COMPILED](simulate(trials, blocks=3)))[0])
        cache = "an empty cache" if trials == 1 else "cached headers"
        print(f"First compile at batch {trials}, with {cache}: {seconds:.0f} s", flush=True)

    for fixed in (False, True):
        for trials in (1, 50):
            batch = simulate(trials, fixed_pilots=fixed)
            table = measure(rows | ({BASELINE: baseline} if trials == 1 else {}), batch)
            if trials == 1:
                baseline_time = table["median us"][BASELINE]
            table["x faster than baseline"] = baseline_time / table["median us"]
            table["x floor"] = table["median us"] / table["median us"][FLOOR]
            print(f"\nBatch {trials}, {'fixed' if fixed else 'fresh'} pilots, 1 thread")
            print(table.to_string(float_format="%.1f", na_rep=""), flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        # Precompiled headers go to the temporary folder, whatever the cache folder is.
        tempfile.tempdir = os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
        main()

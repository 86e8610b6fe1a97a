"""`make bench`: time, memory and accuracy of the paper's methods, beside a baseline."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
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

TURN = 10  # blocks
BASELINE = "baseline (NumPy)"
# These are timed on the whole sequence in every turn, for a steady p99.
QUICK = "unfolded compiled", "adaptive compiled"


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
        errors = tnrmse(torch.stack(estimates[name], 1), batch.H[:trials])
        table[name]["TNRMSE dB"] = mean_db(errors)[0]
    return pd.DataFrame(table).T


def batches() -> dict[str, Batch]:
    """The inputs of the tables."""
    fixed = simulate(1, fixed_pilots=True)
    return {"1, fresh": simulate(1), "1, fixed": fixed, "50, fresh": simulate(50)}


def main() -> None:
    """Print one table for each batch size and kind of pilots."""
    torch.set_num_threads(1)
    trackers = {
        "unfolded compiled": load_tracker("unfolded", compile=True),
        "unfolded eager": load_tracker("unfolded"),
        "element eager": load_tracker("unfolded", extrinsic="element"),
        "adaptive compiled": load_tracker("adaptive", compile=True),
        **{name: load_tracker(name) for name in ("bdd_vamp_em", "adaptive", "sbl")},
    }
    rows: dict[str, Callable[[Batch], Iterator[Any]]] = {BASELINE: baseline}
    rows |= {name: partial(stream, tracker) for name, tracker in trackers.items()}
    for title, batch in batches().items():
        for name in QUICK:
            list(islice(rows[name](batch), 2))  # loads the graph
        print(f"\nThe paper's setting, batch {title} pilots; per block and trial")
        print(measure(rows, batch).to_string(float_format="%.1f"), flush=True)


if __name__ == "__main__":
    main()

"""`make bench`: how time and memory grow with the size of the problem."""

import time
from functools import partial

import pandas as pd
import torch

from benchmarks.measure import simulate, with_peak_memory
from unfolded_bdd import load_tracker
from unfolded_bdd.data.sounding import Batch
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.trackers.registry import build_tracker
from unfolded_bdd.training.loss import window_losses

BASE = {"trials": 5, "blocks": 10, "rx": 4}


def seconds(tracker: Tracker, batch: Batch, repeats: int = 3) -> float:
    """The shortest of several whole-sequence calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        tracker(batch.Y, batch.P, batch.noise_var)
        times.append(time.perf_counter() - start)
    return min(times)


def train_on(batch: Batch) -> None:
    """The forward and backward passes of one training batch."""
    for loss in window_losses(build_tracker("unfolded", {}), batch, 10):
        loss.backward()


def main() -> None:
    """Print the growth of time, and the memory of a large array and of training."""
    torch.set_num_threads(1)
    table: dict[str, dict[str, float]] = {}
    for method in ("unfolded", "adaptive", "bdd_vamp_em"):
        tracker = load_tracker(method)
        base = seconds(tracker, simulate(**BASE))
        table[method] = {
            f"time at 10x {name}": seconds(tracker, simulate(**BASE | {name: 10 * size})) / base
            for name, size in BASE.items()
        }
        large = simulate(4, blocks=20, rx=16, tx=256, pilots=128)
        table[method]["peak MB, 256x16, 128 pilots"] = with_peak_memory(
            partial(seconds, tracker, large, 1)
        )[1]
    print("\n" + pd.DataFrame(table).T.to_string(float_format="%.1f"))
    train_on(simulate(8, blocks=2))  # loads autograd
    for blocks in (20, 200):
        peak = with_peak_memory(partial(train_on, simulate(8, blocks=blocks)))[1]
        print(f"Training unfolded on 8 trials of {blocks} blocks: peak {peak:.0f} MB")


if __name__ == "__main__":
    main()

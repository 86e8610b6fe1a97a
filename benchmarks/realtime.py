"""`make bench`: compiled trackers, beside eager ones, a floor and Sionna."""

from collections import defaultdict
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.measure import seconds_of
from benchmarks.streams import START, STREAMS, TURN
from unfolded_bdd.data.dataset import ChannelBatches
from unfolded_bdd.data.settings import DataSettings

ROWS = [name for name in STREAMS if name != "predict"]
_TURNS, _COMPILED_TURN = 7, 50
BLOCKS = _TURNS * (1 + _COMPILED_TURN)
_LINEAR_ALGEBRA = "matmul", "mm", "bmm", "addmm", "baddbmm", "linear", "linalg_eigh"
_FFTS = "fft_fft", "fft_ifft", "_fft_c2c"


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[tuple[Any, Any, Any]] = []

    def __torch_dispatch__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if function.__name__.partition(".")[0] in _LINEAR_ALGEBRA + _FFTS:
            self.calls.append((function, args, kwargs))
        return function(*args, **kwargs)


def floor(stream: Iterator[Any]) -> Iterator[None]:
    """Endless repeats of only the products, FFTs and eigendecompositions of its next block."""
    with _Recorder() as recorder:
        next(stream)
    while True:
        with torch.inference_mode():
            for function, args, kwargs in recorder.calls:
                function(*args, **kwargs)
        yield None


def sionna_seconds() -> float:
    """Per block of its LMMSE estimator at the wideband setting, in the fastest order."""
    from unfolded_bdd.evaluation.baselines.sionna_lmmse import ORDERS, SionnaLmmse

    arrays: dict[str, Any] = {"rx_array": [2, 8, 4], "tx_array": [2], "link": "uplink"}
    settings = DataSettings(
        source="uma", blocks=12, pilots=None, snr_db=0, subcarriers=48, **arrays
    )
    batches = ChannelBatches(settings, 7, "test", 1, 1)
    batch, first = batches[0], 9
    orders = (order for order in ORDERS if "s" in order)  # the others ignore the array
    runs = (SionnaLmmse(order=order).run(batches, batch, first) for order in orders)
    return min(run.seconds_per_block for run in runs)


def _forecasts() -> None:
    streams = {"eager": STREAMS["predict"](), "compiled": STREAMS["predict"](compile=True)}
    for calls in streams.values():
        next(calls)
    seconds = defaultdict[str, list[float]](list)
    for _ in range(3 * _TURNS):
        for name, calls in streams.items():
            seconds[name] += seconds_of(calls, 3)[1:]
    times = (f"{name} {1e3 * np.mean(own):.0f}" for name, own in seconds.items())
    print("predict(state, 4) in ms:", ", ".join(times), flush=True)


def main() -> None:
    """Print the times of streams that take turns, and their ratios.

    A turn's first block meets cold caches and is not timed.
    """
    torch.set_num_threads(1)
    table = {}
    for name in ROWS:
        eager, fast = STREAMS[name](), STREAMS[name](compile=True)
        seconds_of(eager, START + 2), seconds_of(fast, START)
        products, seconds = floor(eager), defaultdict[str, list[float]](list)
        next(products)
        for _ in range(_TURNS):
            seconds["eager"] += seconds_of(eager, 1 + TURN)[1:]
            seconds["compiled"] += seconds_of(fast, 1 + _COMPILED_TURN)[1:]
            seconds["floor"] += seconds_of(products, 1 + TURN)[1:]
        row = {column: 1e3 * np.mean(own) for column, own in seconds.items()}
        row["median"], row["p99"] = 1e3 * np.percentile(seconds["compiled"], [50, 99])
        row["eager / compiled"] = row["eager"] / row["compiled"]
        table[name] = row | {"compiled / floor": row["compiled"] / row["floor"]}
    print("\nMean ms per block, and the compiled one's median and 99th percentile")
    print(pd.DataFrame(table).T.to_string(float_format="%.2f"))
    _forecasts()
    if find_spec("sionna"):
        print(f"Sionna's LMMSE estimator: {1e3 * sionna_seconds():.0f} ms per block")


if __name__ == "__main__":
    main()

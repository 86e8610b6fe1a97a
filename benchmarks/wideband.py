"""`make bench`, third part: the time and memory of `wideband`."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from itertools import cycle, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from benchmarks.earlier import EARLIER, in_earlier_release, in_new_process
from benchmarks.measure import timed, with_peak_memory
from unfolded_bdd import load_tracker
from unfolded_bdd.channel.pilots import sounded_subcarriers

TURN = 16  # blocks: `wideband` learns new beams once in as many
TURNS = 5
_PATHS, _DISTINCT = 20, 8  # rays of the channel, and blocks that a stream cycles through


class Case(NamedTuple):
    """A stream at 0 dB SNR; by default the uplink of the wideband setting."""

    method: str = "wideband"
    subcarriers: int = 48
    panel: tuple[int, ...] = (2, 8, 4)
    ports: int = 2
    pattern: str = "full"
    hint: bool = True
    pilots: int | None = None  # per subcarrier, in the downlink
    shifted: bool = False  # the ports share one symbol, at cyclic shifts
    longest: float = 0.1  # delay, in one over the subcarrier spacing
    delay_range: bool = False  # the tracker knows that delay
    independent: bool = False  # each block has new gains, so each is acquired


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
CARRIER = Case(subcarriers=3276, ports=4, pattern="comb4", longest=2.3e-6 * 30e3)
LARGE = {
    "272 x 64 x 4": Case(subcarriers=272, ports=4),
    "272 x 64 x 4, hopping": Case(subcarriers=272, ports=4, pattern="hopping"),
    "3276 x 64 x 4, comb 4": CARRIER,
    "the same with delay_range": CARRIER._replace(delay_range=True),
}


def stream(case: Case) -> Iterator[None]:
    """Endless calls of the public `step`, on noisy random rays."""
    generator = torch.Generator().manual_seed(0)
    normal = partial(torch.randn, dtype=torch.complex64, generator=generator)
    band, antennas = torch.arange(case.subcarriers), int(np.prod(case.panel))
    delays = torch.exp(
        -2j * torch.pi * case.longest * band[:, None] * torch.rand(_PATHS, generator=generator)
    )
    shifts = torch.randint(-1, 2, (_PATHS, 1), generator=generator) / _DISTINCT  # turns per block
    blocks, gains = [], normal(_PATHS, antennas * case.ports)
    count = (1 + TURNS) * TURN if case.independent else _DISTINCT
    for present in sounded_subcarriers(case.pattern, count, case.subcarriers):
        gains = normal(gains.shape) if case.independent else gains * (2j * torch.pi * shifts).exp()
        H = (delays @ gains / _PATHS**0.5).view(-1, antennas, case.ports)
        P = None if case.pilots is None else normal(len(H), antennas, case.pilots) / antennas**0.5
        clean = H if P is None else H.mT @ P
        if case.shifted:
            turns = torch.outer(band, torch.arange(case.ports)) / case.ports
            P = torch.exp(2j * torch.pi * turns)[..., None]
            clean = H @ P
        blocks.append((clean + normal(clean.shape), P, None if present.all() else ~present))
    side = "rx_array" if case.pilots is None else "tx_array"
    options: dict[str, Any] = {side: case.panel} if case.hint else {}
    if case.delay_range:
        options["delay_range"] = 0, case.longest
    tracker, state = load_tracker(case.method, **options), None
    for Y, P, missing in cycle(blocks):
        _, state = tracker.step(Y, P, state, 1.0, missing=missing, subcarriers=band)
        yield None


def block_seconds() -> float:
    """Per block of the wideband setting. It runs in both releases that are compared."""
    torch.set_num_threads(1)
    seconds = timed(islice(stream(Case()), (1 + TURNS) * TURN))[0]
    return float(np.median(np.reshape(seconds[TURN:], (TURNS, TURN)).mean(1)))


def carrier_seconds() -> float:
    """Per block of the whole carrier, from a few. It is for the release that is compared with."""
    torch.set_num_threads(1)
    return float(np.median(timed(islice(stream(CARRIER), 3))[0]))


def _large(case: Case) -> tuple[float, float]:
    """The mean seconds per block after the stream's start, and the peak MB with its inputs."""
    (seconds, _), peak = with_peak_memory(partial(timed, islice(stream(case), 3 * TURN)))
    return float(np.mean(seconds[TURN:])), peak


def main() -> None:
    """Print the times of cases that take turns, and the memory of large carriers."""
    torch.set_num_threads(1)
    streams = {name: stream(case) for name, case in CASES.items()}
    turns = defaultdict(list)
    for _ in range(1 + TURNS):
        for name, blocks in streams.items():
            turns[name].append(np.mean(timed(islice(blocks, TURN))[0]))
    streams.clear()
    times = pd.Series({name: 1e3 * np.median(own[1:]) for name, own in turns.items()})
    table = {"ms per block": times, "over wideband": times / times["wideband"]}
    print("\n" + pd.DataFrame(table).to_string(float_format="%.1f"))
    call = "benchmarks.wideband", "block_seconds"
    ratios: list[float] = []
    while len(ratios) < TURNS and (before := in_earlier_release(*call)):
        ratios.append(in_new_process(*call) / before)  # both start with a clean heap
    if ratios:
        print(f"wideband: {np.median(ratios):.2f} of its time at {EARLIER}", np.round(ratios, 2))
    before = in_earlier_release("benchmarks.wideband", "carrier_seconds")
    for name, case in LARGE.items():
        seconds, peak = _large(case)
        line = f"{name}: peak {peak:.0f} MB, {seconds:.2f} s per block"
        if before and case.subcarriers == CARRIER.subcarriers:
            line += f", {before / seconds:.0f} times faster than at {EARLIER} ({before:.1f} s)"
        print(line)


if __name__ == "__main__":
    main()

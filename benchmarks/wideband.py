"""`make bench`, third part: the time and memory of `wideband`."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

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


CASES = {
    "adaptive, each subcarrier": Case("adaptive", hint=False),
    "wideband": Case(),
    "wideband, no hint": Case(hint=False),
    "wideband, hopping": Case(pattern="hopping"),
    "wideband, downlink": Case(pilots=4),
    "10x subcarriers": Case(subcarriers=480),
    "10x antennas": Case(panel=(2, 20, 16)),
    "10x antennas, no hint": Case(panel=(2, 20, 16), hint=False),
}
LARGE = {
    "272 x 64 x 4": Case(subcarriers=272, ports=4),
    "272 x 64 x 4, hopping": Case(subcarriers=272, ports=4, pattern="hopping"),
    "3276 x 64 x 4, comb 4": Case(subcarriers=3276, ports=4, pattern="comb4"),
}


def stream(case: Case) -> Iterator[None]:
    """Endless calls of the public `step`, on noisy random rays."""
    generator = torch.Generator().manual_seed(0)
    normal = partial(torch.randn, dtype=torch.complex64, generator=generator)
    band, antennas = torch.arange(case.subcarriers), int(np.prod(case.panel))
    delays = torch.exp(
        -2j * torch.pi * 0.1 * band[:, None] * torch.rand(_PATHS, generator=generator)
    )
    blocks = []
    for present in sounded_subcarriers(case.pattern, _DISTINCT, case.subcarriers):
        H = (delays @ normal(_PATHS, antennas * case.ports) / _PATHS**0.5).view(
            -1, antennas, case.ports
        )
        P = None if case.pilots is None else normal(len(H), antennas, case.pilots) / antennas**0.5
        clean = H if P is None else H.mT @ P
        blocks.append((clean + normal(clean.shape), P, None if present.all() else ~present))
    hints = {"rx_array" if case.pilots is None else "tx_array": case.panel} if case.hint else {}
    tracker, state = load_tracker(case.method, None, **hints), None  # type: ignore[arg-type]
    for Y, P, missing in cycle(blocks):
        _, state = tracker.step(Y, P, state, 1.0, missing=missing, subcarriers=band)
        yield None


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
    for name, case in LARGE.items():
        (seconds, _), peak = with_peak_memory(partial(timed, islice(stream(case), _DISTINCT)))
        print(f"{name}: peak {peak:.0f} MB, {np.median(seconds):.2f} s per block")


if __name__ == "__main__":
    main()

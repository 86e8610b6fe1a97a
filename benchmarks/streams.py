"""Endless streams of blocks through the public `step`."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle, islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from benchmarks.measure import simulate
from unfolded_bdd import load_tracker
from unfolded_bdd.channel.pilots import sounded_subcarriers

TURN = 16  # blocks: `wideband` learns new beams once in as many
TURNS = 5
START = 2 * TURN  # blocks after which a stream is steady
_PATHS, _DOPPLER = 20, 0.1  # rays, and their most turns per block: 30 km/h at 3.5 GHz and 1 ms

Step = tuple[Any, Any]  # the tracker, and its state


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
    noise_var: float | None = 1.0  # as the tracker is told it
    layers: int | None = None  # of `compact`
    period: int = 128  # blocks after which the stream repeats


WHOLE, HOPPING = Case(), Case(pattern="hopping")
CARRIER = Case(subcarriers=3276, ports=4, pattern="comb4", longest=2.3e-6 * 30e3, period=8)


def blocks_of(case: Case) -> list[tuple[Tensor, Tensor | None, Any]]:
    """Y, P and `missing` of noisy random rays, which a stream cycles through."""
    generator = torch.Generator().manual_seed(0)
    normal = partial(torch.randn, dtype=torch.complex64, generator=generator)
    band, antennas = torch.arange(case.subcarriers), int(np.prod(case.panel))
    delays = torch.exp(
        -2j * torch.pi * case.longest * band[:, None] * torch.rand(_PATHS, generator=generator)
    )
    shifts = _DOPPLER * (torch.pi * torch.rand(_PATHS, 1, generator=generator)).cos()
    shifts = (shifts * case.period).round() / case.period  # so that it repeats without a seam
    blocks, gains = [], normal(_PATHS, antennas * case.ports)
    for present in sounded_subcarriers(case.pattern, case.period, case.subcarriers):
        gains = normal(gains.shape) if case.independent else gains * (2j * torch.pi * shifts).exp()
        H = (delays @ gains / _PATHS**0.5).view(-1, antennas, case.ports)
        P = None if case.pilots is None else normal(len(H), antennas, case.pilots) / antennas**0.5
        clean = H if P is None else H.mT @ P
        if case.shifted:
            turns = torch.outer(band, torch.arange(case.ports)) / case.ports
            P = torch.exp(2j * torch.pi * turns)[..., None]
            clean = H @ P
        blocks.append((clean + normal(clean.shape), P, None if present.all() else ~present))
    return blocks


def options_of(case: Case) -> dict[str, Any]:
    """What the tracker is told."""
    side = "rx_array" if case.pilots is None else "tx_array"
    options: dict[str, Any] = {side: case.panel} if case.hint else {}
    if case.delay_range:
        options["delay_range"] = 0, case.longest
    return options | ({"layers": case.layers} if case.layers else {})


def stream(case: Case, compile: bool = False) -> Iterator[Step]:
    """Endless calls of the public `step`."""
    tracker, state = load_tracker(case.method, compile=compile, **options_of(case)), None
    band = torch.arange(case.subcarriers)
    for Y, P, missing in cycle(blocks_of(case)):
        _, state = tracker.step(Y, P, state, case.noise_var, missing=missing, subcarriers=band)
        yield tracker, state


def papers_stream(method: str, compile: bool = False) -> Iterator[Step]:
    """The same at the paper's setting, with fresh pilots."""
    tracker, batch, state = load_tracker(method, compile=compile), simulate(1, blocks=1000), None
    noise_var = float(batch.noise_var[0])
    for Y, P in cycle(zip(batch.Y.unbind(1), batch.P.unbind(1), strict=True)):
        _, state = tracker.step(Y, P, state, noise_var)
        yield tracker, state


def forecasts(compile: bool = False) -> Iterator[Step]:
    """Endless calls of `predict(state, 4)` at the wideband setting."""
    tracker, state = next(islice(stream(WHOLE, compile), START, None))
    while True:
        tracker.predict(state, 4)
        yield tracker, state


STREAMS: dict[str, Callable[..., Iterator[Step]]] = {
    "wideband": partial(stream, WHOLE),
    "wideband, unknown noise": partial(stream, Case(noise_var=None)),  # each block is searched
    "wideband, hopping": partial(stream, HOPPING),
    "wideband, 30 x 3 x 1": partial(stream, Case(subcarriers=30, panel=(3,), ports=1, hint=False)),
    "compact": partial(stream, Case("compact")),
    "unfolded": partial(papers_stream, "unfolded"),
    "adaptive": partial(papers_stream, "adaptive"),
    "predict": forecasts,
}

"""`compile=True`: run a tracker's blocks through AOTInductor packages, which are cached on disk."""

import hashlib
import os
import subprocess
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import starmap
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.frontend.pipeline import Tracked, track_block
from unfolded_bdd.frontend.records import State
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.trackers.graphs import build_package, flatten, load_package, obstacle, unflattener


def compile_tracker(tracker: Tracker) -> None:
    """Compile `tracker` in place, at its first use; or warn once and leave it eager."""
    if reason := obstacle(tracker):
        _run_eagerly(reason)
    else:
        tracker.compiled = Compiled()


class _Graph(NamedTuple):
    run: Callable[..., Sequence[Tensor]]
    unflatten: Callable[[Iterator[Tensor]], Tracked]
    weights: Sequence[tuple[Tensor, Tensor]]  # the tracker's, each with its value when compiled


class Compiled:
    """Stands in for `track_block`, with one graph per kind of block.

    A copy, or a pickle, holds no graph. It finds its own in the cache, by its own weights.
    """

    def __init__(self) -> None:
        self.graphs: dict[object, _Graph] = {}

    def __reduce__(self) -> tuple[type, tuple]:
        return Compiled, ()

    def __call__(self, tracker: Tracker, inputs: Inputs, state: State) -> Tracked:
        if tracker.training or state.impairments is None:
            return track_block(tracker, inputs, state)
        example = inputs, state._replace(started=False, pilots=None, call=None)
        received, known_noise = inputs.received, inputs.noise_std is not None
        kind = (
            received.shape,
            inputs.pilots.shape,
            received.dtype,
            received.device,
            known_noise,
            inputs.absent is None,
            inputs.subcarriers,
        )
        graph = self.graphs.get(kind)
        if graph is None or not all(starmap(torch.equal, graph.weights)):
            try:
                graph = self.graphs[kind] = _graph_for(tracker, example, kind)
            except (RuntimeError, OSError, subprocess.SubprocessError) as error:
                tracker.compiled = None
                _run_eagerly(f"compiling failed: {str(error).strip().splitlines()[:1]}")
                return track_block(tracker, inputs, state)
        return graph.unflatten(iter(graph.run(*flatten(example))))


def _block(tracker: Tracker, inputs: Inputs, state: State) -> Tracked:
    tracked = track_block(tracker, inputs, state)
    return tracked._replace(state=tracked.state._replace(pilots=None))


def _graph_for(tracker: Tracker, example: tuple, kind: tuple) -> _Graph:
    """From the cache. A package is renamed into it whole, so processes may fill it at once."""
    weights = [(weight, weight.detach().clone()) for weight in tracker.parameters()]
    machine = torch.__version__, torch.backends.cpu.get_cpu_capability(), torch.get_num_threads()
    key = hashlib.sha256(repr((tracker.options, kind, machine, _code_digest())).encode())
    for _, values in weights:
        key.update(values.numpy(force=True).tobytes())
    folder = _cache_folder()
    path = folder / f"{key.hexdigest()[:32]}.pt2"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.TemporaryDirectory(dir=folder) as own:
            build_package(tracker, _block, example, Path(own) / path.name)
            (Path(own) / path.name).replace(path)
    run = load_package(path)
    run(*flatten(example))  # an operation that AOTInductor cannot call fails only now
    with torch.no_grad():
        return _Graph(run, unflattener(_block(tracker, *example)), weights)


def _cache_folder() -> Path:
    named = os.environ.get("TORCHINDUCTOR_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    return (Path(named) if named else Path.home() / ".cache") / "unfolded-bdd"


@cache
def _code_digest() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in sources)).hexdigest()


def _run_eagerly(reason: str) -> None:
    warnings.warn(f"running eagerly: {reason}", RuntimeWarning, stacklevel=2)

"""`compile=True`: run a tracker's blocks through AOTInductor packages, which are cached on disk."""

import subprocess
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import starmap
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.frontend.pipeline import Tracked, track_block
from unfolded_bdd.frontend.records import State
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.trackers.graphs import build_package, flatten, load_package, obstacle, unflattener
from unfolded_bdd.trackers.package_cache import cached_package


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
    weights = [(weight, weight.detach().clone()) for weight in tracker.parameters()]
    description = [repr((tracker.options, kind)).encode()]
    description += [values.numpy(force=True).tobytes() for _, values in weights]
    build = partial(build_package, tracker, _block, example)
    run = load_package(cached_package(b"".join(description), build))
    run(*flatten(example))  # an operation that AOTInductor cannot call fails only now
    with torch.no_grad():
        return _Graph(run, unflattener(_block(tracker, *example)), weights)


def _run_eagerly(reason: str) -> None:
    warnings.warn(f"running eagerly: {reason}", RuntimeWarning, stacklevel=2)

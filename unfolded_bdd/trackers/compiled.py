"""`compile=True`: run each block through the AOTInductor package for its kind.

The kind is guessed from the last block, and the graph says whether that was enough. If not, the
block runs again from the same state. Only a kind that an eager run has confirmed is ever built.
"""

import hashlib
import subprocess
import warnings
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.frontend.pipeline import Tracked, track_block
from unfolded_bdd.frontend.records import State
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.numerics.branches import Branches, Work, current
from unfolded_bdd.numerics.trees import leaves, map_tensors
from unfolded_bdd.trackers.flat import Flat, as_real, reader
from unfolded_bdd.trackers.graphs import build_package, load_package, obstacle, rehearse
from unfolded_bdd.trackers.package_cache import cached_package

_parts_of = attrgetter("level", "memory", "impairments", "pilots")  # a state's tensors
_RARE = int(Work.INTERFERER | Work.ACQUISITION)
_BEAMS, _SEARCH = int(Work.BEAMS), int(Work.SEARCH)  # plain numbers are several times faster


def compile_tracker(tracker: Tracker) -> None:
    """Compile `tracker` in place, at its first use; or warn once and leave it eager."""
    if reason := obstacle(tracker):
        _run_eagerly(reason)
    else:
        tracker.compiled = Compiled()


@dataclass(slots=True)
class Guess:
    """What a stream's last block says of the next. It travels in `State.guess`."""

    kind: int
    answers: tuple[Hashable, ...]  # of `on_host`
    parts: Sequence[Flat | None] = (None,) * 4  # the state, as a graph has written it


class _Graph(NamedTuple):
    run: Callable[[list[Tensor]], list[Tensor]]
    results: Callable[[list[Tensor]], Any]  # from its inputs, followed by its outputs
    parts: Sequence[Callable[[list[Tensor]], Flat]]  # likewise
    questions: Sequence[Callable[..., Hashable]]


class Weights:
    """A tracker's weights, as they are now."""

    def __init__(self, weights: Iterable[Tensor]) -> None:
        self.tensors = list(weights)
        values = (weight.numpy(force=True).tobytes() for weight in self.tensors)
        self.digest = hashlib.sha256(b"".join(values)).hexdigest()
        self.tensors = [weight for weight in self.tensors if not weight.is_inference()]
        self.writes = [weight._version for weight in self.tensors]

    def were_written(self) -> bool:
        """By autograd's count of changes in place: a comparison takes far longer."""
        return self.writes != [weight._version for weight in self.tensors]


class Compiled:
    """Stands in for `track_block`.

    A copy, or a pickle, holds no graph. It finds its own in the cache, by its own weights.
    """

    def __init__(self) -> None:
        self.graphs: dict[Hashable, _Graph] = {}
        self.weights = Weights(())  # that the graphs hold

    def __reduce__(self) -> tuple[type, tuple]:
        return Compiled, ()

    def __call__(self, tracker: Tracker, inputs: Inputs, state: State) -> Tracked:
        if tracker.training or state.impairments is None:
            return track_block(tracker, inputs, state)
        if (guess := state.guess) is None or not self.graphs or self.weights.were_written():
            weights = Weights(tracker.parameters())
            self.graphs = self.graphs if weights.digest == self.weights.digest else {}
            self.weights = weights
        if guess is None:  # a stream's first block is like no other
            return _watched(tracker, inputs, state)[0]
        if state.pilots is not None and not state.pilots.equal(inputs.pilots_with_band()):
            state = state._replace(pilots=None)
        parts = list(map(Flat.of, _parts_of(state), guess.parts))
        given = [as_real(x) for x in inputs if isinstance(x, Tensor)]
        flat = list(chain(given, *(part.tensors for part in parts)))
        sizes = inputs.sizes(), *(part.layout for part in parts)

        kind, answers = _closed(guess.kind), guess.answers
        while (graph := self.graphs.get((sizes, kind, answers))) is not None:
            tracked, needed, found = _run(graph, flat, state)
            if found != answers:
                break
            if not needed:
                return tracked
            kind = _closed(kind | needed)

        tracked, needed, answers = _watched(tracker, inputs, state)
        # Acquisition takes long to build, so a stream must be expected to go on needing it.
        if needed & Work.HOST or needed & Work.ACQUISITION & ~guess.kind:
            return tracked
        if (graph := self.graphs.get(key := (sizes, _closed(needed), answers))) is None:
            try:
                graph = self.graphs[key] = _graph_for(tracker, inputs, state, key, flat)
            except (RuntimeError, OSError, subprocess.SubprocessError) as error:
                tracker.compiled = None
                _run_eagerly(f"compiling failed: {str(error).strip().splitlines()[:1]}")
                return tracked
        return _run(graph, flat, state)[0]


def _closed(kind: int) -> int:
    """Rare work comes with the cheaper work that is more common, which saves graphs."""
    kind |= _BEAMS if kind & _RARE else 0
    return kind | _SEARCH if kind & _BEAMS else kind


def _watched(tracker: Tracker, inputs: Inputs, state: State) -> tuple[Tracked, int, tuple]:
    """An eager block, the work that it needed, and its answers."""
    with Branches(always=tracker.usual_work).followed() as branches:
        tracked = track_block(tracker, inputs, state)
    needed, foreseen = branches.report().tolist()
    answers = branches.answered()
    usual = state.guess.answers if needed & Work.HOST and state.guess else answers
    state = tracked.state._replace(guess=Guess(foreseen, usual))
    return tracked._replace(state=state), needed, answers


def _run(graph: _Graph, flat: list[Tensor], state: State) -> tuple[Tracked, int, tuple]:
    """`_watched` by a graph, with only the work that the graph lacked."""
    tensors = flat + graph.run(flat)
    estimate, alarms, predicted, report, asked = graph.results(tensors)
    needed, foreseen = report.tolist()
    answers = tuple(ask(*own) for ask, own in zip(graph.questions, asked, strict=True))
    parts = [part(tensors) for part in graph.parts]
    trees, guess = (part.tree for part in parts), Guess(foreseen, answers, parts)
    state = State._make((*state[:3], *trees, state.call, state.clocks, guess))
    return Tracked(estimate, state, alarms, (), predicted), needed, answers


def _block(tracker: Tracker, inputs: Inputs, state: State) -> tuple:
    """What `_run` reads, and then the state's parts."""
    estimate, state, alarms, _, predicted = track_block(tracker, inputs, state)
    asked = tuple(question.tensors for question in current().questions)
    return (estimate, alarms, predicted, current().report(), asked), *_parts_of(state)


def _graph_for(
    tracker: Tracker, inputs: Inputs, state: State, key: tuple, flat: list[Tensor]
) -> _Graph:
    """A tensor that a block only hands on, such as an earlier block, is no output of the graph."""
    kind, bare = Work(key[1]), state._replace(started=False, call=None, clocks=None, guess=None)
    example = map_tensors(torch.clone, (inputs, bare))
    outcome, branches = rehearse(tracker, _block, example, kind)
    results, *parts = outcome
    places = {id(tensor): place for place, tensor in enumerate(leaves(example))}
    new = []
    for index, tensor in enumerate(leaves(outcome)):
        if id(tensor) not in places:
            places[id(tensor)] = len(places)
            new.append(index)

    def outputs(*arguments: Any) -> tuple[Tensor, ...]:
        every = leaves(_block(*arguments))
        return tuple(every[index] for index in new)

    description = repr((tracker.options, key, Weights(tracker.parameters()).digest)).encode()
    build = partial(build_package, tracker, outputs, example, kind)
    run = load_package(cached_package(description, build))
    run(flat)  # an operation that AOTInductor cannot call fails only now
    questions = [question.function for question in branches.questions]
    readers = [Flat.reader(part, places) for part in parts]
    return _Graph(run, reader(results, places), readers, questions)


def _run_eagerly(reason: str) -> None:
    warnings.warn(f"running eagerly: {reason}", RuntimeWarning, stacklevel=2)

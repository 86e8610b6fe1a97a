"""`compile=True`: run each block through the AOTInductor package for its kind.

The kind is guessed from the last block, and the graph says whether that was enough. If not, the
block runs again from the same state: in a larger graph, or else eagerly. An eager block builds the
graph that it would have needed, unless the tracker has `planned_work`.
"""

import warnings
from collections.abc import Hashable

import torch
from torch import Tensor

from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.frontend.pipeline import Tracked, track_block
from unfolded_bdd.frontend.records import State
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.numerics.branches import Branches, Work
from unfolded_bdd.runtime.block_graph import BlockGraph, writes_of
from unfolded_bdd.runtime.flat import as_real
from unfolded_bdd.runtime.flat_state import FlatState, Guess
from unfolded_bdd.runtime.graphs import failure, obstacle
from unfolded_bdd.runtime.own_code import RESTLESS, snapshot
from unfolded_bdd.runtime.package_cache import weights_digest

_RARE = int(Work.INTERFERER | Work.ACQUISITION)
_BEAMS, _SEARCH = int(Work.BEAMS), int(Work.SEARCH)  # plain numbers are several times faster
# Every stream acquires a block or two, and that graph takes minutes to build. So it waits for many.
_EAGER_ACQUISITIONS = 100
_START = 8  # blocks in which a stream has sounded all its hops, and planned graphs may be built
_OF_PILOTS = int(Work.PARTIAL | Work.UNEVEN)  # work that a stream needs always or never


def compile_tracker(tracker: Tracker) -> None:
    """Compile `tracker` in place, at its first use; or warn once and leave it eager."""
    if reason := obstacle(tracker):
        _run_eagerly(reason)
    else:
        tracker.compiled = Compiled()


class Compiled:
    """A tracker's graphs. A copy, or a pickle, holds none: it finds its own in the cache."""

    def __init__(self) -> None:
        self.graphs: dict[Hashable, BlockGraph] = {}  # by sizes, kind and answers of `on_host`
        self.latest: dict[Hashable, BlockGraph] = {}  # the one that last served, by sizes and kind
        self.weights: object = None  # that they hold
        self.snapshot: object = None  # of the tracker that they are of
        self.acquisitions = self.eager_blocks = 0

    def __reduce__(self) -> tuple[type, tuple]:
        return Compiled, ()

    def wrote(self, tracker: Tracker, inputs: Inputs, state: State | None) -> bool:
        """Whether the `state` is as this class has left it, and so is known to fit the block."""
        return isinstance(state, FlatState) and state.guess.stream == _stream(tracker, inputs)

    def by_graph(self, tracker: Tracker, inputs: Inputs, state: FlatState) -> Tracked | None:
        """The block after a state that it `wrote`, if a graph serves it."""
        if tracker.training or inputs.wants_gradient() or snapshot(tracker) != self.snapshot:
            return None
        flat, sizes = _arguments(inputs, state)
        needed = int(tracker.evident_work(inputs))
        if tracker.planned_work:  # a graph that it lacks will never come, so no other need be tried
            needed |= state.guess.kind & _BEAMS
        graph = self._likeliest(sizes, needed, state.guess.kind)
        while graph is not None and graph.is_current():
            tracked, lacked, answers = graph.run(flat, state)
            if answers != graph.answers:
                graph = self.graphs.get((sizes, graph.kind, answers))
            elif lacked:
                graph = self._likeliest(sizes, needed := needed | lacked, graph.kind)
            else:
                self.latest[sizes, graph.kind] = graph
                return tracked
        return None

    def _likeliest(self, sizes: Hashable, needed: int, guessed: int) -> BlockGraph | None:
        """A graph with the `needed` work, and with the `guessed` too if there is one."""
        both = self.latest.get((sizes, _closed(needed | guessed)))
        return both or self.latest.get((sizes, _closed(needed)))

    def eagerly(self, tracker: Tracker, inputs: Inputs, state: State) -> Tracked:
        """Stands in for `track_block`, and builds the graph for such a block."""
        if tracker.training or state.impairments is None:
            return track_block(tracker, inputs, state)
        now = (weights_digest(tracker), writes_of(tracker.parameters())), snapshot(tracker)
        if now != (self.weights, self.snapshot):
            self.graphs, self.latest, (self.weights, self.snapshot) = {}, {}, now
        with Branches(always=tracker.usual_work).followed() as branches:
            tracked = track_block(tracker, inputs, state)
        (needed, foreseen), answers = branches.report().tolist(), branches.answered()
        guess = Guess(_stream(tracker, inputs), foreseen, {})
        tracked = tracked._replace(state=FlatState.of(tracked.state, guess))

        self.acquisitions += bool(needed & Work.ACQUISITION)
        waits = needed & Work.ACQUISITION and self.acquisitions <= _EAGER_ACQUISITIONS
        unseen = not state.level.blocks.any()  # so its graph would never serve again
        if needed & Work.HOST or waits or unseen or not isinstance(state, FlatState):
            return tracked
        flat, sizes = _arguments(inputs, state)
        kinds, self.eager_blocks = [_closed(needed)], self.eager_blocks + 1
        if tracker.planned_work:
            starting = min(self.eager_blocks, int(state.level.blocks.max())) < _START
            kinds = [int(work) | needed & _OF_PILOTS for work in tracker.planned_work if starting]
        try:
            for kind in kinds:
                if (key := (sizes, kind, answers)) not in self.graphs:
                    if snapshot(tracker) != self.snapshot:  # and so no rehearsal may run it again
                        raise RuntimeError(RESTLESS)
                    self.graphs[key] = BlockGraph(tracker, inputs, state, flat, key)
                self.latest[sizes, kind] = self.graphs[key]
        except Exception as error:  # tracing a user's part may raise anything
            tracker.compiled = None
            _run_eagerly(failure(error))
            return tracked
        if not kinds:
            return tracked
        graph = self.latest[sizes, kinds[-1]]
        again, lacked, found = graph.run(flat, state)  # as a tracker would that had the graph
        return tracked if lacked or found != answers else again


def _stream(tracker: Tracker, inputs: Inputs) -> Hashable:
    """All that decides whether a state fits a block."""
    received, tx = inputs.received, inputs.pilots.shape[-2]
    sizes = received.shape[:-1], tx, received.dtype, received.device
    return tracker.method, tracker.options, inputs.subcarriers, sizes


def _arguments(inputs: Inputs, state: FlatState) -> tuple[list[Tensor], Hashable]:
    """A graph's tensors, and their sizes. The last block's pilots are among them if they repeat."""
    given = [as_real(x) for x in inputs if isinstance(x, Tensor)]
    form, sent = state.form, given[1] if inputs.subcarriers else given[1].unsqueeze(1)
    last = state.tensors[form.pilots_from]
    if torch.equal(last, sent):
        return [*given, *state.tensors], (inputs.sizes(), form.with_pilots)
    return [*given, *state.tensors[: form.pilots_from]], (inputs.sizes(), form.layout)


def _closed(kind: int) -> int:
    """Rare work comes with the cheaper work that is more common, which saves graphs."""
    kind |= _BEAMS if kind & _RARE else 0
    return kind | _SEARCH if kind & _BEAMS else kind


def _run_eagerly(reason: str) -> None:
    warnings.warn(f"running eagerly: {reason}", RuntimeWarning, stacklevel=2)

"""`track_block` for one kind of block, as a loaded package."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.overrides import TorchFunctionMode

from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.frontend.own_parts import described, own_modules
from unfolded_bdd.frontend.pipeline import Tracked, track_block
from unfolded_bdd.frontend.records import State
from unfolded_bdd.frontend.start import rows_to_start
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.numerics.branches import Work, current, needs_host
from unfolded_bdd.numerics.trees import leaves, map_tensors
from unfolded_bdd.runtime.flat import places_in, reader
from unfolded_bdd.runtime.flat_state import FlatState, Form, Guess, parts_of
from unfolded_bdd.runtime.graphs import build_package, load_package, program, rehearse
from unfolded_bdd.runtime.host_calls import serving
from unfolded_bdd.runtime.package_cache import cached_package, traced_digest, weights_digest


class BlockGraph:
    """It is built from an example block, whose tensors are `flat`.

    The `key` has their sizes, the kind, and the answers of `on_host`. A tensor that a block only
    hands on, such as an earlier block, is no output of the graph.
    """

    def __init__(
        self, tracker: Tracker, inputs: Inputs, state: State, flat: list[Tensor], key: tuple
    ) -> None:
        _, self.kind, self.answers = key
        kind = Work(self.kind)
        bare = State(state.method, state.shape, False, *parts_of(state))
        if len(leaves((inputs, bare))) > len(flat):
            bare = bare._replace(pilots=None)
        example = map_tensors(torch.clone, (inputs, bare))
        with _WeightsRead() as read:
            (results, parts), branches = rehearse(tracker, _block, example, kind)
        self.weights, self.writes = read.weights, writes_of(read.weights)
        self.questions = [question.function for question in branches.questions]
        self.calls = branches.calls

        places, new = places_in(example), []
        for index, tensor in enumerate(leaves((results, parts))):
            if id(tensor) not in places:
                places[id(tensor)] = len(places)
                new.append(index)
        self.results, self.form = reader(results, places), Form.of(parts)
        self.carried = [places[id(tensor)] for tensor in leaves(parts)]

        def outputs(*arguments: Any) -> tuple[Tensor, ...]:
            every = leaves(_block(*arguments))
            return tuple(every[index] for index in new)

        description = repr(
            (tracker.options, described(tracker), key, weights_digest(tracker))
        ).encode()
        if own_modules(tracker):  # the cache knows only our own code
            description += traced_digest(program(tracker, outputs, example, kind))
        build = partial(build_package, tracker, outputs, example, kind)
        self.package = load_package(cached_package(description, build))
        with serving(self.calls, {}):
            self.package(flat)  # an operation that AOTInductor cannot call fails only now

    def is_current(self) -> bool:
        """Whether its weights are as they were, and need no gradient."""
        wanted = torch.is_grad_enabled() and any(x.requires_grad for x in self.weights)
        return not wanted and writes_of(self.weights) == self.writes

    def run(self, flat: list[Tensor], state: FlatState) -> tuple[Tracked, int, tuple]:
        """The block; it holds if the graph lacked no work, and the answers are its own."""
        with serving(self.calls, state.guess.memos) as memos:
            tensors = flat + self.package(flat)
        estimate, alarms, predicted, report, asked = self.results(tensors)
        # The caller may change the estimate in place, and a parameter may be the state's tensor.
        estimate.parameters.update({name: x.clone() for name, x in estimate.parameters.items()})
        lacked, foreseen = report.tolist()
        answers = tuple(ask(*own) for ask, own in zip(self.questions, asked, strict=True))
        guess = Guess(state.guess.stream, foreseen, memos)
        after = FlatState.beside(state, [tensors[i] for i in self.carried], self.form, guess)
        return Tracked(estimate, after, alarms, (), predicted), lacked, answers


def writes_of(weights: Iterable[Tensor]) -> list[int]:
    """Autograd's count of each one's changes in place. To compare values takes far longer."""
    return [0 if weight.is_inference() else weight._version for weight in weights]


def _block(tracker: Tracker, inputs: Inputs, state: State) -> tuple:
    """What `BlockGraph.run` reads, and then the state's parts."""
    needs_host(rows_to_start(inputs, state))
    estimate, state, alarms, _, predicted = track_block(tracker, inputs, state)
    asked = tuple(question.tensors for question in current().questions)
    return (estimate, alarms, predicted, current().report(), asked), parts_of(state)


class _WeightsRead(TorchFunctionMode):
    """A graph checks only these with each block. Most weights serve other kinds."""

    def __init__(self) -> None:
        super().__init__()
        self.weights: set[Tensor] = set()

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        fx.node.map_aggregate((args, kwargs), self._note)
        return function(*args, **(kwargs or {}))

    def _note(self, value: Any) -> None:
        if isinstance(value, nn.Parameter):
            self.weights.add(value)

"""The state that a compiled tracker returns. It is put together only if something reads it."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from torch import Tensor

from unfolded_bdd.frontend.records import State
from unfolded_bdd.numerics.trees import leaves
from unfolded_bdd.runtime.flat import flatten, layout_of, places_in, reader
from unfolded_bdd.runtime.host_calls import Memos

_PLAIN = {"started", "call", "clocks"}  # fields that a graph neither reads nor writes


class Form(NamedTuple):
    """What all states share that one graph writes."""

    layout: str  # without the pilots, which only a block that repeats them takes
    with_pilots: str
    pilots_from: int  # the index of their first tensor, which is P
    read: Callable[[Sequence[Tensor]], tuple]  # gives `parts_of`

    @classmethod
    def of(cls, parts: tuple) -> "Form":
        """For states with `parts_of` like these."""
        layout, pilots = repr(layout_of(parts[:-1])), repr(layout_of(parts[-1]))
        read = reader(parts, places_in(parts))
        return cls(layout, layout + pilots, len(leaves(parts[:-1])), read)


class Guess(NamedTuple):
    """What a stream's last block says of the next."""

    stream: Hashable  # the method, its options and the sizes, which must stay the same
    kind: int
    memos: Memos


def parts_of(state: State) -> tuple:
    """Those that hold its tensors."""
    return state.level, state.memory, state.impairments, state.pilots


class FlatState(State):
    """A `State` in every use, held as the list of real tensors that the next graph takes."""

    tensors: Sequence[Tensor]
    form: Form
    guess: Guess

    @classmethod
    def beside(cls, state: State, tensors: Sequence[Tensor], form: Form, guess: Guess) -> Any:
        """With the other fields of `state`."""
        plain = state.method, state.shape, state.started, *[None] * 4, state.call, state.clocks
        flat = tuple.__new__(cls, plain)
        flat.tensors, flat.form, flat.guess = tensors, form, guess
        return flat

    @classmethod
    def of(cls, state: State, guess: Guess) -> Any:
        """The same `state`."""
        parts = parts_of(state)
        flat = cls.beside(state, flatten(parts), Form.of(parts), guess)
        flat.parts = parts
        return flat

    @cached_property
    def parts(self) -> tuple:
        """See `parts_of`."""
        return self.form.read(self.tensors)

    level: Any = property(lambda self: self.parts[0])
    memory: Any = property(lambda self: self.parts[1])
    impairments: Any = property(lambda self: self.parts[2])
    pilots: Any = property(lambda self: self.parts[3])

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, name) for name in self._fields)

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]

    def __reduce__(self) -> tuple[type, tuple]:
        return State, tuple(self)

    @classmethod
    def _make(cls, fields: Any) -> Any:  # type: ignore[override]
        return State._make(fields)

    def _replace(self, **fields: Any) -> Any:
        if not fields.keys() <= _PLAIN:
            return State._make(self)._replace(**fields)
        plain: State = State._make(tuple.__iter__(self))._replace(**fields)
        flat = tuple.__new__(FlatState, plain)
        vars(flat).update(vars(self))
        return flat

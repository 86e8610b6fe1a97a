"""What this folder needs of a tracker."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.frontend.options import Options
from unfolded_bdd.frontend.records import State, Step


class Remedies(NamedTuple):
    """What a method has mended for it. The benchmarks stay as published, and only warn."""

    noise: bool = False
    cycles: bool = False


class Method(Protocol):
    """The part of a `Tracker` that is used here."""

    learns: bool
    remedies: Remedies
    compiled: Callable[..., Any] | None  # a faster `track_mended`

    @property
    def options(self) -> Options: ...

    def track_as_given(self, inputs: Inputs, state: State | None) -> Step: ...

    def warn_once(self, message: str) -> None: ...

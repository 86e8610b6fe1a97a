"""Save and restore the state of a streaming tracker."""

from typing import Any, get_args, get_origin, get_type_hints

from torch import Tensor

from unfolded_bdd.errors import require, require_choice
from unfolded_bdd.frontend.level import Level
from unfolded_bdd.frontend.records import State
from unfolded_bdd.io.archives import read_archive, write_archive
from unfolded_bdd.io.files import PathLike, reading
from unfolded_bdd.trackers.registry import METHODS

STATE_VERSION = 1


def save_state(path: PathLike, state: State) -> None:
    """Write the state that `Tracker.step` returned."""
    require(
        isinstance(state, State), "save_state takes a path, then the state that `step` returned"
    )
    content = _to_plain(state._replace(prepared=None))
    del content["prepared"]
    write_archive(path, {"kind": "state", "format_version": STATE_VERSION, **content})


def load_state(path: PathLike) -> State:
    """Read a state to pass to `Tracker.step`, which continues exactly where it was saved."""
    content = read_archive(path, "state", STATE_VERSION)
    with reading(path, "a state"):
        method, shape = content["method"], tuple(content["shape"])
        require_choice(f"the method in {path}", method, METHODS)

        def rebuild(kind: Any, plain: Any) -> Any:
            if kind is None:
                return None
            if kind is Tensor:
                require(plain.isfinite().all(), f"{path} holds NaN or infinite values")
                require(len(plain) == shape[0], f"{path} holds arrays of mismatched shapes")
                return plain
            if get_origin(kind) is tuple:
                return tuple(rebuild(get_args(kind)[0], item) for item in plain)
            return kind(*(rebuild(t, plain[name]) for name, t in get_type_hints(kind).items()))

        level = rebuild(Level, content["level"])
        memory = rebuild(METHODS[method].memory, content["memory"])
        return State(method, shape, bool(content["started"]), level, memory)


def _to_plain(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.detach().cpu().clone()
    if hasattr(value, "_asdict"):
        return {name: _to_plain(field) for name, field in value._asdict().items()}
    return tuple(map(_to_plain, value)) if isinstance(value, tuple) else value

"""Save and restore the state of a streaming tracker.

A record is stored under the names of its fields, so renaming one needs a migration. A record may
list the fields that are only caches in `unsaved`, and give the `rows` of its tensors.
"""

from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

from torch import Tensor

from unfolded_bdd.errors import require, require_choice
from unfolded_bdd.frontend.clock import Clock
from unfolded_bdd.frontend.level import Level
from unfolded_bdd.frontend.records import Call, Impairments, State
from unfolded_bdd.io.archives import read_archive, write_archive
from unfolded_bdd.io.files import PathLike, reading
from unfolded_bdd.io.state_migrations import MIGRATIONS
from unfolded_bdd.trackers.registry import ALL_METHODS

STATE_VERSION = 4
_PARTS = "method", "shape", "started", "level", "memory", "impairments", "call", "clocks"


def save_state(path: PathLike, state: State) -> None:
    """Write the state that `Tracker.step` returned."""
    require(
        isinstance(state, State), "save_state takes a path, then the state that `step` returned"
    )
    content = {name: _to_plain(getattr(state, name)) for name in _PARTS}
    write_archive(path, {"kind": "state", "format_version": STATE_VERSION, **content})


def load_state(path: PathLike) -> State:
    """Read a state to pass to `Tracker.step`, which continues exactly where it was saved."""
    content = read_archive(path, "state", STATE_VERSION)
    with reading(path, "a state"):
        method, shape = content["method"], tuple(content["shape"])
        require_choice(f"the method in {path}", method, ALL_METHODS)
        for migrate in MIGRATIONS[content["format_version"] - 1 :]:
            content = migrate(content)

        def rebuild(kind: Any, plain: Any, rows: int, given: Any = None) -> Any:
            """`given` is the type that a generic record's variable stands for."""
            kind = given if isinstance(kind, TypeVar) else kind
            if get_origin(kind) in (Union, UnionType):
                kind = NoneType if plain is None else get_args(kind)[0]
            if kind in (None, NoneType):
                return None
            if kind in (bool, int, float):
                return kind(plain)
            if kind is Tensor:
                require(plain.isfinite().all(), f"{path} holds NaN or infinite values")
                require(len(plain) == rows, f"{path} holds arrays of mismatched shapes")
                return plain
            if get_origin(kind) is tuple:
                return tuple(rebuild(get_args(kind)[0], item, rows, given) for item in plain)
            if get_origin(kind) is dict:
                return {name: rebuild(get_args(kind)[1], x, rows) for name, x in plain.items()}
            if get_origin(kind):
                kind, given = get_origin(kind), given or get_args(kind)[0]
            types, rows = get_type_hints(kind), kind.rows(plain) if hasattr(kind, "rows") else rows
            return kind(**{x: rebuild(types[x], plain[x], rows, given) for x in _saved(kind)})

        call = rebuild(Call, content["call"], 0)
        trials = shape[0] // (call.band_size() if ALL_METHODS[method].tracker.per_subcarrier else 1)
        return State(
            method,
            shape,
            bool(content["started"]),
            rebuild(Level, content["level"], trials),
            rebuild(ALL_METHODS[method].memory, content["memory"], shape[0]),
            rebuild(Impairments | None, content["impairments"], trials),
            call=call,
            clocks=rebuild(tuple[Clock, ...] | None, content["clocks"], 0),
        )


def _to_plain(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.detach().cpu().clone()
    if hasattr(value, "_fields"):
        value = {name: getattr(value, name) for name in _saved(type(value))}
    if isinstance(value, dict):
        return {name: _to_plain(x) for name, x in value.items()}
    return tuple(map(_to_plain, value)) if isinstance(value, tuple) else value


def _saved(record: Any) -> list[str]:
    return [name for name in record._fields if name not in getattr(record, "unsaved", tuple)()]

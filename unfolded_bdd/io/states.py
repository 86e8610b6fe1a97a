"""Save and restore the state of a streaming tracker."""

from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints

from torch import Tensor

from unfolded_bdd.errors import require, require_choice
from unfolded_bdd.frontend.level import Level
from unfolded_bdd.frontend.records import Call, Capture, State
from unfolded_bdd.io.archives import read_archive, write_archive
from unfolded_bdd.io.files import PathLike, reading
from unfolded_bdd.trackers.registry import METHODS

STATE_VERSION = 2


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
        if content["format_version"] == 1:
            content = _from_version_1(content)

        def rebuild(kind: Any, plain: Any, rows: int = shape[0]) -> Any:
            if get_origin(kind) is UnionType:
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
                return tuple(rebuild(get_args(kind)[0], item, rows) for item in plain)
            return kind(
                *(rebuild(t, plain[name], rows) for name, t in get_type_hints(kind).items())
            )

        level, call = rebuild(Level, content["level"]), rebuild(Call, content["call"])
        memory = rebuild(METHODS[method].memory, content["memory"])
        folded = METHODS[method].tracker.folds_subcarriers and call.subcarriers
        capture = rebuild(Capture, content["capture"], shape[0] // (len(folded) if folded else 1))
        return State(method, shape, bool(content["started"]), level, memory, None, call, capture)


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """It has no forecaster's past and nothing of `capture/`, and does not say how it was called."""
    level, memory, band = content["level"], content["memory"], None
    if content["method"] == "wideband":
        memory, band = memory | {"past": None}, memory["frequencies"][0].tolist()
    call = Call(True, False, tuple(band) if band and band[1:] else None, 1, True)
    return content | {
        "level": level | {"noise_age": level["blocks"]},
        "memory": memory,
        "call": call._asdict(),
        "capture": Capture()._asdict(),
    }


def _to_plain(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.detach().cpu().clone()
    if hasattr(value, "_asdict"):
        return {name: _to_plain(field) for name, field in value._asdict().items()}
    return tuple(map(_to_plain, value)) if isinstance(value, tuple) else value

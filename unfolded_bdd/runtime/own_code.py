"""A graph of a user's parts must be what they would compute eagerly, or else not exist.

Tracing turns every Python value into a constant. So a graph serves only while the values that the
parts can read stay as they were, and it must first reproduce an eager block.
"""

from types import FunctionType
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from unfolded_bdd.frontend.own_parts import members, own_among, weights_in

RESTLESS = "a part changes its attributes as it runs; keep them in its state"
_ALIKE = 1e-3  # relative; float32 rounding stays far below it
_TO_PYTHON = "__bool__", "__int__", "__float__", "__index__", "__array__", "item", "tolist", "numpy"
_DEEPEST = 3  # containers and objects within each other that are looked into


def snapshot(tracker: nn.Module) -> list[Any]:
    """It differs once a module or weight is replaced, or a user's part would read other values."""
    modules = members(tracker)
    own = own_among(modules)
    kinds = {kind: None for module in own for kind in type(module).__mro__ if _is_users(kind)}
    read = [dict(vars(x)) for x in (*own, *kinds)]
    for function in (x for kind in kinds for x in vars(kind).values() if type(x) is FunctionType):
        read.append({name: function.__globals__.get(name) for name in function.__code__.co_names})
    return [*modules, *map(id, weights_in(modules)), *(_frozen(x, _DEEPEST) for x in read)]


class NoPythonValues(TorchFunctionMode):
    """Refuses early what tracing would, which prints its whole graph when it does."""

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (name := getattr(function, "__name__", "")) in _TO_PYTHON:
            raise RuntimeError(f"a part reads a tensor's values in Python, by {name}")
        return function(*args, **(kwargs or {}))


def require_alike(found: list[Tensor], expected: list[Tensor]) -> None:
    """Compare a graph's tensors with the eager ones."""
    for ours, theirs in zip(found, expected, strict=True):
        ours, theirs = (x.to(torch.cdouble) for x in (ours, theirs))
        if not (ours - theirs).norm() <= _ALIKE * theirs.norm():
            raise RuntimeError("the graph of your parts does not give what they give eagerly")


def _is_users(kind: type) -> bool:
    return kind.__module__.partition(".")[0] not in ("torch", "unfolded_bdd", "builtins")


def _frozen(value: Any, depth: int) -> Any:
    if isinstance(value, Tensor):
        return id(value), 0 if value.is_inference() else value._version
    if isinstance(value, int | float | complex | str):
        return repr(value)
    if hasattr(value, "__array_interface__"):
        return value.tobytes()
    if _is_users(type(value)) and not isinstance(value, nn.Module | dict):
        value = getattr(value, "__dict__", value)  # as a dataclass of settings
    if depth and isinstance(value, dict | list | tuple | set):
        return [
            _frozen(x, depth - 1) for x in (value.values() if isinstance(value, dict) else value)
        ]
    return id(value)

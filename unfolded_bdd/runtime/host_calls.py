"""A step whose sizes follow the data, in the middle of a graph. The graph calls back into Python.

Such a step may keep a *memo*, which saves it work in the next block. A graph holds only tensors,
so its memos travel beside the state.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unfolded_bdd.numerics.branches import current
from unfolded_bdd.runtime.flat import flatten, places_in, reader

Memos = Mapping[int, Any]  # by the number of the call within a block

_SERVE: ContextVar[Callable[[int, list[Tensor]], list[Tensor]]] = ContextVar("serve")


class HostCalls(list[Callable[..., Any]]):
    """Those of one graph, in order. It stands in for `call_host` while the graph is made."""

    def __call__(self, function: Callable[..., Any], memo: Any, arguments: tuple, like: Any) -> Any:
        self.append(partial(_on_flat, function, reader(arguments, places_in(arguments))))
        if current().answers is None:  # a rehearsal
            return function(memo, *arguments)[0]
        flat = _host_call(len(self) - 1, flatten(arguments), flatten(like))
        return reader(like, places_in(like))(flat)


@contextmanager
def serving(calls: Sequence[Callable[..., Any]], memos: Memos) -> Iterator[Memos]:
    """Answer the `Branches.calls` of a graph that runs inside. Yields their new memos."""
    new: dict[int, Any] = {}

    def serve(number: int, flat: list[Tensor]) -> list[Tensor]:
        with torch.inference_mode():
            result, new[number] = calls[number](memos.get(number), flat)
        return flatten(result)

    token = _SERVE.set(serve)
    try:
        yield new
    finally:
        _SERVE.reset(token)


def _on_flat(
    function: Callable[..., Any], read: Callable[..., tuple], memo: Any, flat: list[Tensor]
) -> Any:
    return function(memo, *read(flat))


@torch.library.custom_op("unfolded_bdd::host_call", mutates_args=())
def _host_call(number: int, flat: list[Tensor], like: list[Tensor]) -> list[Tensor]:
    return _SERVE.get()(number, flat)


@_host_call.register_fake
def _shapes(number: int, flat: list[Tensor], like: list[Tensor]) -> list[Tensor]:
    return [x.new_empty(x.shape) for x in like]

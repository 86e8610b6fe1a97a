"""Trees of tensors as the lists of real tensors that a graph takes and returns."""

from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from unfolded_bdd.numerics.trees import leaves

Places = Mapping[int, int]  # from the id of each tensor of a tree to its index in a list


def as_real(values: Tensor) -> Tensor:
    """Contiguous, with a complex tensor as real and imaginary parts along a last axis."""
    values = values.resolve_conj().contiguous()
    return torch.view_as_real(values) if values.is_complex() else values


def flatten(tree: Any) -> list[Tensor]:
    """Its tensors in order, `as_real`."""
    return [as_real(x) for x in leaves(tree)]


def places_in(tree: Any) -> dict[int, int]:
    """Its `Places` in the list that `flatten` gives."""
    return {id(tensor): place for place, tensor in enumerate(leaves(tree))}


def layout_of(tree: Any) -> Any:
    """All that a graph holds as constants: the structure, the shapes and the plain values."""
    if isinstance(tree, Tensor):
        return tuple(tree.shape), tree.dtype, tree.device
    if isinstance(tree, dict):
        return layout_of(tuple(tree.items()))
    if isinstance(tree, tuple):
        return tuple(map(layout_of, tree))
    return tree if isinstance(tree, int | float | str) else None


def reader(like: Any, places: Places) -> Callable[[Sequence[Tensor]], Any]:
    """Makes trees `like` this one from a flat list. It is worked out once, for speed."""
    if isinstance(like, Tensor):
        place = places[id(like)]
        if like.is_complex():
            return lambda flat: torch.view_as_complex(flat[place])
        return itemgetter(place)
    if not leaves(like):
        return lambda _: like
    if isinstance(like, dict):
        keys, values = tuple(like), reader(tuple(like.values()), places)
        return lambda flat: dict(zip(keys, values(flat), strict=True))
    kind, parts = type(like), [reader(part, places) for part in like]
    return lambda flat: tuple.__new__(kind, [part(flat) for part in parts])

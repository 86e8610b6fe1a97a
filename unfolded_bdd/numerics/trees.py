"""Operations on nested tuples and dicts whose tensors all lead with the trial axis."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from unfolded_bdd.numerics.branches import surely

Tree = TypeVar("Tree")


def map_tensors(function: Callable[..., Tensor], tree: Tree, *others: Any) -> Tree:
    """Apply `function` to each tensor of `tree` and its counterparts in `others`."""
    if isinstance(tree, Tensor):
        return cast(Tree, function(tree, *others))
    if isinstance(tree, tuple):
        parts = [map_tensors(function, *group) for group in zip(tree, *others, strict=True)]
        return cast(Tree, tree._make(parts) if hasattr(tree, "_make") else tuple(parts))
    if isinstance(tree, dict):
        named = {k: map_tensors(function, x, *(own[k] for own in others)) for k, x in tree.items()}
        return cast(Tree, named)
    return tree


def leaves(tree: Any) -> list[Tensor]:
    """The tensors of nested tuples and dicts, in order."""
    found = []
    for part in (
        tree.values() if isinstance(tree, dict) else tree if isinstance(tree, tuple) else ()
    ):
        if isinstance(part, (tuple, dict)):
            found += leaves(part)
        elif isinstance(part, Tensor):
            found.append(part)
    return found


def select(tree: Tree, trials: Tensor) -> Tree:
    """Keep the trials at the given indices. A tensor shared by all trials stays shared."""
    return map_tensors(lambda leaf: leaf if len(leaf) == 1 else leaf[trials], tree)


def choose(condition: Tensor, if_true: Tree, if_false: Tree) -> Tree:
    """Take each trial from one tree or the other."""

    def pick(first: Tensor, second: Tensor) -> Tensor:
        return torch.where(condition.view(-1, *[1] * (first.dim() - 1)), first, second)

    return map_tensors(pick, if_true, if_false)


def update(condition: Tensor, new: Tree, old: Tree) -> Tree:
    """`choose`, for a `condition` that nearly always holds."""
    return new if surely(condition) else choose(condition, new, old)

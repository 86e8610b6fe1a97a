"""The modules that a user has put into a tracker."""

import inspect
import zlib

import torch
from torch import Tensor, nn

from unfolded_bdd.errors import require
from unfolded_bdd.parts.records import Block, PartState

_PLAIN = bool, int, float, str, tuple, list, type(None)

Description = dict[str, str]  # a "class", and settings


def members(module: nn.Module) -> list[nn.Module]:
    """It and all modules in it. Each block asks, and `modules()` takes five times as long."""
    found = [module]
    for member in found:
        if member._modules:
            found += [child for child in member._modules.values() if child is not None]
    return found


def weights_in(modules: list[nn.Module]) -> list[Tensor]:
    """The parameters that these modules hold themselves."""
    return [x for module in modules for x in module._parameters.values() if x is not None]


def own_modules(module: nn.Module) -> list[nn.Module]:
    """Those `members` whose code is not this package's."""
    return own_among(members(module))


def own_among(modules: list[nn.Module]) -> list[nn.Module]:
    """The same of a list. Many modules share a class, so each class is judged once."""
    own = {kind for kind in set(map(type, modules)) if not _is_ours(kind)}
    return [module for module in modules if type(module) in own]


def checksum_of_own(*parts: nn.Module) -> tuple[int, ...]:
    """Of the names of those `parts` that are the user's; it is empty if none is."""
    own = " ".join(type(part).__name__ for part in parts if own_modules(part))
    return (zlib.crc32(own.encode()),) if own else ()


def declared(part: nn.Module, block: Block) -> PartState:
    """The state that a `part` begins with."""
    state: PartState = getattr(part, "begin", lambda _: {})(block)
    valid = isinstance(state, dict) and all(
        torch.is_tensor(x) and x.shape[:1] == block.received.shape[:1] for x in state.values()
    )
    require(valid, f"{type(part).__name__}.begin must return a dict of tensors [trial, ...]")
    return state


def own_precision(tracker: nn.Module) -> torch.dtype | None:
    """That of the user's weights and buffers, if there are any. Ours take that of the input."""
    own = own_modules(tracker)
    held = (*weights_in(own), *(x for module in own for x in module.buffers(recurse=False)))
    return next((x.dtype.to_real() for x in held if x.is_floating_point() or x.is_complex()), None)


def described(tracker: nn.Module) -> dict[str, Description]:
    """Each module by its path: its class's name, and the plain arguments that it has kept."""
    found = {}
    for path, module in tracker.named_modules(remove_duplicate=False):
        kind, kept = type(module), vars(module)
        names = (name for name in inspect.signature(kind.__init__).parameters if name in kept)
        found[path] = {"class": "unfolded_bdd." * _is_ours(kind) + kind.__name__}
        found[path] |= {name: repr(kept[name]) for name in names if isinstance(kept[name], _PLAIN)}
    return found


def _is_ours(kind: type) -> bool:
    return kind is nn.ModuleList or kind.__module__.startswith("unfolded_bdd.")

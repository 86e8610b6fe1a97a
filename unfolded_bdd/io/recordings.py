"""Read a user's pilots or channels into the layout [trial, time, ...]."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from unfolded_bdd.errors import InputError, require, require_choice
from unfolded_bdd.io.axes import MATRIX_AXES, Layout, arrange_per_block, find_layouts
from unfolded_bdd.io.containers import Container, join_parts, open_container
from unfolded_bdd.io.files import PathLike, require_size

KEYS = ("Y", "P", "H", "noise_var", "missing")


class Recording(NamedTuple):
    """The arrays that a file holds, by their names in `KEYS`."""

    arrays: dict[str, np.ndarray]
    trial_shape: tuple[int, ...]  # the axes that were folded into trials; () if there were none


def read_recording(
    path: PathLike,
    keys: Mapping[str, str | None] | None = None,
    axes: Any = None,
    channels_only: bool = False,
) -> Recording:
    """Read Y and P with whatever else is there, or, failing that or if asked, H alone."""
    named = {key: name for key, name in (keys or {}).items() if name is not None}
    for key in named:
        require_choice("a key of keys", key, KEYS)
    with open_container(path) as container:
        names = _find_arrays(container, named, channels_only)
        for name in names.values():
            require_size(f"{name} in {path}", container.arrays[name].shape)
        layout, paired = _find_layout(container, names, axes)
        trial_shape = tuple(layout.sizes[axis] for axis in layout.trial_axes())
        size = (*trial_shape, *(layout.sizes[axis] for axis in ("time", "rx", "tx")))
        require_size(f"the channel of {path}", size)

        arrays = {}
        for key, name in names.items():
            array = container.load(name)
            require(array.size, f"{name} is empty: {container.listing()}")
            if key in paired:
                array = join_parts(array[..., 0], array[..., 1])
            if key in MATRIX_AXES:
                arrays[key] = layout.arrange(array, layout.names[key], MATRIX_AXES[key])
            else:
                arrays[key] = arrange_per_block(name, array, layout, container.matlab)
    if "H" in arrays:
        require(np.isfinite(arrays["H"]).all(), f"H in {path} holds NaN or infinite values")
    return Recording(arrays, trial_shape)


def _find_arrays(
    container: Container, named: dict[str, str], channels_only: bool
) -> dict[str, str]:
    names = {}
    for key in ("H",) if channels_only else KEYS:
        wanted = str(named.get(key, key)).strip("/")
        free = [name for name in container.arrays if key in named or name not in named.values()]
        matches = _matches(wanted, free) or _matches(wanted.replace(".", "/"), free)
        several = f"{key} is ambiguous; choose with keys.{key}=NAME: {container.listing()}"
        require(len(matches) < 2, several)
        require(matches or key not in named, f"no array named {wanted}: {container.listing()}")
        if matches:
            names[key] = matches[0]
    if "Y" not in names and "P" not in names:
        if "H" not in names and len(container.arrays) == 1:
            (names["H"],) = container.arrays
        need = "H" if channels_only else "Y and P, nor H"
        require("H" in names, f"found no {need}; name yours with keys.*: {container.listing()}")
        return {"H": names["H"]}
    for key in "YP":
        require(
            key in names, f"found no {key}; name it with keys.{key}=NAME: {container.listing()}"
        )
    return names


def _matches(wanted: str, names: list[str]) -> list[str]:
    """The exact name, or else every name that ends in it, in any letter case."""
    if wanted in names:
        return [wanted]
    return [name for name in names if f"/{name}".lower().endswith(f"/{wanted}".lower())]


def _find_layout(container: Container, names: dict[str, str], axes: Any) -> tuple[Layout, set[str]]:
    """The one layout that fits, and the arrays whose last axis holds real and imaginary parts."""
    stored = {key: container.arrays[name] for key, name in names.items() if key in MATRIX_AXES}
    pairs = {k for k, s in stored.items() if s.dtype.kind in "iuf" and s.shape[-1:] == (2,)}

    def layouts(paired: set[str]) -> list[tuple[Layout, set[str]]]:
        shapes = {key: s.shape[:-1] if key in paired else s.shape for key, s in stored.items()}
        return [(layout, paired) for layout in find_layouts(shapes, axes, container.matlab)]

    # Baseband signals are complex, so a real Y or H that ends in 2 is pairs. Pilots can be real.
    found = layouts(pairs) + (layouts(pairs - {"P"}) if "P" in pairs else [])
    if len(found) == 1:
        return found[0]
    if found:
        lead = next(iter(stored))
        readings = " or ".join(f"[{', '.join(layout.names[lead])}]" for layout, _ in found[:3])
        raise InputError(
            f"the layout is ambiguous, {lead} could be {readings}; set axes=: {container.listing()}"
        )
    wanted = ", ".join(f"{key} [trial, time, {', '.join(MATRIX_AXES[key])}]" for key in stored)
    expected = f"{wanted} (set axes= for another order)" if axes is None else f"axes={axes}"
    raise InputError(f"the shapes do not match {expected}: {container.listing()}")

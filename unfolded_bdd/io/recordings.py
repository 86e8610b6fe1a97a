"""Read a user's pilots or channels into the layout [trial, time, ...]."""

import math
from collections.abc import Mapping
from pathlib import PurePosixPath
from typing import Any, Literal, NamedTuple

import numpy as np

from unfolded_bdd.errors import InputError, require, require_choice
from unfolded_bdd.frontend.inputs import check_frequencies
from unfolded_bdd.io.axes import MATRIX_AXES, Layout, arrange_per_block, find_layouts
from unfolded_bdd.io.containers import Container, join_parts, open_container
from unfolded_bdd.io.files import PathLike, require_size

KEYS = ("Y", "P", "H", "noise_var", "missing", "subcarriers")

# What to take from a file: pilots if it has them and else channels; its channels alone; or its
# noisy estimates of the channel, which come back as Y without P.
Content = Literal["any", "channels", "estimates"]


class Recording(NamedTuple):
    """The arrays that a file holds, by their names in `KEYS`.

    `subcarriers` is among them exactly if the others have a subcarrier axis.
    """

    arrays: dict[str, np.ndarray]
    trial_shape: tuple[int, ...]  # the axes that were folded into trials; () if there were none


def read_recording(
    path: PathLike,
    keys: Mapping[str, str | None] | None = None,
    axes: Any = None,
    content: Content = "any",
    joint: bool = False,
) -> Recording:
    """Read `content`. A subcarrier axis that `axes` names is folded into trials unless `joint`."""
    named = {key: name for key, name in (keys or {}).items() if name is not None}
    for key in named:
        require_choice("a key of keys", key, KEYS)
    with open_container(path) as container:
        names = _find_arrays(container, named, content)
        for name in names.values():
            require_size(f"{name} in {path}", container.arrays[name].shape)
        layout, paired = _find_layout(container, names, axes)
        layout = layout._replace(joint="subcarrier" in layout.sizes and (joint or axes is None))
        trial_shape = tuple(layout.sizes[axis] for axis in layout.trial_axes())
        size = (*trial_shape, *(layout.sizes[axis] for axis in (*layout.block_axes(), "rx", "tx")))
        require_size(f"the channel of {path}", size)

        arrays, band = {}, names.pop("subcarriers", None)
        if layout.joint:
            count = layout.sizes["subcarrier"]
            frequencies = np.arange(count) if band is None else container.load(band)
            arrays["subcarriers"] = np.array(check_frequencies(frequencies, count))
        for key, name in names.items():
            array = container.load(name)
            require(array.size, f"{name} is empty: {container.listing()}")
            if key in paired:
                array = join_parts(array[..., 0], array[..., 1])
            if key in MATRIX_AXES:
                role = _role(key, names)
                arrays[key] = layout.arrange(array, layout.names[role], MATRIX_AXES[role])
            else:
                arrays[key] = arrange_per_block(name, array, layout, container.matlab)
    if "H" in arrays:
        require(np.isfinite(arrays["H"]).all(), f"H in {path} holds NaN or infinite values")
    return Recording(arrays, trial_shape)


def _role(key: str, names: Mapping[str, str]) -> str:
    """Whose axes an array has. Without pilots, Y is an estimate of H."""
    return key if "P" in names else "H"


def _find_arrays(container: Container, named: dict[str, str], content: Content) -> dict[str, str]:
    names: dict[str, str] = {}
    for key in ("H", "subcarriers") if content == "channels" else KEYS:
        wanted = str(named.get(key, key)).strip("/")
        free = [name for name in container.arrays if key in named or name not in named.values()]
        matches = _matches(wanted, free) or _matches(wanted.replace(".", "/"), free)
        several = f"{key} is ambiguous; choose with keys.{key}=NAME: {container.listing()}"
        # Frequencies matter only to some files, so each run of a log may carry its own.
        require(len(matches) < 2 or key == "subcarriers", several)
        require(matches or key not in named, f"no array named {wanted}: {container.listing()}")
        if matches:
            groups = {PurePosixPath(name).parent for name in names.values()}
            names[key] = max(matches, key=lambda name: PurePosixPath(name).parent in groups)
    others = [name for name in container.arrays if name not in names.values()]
    if "P" in names:
        require("Y" in names, f"found no Y; name it with keys.Y=NAME: {container.listing()}")
        require(content != "estimates", f"estimates=true, but {container.path} holds pilots P")
    elif "Y" in names:
        could_be_pilots = any(sum(n > 1 for n in container.arrays[o].shape) > 1 for o in others)
        require(
            content == "estimates" or not could_be_pilots,
            "found no P; name it with keys.P=NAME, or set estimates=true if Y is already a noisy "
            f"channel: {container.listing()}",
        )
    else:
        if "H" not in names and len(others) == 1:
            (names["H"],) = others
        need = "H" if content == "channels" else "Y and P, nor H"
        require("H" in names, f"found no {need}; name yours with keys.*: {container.listing()}")
        if content == "estimates":
            names["Y"] = names.pop("H")
        else:
            names.pop("noise_var", None)  # the simulated noise replaces it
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
    if "P" not in names and len(stored) == 2:
        sizes = {s.shape[:-1] if key in pairs else s.shape for key, s in stored.items()}
        require(len(sizes) == 1, f"without P, Y must have the shape of H: {container.listing()}")

    def layouts(wideband: bool) -> list[tuple[Layout, set[str]]]:
        # Baseband signals are complex, so a real Y or H that ends in 2 is pairs; P can be real.
        found = []
        for paired in [pairs, pairs - {"P"}] if "P" in pairs else [pairs]:
            shapes = {
                _role(key, names): s.shape[:-1] if key in paired else s.shape
                for key, s in stored.items()
            }
            found += [
                (one, paired) for one in find_layouts(shapes, axes, container.matlab, wideband)
            ]
        return found

    # In the default order, four axes are [time, subcarrier, ...] only if the frequencies say so.
    count = math.prod(container.arrays[names["subcarriers"]].shape) if "subcarriers" in names else 0
    banded = layouts(True) if axes is None else []
    found = [one for one in banded if one[0].sizes.get("subcarrier") == count > 1]
    found = found or layouts(False) or [one for one in banded if "trial" in one[0].sizes]
    if len(found) == 1:
        return found[0]
    if found:
        lead = _role(next(iter(stored)), names)
        readings = " or ".join(f"[{', '.join(layout.names[lead])}]" for layout, _ in found[:3])
        raise InputError(
            f"the layout is ambiguous, {lead} could be {readings}; set axes=: {container.listing()}"
        )
    wanted = ", ".join(
        f"{key} [trial, time, (subcarrier), {', '.join(MATRIX_AXES[key])}]" for key in stored
    )
    expected = f"{wanted} (set axes= for another order)" if axes is None else f"axes={axes}"
    raise InputError(f"the shapes do not match {expected}: {container.listing()}")

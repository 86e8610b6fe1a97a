"""Read a user's pilots or channels into the layout [trial, time, ...]."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from unfolded_bdd.errors import InputError, require
from unfolded_bdd.frontend.inputs import check_frequencies
from unfolded_bdd.io.axes import (
    MATRIX_AXES,
    PARTS,
    AxisNames,
    arrange_missing,
    arrange_per_block,
    arrange_times,
    find_layouts,
    orders,
)
from unfolded_bdd.io.containers import Container, open_container
from unfolded_bdd.io.files import PathLike, require_size
from unfolded_bdd.io.formats.stored import Stored, join_parts
from unfolded_bdd.io.names import Content, find_arrays

PartAxes = dict[str, int]  # for each real array that holds complex numbers, the axis of the parts


class Recording(NamedTuple):
    """The arrays that a file holds, by their names in `names.KEYS`.

    `subcarriers` is among them exactly if the others have a subcarrier axis. `H` may be NaN where
    `missing` is set.
    """

    arrays: dict[str, np.ndarray]
    trial_shape: tuple[int, ...]  # the axes that were folded into trials; () if there were none
    banded: bool  # the file has several subcarriers, on their own axis or among the trials


def read_recording(
    path: PathLike,
    keys: Mapping[str, Any] | None = None,
    axes: Any = None,
    content: Content = "any",
    joint: bool = False,
    skip_nan: bool = False,
) -> Recording:
    """Read `content`.

    A subcarrier axis that `axes` names is folded into trials unless `joint`. With `skip_nan`, what
    holds NaN is marked as missing.
    """
    with open_container(path) as container:
        names = find_arrays(container, keys or {}, content)
        for name in names.values():
            container.require_usable(name)
        layout, parts = _find_layout(container, names, axes)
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
            if key in parts:
                array = join_parts(*np.moveaxis(array, parts[key], 0))
            if key in MATRIX_AXES:
                role = _role(key, names)
                arrays[key] = layout.arrange(array, layout.names[role], MATRIX_AXES[role])
            elif key == "times":
                if (times := arrange_times(array, layout)) is not None:
                    arrays[key] = times
                    continue
                problem = f"{name} of shape {list(array.shape)} does not give each block's time"
                require((keys or {}).get(key) is None, problem)
                warnings.warn(f"{problem}, and is not used", RuntimeWarning, stacklevel=2)
            else:
                per_antenna = key == "missing" and "Y" in names
                arrange = arrange_missing if per_antenna else arrange_per_block
                arrays[key] = arrange(name, array, layout, container.matlab)
    return Recording(
        _with_gaps(arrays, path, skip_nan), trial_shape, layout.sizes.get("subcarrier", 1) > 1
    )


def _with_gaps(
    arrays: dict[str, np.ndarray], path: PathLike, skip_nan: bool
) -> dict[str, np.ndarray]:
    """Require that only what is missing holds NaN; `missing` comes back as true or false."""
    flags = arrays.get("missing", np.zeros((), bool))
    require(np.isin(flags, (0, 1)).all(), f"missing in {path} must hold only 1 and 0")
    missing, lead = flags != 0, "Y" if "Y" in arrays else "H"
    inner = -1 if missing.ndim == arrays[lead].ndim - 1 else (-2, -1)  # it may have an rx axis
    broken = {key: ~np.isfinite(arrays[key]).all(inner) for key in "YH" if key in arrays}
    if skip_nan:
        missing = missing | broken[lead]
    for key, blocks in broken.items():
        if (unmarked := blocks & ~missing).any():
            trial, block = np.argwhere(unmarked)[0, :2]
            hint = "; skip_nan=true treats those blocks as missing" if key == lead else ""
            raise InputError(
                f"{key} holds NaN or infinite values in {path}, first in block {block} of trial "
                f"{trial} (counting from 0){hint}"
            )
    if missing.ndim:
        arrays["missing"] = np.broadcast_to(missing, broken[lead].shape)
    return arrays


def _role(key: str, names: Mapping[str, str]) -> str:
    """Whose axes an array has. Without pilots, Y is an estimate of H."""
    return key if "P" in names else "H"


def _find_layout(
    container: Container, names: dict[str, str], axes: Any
) -> tuple[AxisNames, PartAxes]:
    """The one layout that fits."""
    stored = {key: container.arrays[name] for key, name in names.items() if key in MATRIX_AXES}
    choices = _part_axes(container, stored, names, axes)

    def layouts(wideband: bool) -> list[tuple[AxisNames, PartAxes]]:
        found: list[tuple[AxisNames, PartAxes]] = []
        for parts in choices:
            if found and len(stored["P"].shape) == 2:  # a real matrix, such as two ports' identity
                break
            shapes = {key: _without(s.shape, parts.get(key)) for key, s in stored.items()}
            if "P" not in names:
                same = len(set(shapes.values())) == 1
                require(same, f"without P, Y must have the shape of H: {container.listing()}")
                shapes = {"H": next(iter(shapes.values()))}
            found += [
                (one, parts) for one in find_layouts(shapes, axes, container.matlab, wideband)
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
        lead = _role(next(key for key in MATRIX_AXES if key in stored), names)
        readings = " or ".join(f"[{', '.join(layout.names[lead])}]" for layout, _ in found[:3])
        raise InputError(
            f"the layout is ambiguous, {lead} could be {readings}; set axes=: {container.listing()}"
        )
    wanted = ", ".join(
        f"{k} [trial, time, (subcarrier), {', '.join(MATRIX_AXES[k])}]" for k in stored
    )
    expected = f"{wanted} (set axes= for another order)" if axes is None else f"axes={axes}"
    raise InputError(f"the shapes do not match {expected}: {container.listing()}")


def _part_axes(
    container: Container, stored: dict[str, Stored], names: dict[str, str], axes: Any
) -> list[PartAxes]:
    """The ways in which the real arrays may hold complex numbers.

    Baseband signals are complex, so a real Y or H with an axis of length 2 is never taken as real
    unless `axes` accounts for that axis. Pilots can be real.
    """
    parts, order = {}, orders(axes)
    for key, array in ((key, array) for key, array in stored.items() if array.is_real):
        own, rank = order[_role(key, names)], len(array.shape)
        if PARTS in own:
            # Leading axes may be absent, so the place is counted from the end unless it is first.
            place = own.index(PARTS) and own.index(PARTS) + min(0, rank - len(own))
            if 0 <= place < rank and array.shape[place] == 2:
                parts[key] = place
            valid = key in parts or key == "P"
            require(
                valid, f"the axis {PARTS} of {names[key]} must have length 2: {container.listing()}"
            )
        elif array.shape[-1:] == (2,):
            parts[key] = rank - 1
        else:
            require(
                key == "P" or 2 not in array.shape or (axes is not None and rank <= len(own)),
                f"{names[key]} is real and has an axis of length 2. If it holds real and "
                f"imaginary parts, name it as in axes=[{PARTS},time,rx,{MATRIX_AXES[key][1]}]; "
                f"if not, name the axes without it: {container.listing()}",
            )
    real_pilots = {key: place for key, place in parts.items() if key != "P"}
    return [real_pilots, parts] if "P" in parts else [parts]


def _without(shape: tuple[int, ...], axis: int | None) -> tuple[int, ...]:
    return tuple(size for place, size in enumerate(shape) if place != axis)

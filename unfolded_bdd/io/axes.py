"""Work out which axis of a user's array is which, and refuse to guess."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

from unfolded_bdd.errors import InputError, require, require_choice

Names = tuple[str, ...]

MATRIX_AXES = {"Y": ("rx", "pilot"), "P": ("tx", "pilot"), "H": ("rx", "tx")}
PRESETS = {  # layouts of H
    "sionna": ("batch", "rx", "rx_ant", "tx", "tx_ant", "path", "time"),
    "sionna_ofdm": ("batch", "rx", "rx_ant", "tx", "tx_ant", "time", "subcarrier"),
    "sionna_rt": ("rx", "rx_ant", "tx", "tx_ant", "path", "time"),
    "sionna_rt_ofdm": ("rx", "rx_ant", "tx", "tx_ant", "time", "subcarrier"),
    "quadriga": ("rx", "tx", "path", "snapshot"),
    "matlab": ("time", "path", "tx", "rx"),
    "matlab_ofdm": ("subcarrier", "symbol", "rx", "tx"),
}
PARTS = "complex"  # the axis of a real array that holds real and imaginary parts
TRIAL_AXES = ("trial", "receiver", "transmitter", "subcarrier")  # but see `AxisNames.joint`
_KNOWN = (*TRIAL_AXES, "time", "rx", "tx", "pilot", "path", PARTS)
_SYNONYMS = {"batch": "trial", "rx_ant": "rx", "tx_ant": "tx"}
_SYNONYMS |= dict.fromkeys(("snapshot", "block", "symbol"), "time")


class AxisNames(NamedTuple):
    """The axis names of each array, and the size of every named axis."""

    names: dict[str, Names]
    sizes: dict[str, int]
    joint: bool = False  # the subcarriers keep an axis of their own, after time

    def block_axes(self) -> Names:
        """The axes between the trial's and the matrix's."""
        return ("time", "subcarrier") if self.joint else ("time",)

    def trial_axes(self) -> Names:
        """The axes that are folded into trials, in the order of the output."""
        return tuple(
            name for name in TRIAL_AXES if name in self.sizes and name not in self.block_axes()
        )

    def arrange(self, array: np.ndarray, names: Names, matrix: Names = ()) -> np.ndarray:
        """Sum the paths and reorder to [trial, *block axes, *matrix]. Shared axes stay 1 long."""
        if "path" in names:
            array = array.sum(names.index("path"))
            names = tuple(name for name in names if name != "path")
        trials = self.trial_axes()
        order = (*trials, *self.block_axes(), *matrix)
        absent = tuple(name for name in order if name not in names)
        array = array.reshape(array.shape + (1,) * len(absent))
        array = array.transpose([(names + absent).index(name) for name in order])
        rest = array.shape[len(trials) :]
        if math.prod(array.shape[: len(trials)]) > 1:
            array = np.broadcast_to(array, (*(self.sizes[name] for name in trials), *rest))
        return np.ascontiguousarray(array.reshape(-1, *rest))


def orders(axes: Any, wideband: bool = False) -> dict[str, Names]:
    """The full axis order of Y, P and H that the `axes` option stands for."""
    lead = ("trial", "time", "subcarrier") if wideband else ("trial", "time")
    result: dict[str, Names] = {key: (*lead, *matrix) for key, matrix in MATRIX_AXES.items()}
    if isinstance(axes, Mapping):
        for key, value in axes.items():
            require_choice("a key of axes", key, MATRIX_AXES)
            result[key] = _check(_names(value), MATRIX_AXES[key])
    elif isinstance(axes, str) and "," not in axes:
        result["H"] = _names(axes)
    elif axes is not None:  # one order for all three, each with its own matrix axes
        names = _names(axes)
        given = MATRIX_AXES["Y" if "pilot" in names else "H"]
        _check(names, given)
        for key, matrix in MATRIX_AXES.items():
            rename = dict(zip(given, matrix, strict=True))
            result[key] = tuple(rename.get(n, n) for n in names if key == "H" or n != "path")
    return result


def _names(value: Any) -> Names:
    if isinstance(value, str) and "," not in value:
        require_choice("the axes preset", value.lower(), PRESETS)
        value = PRESETS[value.lower()]
    require(isinstance(value, Sequence), f"axes must be a preset or a list of names, got {value!r}")
    names = [
        str(n).strip().lower() for n in (value.split(",") if isinstance(value, str) else value)
    ]
    links = {"rx": "receiver", "tx": "transmitter"} if "rx_ant" in names else {}
    return tuple({**_SYNONYMS, **links}.get(name, name) for name in names)


def _check(names: Names, matrix: Names) -> Names:
    for name in names:
        require_choice("an axis name", name, _KNOWN)
    inner = [name for name in names if name in ("rx", "tx", "pilot")]
    valid = set(inner) <= set(matrix) and "time" in names and len(set(names)) == len(names)
    require(
        valid,
        f"axes {list(names)} must name time, and may name {matrix[0]} and {matrix[1]}, once each",
    )
    return names


def find_layouts(
    shapes: Mapping[str, tuple[int, ...]], axes: Any, matlab: bool, wideband: bool = False
) -> list[AxisNames]:
    """Every way to name the axes under which the arrays agree with each other.

    Layouts that leave out only what the docs allow come first, with MATLAB's dropped trailing
    axes; then those without the trial axis; and only then those with other squeezed axes.
    With `wideband`, the default
    order has a subcarrier axis.
    """
    named = axes is not None
    whole = {
        k: tuple(n for n in names if n != PARTS) for k, names in orders(axes, wideband).items()
    }
    batchless = {key: tuple(n for n in names if n != "trial") for key, names in whole.items()}
    for order, squeezed in ((whole, False), (batchless if named else whole, False), (whole, True)):
        options = [_readings(k, order[k], s, matlab, named, squeezed) for k, s in shapes.items()]
        found: dict[object, AxisNames] = {}
        for choice in product(*options):
            names = dict(zip(shapes, choice, strict=True))
            if layout := _agree(names, shapes):
                wide = [
                    [a for a, n in zip(names[k], shapes[k], strict=True) if n > 1] for k in names
                ]
                found.setdefault(str(wide), layout)
        if found:
            return list(found.values())
    return []


def _readings(
    key: str, order: Names, shape: tuple[int, ...], matlab: bool, named: bool, squeezed: bool
) -> Iterator[Names]:
    if squeezed:
        yield from combinations(order, len(shape))
        return
    whole = [order]
    if key == "P" or not named:
        optional = TRIAL_AXES if named else ("trial",)
        whole.append(tuple(name for name in order if name not in optional))
    if key == "P":
        whole.append(tuple(name for name in order if name in MATRIX_AXES["P"]))
    for names in whole:
        kept, dropped = names[: len(shape)], names[len(shape) :]
        allowed = not dropped or (matlab and (named or "tx" not in dropped))
        if len(kept) == len(shape) and allowed:
            yield kept


def _agree(names: dict[str, Names], shapes: Mapping[str, tuple[int, ...]]) -> AxisNames | None:
    sizes: dict[str, int] = {}
    lead = "Y" if "Y" in names else "H"
    for key in sorted(names, key=lambda key: key != lead):
        own = dict(zip(names[key], shapes[key], strict=True))
        for axis in (*TRIAL_AXES, "time", *MATRIX_AXES[key]):
            size = own.get(axis, 1)
            if axis in MATRIX_AXES[key] or (key == lead and (axis in own or axis == "time")):
                sizes.setdefault(axis, size)
            shared = key == "P" and axis not in MATRIX_AXES[key] and size == 1
            if size != sizes.get(axis, 1) and not shared:
                return None
    return AxisNames(names, sizes)


def arrange_missing(name: str, array: np.ndarray, layout: AxisNames, matlab: bool) -> np.ndarray:
    """As `arrange_per_block`; with a last axis for rx if it lacks only Y's axis of pilots."""
    own = layout.names.get("Y", layout.names.get("H", ()))
    names = tuple(axis for axis in own if axis in (*TRIAL_AXES, "time", "rx"))
    if array.ndim == len(names) and "rx" in names and array.shape[names.index("rx")] > 1:
        pairs = zip(names, array.shape, strict=True)
        if all(n in (1, layout.sizes[axis]) for axis, n in pairs):
            return layout.arrange(array, names, ("rx",))
    return arrange_per_block(name, array, layout, matlab)


def arrange_times(array: np.ndarray, layout: AxisNames) -> np.ndarray | None:
    """To [trial, time], from one per block of all trials or of each; None if it is neither."""
    own = layout.names.get("Y", layout.names.get("H", ()))
    trials, values = math.prod(layout.sizes[axis] for axis in layout.trial_axes()), array.squeeze()
    for names in (("time",), tuple(axis for axis in own if axis in ("trial", "time"))):
        shape = tuple(layout.sizes[axis] for axis in names)
        if values.shape == tuple(n for n in shape if n > 1):
            arranged = layout.arrange(values.reshape(shape), names)
            return np.broadcast_to(
                arranged.reshape(len(arranged), -1), (trials, layout.sizes["time"])
            )
    return None


def arrange_per_block(name: str, array: np.ndarray, layout: AxisNames, matlab: bool) -> np.ndarray:
    """Bring one value, or one per trial, block or subcarrier, to the leading axes."""
    lead = [
        a for a in layout.names.get("Y", layout.names.get("H", ())) if a in (*TRIAL_AXES, "time")
    ]
    oriented = array.ndim == len(lead) and not (matlab and array.shape[0] == 1)
    if oriented and all(n in (1, layout.sizes[a]) for a, n in zip(lead, array.shape, strict=True)):
        return layout.arrange(array, tuple(lead))
    values = array.squeeze()
    fits = [
        names
        for names in combinations(lead, values.ndim)
        if values.shape == tuple(layout.sizes[axis] for axis in names)
    ]
    if layout.joint:  # as in Python, a shape that fits trials or blocks means those
        fits = [names for names in fits if "subcarrier" not in names] or fits
    if len(fits) != 1:
        wanted = ", ".join(f"{axis}={layout.sizes[axis]}" for axis in lead)
        problem = "could be per trial or per block" if fits else "fits neither trials nor blocks"
        raise InputError(f"{name} of shape {list(array.shape)} {problem}: save it as [{wanted}]")
    return layout.arrange(values, fits[0])

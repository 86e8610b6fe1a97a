"""Work out which of a file's arrays is which."""

from collections.abc import Mapping
from pathlib import PurePosixPath
from typing import Any, Literal

from unfolded_bdd.errors import require, require_choice
from unfolded_bdd.io.containers import Container
from unfolded_bdd.io.formats.stored import Stored, complex_like, join_parts

KEYS = ("Y", "P", "H", "noise_var", "missing", "subcarriers", "times")
_AXES = "subcarriers", "times"

# What to take from a file: pilots if it has them and else channels; its channels alone; or its
# noisy estimates of the channel, which come back as Y without P. Training takes the channels if
# there are any, and else the pilots.
Content = Literal["any", "channels", "estimates", "training"]


def find_arrays(container: Container, keys: Mapping[str, Any], content: Content) -> dict[str, str]:
    """The name in the file of each of `KEYS` that is wanted and there.

    `keys` holds the user's names. Two names are a real and an imaginary part, which the container
    gains as one array.
    """
    names: dict[str, str] = {}
    for key in keys:
        require_choice("a key of keys", key, KEYS)
    for key, wanted in keys.items():
        if isinstance(wanted, list | tuple):
            names[key] = _join(container, key, wanted)
        elif wanted is not None:
            names[key] = _named(container, key, wanted)
    if content == "training":
        there = {
            key for key in KEYS if key in names or _matches(container, key, [*container.arrays])
        }
        sounded = "H" not in there and "Y" in there and there & {"P", "noise_var"}
        content = "any" if sounded else "channels"
    for key in ("H", "missing", "subcarriers") if content == "channels" else KEYS:
        if key not in names and (matches := _matches(container, key, _unclaimed(container, names))):
            # Each run of a log may carry its own axes or gaps: those beside the rest count.
            groups = {PurePosixPath(name).parent for name in names.values()}
            beside = [name for name in matches if PurePosixPath(name).parent in groups]
            if key in _AXES or (key == "missing" and "Y" not in names):
                matches = beside or matches[: 1 if key in _AXES else None]
            names[key] = _only(container, key, matches)
    for key in _AXES:
        axis = container.arrays.get(names.get(key, ""))
        if axis and axis.problem and "numbers" in axis.problem and keys.get(key) is None:
            del names[key]  # only a note
    return _complete(container, names, content)


def _complete(container: Container, names: dict[str, str], content: Content) -> dict[str, str]:
    """Require a set of arrays that can be tracked."""
    others = [name for name in _unclaimed(container, names) if not container.arrays[name].problem]
    others, listing = container.distinct(others), container.listing()
    if "P" in names:
        require("Y" in names, f"found no Y; name it with keys.Y=NAME: {listing}")
        require(content != "estimates", f"estimates=true, but {container.path} holds pilots P")
    elif "Y" in names:
        could_be_pilots = any(sum(n > 1 for n in container.arrays[o].shape) > 1 for o in others)
        require(
            content == "estimates" or not could_be_pilots,
            "found no P; name it with keys.P=NAME, or set estimates=true if Y is already a noisy "
            f"channel: {listing}",
        )
    else:
        if "H" not in names and len(others) == 1:
            (names["H"],) = others
        need = "H" if content == "channels" else "Y and P, nor H"
        require("H" in names, f"found no {need}; name yours with keys.*: {listing}")
        if content == "estimates":
            names["Y"] = names.pop("H")
        else:
            names.pop("noise_var", None)  # the simulated noise replaces it
    return names


def _unclaimed(container: Container, names: Mapping[str, str]) -> list[str]:
    claimed = {container.arrays[name] for name in names.values()}
    return [name for name, stored in container.arrays.items() if stored not in claimed]


def _named(container: Container, key: str, wanted: Any) -> str:
    """Besides the name itself: MATLAB's "run.Y", and the "Y/value" that Octave stores."""
    name, names = str(wanted).strip("/"), list(container.arrays)
    spellings = name, name.replace(".", "/"), name.replace("/value", "")
    matches = next(filter(None, (_matches(container, x, names) for x in spellings)), [])
    require(matches, f"no array named {name}: {container.listing()}")
    return _only(container, key, matches)


def _matches(container: Container, wanted: str, names: list[str]) -> list[str]:
    """The exact name, or else every name that ends in it, in any letter case."""
    if wanted in names:
        return [wanted]
    return container.distinct(n for n in names if f"/{n}".lower().endswith(f"/{wanted}".lower()))


def _only(container: Container, key: str, matches: list[str]) -> str:
    several = f"{key} is ambiguous; choose with keys.{key}=NAME: {container.listing()}"
    require(len(matches) == 1, several)
    return matches[0]


def _join(container: Container, key: str, wanted: Any) -> str:
    require(len(wanted) == 2, f"keys.{key} must be one name, or [REAL_PART,IMAGINARY_PART]")
    names = [_named(container, key, part) for part in wanted]
    real, imaginary = map(container.require_usable, names)
    fits = real.is_real and imaginary.is_real and real.shape == imaginary.shape
    require(fits, f"the parts of {key} must be real and of one shape: {container.listing()}")
    name = f"{names[0]} + j {names[1]}"
    container.arrays[name] = Stored(
        real.shape, complex_like(real.dtype), lambda: join_parts(real.read(), imaginary.read())
    )
    for part in set(names):
        del container.arrays[part]
    return name

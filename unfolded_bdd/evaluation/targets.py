"""A user's own code, which a config names as `_target_`."""

import hashlib
import importlib.util
import os
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from unfolded_bdd.errors import InputError, require
from unfolded_bdd.io.files import located


def make_importable(config: Any) -> None:
    """A target may be a module of the working folder. Each FILE.py:Name becomes module.Name."""
    if not isinstance(config, dict):
        return
    for value in config.values():
        make_importable(value)
    if "_target_" not in config:
        return
    sys.path.append(os.getcwd())
    stem, is_file, name = str(config["_target_"]).rpartition(".py:")
    if is_file:
        file = located(f"{stem}.py").resolve()
        require(file.is_file(), f"_target_ names {stem}.py, which does not exist")
        sys.path.append(str(file.parent))
        found = importlib.util.find_spec(file.stem) if "." not in file.stem else None
        own = found and found.origin and file.samefile(found.origin)
        require(own, f"{file.stem} is the name of another module, or of none; rename {file.name}")
        config["_target_"] = f"{file.stem}.{name}"


def built(settings: Mapping[str, Any], *arguments: Any) -> Any:
    """What its `_target_` makes of the other `settings`."""
    try:
        return instantiate(settings, *arguments, _convert_="all")
    except InstantiationException as error:
        cause = str(error.__cause__ or error).partition("\nAre you sure")[0]
        verb = "import" if isinstance(error.__cause__, ImportError) else "build"
        raise InputError(f"cannot {verb} _target_ {settings['_target_']}: {cause}") from error


def with_parts(options: Mapping[str, Any]) -> dict[str, Any]:
    """A tracker's `options`, in which each section with a `_target_` has become that module."""
    return {
        k: built(x) if isinstance(x, dict) and "_target_" in x else x for k, x in options.items()
    }


def strings_in(settings: Any, key: str | None = None) -> Iterator[str]:
    """Those at any depth; with a `key`, only its values."""
    for name, value in settings.items() if isinstance(settings, dict) else enumerate(settings):
        if isinstance(value, dict | list):
            yield from strings_in(value, key)
        elif isinstance(value, str) and key in (None, name):
            yield value


def imported_sources(settings: dict[str, Any]) -> list[str]:
    """The files of all modules so far that a user may edit, if the `settings` have a target.

    Those are the modules that are not installed, and those of each target's own package.
    """
    packages = {target.partition(".")[0] for target in strings_in(settings, "_target_")}
    installed = (
        *map(sysconfig.get_path, ("stdlib", "purelib")),
        str(Path(__file__).parents[1]) + os.sep,
    )
    files = {
        name: vars(x).get("__file__")
        for name, x in list(sys.modules.items())
        if hasattr(x, "__dict__")
    }
    return [
        file
        for name, file in files.items()
        if packages and isinstance(file, str) and os.path.isfile(file)
        if name.partition(".")[0] in packages or not file.startswith(installed)
    ]


def source_digest(file: str) -> str | None:
    """Of its content, if it still exists."""
    return (
        hashlib.sha256(Path(file).read_bytes()).hexdigest()[:16] if os.path.isfile(file) else None
    )

"""Reading that fails in one line, and writing that is all or nothing."""

import json
import math
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from unfolded_bdd.errors import InputError, require

PathLike = str | os.PathLike[str]

MAX_NUMBERS = 2**29  # in one array: 4 GiB of complex64, or 20,000 of the paper's trials


def require_size(what: str, shape: tuple[int, ...]) -> None:
    """Refuse an array past the size limit, from its shape alone."""
    require(
        math.prod(shape) <= MAX_NUMBERS,
        f"{what} of shape {shape} is too large: the limit is {MAX_NUMBERS:,} numbers; "
        "split it by trial",
    )


def require_unpacked(path: PathLike, size: int) -> None:
    """Refuse a file that must be read whole if it unpacks to over the limit, in bytes."""
    require(size <= 8 * MAX_NUMBERS, f"{path} is too large: it unpacks to over the 4 GiB limit")


def first_line(error: BaseException) -> str:
    """The first sentence of a library's error."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0].split(". ")[0]


def require_version(path: PathLike, found: object, supported: int) -> None:
    """Refuse a file whose format version is absent or newer than this release's."""
    require(type(found) is int and found > 0, f"{path} has no unfolded-bdd format version")
    require(
        isinstance(found, int) and found <= supported,
        f"{path} has format version {found}, newer than this release's {supported}; "
        "upgrade unfolded-bdd",
    )


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[Path]:
    """Turn whatever a parser raises on a damaged file into an `InputError`."""
    file = Path(path).expanduser()
    require(file.is_file(), f"{path} is not a file" if file.exists() else f"{path} does not exist")
    try:
        yield file
    except InputError:
        raise
    except (PermissionError, BlockingIOError, MemoryError) as error:
        cause = "permission denied" if isinstance(error, PermissionError) else "out of memory"
        cause = "another program is writing it" if isinstance(error, BlockingIOError) else cause
        raise InputError(f"cannot read {path}: {cause}") from error
    except Exception as error:  # parsers raise dozens of types on truncated input
        cause = first_line(error)
        raise InputError(f"{path} is truncated, damaged or not {kind} ({cause})") from error


@contextmanager
def writing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` only if the block succeeds."""
    target = Path(path).expanduser()
    temporary = target.with_name(f".{uuid.uuid4().hex}.partial{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error


def write_json(path: PathLike, content: Any) -> None:
    """Write strict JSON, with null for NaN and infinity."""
    strict = json.loads(json.dumps(content), parse_constant=lambda _: None)
    with writing(path) as temporary:
        temporary.write_text(json.dumps(strict, indent=1) + "\n", encoding="utf-8")

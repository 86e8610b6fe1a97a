"""Reading that fails in one line, and writing that is all or nothing."""

import json
import math
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

from unfolded_bdd.errors import InputError, require

PathLike = str | os.PathLike[str]

MAX_NUMBERS = 2**29  # in one array: 4 GiB of complex64, or 20,000 of the paper's trials


def located(path: PathLike) -> Path:
    """With a leading ~ or ~user as that home folder. Any other ~ is part of the name."""
    return Path(os.path.expanduser(path))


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
    file = located(path)
    try:
        require(file.is_file(), f"{path} {'is not a file' if file.exists() else 'does not exist'}")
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


def require_room(path: PathLike, size: int = 0) -> None:
    """Refuse a file that `writing` could not make, or whose disk has not `size` bytes free."""
    target = located(path)
    try:
        with suppress(FileNotFoundError):
            target.lstat()  # fails for a name that is too long, or that lies under a file
        folder = next(parent for parent in target.absolute().parents if parent.exists())
        TemporaryFile(dir=folder).close()
        free = shutil.disk_usage(folder).free
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    sizes = f"it needs {size / 1e6:,.0f} MB, and the disk has {free / 1e6:,.0f} MB free"
    require(size <= free, f"cannot write {path}: {sizes}")


@contextmanager
def writing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` only if the block succeeds."""
    target = located(path)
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
    except (OSError, RuntimeError) as error:  # torch and h5py wrap a failed write in the second
        if (cause := os_error_in(error)) is None:
            raise
        raise InputError(f"cannot write {path}: {cause.strerror or cause}") from error


def os_error_in(error: BaseException | None) -> OSError | None:
    """The `error` itself, or the one that it arose from."""
    while error is not None and not isinstance(error, OSError):
        error = error.__context__
    return error


def write_json(path: PathLike, content: Any) -> None:
    """Write strict JSON, with null for NaN and infinity."""
    strict = json.loads(json.dumps(content), parse_constant=lambda _: None)
    with writing(path) as temporary:
        temporary.write_text(json.dumps(strict, indent=1) + "\n", encoding="utf-8")

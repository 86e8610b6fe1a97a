"""Compiled packages on disk. Several processes and machines may share the folder."""

import hashlib
import os
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path

import torch


def cached_package(description: bytes, build: Callable[[Path], None]) -> Path:
    """The package with this `description`, which `build` writes if the cache has no sound one.

    A package is renamed into the cache whole, so processes may fill one key at once.
    """
    key = hashlib.sha256(description + repr((_machine(), _code_digest())).encode())
    folder = _folder()
    path = folder / f"{key.hexdigest()[:32]}.pt2"
    if not _is_sound(path):
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.TemporaryDirectory(dir=folder) as own:
            build(Path(own) / path.name)
            (Path(own) / path.name).replace(path)
    return path


def weights_digest(module: torch.nn.Module) -> str:
    """For a description: a package holds the weights as constants."""
    values = (weight.numpy(force=True).tobytes() for weight in module.parameters())
    return hashlib.sha256(b"".join(values)).hexdigest()


def traced_digest(program: torch.export.ExportedProgram) -> bytes:
    """For a description: all its operations, and the tensors that it holds."""
    held = (*program.state_dict.values(), *program.constants.values())
    values = (x.numpy(force=True).tobytes() for x in held if isinstance(x, torch.Tensor))
    return hashlib.sha256(b"".join([program.graph_module.code.encode(), *values])).digest()


def _is_sound(path: Path) -> bool:
    """A package is a zip archive, with a checksum for each member."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error):
        return False


def _machine() -> tuple[object, ...]:
    """Packages are built with -march=native, so each feature of the CPU counts."""
    cpu = sorted(torch.cpu.get_capabilities().items())
    return torch.__version__, torch.backends.cpu.get_cpu_capability(), cpu, torch.get_num_threads()


def _folder() -> Path:
    """Inductor sets its variable to its own default once it has run. That is no user's choice."""
    from torch._inductor.runtime.cache_dir_utils import default_cache_dir  # slow to import

    chosen = os.environ.get("TORCHINDUCTOR_CACHE_DIR")
    named = (chosen != default_cache_dir() and chosen) or os.environ.get("XDG_CACHE_HOME")
    return (Path(named) if named else Path.home() / ".cache") / "unfolded-bdd"


@cache
def _code_digest() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in sources)).hexdigest()

"""Versioned torch archives that hold only tensors and primitives."""

import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from unfolded_bdd.errors import InputError, require
from unfolded_bdd.io.files import PathLike, reading, require_unpacked, require_version, writing


def write_archive(path: PathLike, content: dict[str, Any]) -> None:
    """Write atomically."""
    with writing(path) as temporary, temporary.open("wb") as stream:
        torch.save(content, stream)


def load_tensors(file: Path) -> Any:
    """What `torch.save` wrote, if it is only tensors and primitives. No code in it is run."""
    if zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            require_unpacked(file, sum(member.file_size for member in archive.infolist()))
            require(archive.testzip() is None, f"{file} is damaged: a checksum does not match")
    try:
        with file.open("rb") as stream:
            return torch.load(stream, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        refusal = "holds pickled objects, which are never loaded; save tensors alone"
        raise InputError(f"{file} {refusal}") from error


def read_archive(path: PathLike, kind: str, version: int) -> dict[str, Any]:
    """Read an archive whose "kind" entry is `kind`, without running any code from it."""
    with reading(path, f"a {kind}") as file:
        zipfile.ZipFile(file).close()  # ours are all zip files
        content = load_tensors(file)
    require(isinstance(content, dict), f"{path} is not an unfolded-bdd {kind}")
    require_version(path, content.get("format_version"), version)
    require(content.get("kind") == kind, f"{path} is not an unfolded-bdd {kind}")
    return dict(content)

"""Versioned torch archives that hold only tensors and primitives."""

import pickle
import zipfile
from typing import Any

import torch

from unfolded_bdd.errors import InputError, require
from unfolded_bdd.io.files import MAX_NUMBERS, PathLike, reading, require_version, writing


def write_archive(path: PathLike, content: dict[str, Any]) -> None:
    """Write atomically."""
    with writing(path) as temporary, temporary.open("wb") as stream:
        torch.save(content, stream)


def read_archive(path: PathLike, kind: str, version: int) -> dict[str, Any]:
    """Read an archive whose "kind" entry is `kind`, without running any code from it."""
    with reading(path, f"a {kind}") as file:
        with zipfile.ZipFile(file) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            require(unpacked <= 8 * MAX_NUMBERS, f"{path} is too large: the limit is 4 GiB")
            require(archive.testzip() is None, f"{path} is damaged: a checksum does not match")
        try:
            content = torch.load(file, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            raise InputError(f"{path} holds pickled objects, which are never loaded") from error
    require(isinstance(content, dict), f"{path} is not an unfolded-bdd {kind}")
    require_version(path, content.get("format_version"), version)
    require(content.get("kind") == kind, f"{path} is not an unfolded-bdd {kind}")
    return dict(content)

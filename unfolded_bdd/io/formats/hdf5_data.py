"""One HDF5 data set, read only if all of it is there."""

import os
from pathlib import Path

import h5py
import numpy as np

from unfolded_bdd.errors import InputError
from unfolded_bdd.io.formats.stored import Stored, lazy

_DEEPEST = 16  # virtual data sets of virtual data sets; only a cycle has more


def dataset(item: h5py.Dataset, column_major: bool = False) -> Stored:
    """HDF5 shows the axes of a `column_major` array reversed."""

    def read() -> np.ndarray:
        _require_sources(item, item, _DEEPEST)
        try:
            return np.asarray(item[...].T if column_major else item[...])
        except OSError:
            _require_filters(item)
            raise

    return lazy(item.shape[::-1] if column_major else item.shape, item.dtype, read)


def _described(item: h5py.Dataset) -> str:
    return f"{item.name.lstrip('/')} in {item.file.filename}"


def _require_filters(item: h5py.Dataset) -> None:
    properties = item.id.get_create_plist()
    for code, _, _, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            label = f" ({name.decode(errors='replace').split(';')[0]})" if name else ""
            raise InputError(
                f"{_described(item)} needs the HDF5 compression filter {code}{label}, which is not "
                "installed: point HDF5_PLUGIN_PATH at its plugin (the package hdf5plugin has the "
                "usual ones), or save the file again with gzip"
            )


def _require_sources(item: h5py.Dataset, whole: h5py.Dataset, depth: int) -> None:
    """HDF5 reads zeros, without a word, where the source of a virtual data set is absent."""
    if not item.is_virtual:
        return
    for file, name in {(source.file_name, source.dset_name) for source in item.virtual_sources()}:
        path = _source_path(Path(item.file.filename), file)
        if depth and path is not None and h5py.is_hdf5(path):
            with h5py.File(path, "r") as root:
                if isinstance(source := root.get(name), h5py.Dataset):
                    _require_sources(source, whole, depth - 1)
                    continue
        raise InputError(
            f"{_described(whole)} is a virtual data set, and its source {name} in {file} is absent"
        )


def _source_path(own: Path, file: str) -> Path | None:
    """Where HDF5 looks for a source, in its order."""
    if file == ".":
        return own
    path, prefixes = Path(file), os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep)
    folders = [Path(p.replace("${ORIGIN}", str(own.parent))) for p in prefixes if p]
    relative = Path(path.name) if path.is_absolute() else path
    places = [path] * path.is_absolute() + [x / relative for x in (*folders, own.parent, Path())]
    return next((place for place in places if place.is_file()), None)

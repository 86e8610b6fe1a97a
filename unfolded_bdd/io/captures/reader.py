"""From a card's log to one recording: one sender, one mode, live tones, and true times."""

import gzip
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unfolded_bdd.errors import InputError, require
from unfolded_bdd.io.captures import atheros, esp32, feitcsi, intel, nexmon, picoscenes
from unfolded_bdd.io.captures.clock import repaired
from unfolded_bdd.io.captures.packets import Mode, Packets, address
from unfolded_bdd.io.captures.tones import SPACING, rotation
from unfolded_bdd.io.containers import KINDS, holds_arrays
from unfolded_bdd.io.files import PathLike, reading, require_size, require_unpacked

TOOLS = {
    "nexmon": nexmon,
    "PicoScenes": picoscenes,
    "FeitCSI": feitcsi,
    "Intel 5300": intel,
    "Atheros": atheros,
    "ESP32": esp32,
}
_LISTED = 4  # senders or modes in a note
_RANGE = re.compile(r"\[? *(\d*) *[:,] *(\d*) *\]?")


class Capture(NamedTuple):
    """The arrays, named as a tracker's arguments, and what to tell the user."""

    arrays: dict[str, np.ndarray]
    notes: list[str]


def read_capture(path: PathLike, options: Mapping[str, Any]) -> Capture | None:
    """Read a log, with the `options` sender, mode, chip and packets. None for a file of arrays."""
    with reading(path, "a Wi-Fi card's log") as file:
        if holds_arrays(file):
            return None
        data = _content(file)
        name = next((name for name, tool in TOOLS.items() if tool.recognises(data)), "")
        require(name, f"{path} is not {KINDS}, nor a Wi-Fi log of {', '.join(TOOLS)}")
        groups, damaged, period = TOOLS[name].read(data, options)
    del data

    # From here on, a packet is a row of these columns.
    sound = [np.isfinite(own.csi).all((1, 2, 3)) & own.csi.any((1, 2, 3)) for own in groups]
    require(any(map(np.any, sound)), f"{path} holds no sound CSI packets of the {name} tool")
    places, times, senders = (np.concatenate([own[n] for own in groups]) for n in (1, 2, 3))
    group = np.repeat(np.arange(len(groups)), [len(own.places) for own in groups])
    rows = np.argsort(places)
    rows = rows[np.concatenate(sound)[rows]]
    total, damaged = len(rows), damaged + len(places) - len(rows)
    notes = [f"Passed over {damaged} damaged record(s)."] if damaged else []

    distinct, senders = np.unique(senders, return_inverse=True)
    names = [address(sender) for sender in distinct]
    rows = rows[_chosen("sender", names, senders[rows], options["sender"], notes)]
    modes = [own.mode.name for own in groups]
    rows = rows[_chosen("mode", modes, group[rows], options["mode"], notes)]
    bands = [str((own.mode.tones.tolist(), own.mode.spacing)) for own in groups]
    rows = rows[_chosen("band", bands, group[rows], None, [])]

    seconds, faults = repaired(times[rows], period)
    if faults:
        notes.append(f"Mended {faults} damaged time stamp(s) or restart(s) of the clock.")
    span = _span(options.get("packets"), len(rows))
    rows, seconds, mode = rows[span], seconds[span], groups[group[rows[0]]].mode
    arrays = _arrays(_gathered(path, groups, group, rows), mode) | {"times": seconds[None]}
    kept = f"{len(rows)} of {total} packets over {seconds[-1] - seconds[0]:.3g} s"
    summary = f"{name} log: {kept}, mode {mode.name}, sender {names[senders[rows[0]]]}."
    return Capture(arrays, [summary, *notes])


def _content(file: Path) -> bytes:
    """Unpacked, if it is a gzip file; of one that was cut short, all up to there."""
    require_unpacked(file, file.stat().st_size)
    with file.open("rb") as stream:
        if stream.peek(2)[:2] != b"\x1f\x8b":
            return stream.read()
        data, archive = bytearray(), gzip.GzipFile(fileobj=stream)
        try:
            while chunk := archive.read1(2**20):
                data += chunk
                require_unpacked(file, len(data))
        except EOFError:
            require(data, f"{file} is truncated")
        return bytes(data)


def _chosen(
    key: str, names: list[str], labels: np.ndarray, wanted: object, notes: list[str]
) -> np.ndarray:
    """Which packets have the `wanted` name, or else the commonest. `labels` index the `names`."""
    counted: Counter[str] = Counter()
    for label, count in Counter(labels.tolist()).items():
        counted[names[label]] += count
    counts = counted.most_common()
    listed = ", ".join(f"{value} ({count})" for value, count in counts[:_LISTED])
    listed += " and more" * (len(counts) > _LISTED)
    if wanted is None and counts[1:]:
        notes.append(f"Took the commonest {key} of {listed}; capture.{key}= takes another.")
    chosen = str(counts[0][0] if wanted is None else wanted).lower()
    found = np.array([name.lower() == chosen for name in names])[labels]
    require(found.any(), f"no packet has capture.{key}={wanted}; the file has {listed}")
    return np.asarray(found)


def _span(given: object, count: int) -> slice:
    if given is None:
        return slice(None)
    if not (match := _RANGE.fullmatch(str(given))):
        raise InputError(f"capture.packets must be FIRST:END, as in 1000:2000; got {given}")
    span = slice(*(int(end) if end else None for end in match.groups()))
    require(range(count)[span], f"capture.packets={given} holds none of the {count} packets")
    return span


def _gathered(
    path: PathLike, groups: list[Packets], group: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """The channels of these `rows`, with zeros for antennas that some lack. Empties `groups`."""
    used = np.unique(group[rows])
    shape = len(rows), *map(int, np.max([groups[n].csi.shape[1:] for n in used], 0))
    require_size(f"the channel of {path}", shape)
    csi = np.zeros(shape, np.complex64)
    for n in used:
        own, first = group[rows] == n, np.searchsorted(group, n)
        csi[own, :, : groups[n].csi.shape[2]] = groups[n].csi[rows[own] - first]
    groups.clear()
    return csi


def _arrays(csi: np.ndarray, mode: Mode) -> dict[str, np.ndarray]:
    """Without the tones and antennas that are only padding, and with the absent ones marked."""
    blank = np.isin(mode.tones, mode.blank)
    csi[:, blank] = 0
    tones, antennas = csi.any((0, 2, 3)) | blank, csi.any((0, 1, 3))
    if not (tones.all() and antennas.all()):
        csi = csi[np.ix_(np.ones(len(csi), bool), tones, antennas)]
    if mode.spacing == SPACING:
        csi /= rotation(csi, mode.tones[tones])[:, None, None]
    arrays = {"Y": csi[None], "subcarriers": mode.tones[tones] * mode.spacing}
    absent, blank = np.asarray(~csi.any((1, 3)))[None, :, None], blank[tones][None, None, :]
    if absent.any():
        return arrays | {"missing": absent | blank[..., None] if blank.any() else absent}
    return arrays | ({"missing": blank} if blank.any() else {})

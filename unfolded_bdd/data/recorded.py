"""A user's channels as trials, in three splits that never meet."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from unfolded_bdd.data.settings import SPLITS, DataSettings
from unfolded_bdd.errors import require
from unfolded_bdd.io.captures.reader import read_capture
from unfolded_bdd.io.recordings import read_recording


class Channel(NamedTuple):
    """One trial."""

    values: np.ndarray  # complex [block, rx, tx], or [block, subcarrier, rx, tx]
    power: float  # mean power per entry, which defines the SNR
    truth: np.ndarray  # [block, 4]: the BDD parameters, or NaN where there are none
    missing: np.ndarray | None = None  # [block], or [block, subcarrier]


class Recorded(NamedTuple):
    """One split of a file."""

    channels: np.ndarray  # [trial, block, ...]; or Y, if the file has no true channels
    missing: np.ndarray
    subcarriers: np.ndarray | None
    pilots: np.ndarray | None = None  # then P, with Y's leading axes
    noise_var: np.ndarray | None = None  # and [trial, block], if the file gives it


def recorded_channel(values: np.ndarray, missing: np.ndarray | None = None) -> Channel:
    """A channel whose SNR is defined by its own mean power. What is `missing` may be NaN."""
    values = np.nan_to_num(values.astype(np.complex128), posinf=0, neginf=0)
    sounded = values if missing is None or missing.all() else values[~missing]
    power = float(np.mean(np.abs(sounded) ** 2))
    return Channel(values, power, np.full((len(values), 4), np.nan), missing)


def read_split(settings: DataSettings, split: str) -> Recorded:
    """The part of the file that `settings` give to `split`."""
    require(settings.path, "data=file needs data.path=FILE")
    path, wanted = str(settings.path), settings.subcarriers
    if capture := read_capture(path, dict.fromkeys(("sender", "mode", "chip"))):
        require(wanted, f"{path} is a Wi-Fi log, which needs data.subcarriers=all")
        arrays, trial_shape = capture.arrays, tuple[int, ...]()
    else:
        keys = {"H": settings.key}
        arrays, trial_shape, _ = read_recording(path, keys, settings.axes, "training", bool(wanted))
    channels, band = arrays["H" if "H" in arrays else "Y"], arrays.get("subcarriers")
    lead, pilots, noise_var = channels.shape[:-2], None, arrays.get("noise_var")
    missing = arrays.get("missing", np.zeros(lead, bool))
    if "H" not in arrays:
        pilots = arrays.get("P", np.eye(channels.shape[-1], dtype=np.complex64))
        pilots = np.broadcast_to(pilots, (*lead, *pilots.shape[-2:]))
        gone = missing.any(-1) if missing.ndim > len(lead) else missing  # with an absent antenna
        missing = np.broadcast_to(gone, lead) | ~channels.any((-2, -1))
        channels = np.where(missing[..., None, None], 0, channels)
        if noise_var is not None:
            noise_var = np.nanmean(np.broadcast_to(noise_var, lead).reshape(*lead[:2], -1), 2)
    if isinstance(wanted, int):
        held = 0 if band is None else len(band)
        require(wanted <= held, f"data.subcarriers is {wanted}, but {path} has {held}")
        channels, missing = channels[:, :, :wanted], missing[:, :, :wanted]
        band, pilots = (
            arrays["subcarriers"][:wanted],
            None if pilots is None else pilots[:, :, :wanted],
        )
    known = np.isfinite(channels).reshape(*channels.shape[:2], -1)
    whole = known.all(2) | ~known.any(2)  # a block without any truth is left out of the scores
    require(whole.all(), f"H in {path} holds NaN in part of a block, which cannot be scored")

    # Subcarriers and links of one recorded trial are correlated, so they stay in one split.
    groups, blocks = (*trial_shape, 1)[0], channels.shape[1]
    parts = _shares(groups, settings.split)
    starved = any(share and not part for share, part in zip(settings.split, parts, strict=True))
    in_time = settings.split_by == "time" or (settings.split_by == "auto" and starved)
    part = (_shares(blocks, settings.split) if in_time else parts)[SPLITS.index(split)]
    require(
        part,
        f"{path} has {groups} trial(s) of {blocks} blocks, which leaves none for the {split} split "
        f"with data.split={settings.split} and data.split_by={settings.split_by or 'trial'}",
    )

    def cut(values: np.ndarray) -> np.ndarray:
        if not in_time:
            size = len(values) // groups
            return values[part.start * size : part.stop * size]
        length = len(part) if split == "train" else min(len(part), settings.blocks)
        kept = values[:, part.start : part.start + len(part) // length * length]
        return kept.reshape(-1, length, *values.shape[2:])

    sounding = (None if x is None else cut(x) for x in (pilots, noise_var))
    return Recorded(cut(channels), cut(missing), band, *sounding)


def _shares(count: int, shares: list[float]) -> list[range]:
    """Consecutive parts of `count` items. The held-out parts are served first."""
    validation, test = (max(1, round(share * count)) if share else 0 for share in shares[1:])
    edges = 0, max(0, count - validation - test), max(0, count - test), count
    return [range(*pair) for pair in pairwise(edges)]

"""From a slot's pilots to one noisy estimate per stream, pilot symbol and tile, and back.

A cover code sets streams apart only if their channels are flat over its tile. In truth, the
estimate of stream s in the tile that begins at subcarrier k is

    z[s, k] = sum over streams r and offsets o of mixing[s, r, o] h[r, k + o].

Each z is as smooth over frequency as a channel, so the tracker can give it for every k. An
orthogonal code that fills its tile is then undone exactly by

    h[s, k] = sum of mixing[s, r, o] z[r, k - o].
"""

from typing import NamedTuple

import numpy as np

from unfolded_bdd.errors import require

_TILES = sorted(((t, f) for t in (1, 2) for f in (1, 2, 3, 4, 6, 8, 12)), key=np.prod)
_LEAKAGE = 1e-4  # of another stream, that still counts as separated


class Despreader(NamedTuple):
    """For one stream: an estimate is the sum of `weights` times the received grid at `places`."""

    places: np.ndarray  # [time, frequency, n], into the flattened [symbol, subcarrier]
    weights: np.ndarray
    noise: np.ndarray  # [frequency]: an estimate's noise variance, over that of the grid
    times: np.ndarray  # in symbols
    frequencies: np.ndarray  # at which the tiles begin
    mixing: dict[tuple[int, int], complex]  # by the other stream and the offset


def despreader(pilots: np.ndarray, stream: int, frequencies: np.ndarray) -> Despreader:
    """Least squares over the smallest tiles of pilots in which the stream can be told from others.

    Tiles that all mix the streams alike come first, since only that mixing can be undone.

    Args:
        pilots: [stream, symbol, subcarrier], zero where a stream sends none.
        stream: the one to estimate.
        frequencies: of the subcarriers.
    """
    own, width = pilots[stream] != 0, len(frequencies)
    require(own.any(), f"stream {stream} of the resource grid has no pilots")
    symbols, flat = own.any(1).nonzero()[0], pilots.reshape(len(pilots), -1)
    others = (s for s in range(len(flat)) if s != stream and flat[s, own.ravel()].any())
    sharing = [stream, *others]
    found = []
    for length, breadth in _TILES:
        if len(symbols) % length or (own[symbols].sum(1) % breadth).any():
            continue
        groups = symbols.reshape(-1, length)
        if (own[groups] != own[groups[:, :1]]).any():
            continue
        tiles = [
            (own[group[0]].nonzero()[0].reshape(-1, 1, breadth) + width * group[:, None]).reshape(
                -1, length * breadth
            )
            for group in groups
        ]
        sent = [flat[sharing][:, tile].transpose(1, 2, 0) for tile in tiles]
        weights = [np.linalg.pinv(matrices, rcond=_LEAKAGE)[:, 0] for matrices in sent]
        passed = np.concatenate([w[..., None] * x for w, x in zip(weights, sent, strict=True)])
        if abs(passed.sum(1) - np.eye(len(sharing))[0]).max() < _LEAKAGE:
            bands = [frequencies[tile[:, 0] % width] for tile in tiles]
            mixing = _mixing(passed, frequencies[np.concatenate(tiles) % width], sharing)
            found.append(Despreader(*_on_one_band(tiles, weights, groups.mean(1), bands), mixing))
            per_offset = passed.reshape(len(passed), length, breadth, -1).sum(1)
            if abs(per_offset - per_offset[0]).max() < _LEAKAGE:
                return found[-1]
    require(found, f"the pilots of stream {stream} cannot be told from those of the others")
    return found[0]


def _mixing(
    passed: np.ndarray, frequencies: np.ndarray, streams: list[int]
) -> dict[tuple[int, int], complex]:
    """The mean over tiles of what is `passed` [tile, n, stream] at `frequencies` [tile, n]."""
    offsets = frequencies - frequencies[:, :1]
    return {
        (stream, int(offset)): complex(weight)
        for offset in np.unique(offsets)
        for stream, weight in zip(
            streams, passed[offsets == offset].sum(0) / len(passed), strict=True
        )
    }


def _on_one_band(
    tiles: list[np.ndarray], weights: list[np.ndarray], times: np.ndarray, bands: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Where staggered pilots leave out a frequency at some time, interpolate linearly."""
    union = np.unique(np.concatenate(bands))
    if all(len(band) == len(union) for band in bands):
        stacked = np.stack(weights)
        return np.stack(tiles), stacked, (abs(stacked) ** 2).sum(2).mean(0), times, union
    places, shares = [], []
    for tile, weight, band in zip(tiles, weights, bands, strict=True):
        position = np.interp(union, band, np.arange(len(band)))
        below, above = np.floor(position).astype(int), np.ceil(position).astype(int)
        part = position[:, None] % 1
        places.append(np.hstack([tile[below], tile[above]]))
        shares.append(np.hstack([(1 - part) * weight[below], part * weight[above]]))
    # Neighbours then share their noise, which is as much as white noise this much stronger.
    noise = np.mean([(abs(w) ** 2).sum(1).mean() for w in weights])
    noise = noise * len(union) / np.mean([len(band) for band in bands])
    return np.stack(places), np.stack(shares), np.full(len(union), noise), times, union

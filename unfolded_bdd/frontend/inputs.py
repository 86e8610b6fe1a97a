"""Check what a caller hands to a tracker, and bring it to one layout."""

import math
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_bdd.errors import InputError, require
from unfolded_bdd.frontend.arrays import (
    Array,
    cast_to,
    fits,
    is_finite,
    numbers,
    per_block,
    real_numbers,
)
from unfolded_bdd.numerics.trees import map_tensors, select

MAX_SIDE = 4096  # antennas or pilots; work and memory grow with their square
MAX_SUBCARRIERS = 16384  # five of the widest 5G carriers
_FEWEST_BLOCKS = 8  # from which a value that never changes is no chance of coarse quantisation
_TOO_LARGE = f"Y or P has over {MAX_SIDE} antennas or pilots, the limit"

Frequencies = tuple[float, ...]
ONE_SUBCARRIER = (0.0,)


class Inputs(NamedTuple):
    """Tensors that lead with [trial, time], or with [trial] for one block.

    With `subcarriers`, a subcarrier axis follows. The leading axes have length 1 in `pilots` where
    the pilots are shared.
    """

    received: Tensor  # complex [..., rx, pilot]
    pilots: Tensor  # complex [..., tx, pilot]
    noise_std: Tensor | None  # an amplitude, whose range float32 holds where a variance's may not
    missing: Tensor
    truth: Tensor | None  # complex [..., rx, tx]
    subcarriers: Frequencies | None = None
    absent: Tensor | None = None  # [..., rx]: the antennas that are missing where others are not
    times: Tensor | None = None  # [trial, (time)], in float64 on the CPU
    interval: Tensor | None = None  # [trial]: since the last block, over the usual; None is 1

    def at(self, block: int) -> "Inputs":
        """One block of a sequence."""
        return self.map(lambda x: x[:, block % x.shape[1]])

    def trials(self, rows: Tensor) -> "Inputs":
        """Some of the trials."""
        return self.map(lambda x: select(x, rows))

    def wants_gradient(self) -> bool:
        """Whether autograd is following Y or P."""
        return (
            self.received.requires_grad or self.pilots.requires_grad
        ) and torch.is_grad_enabled()

    def with_band(self) -> "Inputs":
        """With a subcarrier axis, of length 1 if there was none."""
        if self.subcarriers is not None:
            return self
        axis = self.missing.dim()
        banded = self._replace(times=None, interval=None).map(lambda x: x.unsqueeze(axis))
        return banded._replace(subcarriers=ONE_SUBCARRIER, times=self.times, interval=self.interval)

    def sizes(self) -> Hashable:
        """All but the tensors' values."""
        shapes = (x.shape if isinstance(x, Tensor) else x for x in self)
        return self.received.dtype, self.received.device, *shapes

    def map(self, function: Callable[[Tensor], Tensor]) -> "Inputs":
        """Apply `function` to each tensor."""
        mapped = map_tensors(function, self._replace(subcarriers=None))
        return mapped._replace(subcarriers=self.subcarriers)


def check_inputs(
    arrays: dict[str, Array], sequence: bool, device: torch.device
) -> tuple[Inputs, bool]:
    """Validate a call's arrays, named as its arguments; also say whether Y has a trial axis."""
    received = numbers("Y", arrays["Y"], device)
    wideband = arrays["subcarriers"] is not None
    axes = ("trial", *["time"] * sequence, *["subcarrier"] * wideband)
    shape = tuple(received.shape)
    batched = len(shape) == len(axes) + 2
    if not (batched or len(shape) == len(axes) + 1) or 0 in shape:
        extra = len(shape) == len(axes) + 3 and not wideband
        hint = "; a subcarrier axis needs subcarriers=" if extra else ""
        raise InputError(f"Y must be {_layout(axes, 'rx')}, got shape {shape}{hint}")
    subcarriers = check_frequencies(arrays["subcarriers"], shape[-3]) if wideband else None
    double = received.dtype in (torch.float64, torch.complex128)
    received = cast_to(received, torch.complex128 if double else torch.complex64, received.device)
    received = received if batched else received[None]
    lead, (rx, count) = received.shape[:-2], shape[-2:]

    require(max(rx, count) <= MAX_SIDE, _TOO_LARGE)
    pilots = _pilots(arrays["P"], received, shape, axes)
    missing, absent = torch.zeros(lead, dtype=torch.bool, device=received.device), None
    if arrays["missing"] is not None:
        flags = _missing(arrays["missing"], lead, rx, wideband, batched).to(received.device)
        received, missing = torch.where(flags[..., None], 0, received), flags.all(-1)
        if flags.shape[-1] > 1 and (some := flags & ~missing[..., None]).any():
            absent = some
        if not is_finite(pilots):
            pilots = torch.where(missing[..., None, None], 0, pilots)
    _require_finite("Y", received, sequence)
    if arrays["P"] is not None:
        _require_finite("P", pilots, sequence)

    truth = None
    if arrays["H"] is not None:
        truth = numbers("H", arrays["H"], device).to(received)
        wanted = (*shape[:-2], rx, pilots.shape[-2])
        require(truth.shape == wanted, f"H must have shape {wanted}, got {tuple(truth.shape)}")
        truth = truth if batched else truth[None]
        if not is_finite(truth):
            gone = missing[..., None] if absent is None else missing[..., None] | absent
            truth = torch.where(gone[..., None], truth.nan_to_num(0, 0, 0), truth)
        _require_finite("H", truth, sequence)
    noise_std = _noise_std(arrays["noise_var"], received, missing, wideband, batched)
    return Inputs(received, pilots, noise_std, missing, truth, subcarriers, absent), batched


def _missing(value: Array, lead: torch.Size, rx: int, wideband: bool, batched: bool) -> Tensor:
    """[*lead, rx or 1]. It is per antenna if it has all the axes that the caller gave Y but one."""
    array, shape = real_numbers("missing", value), torch.Size([*lead, rx])
    per_antenna = array.ndim == len(shape) or (
        not batched and array.ndim == len(lead) and array.shape[-1] > 1
    )
    if per_antenna and fits(array, shape):
        other = "subcarrier" if wideband else "block"
        require(
            not fits(array, lead),
            f"missing of shape {array.shape} could be per antenna or per {other}: give it the "
            f"shape {(1, *array.shape)} for antennas, or {(*array.shape, 1)} for {other}s",
        )
        flags = np.broadcast_to(array, shape)
    else:
        flags = per_block("missing", array, lead, wideband, batched)[..., None]
    require(np.isin(flags, (0, 1)).all(), "missing must hold only true and false, or 1 and 0")
    return torch.from_numpy(flags != 0)


def frozen_tones(inputs: Inputs) -> list[int]:
    """The subcarriers of a sequence that always hold the same values, not 0, unless all do."""
    received = inputs.received.detach()
    if inputs.subcarriers is None or received.shape[1] < _FEWEST_BLOCKS:
        return []
    there = ~inputs.missing
    first = received.take_along_dim(there.byte().argmax(1, keepdim=True)[..., None, None], 1)
    same = ((received == first).flatten(3).all(3) | ~there).all(1)
    live = first.flatten(3).any(3)[:, 0] & (there.sum(1) >= _FEWEST_BLOCKS)
    frozen = same & live & (live & ~same).any(1, keepdim=True)
    return list(frozen.any(0).nonzero()[:, 0].tolist())


def check_frequencies(subcarriers: Array, count: int) -> Frequencies:
    """Validate the frequencies of `count` subcarriers."""
    values = real_numbers("subcarriers", subcarriers)
    require(
        values.size == count == max(values.shape, default=1),
        f"subcarriers must list the frequency of each of the {count} subcarriers, on the axis "
        f"before the antennas; got shape {values.shape}",
    )
    require(count <= MAX_SUBCARRIERS, f"there are over {MAX_SUBCARRIERS} subcarriers, the limit")
    return _distinct(values.tobytes())


@lru_cache(maxsize=8)  # a stream passes the same ones with every block
def _distinct(float64_bytes: bytes) -> Frequencies:
    frequencies = tuple(np.frombuffer(float64_bytes).tolist())
    require(all(map(math.isfinite, frequencies)), "subcarriers holds NaN or infinite values")
    require(len(set(frequencies)) == len(frequencies), "subcarriers holds the same frequency twice")
    return frequencies


def _pilots(P: Array, received: Tensor, shape: tuple[int, ...], axes: tuple[str, ...]) -> Tensor:
    """P with as many axes as `received`. None is one pilot per port."""
    if P is None:
        pilots = torch.eye(shape[-1], dtype=received.dtype, device=received.device)
    else:
        pilots = cast_to(numbers("P", P, received.device), received.dtype, received.device)
    given, absent = tuple(pilots.shape), received.dim() - pilots.dim()
    if absent > 0:
        pilots = pilots[(None,) * absent]
    # One leading axis of three could be time or subcarrier.
    valid = (len(given) == 2 or absent in (0, 1)) and given[-1] == shape[-1] and given[-2] > 0
    if not valid or any(
        n not in (1, m) for n, m in zip(pilots.shape, received.shape[:-2], strict=False)
    ):
        raise InputError(
            f"P has shape {given}, which does not fit Y of shape {shape}: P must be "
            f"{_layout(axes, 'tx')} or one [tx, pilot] matrix, with {shape[-1]} pilots"
        )
    require(given[-2] <= MAX_SIDE, _TOO_LARGE)
    return pilots


def _layout(axes: tuple[str, ...], side: str) -> str:
    return f"[{', '.join(axes)}, {side}, pilot] (the trial axis is optional)"


def _noise_std(
    noise_var: Array, received: Tensor, missing: Tensor, wideband: bool, batched: bool
) -> Tensor | None:
    if noise_var is None:
        return None
    lead = received.shape[:-2]
    like: dict[str, Any] = {"dtype": received.dtype.to_real(), "device": received.device}
    if isinstance(noise_var, float) and 0 <= noise_var < math.inf:  # the streaming fast path
        return torch.full(lead, math.sqrt(noise_var), **like)
    values = per_block("noise_var", noise_var, lead, wideband, batched)
    values[missing.cpu().numpy() & ~np.isfinite(values)] = 0
    require((np.isfinite(values) & (values >= 0)).all(), "noise_var must be finite and at least 0")
    return torch.as_tensor(np.sqrt(values), **like)


def _require_finite(name: str, values: Tensor, sequence: bool) -> None:
    if not is_finite(values):
        where = (~values.isfinite()).nonzero()
        block = f", first in block {int(where[0, 1])}" if sequence else ""
        raise InputError(
            f"{name} holds NaN or infinite values{block} of trial {int(where[0, 0])} (counting "
            "from 0)" + ("; mark lost blocks with `missing`" if name != "H" else "")
        )

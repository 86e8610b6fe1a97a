"""Turn one of a caller's arrays into a tensor, or spread it over the blocks."""

import cmath
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_bdd.errors import InputError, require

Array = Any  # a NumPy array, a torch tensor, or anything NumPy can convert


def numbers(name: str, value: Array, device: torch.device) -> Tensor:
    """A tensor as it is, and anything else as a complex tensor on `device`."""
    if isinstance(value, Tensor):
        return value.resolve_conj() if value.is_conj() else value
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array") from error
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, got {array.dtype} values")
    double = array.dtype.kind in "fc" and array.real.dtype.itemsize >= 8
    native = np.require(array, np.complex128 if double else np.complex64, ["C", "W"])
    return torch.from_numpy(native if min(native.strides, default=0) >= 0 else native.copy()).to(
        device
    )


def cast_to(values: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`to`, without its cost when there is nothing to do; that matters at batch 1."""
    return values if (values.dtype, values.device) == (dtype, device) else values.to(device, dtype)


def real_numbers(name: str, value: Array) -> np.ndarray:
    """As float64."""
    try:
        array = np.asarray(value.detach().cpu() if isinstance(value, Tensor) else value)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array") from error
    real = array.dtype.kind in "biuf" or (array.dtype.kind == "c" and not array.imag.any())
    require(real, f"{name} must hold real numbers")
    return array.real.astype(np.float64)


def per_block(
    name: str, value: Array, lead: torch.Size, wideband: bool, batched: bool
) -> np.ndarray:
    """Spread a value over the leading axes, which end in the subcarrier's if `wideband`.

    It is per subcarrier if it has all the leading axes that the caller gave Y, or if it lacks only
    the trial's and fits no other way. Otherwise it is one value, one per trial or one per block.
    """
    array, blocks = real_numbers(name, value), lead[:-1] if wideband else lead
    absent = len(lead) - array.ndim
    per_subcarrier = wideband and absent in (0, 1) and fits(array, lead)
    if not per_subcarrier or (absent and batched):
        values = _with_block_axes(name, array, blocks)
        if fits(values, blocks):
            return np.broadcast_to(values[..., None] if wideband else values, lead).copy()
    finest = f", or one per subcarrier of shape {tuple(lead)}" if wideband else ""
    require(
        per_subcarrier,
        f"{name} has shape {array.shape}; it must be one value, one per trial, or one per block "
        f"of shape {tuple(blocks)}{finest}",
    )
    return np.broadcast_to(array, lead).copy()


def _with_block_axes(name: str, array: np.ndarray, blocks: torch.Size) -> np.ndarray:
    given = array.shape
    while array.ndim > len(blocks) and array.shape[-1] == 1:
        array = array[..., 0]
    if array.ndim == 1 and len(blocks) == 2 and len(array) == blocks[0] > 1:
        require(
            blocks[0] != blocks[1],
            f"{name} of shape {given} could be per trial or per block: "
            f"give it the shape ({blocks[0]}, 1) or (1, {blocks[1]})",
        )
        return array[:, None]
    return array


def fits(array: np.ndarray, shape: torch.Size) -> bool:
    """Whether it broadcasts to that shape."""
    pairs = zip(array.shape[::-1], shape[::-1], strict=False)
    return array.ndim <= len(shape) and all(own in (1, wanted) for own, wanted in pairs)


def is_finite(values: Tensor) -> bool:
    """A finite sum proves it, cheaply; a sum that is not finite may only have overflowed."""
    return cmath.isfinite(values.sum().item()) or bool(values.isfinite().all())

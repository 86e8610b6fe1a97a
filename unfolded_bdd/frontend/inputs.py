"""Check what a caller hands to a tracker, and bring it to one layout."""

import cmath
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_bdd.errors import InputError, require

Array = Any  # a NumPy array, a torch tensor, or anything NumPy can convert
MAX_SIDE = 4096  # antennas or pilots; work and memory grow with their square


class Inputs(NamedTuple):
    """Tensors that lead with [trial, time], or with [trial] for one block.

    Those axes have length 1 in `pilots` where the pilots are shared.
    """

    received: Tensor  # complex [..., rx, pilot]
    pilots: Tensor  # complex [..., tx, pilot]
    noise_std: Tensor | None  # an amplitude, whose range float32 holds where a variance's may not
    missing: Tensor
    truth: Tensor | None  # complex [..., rx, tx]

    def at(self, block: int) -> "Inputs":
        """One block of a sequence."""
        return Inputs(*(x if x is None else x[:, block % x.shape[1]] for x in self))  # type: ignore[arg-type]


def check_inputs(
    arrays: dict[str, Array], sequence: bool, device: torch.device
) -> tuple[Inputs, bool]:
    """Validate the arrays Y, P, noise_var, missing and H; also say whether Y has a trial axis."""
    received = _numbers("Y", arrays["Y"], device)
    axes = ("trial", "time") if sequence else ("trial",)
    layout = f"[{', '.join(axes)}, {{}}] (the trial axis is optional)"
    shape = tuple(received.shape)
    batched = len(shape) == len(axes) + 2
    if not (batched or len(shape) == len(axes) + 1) or 0 in shape:
        raise InputError(f"Y must be {layout.format('rx, pilot')}, got shape {shape}")
    double = received.dtype in (torch.float64, torch.complex128)
    received = _cast(received, torch.complex128 if double else torch.complex64, received.device)
    received = received if batched else received[None]
    lead, (rx, count) = received.shape[:-2], shape[-2:]

    pilots = _cast(_numbers("P", arrays["P"], device), received.dtype, received.device)
    given = tuple(pilots.shape)
    if len(given) < received.dim():
        pilots = pilots[(None,) * (received.dim() - len(given))]
    fits = 2 <= len(given) <= received.dim() and given[-1] == count and given[-2] > 0
    if not fits or any(n not in (1, m) for n, m in zip(pilots.shape, lead, strict=False)):
        raise InputError(
            f"P has shape {given}, which does not fit Y of shape {shape}: P must be "
            f"{layout.format('tx, pilot')} or one [tx, pilot] matrix, with {count} pilots"
        )

    if max(rx, count, given[-2]) > MAX_SIDE:
        raise InputError(
            f"Y {shape} or P {given} has over {MAX_SIDE} antennas or pilots, the limit"
        )

    if arrays["missing"] is None:
        missing = torch.zeros(lead, dtype=torch.bool, device=received.device)
    else:
        flags = _per_block("missing", arrays["missing"], lead)
        require(np.isin(flags, (0, 1)).all(), "missing must hold only true and false, or 1 and 0")
        missing = torch.as_tensor(flags != 0, device=received.device)
        received = torch.where(missing[..., None, None], 0, received)
        if not _is_finite(pilots):
            pilots = torch.where(missing[..., None, None], 0, pilots)
    _require_finite("Y", received)
    _require_finite("P", pilots)

    truth = None
    if arrays["H"] is not None:
        truth = _numbers("H", arrays["H"], device).to(received)
        wanted = (*shape[:-2], rx, given[-2])
        require(truth.shape == wanted, f"H must have shape {wanted}, got {tuple(truth.shape)}")
        _require_finite("H", truth)
        truth = truth if batched else truth[None]
    noise_std = _noise_std(arrays["noise_var"], received)
    return Inputs(received, pilots, noise_std, missing, truth), batched


def _numbers(name: str, value: Array, device: torch.device) -> Tensor:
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


def _cast(values: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`to`, without its cost when there is nothing to do; that matters at batch 1."""
    return values if (values.dtype, values.device) == (dtype, device) else values.to(device, dtype)


def _per_block(name: str, value: Array, lead: torch.Size) -> np.ndarray:
    """Spread a scalar, per-trial or per-block value over the leading axes."""
    array = np.asarray(value.detach().cpu() if isinstance(value, Tensor) else value)
    real = array.dtype.kind in "biuf" or (array.dtype.kind == "c" and not array.imag.any())
    require(real, f"{name} must hold real numbers")
    given = array.shape
    while array.ndim > len(lead) and array.shape[-1] == 1:
        array = array[..., 0]
    if array.ndim == 1 and len(lead) == 2 and len(array) == lead[0] > 1:
        require(
            lead[0] != lead[1],
            f"{name} of shape {given} could be per trial or per block: "
            f"give it the shape ({lead[0]}, 1) or (1, {lead[1]})",
        )
        array = array[:, None]
    try:
        return np.broadcast_to(array.real, lead).astype(np.float64)
    except ValueError:
        raise InputError(
            f"{name} has shape {given}; it must be one value, one per trial, or one per block "
            f"of shape {tuple(lead)}"
        ) from None


def _noise_std(noise_var: Array, received: Tensor) -> Tensor | None:
    if noise_var is None:
        return None
    lead = received.shape[:-2]
    like: dict[str, Any] = {"dtype": received.dtype.to_real(), "device": received.device}
    if isinstance(noise_var, float) and 0 <= noise_var < math.inf:  # the streaming fast path
        return torch.full(lead, math.sqrt(noise_var), **like)
    values = _per_block("noise_var", noise_var, lead)
    require((np.isfinite(values) & (values >= 0)).all(), "noise_var must be finite and at least 0")
    return torch.as_tensor(np.sqrt(values), **like)


def _is_finite(values: Tensor) -> bool:
    """A finite sum proves it, cheaply; a sum that is not finite may only have overflowed."""
    return cmath.isfinite(values.sum().item()) or bool(values.isfinite().all())


def _require_finite(name: str, values: Tensor) -> None:
    if not _is_finite(values):
        where = (~values.isfinite()).nonzero()
        block = f", first in block {int(where[0, 1])}" if values.dim() == 4 else ""
        raise InputError(
            f"{name} holds NaN or infinite values{block} of trial {int(where[0, 0])} (counting "
            "from 0)" + ("; mark lost blocks with `missing`" if name != "H" else "")
        )

"""`TrackingEstimator`: Sionna's shapes around `slots.py`."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_bdd.errors import require, require_choice
from unfolded_bdd.io.checkpoints import read_checkpoint
from unfolded_bdd.loading import load_tracker
from unfolded_bdd.sionna.despreading import Despreader, despreader
from unfolded_bdd.sionna.slots import Course, SlotTracker

with torch.random.fork_rng(devices=[]):  # importing Sionna reseeds torch
    from sionna.phy.ofdm import BaseChannelEstimator, ResourceGrid


class _Group(NamedTuple):
    """Streams whose pilots differ only by a shift in frequency are tracked as one batch."""

    tracker: SlotTracker
    members: list[int]


class _Tracked(NamedTuple):
    """One stream's despread channel [trial, antenna, symbol, frequency]."""

    channel: Tensor
    variance: Tensor
    frequencies: np.ndarray


class TrackingEstimator(BaseChannelEstimator):
    """A channel estimator that remembers: each call is the slot after the last.

    Args:
        resource_grid: with any pilot pattern in which the streams can be told apart.
        precision: "single" or "double", as for any block of Sionna.
        device: likewise.
        options: those of `load_tracker`, such as `rx_array` or `checkpoint`. The `method` is the
            checkpoint's, or else "wideband"; it may also be "compact". A site's checkpoint must
            be for the grid's effective subcarriers and one stream.
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        precision: str | None = None,
        device: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(resource_grid, precision=precision, device=device)
        self.register_buffer("_like", torch.zeros((), dtype=self.dtype), persistent=False)
        defaults: dict[str, Any] = {"synchronise": False, "trust_noise_var": True}  # as simulated
        path = options.get("checkpoint")
        defaults["method"] = read_checkpoint(path).get("method") if path else "wideband"
        require_choice("method", (defaults | options)["method"], ("wideband", "compact", "site"))
        self.tracker = load_tracker(**defaults | options)
        self._grid = resource_grid
        self._subcarriers = np.array([int(k) for k in resource_grid.effective_subcarrier_ind])
        self._read_pilots()
        self.reset()

    @property
    def precision(self) -> str:
        """Unlike that of Sionna's own blocks, it follows `double()`, `float()` and `to()`."""
        if not hasattr(self, "_like"):
            return str(super().precision)
        return "double" if self._like.dtype == torch.float64 else "single"

    def reset(self) -> None:
        """Start again, as for another channel or batch size."""
        self._courses: dict[int, Course] = {}
        self._sizes: tuple[int, ...] | None = None

    @torch.compiler.disable
    def call(self, y: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        """Estimate one slot.

        Args:
            y: [batch, receiver, antenna, symbol, FFT size].
            no: the noise variance, with the first 0 to 3 axes of `y`.

        Returns:
            The channel and its error variance, each [batch, receiver, antenna, transmitter,
            stream, symbol, effective subcarrier].
        """
        sizes, grid = tuple(y.shape[:3]), (self._grid.num_ofdm_symbols, self._grid.fft_size)
        require(
            y.shape[3:] == grid,
            f"y must be [batch, receiver, antenna, {grid[0]}, {grid[1]}], got {tuple(y.shape)}",
        )
        require(
            self._sizes in (None, sizes),
            f"y has (batch, receivers, antennas) = {sizes}, but the last slot had {self._sizes}; "
            "call reset() to start again",
        )
        if not torch.equal(self._pilots, self._grid.pilot_pattern.pilots):
            self._read_pilots()
        noise_var, weights = _whitening(no, y)
        received = (y[..., self._subcarriers].flatten(3) / weights[..., None]).flatten(0, 1)
        tracked, courses = {}, {}
        for number, (tracker, members) in enumerate(self._groups):
            streams = [self._streams[member] for member in members]
            noisy = torch.cat([_despread(received, stream) for stream in streams], 1)
            variances = torch.cat([noise_var * noise_var.new_tensor(own.noise) for own in streams])
            *found, courses[number] = tracker(noisy, variances, self._courses.get(number))
            parts = (x[..., 0].permute(1, 3, 0, 2).chunk(len(members)) for x in found)
            for member, stream, mean, error in zip(members, streams, *parts, strict=True):
                tracked[member] = _Tracked(mean, error, tracker.frequencies + stream.frequencies[0])
        self._courses, self._sizes = courses, sizes

        shape = *sizes, self._grid.num_tx, self._grid.num_streams_per_tx, grid[0], -1
        results = zip(*(self._unmixed(s, tracked) for s in sorted(tracked)), strict=True)
        h_hat, err_var = (torch.stack(x, 2).view(shape) for x in results)
        weights = weights[..., None, None, None, None]
        return h_hat * weights, err_var * weights.square()

    def _unmixed(self, stream: int, tracked: dict[int, _Tracked]) -> tuple[Tensor, Tensor]:
        """The stream's own channel and error variance; see `despreading.py`."""

        def at(values: Tensor, other: int, offset: int) -> Tensor:
            return values[..., tracked[other].frequencies.searchsorted(self._subcarriers - offset)]

        terms = [
            weight * at(tracked[other].channel, other, offset)
            for (other, offset), weight in self._streams[stream].mixing.items()
        ]
        channel = sum(terms[1:], terms[0])
        return channel, at(tracked[stream].variance, stream, 0).expand(channel.shape)

    def _read_pilots(self) -> None:
        pattern = self._grid.pilot_pattern
        self._pilots = pattern.pilots.detach().clone()
        mask = pattern.mask.flatten(0, 1).numpy(force=True) != 0
        pilots = np.zeros(mask.shape, complex)
        pilots[mask] = self._pilots.numpy(force=True).ravel()
        self._streams = [despreader(pilots, s, self._subcarriers) for s in range(len(pilots))]
        wanted = [self._subcarriers - own.frequencies[0] for own in self._streams]
        offsets = [(other, offset) for own in self._streams for other, offset in own.mixing]
        groups: dict[tuple[tuple[float, ...], ...], list[int]] = {}
        for stream, own in enumerate(self._streams):
            key = tuple(own.times), tuple(own.frequencies - own.frequencies[0])
            groups.setdefault(key, []).append(stream)
        self._groups = []
        for (times, sounded), members in groups.items():
            band = np.concatenate([wanted[s] - offset for s, offset in offsets if s in members])
            slots = SlotTracker(
                self.tracker, np.array(times), np.array(sounded), band, len(mask[0])
            )
            self._groups.append(_Group(slots, members))


def _whitening(no: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Each receiver's mean noise variance [trial, 1], and its antennas' relative amplitudes."""
    no = torch.as_tensor(no, dtype=y.dtype.to_real(), device=y.device).detach()
    fits = no.dim() <= 3 and all(n in (1, m) for n, m in zip(no.shape, y.shape, strict=False))
    require(fits, f"no must have the first 0 to 3 axes of y, got shape {tuple(no.shape)}")
    require(((no >= 0) & no.isfinite()).all(), "no must be finite and at least 0")
    no = no[(..., *[None] * (3 - no.dim()))].expand(y.shape[:3])
    mean = no.mean(2, keepdim=True)
    return mean.view(-1, 1), torch.where(no > 0, no / mean, 1).sqrt()


def _despread(received: Tensor, stream: Despreader) -> Tensor:
    """[trial, antenna, grid] to [pilot symbol, trial, frequency, antenna, 1]."""
    estimates = (received[..., stream.places] * received.new_tensor(stream.weights)).sum(-1)
    return estimates.permute(2, 0, 3, 1)[..., None]

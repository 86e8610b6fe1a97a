"""The interface that every tracker shares: whole sequences, one block at a time, and forecasts."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor, nn

from unfolded_bdd.errors import InputError, require, require_count
from unfolded_bdd.frontend.arrays import Array
from unfolded_bdd.frontend.capture.method import Remedies
from unfolded_bdd.frontend.capture.pipeline import track_capture
from unfolded_bdd.frontend.inputs import Inputs, check_inputs
from unfolded_bdd.frontend.options import Options
from unfolded_bdd.frontend.records import Call, Capture, Estimate, Memory, State, Step, map_fields
from unfolded_bdd.numerics.trees import map_tensors

MAX_AHEAD = 10_000  # blocks; every forecast has faded long before
INEXACT = "gradients with respect to Y and P are approximate; detach them if you need none"
_CHUNK_ELEMENTS = 2**21  # of `Tracker.work` x trials, in one batch of a long input

OwnOptions = TypeVar("OwnOptions", bound=Options)
# A block's estimate in tensors, the next state, and in training the channel after earlier layers.
Tracked = tuple[Estimate, State[Memory], tuple[Tensor, ...]]


class Tracker(nn.Module, Generic[OwnOptions, Memory]):
    """Checks inputs and runs through their blocks; a subclass tracks one block."""

    learns: bool = True  # false for a method that is told its parameters, and the noise variance
    needs_truth: ClassVar[bool] = False
    no_forecast: ClassVar[str] = ""  # the reason, for a method that cannot forecast
    folds_subcarriers: ClassVar[bool] = False  # `arrange` makes each a trial of its own
    remedies = Remedies()
    compiled: Callable[..., Any] | None = None  # see trackers/compiled.py
    anchor: Tensor

    def __init__(self, options: OwnOptions) -> None:
        super().__init__()
        self.options, self.method = options, type(self).__name__
        self.warned: set[str] = set()
        self.register_buffer("anchor", torch.empty(0), persistent=False)  # follows `.to(device)`

    def run_block(self, inputs: Inputs, state: State[Memory] | None) -> Tracked[Memory]:
        """Track one block of what `arrange` returns."""
        raise NotImplementedError

    def arrange(self, inputs: Inputs) -> Inputs:
        """The checked inputs with or without a subcarrier axis, as the method needs them."""
        raise NotImplementedError

    def restore(self, estimate: Estimate, inputs: Inputs) -> Estimate:
        """Undo what `arrange` did to `inputs`."""
        raise NotImplementedError

    def hinted(
        self, rx_array: Sequence[int] | None, tx_array: Sequence[int] | None
    ) -> "Tracker[OwnOptions, Memory]":
        """This tracker, weights shared, with these array hints if it takes hints and has none."""
        return self

    def memory_layout(self) -> tuple[int, ...]:
        """The options that decide the memory's shape."""
        return ()

    def work(self, inputs: Inputs) -> int:
        """About how many numbers one trial's block keeps in use at once."""
        rx, (tx, count) = inputs.received.shape[-2], inputs.pilots.shape[-2:]
        return len(inputs.subcarriers or (0,)) * rx * tx * max(tx, count)

    def forward(
        self,
        Y: Array,
        P: Array = None,
        noise_var: Array = None,
        *,
        missing: Array = None,
        H: Array = None,
        subcarriers: Array = None,
        ahead: int = 0,
        progress: Callable[[int], object] | None = None,
    ) -> Estimate:
        """Track whole sequences, causally.

        Args:
            Y: received pilots [trial, time, rx, pilot]; the trial axis is optional. Its precision
                and device are those of the computation.
            P: sent pilots [trial, time, tx, pilot], [time, tx, pilot] or [tx, pilot]. None says
                that Y is a noisy estimate of the channel itself.
            noise_var: variance of one complex noise sample: one value, one per trial or one per
                block. A learning tracker estimates it when it is None.
            missing: true for the blocks to predict through, whose Y and P are ignored.
            H: the true channel. Only `genie_kalman` reads it.
            subcarriers: the frequencies, in any unit. With them Y, H and the estimate have a
                subcarrier axis after time; so may P, `noise_var` and `missing`.
            ahead: entry t is then the forecast of block t + ahead, from the blocks up to t.
            progress: is called with a number of blocks, over all trials, as they are done.
        """
        given, batched = self.check(Y, P, noise_var, missing, H, True, subcarriers)
        call = self._call(Y, given, batched, ahead)
        trials, blocks = given.received.shape[:2]
        chunk = max(1, _CHUNK_ELEMENTS // self.work(given))
        pieces = []
        for rows in torch.arange(trials).tensor_split(math.ceil(trials / chunk)):
            part = given if len(rows) == trials else given.trials(rows)
            state, steps = None, []
            for t in range(blocks):
                estimate, state = self._advance(part.at(t), state, call)
                steps.append(self._look_ahead(state, ahead)[-1] if ahead else estimate)
                if progress is not None:
                    progress(len(rows))
            pieces.append(_in_sequence(steps))
        whole = map_fields(lambda *parts: torch.cat(parts), *pieces) if pieces[1:] else pieces[0]
        return _as_given(whole, call)

    def step(
        self,
        Y: Array,
        P: Array = None,
        state: State[Memory] | None = None,
        noise_var: Array = None,
        *,
        missing: Array = None,
        H: Array = None,
        subcarriers: Array = None,
        ahead: int = 0,
    ) -> tuple[Estimate, State[Memory]]:
        """Track one block: `forward`'s arguments without the time axis. Pass the state back."""
        given, batched = self.check(Y, P, noise_var, missing, H, False, subcarriers)
        call = self._call(Y, given, batched, ahead)
        estimate, state = self._advance(given, state, call)
        return _as_given(self._look_ahead(state, ahead)[-1] if ahead else estimate, call), state

    def predict(self, state: State[Memory], n: int) -> Estimate:
        """Forecast the `n` blocks after the one that gave `state`, with a time axis of length `n`.

        They are what `step` would give for missing blocks. The state stays as it is.
        """
        self.check_horizon("n", n, least=1)
        require(isinstance(state, State), "predict takes the state that `step` returned, then n")
        assert state.call is not None
        return _as_given(_in_sequence(self._look_ahead(state, n)), state.call)

    def check_horizon(self, name: str, blocks: int, least: int = 0) -> None:
        """Refuse a number of blocks ahead that is invalid, or that this method cannot forecast."""
        require_count(name, blocks, least, MAX_AHEAD)
        if blocks and self.no_forecast:
            raise InputError(f"{self.method} cannot forecast: {self.no_forecast}")

    def _call(self, Y: Array, inputs: Inputs, batched: bool, ahead: int) -> Call:
        self.check_horizon("ahead", ahead)
        if inputs.wants_gradient():
            self.warn_once(INEXACT)
        numpy, told = not isinstance(Y, Tensor), inputs.noise_std is not None
        return Call(batched, numpy, inputs.subcarriers, inputs.pilots.shape[-1], told)

    def _advance(
        self, inputs: Inputs, state: State[Memory] | None, call: Call
    ) -> tuple[Estimate, State[Memory]]:
        if state is not None:
            state = self.fit_state(state, inputs)
            if state.call and state.call.band_size() != call.band_size():
                state = state._replace(capture=Capture())  # the same rows, as other trials
        estimate, state = track_capture(self, inputs, state)
        return estimate, state._replace(call=call)

    def track_as_given(self, inputs: Inputs, state: State[Memory] | None) -> Step[Memory]:
        """`run_block` in the caller's layout."""
        estimate, state, _ = self.run_block(self.arrange(inputs), state)
        return self.restore(estimate, inputs), state

    def warn_once(self, message: str) -> None:
        """Warn, unless this tracker has said the same before."""
        if message not in self.warned:
            self.warned.add(message)
            warnings.warn(f"{self.method}: {message}", RuntimeWarning, stacklevel=2)

    def _look_ahead(self, state: State[Memory], blocks: int) -> list[Estimate]:
        assert state.call is not None
        call, like, (rows, rx, tx) = state.call, state.level.scale, state.shape[:3]
        band = () if call.subcarriers is None else (call.band_size(),)
        lead = rows // math.prod(band if self.folds_subcarriers else ()), *band
        nothing = Inputs(
            like.new_zeros(*lead, rx, call.pilots, dtype=like.dtype.to_complex()),
            like.new_zeros(*[1] * len(lead), tx, call.pilots, dtype=like.dtype.to_complex()),
            like.new_zeros(lead) if call.told else None,
            like.new_ones(lead, dtype=torch.bool),
            None,
            call.subcarriers,
        )
        estimates = []
        for _ in range(blocks):
            estimate, state = self._advance(nothing, state, call)
            estimates.append(estimate)
        return estimates

    def check(
        self,
        Y: Array,
        P: Array,
        noise_var: Array,
        missing: Array,
        H: Array,
        sequence: bool,
        subcarriers: Array = None,
    ) -> tuple[Inputs, bool]:
        """Validate a call's arguments; also say whether Y has a trial axis."""
        if noise_var is None and not self.learns:
            raise InputError(f"{self.method} is told its parameters and needs noise_var")
        if H is None and self.needs_truth:
            raise InputError(f"{self.method} needs the true channel H for its support")
        truth = H if self.needs_truth else None
        arrays = {"Y": Y, "P": P, "noise_var": noise_var, "missing": missing, "H": truth}
        return check_inputs(arrays | {"subcarriers": subcarriers}, sequence, self.anchor.device)

    def state_shape(self, inputs: Inputs) -> tuple[int, ...]:
        """`State.shape` for one block."""
        shape = inputs.received.shape
        rows = shape[:-2].numel() if self.folds_subcarriers else shape[0]
        return rows, shape[-2], inputs.pilots.shape[-2], *self.memory_layout()

    def fit_state(self, state: State[Memory], inputs: Inputs) -> State[Memory]:
        """The caller's state in the block's precision and on its device, if it fits the block."""
        if not isinstance(state, State):
            raise InputError("state must be None or the state that `step` returned")
        shape, like = self.state_shape(inputs), inputs.received
        if (state.method, state.shape) != (self.method, shape):
            require(state.method == self.method, f"state is {state.method}'s, not {self.method}'s")
            sizes = f"state is for (trials, rx, tx) = {state.shape[:3]}, the block is {shape[:3]}"
            require(state.shape[:3] == shape[:3], sizes)
            raise InputError(f"state is from a {self.method} with other options")
        kinds = {False: like.dtype.to_real(), True: like.dtype}
        if (state.level.scale.dtype, state.level.scale.device) == (kinds[False], like.device):
            return state
        state = state._replace(prepared=None)
        return map_tensors(lambda x: x.to(like.device, kinds[x.is_complex()]), state)


def _in_sequence(estimates: Sequence[Estimate]) -> Estimate:
    return map_fields(lambda *parts: torch.stack(parts, 1), *estimates)


def _as_given(estimate: Estimate, call: Call) -> Estimate:
    """In the caller's array type, and without the trial axis if the caller gave none."""
    if call.numpy:
        estimate = map_fields(lambda values: values.numpy(force=True), estimate)
    return estimate if call.batched else map_fields(lambda values: values[0], estimate)

"""The interface that every tracker shares: whole sequences, one block at a time, and forecasts."""

import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from unfolded_bdd.errors import InputError, require, require_choice, require_count
from unfolded_bdd.frontend.aligned import without_reported_offsets
from unfolded_bdd.frontend.arrays import Array
from unfolded_bdd.frontend.block import Block
from unfolded_bdd.frontend.clock import check_times, require_resolved, tick_all
from unfolded_bdd.frontend.inputs import Inputs, check_inputs, frozen_tones
from unfolded_bdd.frontend.level import Level
from unfolded_bdd.frontend.method import Method, OwnOptions
from unfolded_bdd.frontend.own_parts import members, own_precision, weights_in
from unfolded_bdd.frontend.pipeline import WARNINGS, Tracked, track_block
from unfolded_bdd.frontend.records import Call, Estimate, Memory, State, map_fields
from unfolded_bdd.frontend.segments import Segments, check_segments, cut_of, in_segments
from unfolded_bdd.frontend.sequences import Progress, Run
from unfolded_bdd.frontend.start import ready_state
from unfolded_bdd.numerics.branches import Work
from unfolded_bdd.numerics.trees import leaves, map_tensors

MAX_AHEAD = 10_000  # blocks; every forecast has faded long before
INEXACT = "gradients with respect to Y and P are approximate; detach them if you need none"
NO_MEMORY = "it estimates each block on its own; use wideband, adaptive or unfolded"
UNTIMED = "it ignores times, and takes the blocks as evenly spaced; wideband and compact use them"
FROZEN = (
    "the subcarriers {} (counting from 0) never change while the others do; if they are guard or "
    "DC tones, leave them out or mark them as missing"
)
_CHUNK_ELEMENTS = 2**21  # of `Tracker.work` x trials, in one batch of a long input


class Stage(NamedTuple):
    """A submodule that is trained on its own, with all else frozen. Otherwise it is frozen."""

    key: str  # of the training config, that selects it
    module: str
    option: str  # that sizes it; 0 leaves it out


class Tracker(Method[OwnOptions, Memory]):
    """Checks inputs and runs through their blocks; a subclass is the `Method`."""

    needs_truth: ClassVar[bool] = False
    no_forecast: ClassVar[str] = ""  # the reason, for a method that cannot forecast
    replaceable: ClassVar[tuple[str, ...]] = ()  # the submodules that a user may pass in
    stages: ClassVar[tuple[Stage, ...]] = ()
    compiles: bool = False  # a block always runs the same operations, so a graph can hold them
    compiled: Any = None  # see runtime/compiled.py
    usual_work: ClassVar[Work] = Work.SEARCH | Work.INTERFERER  # too little for graphs without it
    # If any: only graphs with this work are built, at a stream's start, so that it never stalls.
    planned_work: ClassVar[tuple[Work, ...]] = ()
    anchor: Tensor

    def __init__(self, options: OwnOptions) -> None:
        super().__init__(options)
        self.warned: set[str] = set()
        self.register_buffer("anchor", torch.empty(0), persistent=False)  # follows `.to(device)`

    def hinted(
        self, rx_array: Sequence[int] | None, tx_array: Sequence[int] | None
    ) -> "Tracker[OwnOptions, Memory]":
        """This tracker, weights shared, with these array hints if it takes hints and has none."""
        return self

    def varied(self, chance: float) -> "Tracker[OwnOptions, Memory]":
        """This tracker, weights shared, as a training batch that has drawn `chance` runs it."""
        return self

    def replace(self, name: str, part: nn.Module) -> None:
        """Put in one of the `replaceable` parts."""
        setattr(self, name, part)

    def without_forecaster(self) -> "Tracker[OwnOptions, Memory]":
        """This tracker, weights shared, crossing a gap by its filter's own prediction."""
        return self

    def begun(self, block: Block, memory: Memory, sounded: Tensor) -> Memory:
        """The `memory` at its final size, for an export whose `sounded` subcarriers are known."""
        return memory

    def work(self, inputs: Inputs) -> int:
        """About how many numbers one trial's block keeps in use at once."""
        rx, (tx, count) = inputs.received.shape[-2], inputs.pilots.shape[-2:]
        return len(inputs.subcarriers or (0,)) * rx * tx * max(tx, count)

    def evident_work(self, inputs: Inputs) -> Work:
        """What a block is sure to need, as far as the host sees before any graph runs."""
        return Work.NONE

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
        progress: Progress = None,
        times: Array = None,
        smooth: bool = False,
        aligned: bool = False,
        segments: Segments = 1,
    ) -> Estimate:
        """Track whole sequences; causally, unless `smooth`.

        Args:
            Y: received pilots [trial, time, rx, pilot]; the trial axis is optional. Its precision
                and device are those of the computation.
            P: sent pilots [trial, time, tx, pilot], [time, tx, pilot] or [tx, pilot]. None says
                that Y is a noisy estimate of the channel itself.
            noise_var: variance of one complex noise sample: one value, one per trial or one per
                block. A learning tracker estimates it when it is None.
            missing: true for the blocks to predict through, whose Y and P are ignored. With all
                of Y's axes up to rx, it marks single receive antennas.
            H: the true channel. Only `genie_kalman` reads it.
            subcarriers: the frequencies, in any unit. With them Y, H and the estimate have a
                subcarrier axis after time; so may P, `noise_var` and `missing`.
            ahead: entry t is then the forecast of block t + ahead, from the blocks up to t.
            progress: is called with a number of blocks, over all trials, as they are done.
            times: [time] or [trial, time]: when each block was sent, in any unit.
            smooth: estimate each block from the whole sequence, the later blocks too.
            aligned: leave out the phase, gain and timing offsets that synchronisation has found.
            segments: track a long recording as about so many overlapping pieces, side by side.
                "auto" takes the fastest number, and 1 for a short recording.
        """
        given, batched = self.check(Y, P, noise_var, missing, H, True, subcarriers, times)
        call = self._call(Y, given, batched, ahead)
        self.check_smoothing(smooth, ahead)
        check_segments(segments)
        if tones := frozen_tones(given):
            self.warn_once(FROZEN.format(tones))
        track = partial(self._sequences, call, smooth, ahead)
        cut = cut_of(given, segments, smooth, ahead)
        whole = track(given, progress) if cut is None else in_segments(track, given, cut, progress)
        return _as_given(whole, call, 2, aligned)

    def _sequences(
        self, call: Call, smooth: bool, ahead: int, given: Inputs, progress: Progress
    ) -> Estimate:
        """A few trials at a time."""
        trials, chunk = len(given.received), max(1, _CHUNK_ELEMENTS // self.work(given))
        pieces = []
        for rows in torch.arange(trials).tensor_split(math.ceil(trials / chunk)):
            part = given if len(rows) == trials else given.trials(rows)
            run = Run(part, partial(self.next_block, call=call), progress)
            if smooth:
                estimates = run.smoothed(self.per_subcarrier)
            else:
                estimates = run.forecast(ahead, self._look_ahead) if ahead else run.filtered()
            pieces.append(_in_sequence(estimates))
        return map_fields(lambda *parts: torch.cat(parts), *pieces) if pieces[1:] else pieces[0]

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
        times: Array = None,
        aligned: bool = False,
    ) -> tuple[Estimate, State[Memory]]:
        """Track one block: `forward`'s arguments without the time axis. Pass the state back."""
        given, batched = self.check(Y, P, noise_var, missing, H, False, subcarriers, times)
        call = self._call(Y, given, batched, ahead)
        if given.times is not None and isinstance(state, State) and state.clocks:
            require_resolved(times, abs(given.times[0].item() - state.clocks[0].last))
        estimate, state, *_ = self.next_block(given, state, call)
        estimate = self._look_ahead(state, [None] * ahead)[-1] if ahead else estimate
        return _as_given(estimate, call, 1, aligned), state

    def predict(self, state: State[Memory], n: int) -> Estimate:
        """Forecast the `n` blocks after the one that gave `state`, with a time axis of length `n`.

        They are what `step` would give for missing blocks. The state stays as it is.
        """
        self.check_horizon("n", n, least=1)
        require(isinstance(state, State), "predict takes the state that `step` returned, then n")
        assert state.call is not None
        return _as_given(_in_sequence(self._look_ahead(state, [None] * n)), state.call, 2)

    def check_horizon(self, name: str, blocks: int, least: int = 0) -> None:
        """Refuse a number of blocks ahead that is invalid, or that this method cannot forecast."""
        require_count(name, blocks, least, MAX_AHEAD)
        if blocks and self.no_forecast:
            raise InputError(f"{self.method} cannot forecast: {self.no_forecast}")

    def check_smoothing(self, smooth: bool, ahead: int = 0) -> None:
        """Refuse to smooth a forecast, or with a method that has no memory."""
        require_choice("smooth", smooth, (True, False))
        require(not (smooth and ahead), "smooth uses the later blocks, so it cannot go with ahead")
        if smooth and self.no_forecast == NO_MEMORY:
            raise InputError(f"{self.method} cannot smooth: {NO_MEMORY}")

    def _call(self, Y: Array, inputs: Inputs, batched: bool, ahead: int) -> Call:
        self.check_horizon("ahead", ahead)
        if inputs.wants_gradient():
            self.warn_once(INEXACT)
        numpy, known_noise = not isinstance(Y, Tensor), inputs.noise_std is not None
        return Call(batched, numpy, inputs.subcarriers, inputs.pilots.shape[-1], known_noise)

    def next_block(self, inputs: Inputs, state: State[Memory] | None, call: Call) -> Tracked:
        """Track one checked block of a stream, as a graph if one serves it."""
        own = self.compiled is not None and self.compiled.wrote(self, inputs, state)
        state = state if own else state and self.fit_state(state, inputs)
        inputs, clocks = timed(inputs, state.clocks if state else None)
        tracked = self.compiled.by_graph(self, inputs, state) if own else None
        tracked = tracked or self.run_block(inputs, state)
        alarms = tracked.alarms
        assert alarms is not None
        for message, raised in zip(WARNINGS, zip(*alarms.tolist(), strict=True), strict=True):
            if any(raised):
                self.warn_once(message)
        return tracked._replace(state=tracked.state._replace(call=call, clocks=clocks))

    def run_block(
        self, inputs: Inputs, state: State[Memory] | None, alone: bool = False
    ) -> Tracked:
        """Track one checked block; `alone` leaves out the observation model, as training does."""
        if self._in_autograd(inputs, state):
            state = state and map_tensors(_recordable, state._replace(pilots=None))
            tracked = track_block(self, inputs, ready_state(self, inputs, state, alone))
        else:
            with torch.inference_mode():  # a block is hundreds of small operations: this saves 10%
                state = ready_state(self, inputs, state, alone)
                track = self.compiled.eagerly if self.compiled else track_block
                tracked = track(self, inputs, state)
        state = tracked.state
        if not state.started:
            state = state._replace(started=bool(state.level.blocks.all()))
        return tracked._replace(estimate=map_fields(_own_copy, tracked.estimate), state=state)

    def _in_autograd(self, inputs: Inputs, state: State[Memory] | None) -> bool:
        """Whether a gradient may be wanted of this block."""
        if not torch.is_grad_enabled():
            return False
        past = () if state is None or state.level.scale.is_inference() else leaves(state.memory)
        return any(x.requires_grad for x in (*inputs[:2], *past, *weights_in(members(self))))

    def warn_once(self, message: str) -> None:
        """Warn, unless this tracker has said the same before."""
        if message not in self.warned:
            self.warned.add(message)
            warnings.warn(f"{self.method}: {message}", RuntimeWarning, stacklevel=2)

    def _look_ahead(self, state: State[Memory], times: Sequence[Tensor | None]) -> list[Estimate]:
        """A missing block for each of the `times`; None comes after the usual interval."""
        assert state.call is not None
        call, like, (rows, rx, tx) = state.call, state.level.scale, state.shape[:3]
        band = () if call.subcarriers is None else (call.band_size(),)
        lead = rows // math.prod(band if self.per_subcarrier else ()), *band
        pilots = like.new_zeros(1, 1, tx, call.pilots, dtype=like.dtype.to_complex())
        if state.pilots is not None:  # any serve, and these are decomposed already
            pilots = state.pilots.sent.detach()
        nothing = Inputs(
            like.new_zeros(*lead, rx, call.pilots, dtype=like.dtype.to_complex()),
            pilots if band else pilots[:, 0],
            like.new_zeros(lead) if call.known_noise else None,
            like.new_ones(lead, dtype=torch.bool),
            None,
            call.subcarriers,
        )
        estimates = []
        for time in times:
            estimate, state, *_ = self.next_block(nothing._replace(times=time), state, call)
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
        times: Array = None,
    ) -> tuple[Inputs, bool]:
        """Validate a call's arguments; also say whether Y has a trial axis."""
        if noise_var is None and not self.learns:
            raise InputError(f"{self.method} is told its parameters and needs noise_var")
        if H is None and self.needs_truth:
            raise InputError(f"{self.method} needs the true channel H for its support")
        truth = H if self.needs_truth else None
        arrays = {"Y": Y, "P": P, "noise_var": noise_var, "missing": missing, "H": truth}
        arrays["subcarriers"] = subcarriers
        inputs, batched = check_inputs(arrays, sequence, self.anchor.device)
        if precision := own_precision(self):
            inputs = inputs.map(partial(_in_precision, precision))
        if times is None:
            return inputs, batched
        checked = check_times(times, inputs.received.shape[: 1 + sequence])
        if not self.timed:
            self.warn_once(UNTIMED)
        return inputs._replace(times=torch.from_numpy(checked) if self.timed else None), batched

    def fit_state(self, state: State[Memory], inputs: Inputs) -> State[Memory]:
        """The caller's state in the block's precision and on its device, if it fits the block."""
        if not isinstance(state, State):
            raise InputError("state must be None or the state that `step` returned")
        shape, like = self.state_shape(inputs), inputs.received
        if (state.method, state.shape) != (self.method, shape):
            require(state.method == self.method, f"state is {state.method}'s, not {self.method}'s")
            sizes = f"state is for (trials, rx, tx) = {state.shape[:3]}, the block is {shape[:3]}"
            require(state.shape[:3] == shape[:3], sizes)
            raise InputError(f"state is from a {self.method} with other options or parts")
        rows = len(like), shape[0] // len(like), 1, 1
        if state.level.scale.shape != rows:  # the same rows, as the subcarriers of other trials
            level = Level(*(x.view(rows) for x in state.level))
            state = state._replace(level=level, impairments=None, pilots=None)
        real = like.dtype.to_real()
        if (state.level.scale.dtype, state.level.scale.device) == (real, like.device):
            return state
        state = state._replace(pilots=None)
        return map_tensors(lambda x: _in_precision(real, x).to(like.device), state)


def timed(inputs: Inputs, clocks: Any) -> tuple[Inputs, Any]:
    """One block with its interval in place of its times, and the streams' `clocks` after it."""
    times = None if inputs.times is None else inputs.times.tolist()
    clocks, steps = tick_all(clocks, times)
    if not times:
        return inputs, clocks
    interval = None if steps is None else inputs.received.real.new_tensor(steps)
    return inputs._replace(times=None, interval=interval), clocks


def _in_precision(real: torch.dtype, values: Tensor) -> Tensor:
    if values.is_complex():
        return values.to(real.to_complex())
    return values.to(real) if values.is_floating_point() else values


def _recordable(values: Tensor) -> Tensor:
    """As an ordinary tensor, which may take part in a gradient."""
    return _own_copy(values) if values.is_inference() else values


def _own_copy(values: Tensor) -> Tensor:
    """With standard strides, and no tie to the state: the caller may change it in place."""
    return values.clone(memory_format=torch.contiguous_format)


def _in_sequence(estimates: Sequence[Estimate]) -> Estimate:
    return map_fields(lambda *parts: torch.stack(parts, 1), *estimates)


def _as_given(estimate: Estimate, call: Call, lead: int, aligned: bool = False) -> Estimate:
    """In the caller's array type, and without the trial axis if the caller gave none.

    The estimate has `lead` axes before the subcarrier's.
    """
    if aligned is not False:
        require_choice("aligned", aligned, (True, False))
        estimate = (
            without_reported_offsets(estimate, call.subcarriers, lead) if aligned else estimate
        )
    if call.numpy:
        estimate = map_fields(lambda values: values.numpy(force=True), estimate)
    return estimate if call.batched else map_fields(lambda values: values[0], estimate)

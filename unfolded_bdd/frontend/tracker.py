"""The interface that every tracker shares: whole sequences, or one block at a time."""

import math
from collections.abc import Sequence
from typing import ClassVar, Generic, TypeVar

import torch
from torch import Tensor, nn

from unfolded_bdd.errors import InputError, require
from unfolded_bdd.frontend.arrays import Array
from unfolded_bdd.frontend.inputs import Inputs, check_inputs
from unfolded_bdd.frontend.options import Options
from unfolded_bdd.frontend.records import Estimate, Memory, State, map_fields
from unfolded_bdd.numerics.trees import map_tensors

_CHUNK_ELEMENTS = 2**21  # of `Tracker.work` x trials, in one batch of a long input

OwnOptions = TypeVar("OwnOptions", bound=Options)
# A block's estimate in tensors, the next state, and in training the channel after earlier layers.
Tracked = tuple[Estimate, State[Memory], tuple[Tensor, ...]]


class Tracker(nn.Module, Generic[OwnOptions, Memory]):
    """Checks inputs and runs through their blocks; a subclass tracks one block."""

    learns: bool = True  # false for a method that is told its parameters, and the noise variance
    needs_truth: ClassVar[bool] = False
    anchor: Tensor

    def __init__(self, options: OwnOptions) -> None:
        super().__init__()
        self.options, self.method = options, type(self).__name__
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
        return rx * tx * max(tx, count)

    def forward(
        self,
        Y: Array,
        P: Array = None,
        noise_var: Array = None,
        *,
        missing: Array = None,
        H: Array = None,
        subcarriers: Array = None,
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
        """
        given, batched = self.check(Y, P, noise_var, missing, H, True, subcarriers)
        inputs = self.arrange(given)
        trials, blocks = inputs.received.shape[:2]
        chunk = max(1, _CHUNK_ELEMENTS // self.work(inputs))
        pieces = []
        for rows in torch.arange(trials).tensor_split(math.ceil(trials / chunk)):
            part = inputs if len(rows) == trials else inputs.trials(rows)
            state, steps = None, []
            for t in range(blocks):
                estimate, state, _ = self.run_block(part.at(t), state)
                steps.append(estimate)
            pieces.append(map_fields(lambda *parts: torch.stack(parts, 1), *steps))
        whole = map_fields(lambda *parts: torch.cat(parts), *pieces) if pieces[1:] else pieces[0]
        return _as_given(self.restore(whole, given), Y, batched)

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
    ) -> tuple[Estimate, State[Memory]]:
        """Track one block: `forward`'s arguments without the time axis. Pass the state back."""
        given, batched = self.check(Y, P, noise_var, missing, H, False, subcarriers)
        estimate, state, _ = self.run_block(self.arrange(given), state)
        return _as_given(self.restore(estimate, given), Y, batched), state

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
        return shape[0], shape[-2], inputs.pilots.shape[-2], *self.memory_layout()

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


def _as_given(estimate: Estimate, Y: Array, batched: bool) -> Estimate:
    """In the caller's array type, and without the trial axis if the caller gave none."""
    if not isinstance(Y, Tensor):
        estimate = map_fields(lambda values: values.numpy(force=True), estimate)
    return estimate if batched else map_fields(lambda values: values[0], estimate)

"""The interface that every tracker shares: whole sequences, or one block at a time."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from unfolded_bdd.errors import InputError, require
from unfolded_bdd.frontend.inputs import Array, Inputs, check_inputs
from unfolded_bdd.frontend.level import Level, at_unit_length, initial_level, learn_noise, normalise
from unfolded_bdd.frontend.records import Block, Estimate, Output, State, Update, join
from unfolded_bdd.frontend.sounding import Sounder, Sounding, to_antenna_pairs, to_beam_rows
from unfolded_bdd.numerics.planes import trial_mean
from unfolded_bdd.numerics.trees import choose, map_tensors, select

_CHUNK_ELEMENTS = 2**21  # of rx x tx x max(tx, pilot) x trials, in one batch of a long input
_FIRST_NOISE_PASSES = 8


class Tracker(nn.Module):
    """Checks inputs, moves to beamspace and normalises; subclasses supply `begin` and `advance`."""

    learns: bool = True  # false for a method that is told its parameters, and the noise variance
    needs_truth: ClassVar[bool] = False
    options: Any  # a frozen dataclass
    anchor: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.method = type(self).__name__
        self.register_buffer("anchor", torch.empty(0), persistent=False)  # follows `.to(device)`
        self.compiled: Callable[..., Any] | None = None  # a faster `track_block`
        self._sound = Sounder()

    def prepare_pilots(self, matrix: Tensor) -> Any:
        """Work that depends only on the complex Phi [trial or 1, tx, pilot], at any scale.

        The block that `advance` gets is in the unit in which Phi has unit mean column length.
        """
        return torch.view_as_complex(at_unit_length(torch.view_as_real(matrix))[0])

    def begin(self, block: Block) -> Any:
        """The memory to start from. `advance` is then called on the same block."""
        return None

    def restart(self, fresh: Tensor, begun: Any, memory: Any) -> Any:
        """Take the `fresh` trials' memory from `begun`."""
        return choose(fresh, begun, memory)

    def memory_layout(self) -> tuple[int, ...]:
        """The options that decide the memory's shape."""
        return ()

    def advance(self, block: Block, memory: Any) -> Update:
        """Estimate one block."""
        raise NotImplementedError

    def forward(
        self, Y: Array, P: Array, noise_var: Array = None, *, missing: Array = None, H: Array = None
    ) -> Estimate:
        """Track whole sequences, causally.

        Args:
            Y: received pilots [trial, time, rx, pilot]; the trial axis is optional. Its precision
                and device are those of the computation.
            P: sent pilots [trial, time, tx, pilot], [time, tx, pilot] or [tx, pilot].
            noise_var: variance of one complex noise sample: one value, one per trial or one per
                block. A learning tracker estimates it when it is None.
            missing: true for the blocks to predict through, whose Y and P are ignored.
            H: the true channel. Only `genie_kalman` reads it.
        """
        inputs, batched = self.check(Y, P, noise_var, missing, H, sequence=True)
        trials, blocks, rx, count = inputs.received.shape
        tx = inputs.pilots.shape[-2]
        chunk = max(1, _CHUNK_ELEMENTS // (rx * tx * max(tx, count)))
        pieces = []
        for rows in torch.arange(trials).tensor_split(math.ceil(trials / chunk)):
            part = inputs if len(rows) == trials else select(inputs, rows)
            state, steps = None, []
            for t in range(blocks):
                output, state = self.run_block(part.at(t), state)
                steps.append(output)
            pieces.append(join(steps, lambda parts: torch.stack(parts, 1)))
        whole = pieces[0] if len(pieces) == 1 else join(pieces, torch.cat)
        return whole.estimate(isinstance(Y, Tensor), batched)

    def step(
        self,
        Y: Array,
        P: Array,
        state: State | None = None,
        noise_var: Array = None,
        *,
        missing: Array = None,
        H: Array = None,
    ) -> tuple[Estimate, State]:
        """Track one block: `forward`'s arguments without the time axis. Pass the state back."""
        inputs, batched = self.check(Y, P, noise_var, missing, H, sequence=False)
        output, state = self.run_block(inputs, state)
        return output.estimate(isinstance(Y, Tensor), batched), state

    def check(
        self, Y: Array, P: Array, noise_var: Array, missing: Array, H: Array, sequence: bool
    ) -> tuple[Inputs, bool]:
        """Validate a call's arguments; also say whether Y has a trial axis."""
        if noise_var is None and not self.learns:
            raise InputError(f"{self.method} is told its parameters and needs noise_var")
        if H is None and self.needs_truth:
            raise InputError(f"{self.method} needs the true channel H for its support")
        truth = H if self.needs_truth else None
        arrays = {"Y": Y, "P": P, "noise_var": noise_var, "missing": missing, "H": truth}
        return check_inputs(arrays, sequence, self.anchor.device)

    def run_block(self, inputs: Inputs, state: State | None) -> tuple[Output, State]:
        """Track one checked block."""
        shape = (*inputs.received.shape[:2], inputs.pilots.shape[1], *self.memory_layout())
        sounding = self._sound(inputs, self.prepare_pilots)
        if state is not None:
            state = self._fit_state(state, shape, sounding.received)
        if state is not None and state.started:
            run = self.compiled or self.track_block
            output, level, memory = run(sounding, state.level, state.memory)
            return output, State(self.method, shape, True, level, memory)
        output, level, memory = self.track_block(sounding, *self._start(sounding, state))
        return output, State(self.method, shape, bool(level.blocks.all()), level, memory)

    def track_block(
        self, sounding: Sounding, level: Level, memory: Any
    ) -> tuple[Output, Level, Any]:
        """Normalise, `advance`, and return to antennas at the physical scale."""
        block = self._normalise(sounding, level)
        update = self.advance(block, memory)
        level, scale = block.data.level, block.data.level.scale
        parameters = dict(update.parameters)
        if "power" in parameters:
            parameters["power"] = parameters["power"] * scale.square()
        if update.evidence is not None:
            level = learn_noise(block.data, update.evidence)
            wide = scale.dtype if scale.is_mps else torch.double  # it can be as small as 1e-48
            parameters["noise_var"] = level.noise_std.to(wide).square()

        beams = update.mean * torch.where(block.data.silent, 0, scale)
        channel = to_antenna_pairs(beams, sounding)
        variance = (trial_mean(update.variance) * scale.square())[..., 0]
        output = Output(
            _own_copy(channel),
            _own_copy(variance.expand(channel.shape[:3])),
            {name: _own_copy(value.flatten()) for name, value in parameters.items()},
            _own_copy(update.iterations.flatten()),
            (*(scale * mean for mean in update.layer_means[:-1]), beams) if self.training else (),
        )
        level = level._replace(blocks=level.blocks + block.data.observed)
        return output, *map_tensors(_own_copy, (level, update.memory))

    def _normalise(self, sounding: Sounding, level: Level) -> Block:
        noise_std = sounding.noise_std
        data = normalise(
            to_beam_rows(sounding.received, sounding.rx_dft),
            sounding.sent,
            None if noise_std is None else noise_std.view(-1, 1, 1, 1),
            sounding.missing.view(-1, 1, 1, 1),
            level,
            follow_jumps=self.learns,
        )
        tx = sounding.tx_dft.shape[-1] // 2
        return Block(data, sounding.pilots, tx, sounding.truth, noise_std is None)

    def _start(self, sounding: Sounding, state: State | None) -> tuple[Level, Any]:
        """Give a level and a memory to the trials that have observed nothing yet."""
        level = initial_level(sounding.received.new_empty(len(sounding.received), 1, 1, 1))
        with torch.no_grad():
            for _ in range(_FIRST_NOISE_PASSES if sounding.noise_std is None else 0):
                memory = self.begin(self._normalise(sounding, level))
                noise_std = self.track_block(sounding, level, memory)[1].noise_std
                level = level._replace(noise_std=noise_std)
            memory = self.begin(self._normalise(sounding, level))
        if state is None:
            return level, memory
        fresh = state.level.blocks == 0
        return choose(fresh, level, state.level), self.restart(fresh, memory, state.memory)

    def _fit_state(self, state: State, shape: tuple[int, ...], like: Tensor) -> State:
        if not isinstance(state, State):
            raise InputError("state must be None or the state that `step` returned")
        if (state.method, state.shape) != (self.method, shape):
            require(state.method == self.method, f"state is {state.method}'s, not {self.method}'s")
            sizes = f"state is for (trials, rx, tx) = {state.shape[:3]}, the block is {shape[:3]}"
            require(state.shape[:3] == shape[:3], sizes)
            raise InputError(f"state is from a {self.method} with other options")
        scale = state.level.scale
        if (scale.dtype, scale.device) == (like.dtype, like.device):
            return state
        kinds = {False: like.dtype, True: like.dtype.to_complex()}
        return map_tensors(lambda x: x.to(like.device, kinds[x.is_complex()]), state)


def _own_copy(values: Tensor) -> Tensor:
    """Compiled code needs standard strides, and is slow to return views of other tensors."""
    return values.clone(memory_format=torch.contiguous_format)

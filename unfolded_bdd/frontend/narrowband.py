"""Trackers of one subcarrier, which work on DFT beams: the way there and back."""

from typing import Generic, NamedTuple, cast

import torch
from torch import Tensor

from unfolded_bdd.channel.beamspace import pilots_to_beams
from unfolded_bdd.frontend.block import Block, Pilots, Sounding, normalise, sounding_of
from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.frontend.level import Level, at_unit_length, initial_level
from unfolded_bdd.frontend.noise import FIRST_NOISE_PASSES, learn_noise
from unfolded_bdd.frontend.records import Estimate, Memory, State, map_fields
from unfolded_bdd.frontend.tracker import OwnOptions, Tracked, Tracker
from unfolded_bdd.inference.evidence import NoiseEvidence
from unfolded_bdd.numerics.planes import as_planes, to_complex, trial_mean
from unfolded_bdd.numerics.trees import choose, map_tensors

NO_MEMORY = "it estimates each block on its own; use wideband, adaptive or unfolded"


class Update(NamedTuple, Generic[Memory]):
    """What a method returns for one block, in the block's unit."""

    mean: Tensor  # planes [trial, rx, 2, tx]
    variance: Tensor  # any shape that leads with the trial axis; its mean is reported
    memory: Memory
    parameters: dict[str, Tensor]  # each [trial, 1, 1, 1], and already physical
    iterations: Tensor
    evidence: NoiseEvidence | None = None
    early_means: tuple[Tensor, ...] = ()  # after each layer of a fixed stack but the last


# `Tracked` in real tensors, and with the two parts of the state that a block changes.
InPlanes = tuple[Estimate, Level, Memory, tuple[Tensor, ...]]


class NarrowbandTracker(Tracker[OwnOptions, Memory], Generic[OwnOptions, Pilots, Memory]):
    """Subclasses supply `prepare_pilots`, `begin` and `advance`."""

    folds_subcarriers = True

    def prepare_pilots(self, matrix: Tensor) -> Pilots:
        """Work that depends only on the complex Phi [trial or 1, tx, pilot], at any scale.

        The block that `advance` gets is in the unit in which Phi has unit mean column length.
        """
        raise NotImplementedError

    def begin(self, block: Block[Pilots]) -> Memory:
        """The memory to start from. `advance` is then called on the same block."""
        raise NotImplementedError

    def restart(self, fresh: Tensor, begun: Memory, memory: Memory) -> Memory:
        """Take the `fresh` trials' memory from `begun`."""
        return choose(fresh, begun, memory)

    def advance(self, block: Block[Pilots], memory: Memory) -> Update[Memory]:
        """Estimate one block."""
        raise NotImplementedError

    def arrange(self, inputs: Inputs) -> Inputs:
        """Each subcarrier becomes a trial of its own."""
        if inputs.subcarriers is None:
            return inputs
        axis, both = inputs.missing.dim() - 1, (len(inputs.missing), len(inputs.subcarriers))

        def fold(values: Tensor) -> Tensor:
            values = values.movedim(axis, 1)
            shared = values.shape[:2] == (1, 1)
            return (values if shared else values.expand(*both, *values.shape[2:])).flatten(0, 1)

        return inputs.map(fold)._replace(subcarriers=None)

    def restore(self, estimate: Estimate, inputs: Inputs) -> Estimate:
        if inputs.subcarriers is None:
            return estimate
        axis, both = inputs.missing.dim() - 1, (len(inputs.missing), len(inputs.subcarriers))
        return map_fields(lambda values: values.unflatten(0, both).movedim(1, axis), estimate)

    def run_block(self, inputs: Inputs, state: State[Memory] | None) -> Tracked[Memory]:
        prepared = self._prepare(inputs.pilots, state)
        sounding = sounding_of(inputs, *prepared)
        if state is not None and state.started:
            estimate, level, memory, early = self.track_block(sounding, state.level, state.memory)
            started = True
        else:
            estimate, level, memory, early = self.track_block(
                sounding, *self._start(sounding, state)
            )
            started = bool(level.blocks.all())
        state = State(self.method, self.state_shape(inputs), started, level, memory, prepared)
        estimate = Estimate(torch.view_as_complex(estimate.channel), *estimate[1:])
        return estimate, state, tuple(map(to_complex, early))

    def initial_state(self, inputs: Inputs) -> State[Memory]:
        """The state from which `run_block` gives for this block what it gives from None."""
        level, memory = self._start(sounding_of(inputs, *self._prepare(inputs.pilots, None)), None)
        return State(self.method, self.state_shape(inputs), True, level, memory)

    def track_block(
        self, sounding: Sounding[Pilots], level: Level, memory: Memory
    ) -> InPlanes[Memory]:
        """Normalise, `advance`, and return to antennas at the physical scale."""
        block = normalise(sounding, level, self.learns)
        update = self.advance(block, memory)
        level, scale, parameters = block.level, block.level.scale, dict(update.parameters)
        if update.evidence is not None:
            learned = learn_noise(level, block.noise_var, block.observed, update.evidence)
            level, parameters["noise_var"] = learned

        channel = sounding.to_antennas(update.mean * torch.where(block.silent, 0, scale))
        variance = (trial_mean(update.variance) * scale.square())[..., 0]
        estimate = Estimate(
            _own_copy(channel.mT),  # as a complex array lies in memory, which saves a copy
            _own_copy(variance.expand(*channel.shape[:2], block.tx)),
            {name: _own_copy(value.flatten()) for name, value in parameters.items()},
            _own_copy(update.iterations.flatten()),
        )
        early = update.early_means if self.training else ()
        level = level._replace(blocks=level.blocks + block.observed)
        level, memory = map_tensors(_own_copy, (level, update.memory))
        return estimate, level, memory, tuple(sounding.to_antennas(scale * x) for x in early)

    def _prepare(self, pilots: Tensor, state: State[Memory] | None) -> tuple[Tensor, Pilots]:
        """The pilots with their preparation, which is the last block's if they repeat."""
        if state is not None and state.prepared and _reusable(state.prepared[0], pilots):
            return cast(tuple[Tensor, Pilots], state.prepared)
        copy = pilots.clone(memory_format=torch.contiguous_format)  # callers reuse buffers
        return copy, self.prepare_pilots(pilots_to_beams(copy))

    def _start(
        self, sounding: Sounding[Pilots], state: State[Memory] | None
    ) -> tuple[Level, Memory]:
        """Give a level and a memory to the trials that have observed nothing yet."""
        level = initial_level(sounding.received)
        with torch.no_grad():
            for _ in range(FIRST_NOISE_PASSES if sounding.noise_std is None else 0):
                memory = self.begin(normalise(sounding, level, self.learns))
                noise_std = self.track_block(sounding, level, memory)[1].noise_std
                level = level._replace(noise_std=noise_std)
            memory = self.begin(normalise(sounding, level, self.learns))
        if state is None:
            return level, memory
        fresh = state.level.blocks == 0
        return choose(fresh, level, state.level), self.restart(fresh, memory, state.memory)


def unit_pilots(matrix: Tensor) -> Tensor:
    """The complex Phi at unit mean column length."""
    return to_complex(at_unit_length(as_planes(matrix))[0])


def _reusable(last: Tensor, pilots: Tensor) -> bool:
    if last.requires_grad or pilots.requires_grad:
        return False
    if last.is_inference() and not torch.is_inference_mode_enabled():
        return False
    return (last.dtype, last.device) == (pilots.dtype, pilots.device) and torch.equal(last, pilots)


def _own_copy(values: Tensor) -> Tensor:
    """With standard strides, and no tie to the tensor that it may be a view of."""
    return values.clone(memory_format=torch.contiguous_format)

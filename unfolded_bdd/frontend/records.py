"""The records that pass between a caller, `Tracker`, and a method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.inputs import Array
from unfolded_bdd.frontend.level import Level, Normalised
from unfolded_bdd.inference.evidence import NoiseEvidence


class Estimate(NamedTuple):
    """A tracker's output, with the input's leading axes, scale and array type."""

    channel: Array  # complex [..., rx, tx]
    error_variance: Array  # [..., rx, tx]: E|H - channel|^2, the same for all entries of a block
    parameters: dict[str, Array]  # each [...]: the model's values after the block
    iterations: Array  # [...]


class State(NamedTuple):
    """What a tracker carries from block to block. Treat it as opaque."""

    method: str
    shape: tuple[int, ...]  # trials, rx, tx, then `Tracker.memory_layout`
    started: bool  # every trial has had an observed block
    level: Level
    memory: Any


class Block(NamedTuple):
    """What a method sees: data.received = x Phi + noise, for beams x of about unit power."""

    data: Normalised
    pilots: Any  # `Tracker.prepare_pilots` of Phi
    tx: int
    truth: Tensor | None  # complex beams at their physical scale, for a genie
    estimate_noise: bool  # the update must then carry `evidence`


class Update(NamedTuple):
    """What a method returns for one block, in the block's unit."""

    mean: Tensor  # planes [trial, rx, 2, tx]
    variance: Tensor  # any shape that leads with the trial axis; its mean is reported
    memory: Any
    parameters: dict[str, Tensor]  # each [trial, 1, 1, 1]; "power" is converted to physical
    iterations: Tensor
    evidence: NoiseEvidence | None = None
    layer_means: tuple[Tensor, ...] = ()  # the estimates after each layer of a fixed stack


class Output(NamedTuple):
    """An `Estimate` in real tensors that lead with the trial axis."""

    channel: Tensor  # [..., rx, tx, 2]
    variance: Tensor
    parameters: dict[str, Tensor]
    iterations: Tensor
    layer_beams: tuple[Tensor, ...] = ()  # in training mode: each layer's estimate, as planes

    def estimate(self, as_tensors: bool, batched: bool) -> Estimate:
        """In the caller's array type, and without the trial axis if the caller gave none."""

        def convert(values: Tensor) -> Array:
            array = values if as_tensors else values.numpy(force=True)
            return array if batched else array[0]

        named = {name: convert(value) for name, value in self.parameters.items()}
        channel = convert(torch.view_as_complex(self.channel))
        return Estimate(channel, convert(self.variance), named, convert(self.iterations))


def join(outputs: list[Output], combine: Callable[[list[Tensor]], Tensor]) -> Output:
    """Combine the outputs of several blocks, or of several groups of trials."""
    channels, variances, parameters, iterations, _ = map(list, zip(*outputs, strict=True))
    named = {name: combine([each[name] for each in parameters]) for name in parameters[0]}
    return Output(combine(channels), combine(variances), named, combine(iterations))

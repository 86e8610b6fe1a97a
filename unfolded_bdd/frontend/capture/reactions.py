"""What is done about the noise that the watch has seen, before a block is tracked."""

import torch
from torch import Tensor

from unfolded_bdd.frontend.capture.method import Method
from unfolded_bdd.frontend.capture.probe import like_trials, per_trial
from unfolded_bdd.frontend.capture.watch import Seen, Watch
from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.frontend.noise import FIRST_NOISE_PASSES
from unfolded_bdd.frontend.records import State

INTERFERENCE = "the blocks hold far more noise than noise_var says; is there an interferer?"
_LEEWAY = 1.2  # by which the learned noise may exceed the meter's bound, as an amplitude
_YOUNG = 16  # blocks; an older tracker has learned more from the channel than from a fault


def with_interference(
    method: Method, seen: Seen, inputs: Inputs, state: State | None
) -> tuple[Inputs, State | None]:
    """Warn of far more noise than was told, and have the tracker assume it."""
    noise = seen.watch.noise
    if not noise.any():
        return inputs, state
    method.warn_once(INTERFERENCE)
    if not method.remedies.noise:
        return inputs, state
    assert inputs.noise_std is not None
    told = inputs.noise_std.maximum(like_trials(noise, inputs.noise_std))
    began = noise * (seen.before == 0)
    return inputs._replace(noise_std=told), state and start_again(state, began)


def with_unknown_noise(
    method: Method, seen: Seen, inputs: Inputs, state: State | None
) -> tuple[Watch, State | None]:
    """Correct the noise that the tracker has learned, after a step and by the meter."""
    watch, step, before, reading = seen
    if state is None:
        return watch, state
    if (step != 1).any():
        old, state = state.level.noise_std, _after_step(method, inputs, state, step)
        change = (state.level.noise_std / old).view(len(step), -1).mean(1).nan_to_num(1)
        kept = before * change.clamp(step.clamp(max=1), step.clamp(min=1))
        blind = (step != 1) & (watch.noise == 0)
        watch = watch._replace(noise=torch.where(blind, kept, watch.noise))
    if reading is not None and method.remedies.noise:
        highest = _per_row(_LEEWAY * reading.bound, state)
        level = state.level._replace(noise_std=state.level.noise_std.minimum(highest))
        state = state._replace(level=level)
    return watch, state


def start_again(state: State, began: Tensor) -> State:
    """Make a young tracker forget, where it `began` to be told of offsets or noise."""
    blocks = state.level.blocks
    blocks = blocks * ((_per_row(began, state) == 0) | (blocks > _YOUNG))
    return state._replace(level=state.level._replace(blocks=blocks), started=bool(blocks.all()))


@torch.no_grad()
def _after_step(method: Method, inputs: Inputs, state: State, step: Tensor) -> State:
    """Learn the noise anew where the received power has jumped, as it may have jumped too."""
    step, level = _per_row(step, state), state.level
    level = level._replace(
        noise_std=level.noise_std * step, noise_age=level.noise_age * (step == 1)
    )
    for _ in range(FIRST_NOISE_PASSES):
        found = method.track_as_given(inputs, state._replace(level=level))[1].level.noise_std
        level = level._replace(noise_std=torch.where(step == 1, level.noise_std, found))
    return state._replace(level=level)


def _per_row(values: Tensor, state: State) -> Tensor:
    """[trial] to the shape of a `Level`, in which a subcarrier may count as a trial."""
    return per_trial(values.repeat_interleave(state.shape[0] // len(values)))

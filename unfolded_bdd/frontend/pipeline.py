"""One block on its way through a tracker. The package's docstring has the model and the steps.

Its branches on the data are those of `numerics/branches.py`, so `track_block` can become a graph.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.block import Block, normalise
from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.frontend.level import Level, deepest_fade
from unfolded_bdd.frontend.method import Method, Update
from unfolded_bdd.frontend.noise import learn_noise
from unfolded_bdd.frontend.observation import blend
from unfolded_bdd.frontend.observation.covariance import update_covariance
from unfolded_bdd.frontend.observation.hold import update_held
from unfolded_bdd.frontend.observation.offsets import Offsets, fit_offsets, without_offsets
from unfolded_bdd.frontend.observation.schedule import follow_residual
from unfolded_bdd.frontend.observation.shared import SETTLED
from unfolded_bdd.frontend.pilots import decompose_pilots, follow_pattern
from unfolded_bdd.frontend.records import Estimate, Impairments, State
from unfolded_bdd.inference.gaussian import Gaussian, NoiseEvidence
from unfolded_bdd.numerics.branches import Work, needs, surely
from unfolded_bdd.numerics.running import count_up

WARNINGS = (
    "the blocks hold far more noise than noise_var says; is there an interferer?",
    "it loses track when the pilots come in a cycle; use adaptive, or wideband",
    "it may be taking the signal for noise; give noise_var, or use adaptive",
    "the channel does not fit the window of delays; widen delay_range, or sound more densely",
)
_NOTABLE = 0.3  # share of least squares from which a tracker is said to miss signal
_SWEPT_FADE = 1e4  # a sweep's beams differ by tens of decibels, and that is no jump


class Tracked(NamedTuple):
    """One block's result."""

    estimate: Estimate  # in tensors, with a trial axis
    state: State
    alarms: Tensor | None  # [trial, warning]: which of the `WARNINGS` hold
    early_channels: tuple[Tensor, ...]  # in training, after each layer but the last
    predicted: tuple[Tensor, Tensor] | None = None  # in the tracker's unit, and the factor on it

    def prediction(self) -> Tensor:
        """The channel from the earlier blocks alone, with this block's offsets."""
        assert self.predicted is not None
        return (self.predicted[0] * self.predicted[1]).reshape(self.estimate.channel.shape)


def track_block(method: Method, inputs: Inputs, state: State) -> Tracked:
    """Track one block. A `state` without impairments runs the method alone, as in training."""
    block, carried = normalised(method, inputs, state), state.impairments
    if carried is None:
        prediction = method.predict_block(block, state.memory)
        update, predicted = (
            method.update_block(block, state.memory, prediction.prior),
            prediction.channel,
        )
        output, alarms = Gaussian(update.channel, update.variance), None
    else:
        block, predicted, update, output, carried, alarms = _compensate(
            method, block, state.memory, carried
        )

    level = block.level
    if update.evidence is not None:
        energy, freedom = update.evidence  # an absent antenna leaves no residual
        evidence = NoiseEvidence(energy, freedom * block.antenna_share())
        level = learn_noise(level, block.observed, evidence)
    level = level._replace(blocks=count_up(level.blocks, block.observed))
    offsets = None if carried is None else carried.offsets
    gain, variance, parameters = _restore(block, output.variance, update.parameters, offsets)
    channel = output.mean * gain

    band = inputs.missing.shape
    rows, shape = band if method.per_subcarrier else band[:1], (*band, *channel.shape[2:])
    estimate = Estimate(
        channel.reshape(shape),
        variance.expand(channel.shape).reshape(shape),
        {name: _as_rows(x, level, rows) for name, x in parameters.items()},
        update.iterations.reshape(rows),
    )
    state = state._replace(
        level=level, memory=update.memory, impairments=carried, pilots=block.pilots
    )
    early = tuple((x * block.unit).view(shape) for x in update.early_channels)
    return Tracked(estimate, state, alarms, early, (predicted, gain))


def normalised(method: Method, inputs: Inputs, state: State) -> Block:
    """The block in the unit of `state`. Pilots that repeat are not decomposed again."""
    inputs, pilots, carried = inputs.with_band(), state.pilots, state.impairments
    if pilots is None or not pilots.equal(inputs.pilots):
        pilots = decompose_pilots(inputs.pilots)
        pilots = pilots._replace(prepared=method.prepare_pilots(pilots, inputs.missing.shape))
    fade: Tensor | float = deepest_fade(inputs.pilots.shape[3]) if method.learns else torch.inf
    interference = None
    if carried is not None and method.learns:
        fade = torch.where(carried.pattern.cycling(), _SWEPT_FADE, fade).to(carried.gap.dtype)
        interference = None if carried.covariance is None else carried.covariance.interference
    return normalise(inputs, pilots, state.level, interference, fade)


def _compensate(
    method: Method, block: Block, memory: object, carried: Impairments
) -> tuple[Block, Tensor, Update, Gaussian, Impairments, Tensor]:
    """The steps between normalising and restoring."""
    gap, misled, absences, pattern, schedule, offsets, covariance, held = carried
    overruled = missed = no = torch.zeros_like(gap, dtype=torch.bool)

    # Predict H and H P, by the tracker and the held channel together.
    prediction = method.predict_block(block, memory)
    separates = no if prediction.separates is None else prediction.separates
    pattern = follow_pattern(pattern, block.pilots, block.present, block.repeated | separates)
    cycling = pattern.cycling()
    predicted = prediction.channel if held is None else held.mixed_into(prediction.channel)
    expected, aligned = block.sound(predicted), without_offsets(block, offsets)
    there = block.without_absent(expected)
    schedule, due = follow_residual(schedule, block, aligned.received.detach() - there)

    watches = any(part is not None for part in (offsets, covariance))
    searched = watches and needs(Work.SEARCH, due, then=schedule.next_is_due())

    # Fit and remove G. The parts of a cycle are never seen together, so they cannot be aligned.
    if offsets is not None and searched:
        before, unpredicted = offsets, prediction.unpredicted() * (1 + gap)
        offsets = fit_offsets(before, aligned, predicted, there, unpredicted, due & ~cycling)
        aligned = without_offsets(block, offsets)
        schedule = schedule.resumed(offsets.jitter.found().any(1).view(due.shape))
        # A young tracker has taken the phases and timings so far for Doppler shifts: start again.
        new = (offsets.jitter.found() & ~before.jitter.found())[:, :2]
        began = _aligns(offsets, due) & new.any(1).view(due.shape)
        misled = misled + began * (block.level.blocks.amax(1, keepdim=True) < SETTLED)
    block = aligned

    # Update R.
    surely_noise = None
    if covariance is not None and searched:
        residual = block.received.detach() - there
        covariance, block, overruled, surely_noise = update_covariance(
            covariance, block, residual, due, gap > 0, method.corrects_noise
        )
        schedule = schedule.resumed(overruled | (covariance.interference.directional > 0))

    # Update H, and blend.
    block = block.filled(expected)
    update = method.update_block(block, memory, prediction.prior)
    output = Gaussian(update.channel, update.variance)
    gap = (gap + 1) * ~block.observed.any(1, keepdim=True)
    covered = block.present if update.covered is None else update.covered
    overflows = no if update.overflows is None else update.overflows
    if held is not None:
        channels = prediction.channel, update.channel
        held = update_held(held, block, *channels, covered, cycling, due)
    if held is not None and method.holds:
        output = blend.with_held(output, held, block, cycling, gap, _aligns(offsets, cycling))
        output = blend.with_unsounded(output, block, block.repeated & ~separates)
    if surely_noise is not None and not block.known_noise and not surely(~block.orthogonal):
        safe, share = blend.with_least_squares(output, block, surely_noise)
        output, missed = (safe, missed) if method.corrects_noise else (output, share > _NOTABLE)
    absences = block.count_absent(absences)
    output = blend.with_absent(output, block, expected, absences)
    if update.covered is not None:
        output = blend.with_hidden_floor(output, block, covered)

    lost = pattern.surely_cycling() & (method.corrects_noise and not method.holds)
    alarms = torch.cat([overruled & block.known_noise, lost, missed, overflows], 1).flatten(1)
    carried = Impairments(gap, misled, absences, pattern, schedule, offsets, covariance, held)
    return block, predicted, update, output, carried, alarms


def _aligns(offsets: Offsets | None, like: Tensor) -> Tensor:
    """Whether the common phase is being removed."""
    return torch.zeros_like(like) if offsets is None else offsets.jitter.found()[:, :1, None, None]


def _restore(
    block: Block, variance: Tensor, own: dict[str, Tensor], offsets: Offsets | None
) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    """The factor on the channel, its variance and the parameters: physical, with the offsets."""
    variance = variance * block.unit.square()
    gain, parameters = block.unit * ~block.silent, dict(own)
    # Variances can be as small as 1e-48, so the noise's is in float64.
    assumed, extra = block.level.noise_std.double().square(), block.physical_interference()
    if offsets is not None:
        parameters |= offsets.reported(block)
        if (factor := offsets.factor(block)) is not None:
            power_gain = offsets.power_gain()
            gain, variance, extra = gain * factor, variance * power_gain, extra * power_gain
            parameters |= {name: own[name] * power_gain for name in own.keys() & {"power"}}
    return gain, variance, parameters | {"noise_var": assumed + extra}


def _as_rows(values: Tensor, level: Level, rows: torch.Size) -> Tensor:
    """[trial, row or 1, 1, 1] to the leading axes that the caller gave."""
    shared = values.shape[1] < level.scale.shape[1]
    return (values.expand(level.scale.shape) if shared else values).reshape(rows)

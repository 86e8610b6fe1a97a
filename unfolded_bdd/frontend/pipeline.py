"""One block on its way through a tracker. The package's docstring has the model and the steps.

Its branches on the data are those of `numerics/branches.py`, so `track_block` can become a graph.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.block import Block, normalise
from unfolded_bdd.frontend.checks import Seen, checked
from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.frontend.level import Level, deepest_fade
from unfolded_bdd.frontend.method import Method, Update
from unfolded_bdd.frontend.noise import learn_noise
from unfolded_bdd.frontend.observation.covariance import update_covariance
from unfolded_bdd.frontend.observation.offsets import Offsets, aligns, fit_offsets, without_offsets
from unfolded_bdd.frontend.observation.outliers import without_outliers
from unfolded_bdd.frontend.observation.schedule import follow_residual
from unfolded_bdd.frontend.observation.shared import FAR, SETTLED
from unfolded_bdd.frontend.pilots import decompose_pilots, follow_pattern
from unfolded_bdd.frontend.records import Estimate, Impairments, State
from unfolded_bdd.inference.gaussian import Gaussian, NoiseEvidence
from unfolded_bdd.numerics.branches import Work, needs, surely
from unfolded_bdd.numerics.running import count_up

WARNINGS = (
    "the blocks seem to hold far more noise than noise_var says: an interferer, or else a channel "
    "that is as white as noise, for which trust_noise_var=True is right",
    "some subcarriers were far from their prediction while the others fit, and were left out",
    "it may be taking the signal for noise; give noise_var, or use adaptive",
    "the channel does not fit the window of delays; widen delay_range, or sound more densely",
)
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
    gap, misled, absences, pattern, schedule, offsets, covariance, held, record = carried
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
        began = aligns(offsets, due) & new.any(1).view(due.shape)
        misled = misled + began * (block.level.blocks.amax(1, keepdim=True) < SETTLED)
    block = aligned

    # Leave out what is far from its prediction, and update R.
    raw, junk, misfit = block, no, 0 * gap
    if held and record and not method.per_subcarrier and needs(Work.SEARCH, due, then=False):
        near = partial(method.nearby, block=block, prior=prediction.prior, reach=FAR + 1)
        block, junk, misfit = without_outliers(block, there, held, record, due, near)
        schedule = schedule.resumed(junk.any(1, keepdim=True))
    surely_noise = 0 * gap + torch.inf
    if covariance is not None and searched:
        residual = block.received.detach() - there
        gain = 1 + 0 * gap if offsets is None else offsets.power_gain()
        covariance, block, overruled, found = update_covariance(
            covariance, block, residual, gain, due, gap > 0, method.corrects_noise
        )
        surely_noise = found.where(due, surely_noise)
        schedule = schedule.resumed(overruled | (covariance.interference.directional > 0))

    # Update H, and fuse.
    block = block.filled(expected)
    update = method.update_block(block, memory, prediction.prior)
    output, observed = Gaussian(update.channel, update.variance), block.observed.any(1, True)
    gap, absences = (gap + 1) * ~observed, block.count_absent(absences)
    carried = Impairments(
        gap, misled, absences, pattern, schedule, offsets, covariance, held, record
    )
    if held is not None:
        seen = Seen(block, raw.received, prediction, update, separates, surely_noise)
        output, carried = checked(method, seen, carried, due)
        if not surely(~junk):
            output = output._replace(variance=output.variance.maximum(misfit.where(junk, 0)))
    if record is None and not block.known_noise and not surely(~block.orthogonal):
        left = block.power_of(block.received.detach() - block.sound(update.channel))
        missed = block.orthogonal & (left > (2 + block.samples.rsqrt()) * surely_noise)

    overflows = no if update.overflows is None else update.overflows
    alarms = overruled & block.known_noise, junk.any(1, keepdim=True), missed, overflows
    return block, predicted, update, output, carried, torch.cat(alarms, 1).flatten(1)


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

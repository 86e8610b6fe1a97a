"""Track a block without its offsets, correct the estimate, and put the offsets back."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.capture import holding, synchronise
from unfolded_bdd.frontend.capture.alignment import ruler_of
from unfolded_bdd.frontend.capture.fitting import seen_part, toward_least_squares, unseen_error
from unfolded_bdd.frontend.capture.holding import Held
from unfolded_bdd.frontend.capture.method import Method
from unfolded_bdd.frontend.capture.mixing import mix
from unfolded_bdd.frontend.capture.pattern import Pattern
from unfolded_bdd.frontend.capture.probe import Probe, like_trials, per_trial, probe_of
from unfolded_bdd.frontend.capture.synchronise import Synchroniser
from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.frontend.records import Estimate, State
from unfolded_bdd.numerics.trees import surely

TOO_MUCH_NOISE = "it may be taking the signal for noise; give noise_var, or use adaptive"
_NOTABLE = 0.3  # share of a residual that is signal, from which a tracker is said to miss it


class Mended(NamedTuple):
    """What is carried from block to block here. A part is None where it is not used."""

    synchroniser: Synchroniser | None
    held: Held | None


def track_mended(
    method: Method,
    inputs: Inputs,
    state: State | None,
    carried: Mended,
    pattern: Pattern | None,
    probe: Probe | None = None,
    shown: Tensor | None = None,
) -> tuple[Estimate, State, Mended]:
    """If the noise is unknown, `shown` is what the meter has shown of it.

    No estimate depends on a branch on the data, so this can be exported as a graph.
    """
    synchroniser, held = carried
    if not (method.options.synchronise or method.remedies.cycles or shown is not None):
        return *method.track_as_given(inputs, state), Mended(None, None)
    probe = probe or probe_of(inputs.with_band())
    cycling = pattern.apart() if pattern else torch.zeros_like(probe.observed())
    rotation = None
    if method.options.synchronise:
        synchroniser, ruler = synchroniser or synchronise.unsynchronised(probe), ruler_of(inputs)
        if not surely(probe.samples == 0):
            noise_std = _noise_std(inputs, probe, state)
            synchroniser = synchronise.find_offsets(synchroniser, probe, noise_std, cycling, ruler)
        if not synchroniser.offsets.none():
            rotation, gain = synchroniser.offsets.rotation(ruler), synchroniser.offsets.gain.exp()
            inputs, probe = _without(inputs, rotation, gain), probe.without(rotation, gain)
            shown = None if shown is None else shown / gain
    else:
        synchroniser = None

    estimate, state = method.track_as_given(inputs, state)
    shape = *probe.received.shape[:3], -1
    channel, variance = estimate.channel.view(shape), estimate.error_variance.view(shape)
    noise_std, parameters = _noise_std(inputs, probe, state), estimate.parameters
    if method.remedies.cycles and pattern is not None:
        held = holding.hold(held or holding.nothing_held(probe), channel, probe, noise_std, cycling)
        channel, variance = mix(held, channel, variance, cycling)
        doubt = (1 - held.coherent()).maximum(
            synchroniser.turned() if synchroniser else 0 * held.gap
        )
        channel, variance = _without_guesses(channel, variance, probe, held, cycling * doubt)
        variance = _with_unseen(variance, channel, probe, noise_std, pattern.fixed())
    if shown is not None:
        channel, variance = _fit_signal(method, channel, variance, probe, shown, noise_std)

    if synchroniser is not None:
        synchroniser = synchronise.with_reference(synchroniser, channel, variance, probe, ruler)
        found, like = synchroniser.offsets.reported(ruler), estimate.iterations
        parameters = parameters | {name: like_trials(x, like) for name, x in found.items()}
        if rotation is not None:
            channel = channel * (rotation * per_trial(gain))
            variance = variance * per_trial(gain.square())
            for name in parameters.keys() & {"power", "noise_var"}:
                parameters[name] = parameters[name] * like_trials(gain.square(), like)
    channel, variance = (x.reshape(estimate.channel.shape) for x in (channel, variance))
    estimate = Estimate(channel, variance, parameters, estimate.iterations)
    return estimate, state, Mended(synchroniser, held)


def _without(inputs: Inputs, rotation: Tensor, gain: Tensor) -> Inputs:
    received = inputs.with_band().received * (rotation.conj() / per_trial(gain))
    told = inputs.noise_std
    told = None if told is None else told / like_trials(gain, told)
    return inputs._replace(received=received.view(inputs.received.shape), noise_std=told)


def _without_guesses(
    channel: Tensor, variance: Tensor, probe: Probe, held: Held, doubt: Tensor
) -> tuple[Tensor, Tensor]:
    """Fade what the block has not sounded, by the `doubt` that its phase is still right.

    The parts of a cycle are never seen together. If each block has a phase of its own, aligning
    every part with its own past leaves the phases between the parts unknown.
    """
    if surely(doubt == 0):
        return channel, variance
    seen, share = seen_part(channel, probe)
    power = (held.record[:, 3, 3] / held.samples.clamp_min(1) - held.noise).clamp_min(0)
    unseen = per_trial(power * (1 - share) * held.unit.square()) + per_trial(share) * variance
    return channel + per_trial(doubt) * (seen - channel), variance.lerp(unseen, per_trial(doubt))


def _with_unseen(
    variance: Tensor, channel: Tensor, probe: Probe, noise_std: Tensor, fixed: Tensor
) -> Tensor:
    """Where the pilots are `fixed`, count what they leave out."""
    fixed, (tx, count) = fixed & probe.observed(), probe.pilots.shape[2:]
    if count >= tx or surely(~fixed):
        return variance
    noise = (noise_std / probe.amplitude).square()
    least = unseen_error(channel.detach() * per_trial(1 / probe.gain), probe, noise)
    return variance.maximum(per_trial(least * fixed * probe.gain.square()))


def _fit_signal(
    method: Method,
    channel: Tensor,
    variance: Tensor,
    probe: Probe,
    shown: Tensor,
    noise_std: Tensor,
) -> tuple[Tensor, Tensor]:
    """Keep all that was received and is not shown to be noise."""
    gain, shown = per_trial(probe.gain), (shown / probe.amplitude).square()
    correction, share = toward_least_squares(channel.detach() / gain, probe, shown)
    if not method.remedies.noise:
        if (share > _NOTABLE).any():
            method.warn_once(TOO_MUCH_NOISE)
        return channel, variance
    tx, count = probe.pilots.shape[2:]
    measured = (noise_std * (probe.gain / probe.amplitude)).square() * (tx / count)
    share = per_trial(share) * probe.present[..., None, None]
    return channel + correction * gain, variance.lerp(per_trial(measured), share)


def _noise_std(inputs: Inputs, probe: Probe, state: State | None) -> Tensor:
    """[trial]: as told, or as the tracker has learned it."""
    if inputs.noise_std is not None:
        told = inputs.noise_std.view(probe.present.shape)
        return (told * probe.present).sum(1) / probe.present.sum(1).clamp_min(1)
    if state is None:
        return torch.zeros_like(probe.gain)
    return state.level.noise_std.view(len(probe.gain), -1).mean(1)

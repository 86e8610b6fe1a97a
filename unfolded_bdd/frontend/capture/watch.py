"""Keeps an eye on the received blocks: for steps in power, pilots in a cycle, and the noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.capture import meter as metering
from unfolded_bdd.frontend.capture.meter import Meter, Reading
from unfolded_bdd.frontend.capture.pattern import Pattern, follow_pattern, no_pattern
from unfolded_bdd.frontend.capture.probe import Probe
from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.frontend.level import deepest_fade
from unfolded_bdd.numerics.trees import choose, update

# With the noise told and no doubt about it, only the first blocks are inspected, and then one in
# every _PERIOD: a prime, so that it meets each place of a cycle.
_FIRST, _PERIOD = 20, 17
# Measured over told noise, as amplitudes: to look closer or go on believing it, and to believe it.
_SUSPICIOUS, _INTERFERENCE = 1.4, 2.0
_TOLD_RECALL = 0.98  # per look, of the highest told noise, which the meter may still hold
_KEPT = 0.95  # of the last figure, per look at which none shows
_AMPLITUDE_RATE = 0.3
_MOST_FADING = 32  # samples; more of one block fade together


class Watch(NamedTuple):
    """Amplitudes are physical, and single values are [trial]."""

    wait: Tensor  # blocks until the next inspection
    age: Tensor  # inspections since the last step in power
    amplitude: Tensor  # the usual one of a received sample; 0 before any block
    told: Tensor  # the highest noise that was told of late
    noise: Tensor  # what the meter has shown, if noise is unknown or far over the told; or 0
    pattern: Pattern
    meter: Meter

    def idle(self, inputs: Inputs) -> bool:
        """Whether this block may pass unseen."""
        tx, count = inputs.pilots.shape[-2:]
        return inputs.noise_std is not None and count < tx and float(self.wait.min()) > 0


class Seen(NamedTuple):
    """The result of one look."""

    watch: Watch
    step: Tensor  # [trial]: the factor by which the received amplitude has jumped, or 1
    before: Tensor  # `Watch.noise` before this block
    reading: Reading | None


def begin_watch(probe: Probe) -> Watch:
    """Before any block."""
    zero = torch.zeros_like(probe.gain)
    return Watch(zero, zero, zero, zero, zero, no_pattern(probe), metering.blank_meter(probe))


def look(old: Watch, probe: Probe, told: Tensor | None) -> Seen:
    """Take in a block, whose noise is `told` per subcarrier or unknown."""
    tx, count = probe.pilots.shape[2:]
    complete, observed = count >= tx, probe.observed()
    due = observed & ((old.wait <= 0) | (told is None))
    seen = observed if complete or told is None else due
    ratio = probe.amplitude / torch.where(old.amplitude > 0, old.amplitude, probe.amplitude)
    fade = deepest_fade(min(probe.received.shape[1:].numel(), _MOST_FADING))
    jumped = seen & ((ratio > fade) | (ratio < 1 / fade)) & ~old.pattern.cycling()
    fresh = jumped | (seen & (old.amplitude == 0))
    watch = old
    if fresh.any():
        blank = begin_watch(probe)._replace(amplitude=probe.amplitude, pattern=old.pattern)
        watch, due = choose(fresh, blank, old), due | fresh
    watch = watch._replace(
        pattern=follow_pattern(watch.pattern, probe),
        amplitude=watch.amplitude.lerp(probe.amplitude, _AMPLITUDE_RATE),
    )

    meter, reading = watch.meter, None
    if told is not None:
        highest = (told * probe.present).amax(1).maximum(_TOLD_RECALL * watch.told)
        watch = watch._replace(told=highest)
    if (told is not None or complete) and due.any():
        meter = metering.inspect(meter, probe, due, beams=told is None)
        reading = metering.read(
            meter, watch.amplitude, probe.samples, watch.told * (told is not None)
        )
        watch = update(due, _judge(watch, reading, told is not None), watch)
    watch = update(seen, watch._replace(meter=meter), old)
    return Seen(watch, torch.where(jumped, ratio, 1), old.noise, reading)


def follow_time(watch: Watch, probe: Probe, began: Tensor | None) -> Watch:
    """Give the meter a block without its offsets, which make the channel look white over time.

    The earlier blocks are dropped where the removal of offsets `began` with this one. With fewer
    pilots than antennas, only an unbroken run of the same pilots counts.
    """
    meter, usable = watch.meter, probe.observed()
    if began is not None and began.any():
        blank = metering.blank_meter(probe)
        meter = choose(began > 0, meter._replace(recent=blank.recent, time=blank.time), meter)
    if probe.pilots.shape[3] < probe.pilots.shape[2]:
        usable = usable & (watch.wait < 0) & watch.pattern.fixed()
        if not usable.any():
            return watch._replace(meter=meter._replace(recent=tuple(0 * x for x in meter.recent)))
        meter = meter._replace(recent=tuple(x * usable[:, None] for x in meter.recent))
    return watch._replace(meter=update(usable, metering.record(meter, probe), meter))


def _judge(watch: Watch, reading: Reading, told: bool) -> Watch:
    """Decide on the noise, which keeps its figure while none shows, and on the next inspection."""
    shown = reading.surely if told else reading.anywhere
    figure = torch.where(shown > 0, shown, _KEPT * watch.noise).minimum(_SUSPICIOUS * reading.bound)
    if not told:
        return watch._replace(noise=figure)
    suspicious = figure > _SUSPICIOUS * watch.told
    believed = suspicious & ((watch.noise > 0) | (figure > _INTERFERENCE * watch.told))
    calm = ~suspicious & (watch.age >= _FIRST)
    wait = calm.to(figure.dtype) * _PERIOD
    return watch._replace(wait=wait, age=watch.age + 1, noise=figure * believed)

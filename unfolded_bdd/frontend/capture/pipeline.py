"""One block on its way through a tracker: watch it, react, and track it with `mending.py`."""

from unfolded_bdd.frontend.capture import reactions
from unfolded_bdd.frontend.capture.alignment import ruler_of
from unfolded_bdd.frontend.capture.mending import Mended, track_mended
from unfolded_bdd.frontend.capture.method import Method, Remedies
from unfolded_bdd.frontend.capture.probe import Probe, probe_of
from unfolded_bdd.frontend.capture.watch import Watch, begin_watch, follow_time, look
from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.frontend.records import Capture, State, Step

CYCLE = "it loses track when the pilots come in a cycle; use adaptive, or wideband"


def track_capture(method: Method, inputs: Inputs, state: State | None) -> Step:
    """Track one block. A method that is told its parameters is not watched."""
    capture, probe, shown = Capture() if state is None else state.capture, None, None
    if state is not None and capture.synchroniser and capture.synchroniser.began.any():
        state = reactions.start_again(state, capture.synchroniser.began)
    if method.learns:
        watch = capture.watch
        if watch is None or not watch.idle(inputs):
            band = inputs.with_band()
            probe = probe_of(band)
            seen = look(watch or begin_watch(probe), probe, band.noise_std)
            watch = seen.watch
            if method.remedies == Remedies(noise=True) and watch.pattern.cycling().any():
                method.warn_once(CYCLE)
            if inputs.noise_std is not None:
                inputs, state = reactions.with_interference(method, seen, inputs, state)
            else:
                watch, state = reactions.with_unknown_noise(method, seen, inputs, state)
                shown = None if seen.reading is None else watch.noise.maximum(seen.reading.cautious)
        capture = capture._replace(watch=watch._replace(wait=watch.wait - 1))
    carried, pattern = Mended(*capture[1:]), capture.watch.pattern if capture.watch else None
    run = method.compiled or track_mended
    estimate, state, carried = run(method, inputs, state, carried, pattern, probe, shown)
    capture = Capture(capture.watch, *carried)
    if probe is not None:
        capture = capture._replace(watch=_follow_time(capture, inputs, probe))
    return estimate, state._replace(capture=capture)


def _follow_time(capture: Capture, inputs: Inputs, probe: Probe) -> Watch:
    watch, synchroniser, _ = capture
    assert watch is not None
    if synchroniser and not (offsets := synchroniser.offsets).none():
        probe = probe.without(offsets.rotation(ruler_of(inputs)), offsets.gain.exp())
        if inputs.noise_std is not None:
            # With its strongest path held still, the rest of a fast channel passes for noise.
            probe = probe._replace(samples=probe.samples * (offsets.phase == 0))
    return follow_time(watch, probe, synchroniser.began if synchroniser else None)

"""The methods by name."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any, NamedTuple

from unfolded_bdd.errors import require_choice
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.inference.bdd.mixture import SparseParameters
from unfolded_bdd.trackers import adaptive, amp, bdd, kalman, sbl, static
from unfolded_bdd.trackers.options import ForgettingOptions, IterationOptions, StoppingOptions
from unfolded_bdd.trackers.told import ToldOptions


class Method(NamedTuple):
    """A tracker class, the dataclass of its options, and the type of its memory."""

    tracker: Callable[[Any], Tracker]
    options: type
    memory: type | None
    trainable: bool = False


METHODS = {
    "bdd_vamp_em": Method(bdd.BddVampEm, bdd.BddVampEmOptions, bdd.BddMemory),
    "bdd_vamp": Method(bdd.BddVamp, bdd.BddVampOptions, bdd.BddMemory),
    "unfolded": Method(bdd.BddVampEm, bdd.UnfoldedOptions, bdd.BddMemory, True),
    "adaptive": Method(adaptive.Adaptive, adaptive.AdaptiveOptions, adaptive.AdaptiveMemory, True),
    "em_vamp": Method(static.EmVamp, IterationOptions, None),
    "vamp": Method(static.Vamp, static.VampOptions, SparseParameters),
    "amp_si": Method(amp.AmpSi, amp.AmpOptions, amp.AmpMemory),
    "sbl": Method(sbl.Sbl, StoppingOptions, None),
    "kf_ml": Method(kalman.KalmanMl, ForgettingOptions, kalman.KalmanMemory),
    "genie_kalman": Method(kalman.GenieKalman, ToldOptions, kalman.GenieMemory),
}


def option_names(method: str) -> list[str]:
    """The options that `method` takes."""
    require_choice("method", method, METHODS)
    return [field.name for field in fields(METHODS[method].options)]


def build_tracker(method: str, options: Mapping[str, Any]) -> Tracker:
    """A new, untrained tracker."""
    known = option_names(method)
    for name in options:
        require_choice(f"an option of {method}", name, known)
    tracker = METHODS[method].tracker(METHODS[method].options(**options))
    tracker.method = method
    return tracker

"""The methods by name."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, NamedTuple

from unfolded_bdd.errors import require_choice
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.inference.bdd.mixture import SparseParameters
from unfolded_bdd.trackers import (
    adaptive,
    amp_si,
    bdd_vamp,
    bdd_vamp_em,
    em_vamp,
    genie_kalman,
    kf_ml,
    sbl,
    vamp,
)
from unfolded_bdd.trackers.birth_death import BddMemory
from unfolded_bdd.trackers.known import KnownParameters
from unfolded_bdd.trackers.options import ForgettingOptions, IterationOptions, StoppingOptions
from unfolded_bdd.trackers.wideband.options import WidebandOptions
from unfolded_bdd.trackers.wideband.tracker import Wideband, WidebandMemory


class Registration(NamedTuple):
    """A tracker class, the dataclass of its options, and the type of its memory."""

    tracker: type[Tracker]
    options: type
    memory: type | None
    trainable: bool = False


METHODS = {
    "bdd_vamp_em": Registration(bdd_vamp_em.BddVampEm, bdd_vamp_em.BddVampEmOptions, BddMemory),
    "bdd_vamp": Registration(bdd_vamp.BddVamp, bdd_vamp.BddVampOptions, BddMemory),
    "unfolded": Registration(bdd_vamp_em.BddVampEm, bdd_vamp_em.UnfoldedOptions, BddMemory, True),
    "adaptive": Registration(
        adaptive.Adaptive, adaptive.AdaptiveOptions, adaptive.AdaptiveMemory, True
    ),
    "wideband": Registration(Wideband, WidebandOptions, WidebandMemory, True),
    "em_vamp": Registration(em_vamp.EmVamp, IterationOptions, None),
    "vamp": Registration(vamp.Vamp, vamp.VampOptions, SparseParameters),
    "amp_si": Registration(amp_si.AmpSi, amp_si.AmpOptions, amp_si.AmpMemory),
    "sbl": Registration(sbl.Sbl, StoppingOptions, None),
    "kf_ml": Registration(kf_ml.KalmanMl, ForgettingOptions, kf_ml.KalmanMemory),
    "genie_kalman": Registration(
        genie_kalman.GenieKalman, KnownParameters, genie_kalman.GenieMemory
    ),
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

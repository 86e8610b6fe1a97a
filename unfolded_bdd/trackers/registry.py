"""The methods by name."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, NamedTuple

from torch import nn

from unfolded_bdd.errors import require, require_choice
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.trackers import adaptive, amp_si, genie_kalman, kf_ml, sbl, site, vamp
from unfolded_bdd.trackers.band.tracker import BandMemory
from unfolded_bdd.trackers.compact.memory import CompactMemory
from unfolded_bdd.trackers.compact.tracker import Compact, CompactOptions
from unfolded_bdd.trackers.known import KnownParameters
from unfolded_bdd.trackers.options import ForgettingOptions, StoppingOptions
from unfolded_bdd.trackers.wideband.options import WidebandOptions
from unfolded_bdd.trackers.wideband.tracker import Wideband, WidebandMemory


class Registration(NamedTuple):
    """A tracker class, the dataclass of its options, and the type of its memory."""

    tracker: type[Tracker]
    options: type
    memory: Any
    trainable: bool = False


METHODS = {
    "bdd_vamp_em": Registration(vamp.BddVampEm, vamp.BddVampEmOptions, vamp.PartStates),
    "bdd_vamp": Registration(vamp.BddVamp, vamp.BddVampOptions, vamp.PartStates),
    "unfolded": Registration(vamp.Unfolded, vamp.UnfoldedOptions, vamp.PartStates, True),
    "adaptive": Registration(
        adaptive.Adaptive, adaptive.AdaptiveOptions, adaptive.AdaptiveMemory, True
    ),
    "wideband": Registration(Wideband, WidebandOptions, WidebandMemory, True),
    "compact": Registration(Compact, CompactOptions, BandMemory[CompactMemory], True),
    "em_vamp": Registration(vamp.EmVamp, vamp.IterationOptions, vamp.PartStates),
    "vamp": Registration(vamp.Vamp, vamp.VampOptions, vamp.PartStates),
    "amp_si": Registration(amp_si.AmpSi, amp_si.AmpOptions, amp_si.AmpMemory),
    "sbl": Registration(sbl.Sbl, StoppingOptions, None),
    "kf_ml": Registration(kf_ml.KalmanMl, ForgettingOptions, kf_ml.KalmanMemory),
    "genie_kalman": Registration(
        genie_kalman.GenieKalman, KnownParameters, genie_kalman.GenieMemory
    ),
}
# With those that must be fitted to a user's data before they can run.
ALL_METHODS = METHODS | {"site": Registration(site.Site, site.SiteOptions, site.SiteMemory, True)}


def option_names(method: str) -> list[str]:
    """The options that `method` takes."""
    require_choice("method", method, ALL_METHODS)
    return [field.name for field in fields(ALL_METHODS[method].options)]


def build_tracker(method: str, options: Mapping[str, Any]) -> Tracker:
    """A new, untrained tracker. An option whose value is a module replaces that part."""
    known, own = option_names(method), ALL_METHODS[method]
    parts = {name: value for name, value in options.items() if isinstance(value, nn.Module)}
    plain = {name: value for name, value in options.items() if name not in parts}
    for name in plain:
        hint = "an nn.Module; in a config, give its class as _target_"
        require(name in known or name not in own.tracker.replaceable, f"{name} must be {hint}")
        require_choice(f"an option of {method}", name, known)
    for name in parts:
        require(name in own.tracker.replaceable, f"{method} has no part {name} to replace")
    tracker = own.tracker(own.options(**plain))
    for name, part in parts.items():
        tracker.replace(name, part)
    tracker.method = method
    return tracker

"""Studies that have a setting and a measure of their own, under the config key `scenarios`."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from unfolded_bdd.errors import require, require_choice
from unfolded_bdd.evaluation.scenarios.base import Scenario
from unfolded_bdd.evaluation.scenarios.csi4cast import Csi4cast
from unfolded_bdd.evaluation.scenarios.learned_priors import LearnedPriors
from unfolded_bdd.evaluation.scenarios.link import PuschLink
from unfolded_bdd.evaluation.scenarios.mixes import Mixes
from unfolded_bdd.evaluation.scenarios.precoding import Precoding
from unfolded_bdd.evaluation.scenarios.sionna_bench import SionnaBench

SCENARIOS: dict[str, type[Scenario]] = {
    "csi4cast": Csi4cast,
    "learned_priors": LearnedPriors,
    "mixes": Mixes,
    "precoding": Precoding,
    "link_two_layers": PuschLink,
    "link": PuschLink,
    "sionna_bench": SionnaBench,
}


def build_scenarios(config: Mapping[str, Any]) -> dict[str, Scenario]:
    """Those that are not null."""
    scenarios = {}
    for name, settings in config["scenarios"].items():
        require_choice("a key of scenarios", name, SCENARIOS)
        if settings is not None:
            require(isinstance(settings, dict), f"scenarios.{name} must be a mapping")
            known = [field.name for field in fields(SCENARIOS[name])]
            for key in settings:
                require_choice(f"a key of scenarios.{name}", key, known)
            shared = {"seed": config["seed"], "checkpoint": config["checkpoint"]}
            scenarios[name] = SCENARIOS[name](**shared | settings)
    return scenarios

"""Estimators to compare with, in evaluations only. Most are told what no receiver could know."""

from dataclasses import fields
from typing import Any

from unfolded_bdd.errors import require_choice
from unfolded_bdd.evaluation.yardsticks.base import Yardstick
from unfolded_bdd.evaluation.yardsticks.hold import Hold
from unfolded_bdd.evaluation.yardsticks.least_squares import LeastSquares
from unfolded_bdd.evaluation.yardsticks.sionna_lmmse import SionnaLmmse
from unfolded_bdd.evaluation.yardsticks.sounding import DelayWindow, Despreading
from unfolded_bdd.evaluation.yardsticks.wiener import Wiener

YARDSTICKS: dict[str, type[Yardstick]] = {
    "delay_window": DelayWindow,
    "despreading": Despreading,
    "hold": Hold,
    "least_squares": LeastSquares,
    "sionna_lmmse": SionnaLmmse,
    "wiener": Wiener,
}


def build_yardstick(method: str, **options: Any) -> Yardstick:
    """The yardstick of that name."""
    known = [option.name for option in fields(YARDSTICKS[method])]
    for name in options:
        require_choice(f"an option of {method}", name, known)
    return YARDSTICKS[method](**options)

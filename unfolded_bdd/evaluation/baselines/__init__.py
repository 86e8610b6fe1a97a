"""Estimators to compare with, in evaluations only. Most know what no receiver could."""

from dataclasses import fields
from typing import Any

from unfolded_bdd.errors import require_choice
from unfolded_bdd.evaluation.baselines.base import Baseline
from unfolded_bdd.evaluation.baselines.bussgang import Bussgang
from unfolded_bdd.evaluation.baselines.hold import Hold
from unfolded_bdd.evaluation.baselines.least_squares import LeastSquares
from unfolded_bdd.evaluation.baselines.sample_lmmse import SampleLmmse
from unfolded_bdd.evaluation.baselines.sionna_lmmse import SionnaLmmse
from unfolded_bdd.evaluation.baselines.sounding import DelayWindow, Despreading
from unfolded_bdd.evaluation.baselines.wiener import Wiener

BASELINES: dict[str, type[Baseline]] = {
    "bussgang": Bussgang,
    "delay_window": DelayWindow,
    "despreading": Despreading,
    "hold": Hold,
    "least_squares": LeastSquares,
    "sample_lmmse": SampleLmmse,
    "sionna_lmmse": SionnaLmmse,
    "wiener": Wiener,
}


def build_baseline(method: str, **options: Any) -> Baseline:
    """The baseline of that name."""
    known = [option.name for option in fields(BASELINES[method])]
    for name in options:
        require_choice(f"an option of {method}", name, known)
    return BASELINES[method](**options)

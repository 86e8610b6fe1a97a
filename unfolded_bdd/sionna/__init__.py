"""`wideband` as a channel estimator for Sionna's receivers. Only this package needs Sionna."""

import importlib.util

if importlib.util.find_spec("sionna") is None:
    raise ImportError("unfolded_bdd.sionna needs Sionna: pip install sionna-no-rt")

from unfolded_bdd.sionna.estimator import TrackingEstimator

__all__ = ["TrackingEstimator"]

"""What a fit says about the noise."""

from typing import NamedTuple

from torch import Tensor


class NoiseEvidence(NamedTuple):
    """What a fit leaves unexplained. The ratio of the fields estimates the noise variance."""

    residual_energy: Tensor  # [trial, 1, 1, 1]
    degrees_of_freedom: Tensor  # [trial, 1, 1, 1]

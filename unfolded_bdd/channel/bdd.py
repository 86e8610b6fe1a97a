"""The birth-death-drift process that the paper simulates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from unfolded_bdd.errors import require


class Process(NamedTuple):
    """BDD parameters, each a number or an array that broadcasts to [trial, block].

    The defaults are the paper's. `power` is the variance of an active beam, 1/eta.
    """

    birth_rate: ArrayLike = 0.0125
    death_rate: ArrayLike = 0.05
    alpha: ArrayLike = 0.9
    power: ArrayLike = 1.0


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> NDArray[np.complex128]:
    """Circular Gaussian draws of unit variance."""
    return (rng.standard_normal((*shape, 2)) * np.sqrt(0.5)).view(np.complex128)[..., 0]


def simulate(
    process: Process, rngs: Sequence[np.random.Generator], blocks: int, rx: int, tx: int
) -> tuple[NDArray[np.complex128], NDArray[np.float64]]:
    """Draw one trial per generator, starting from the steady state of the first block's parameters.

    Returns:
        The virtual channel [trial, block, rx, tx], and the first block's ensemble power per beam
        [trial]. With both rates 0, half the beams are active.
    """
    birth, death, alpha, power = (
        np.broadcast_to(np.asarray(value, float), (len(rngs), blocks))[..., None, None]
        for value in process
    )
    for name, value in zip(process._fields, (birth, death, alpha), strict=False):
        require(((value >= 0) & (value <= 1)).all(), f"{name} must lie in [0, 1]")
    require(((power > 0) & np.isfinite(power)).all(), "power must be positive and finite")

    fate = np.stack([rng.random((blocks, rx, tx)) for rng in rngs])
    beams = np.stack([complex_normal(rng, (blocks, rx, tx)) for rng in rngs]) * np.sqrt(power)
    turnover = birth[:, 0] + death[:, 0]
    activity = np.divide(birth[:, 0], turnover, np.full_like(turnover, 0.5), where=turnover > 0)
    active = fate[:, 0] < activity
    beams[:, 0] *= active
    for t in range(1, blocks):
        drifted = alpha[:, t] * beams[:, t - 1] + np.sqrt(1 - alpha[:, t] ** 2) * beams[:, t]
        survives = active & (fate[:, t] >= death[:, t])
        born = ~active & (fate[:, t] < birth[:, t])
        beams[:, t] = survives * drifted + born * beams[:, t]
        active = survives | born
    return beams, (activity * power[:, 0]).ravel()

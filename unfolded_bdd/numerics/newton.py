"""A batched, box-constrained Newton solver for problems in two variables."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

MAX_STEPS = 60


class Derivatives(NamedTuple):
    """Gradient and a positive semi-definite curvature of the function to minimise."""

    gradient: Tensor  # [trial, 2]
    diagonal: Tensor  # [trial, 2]
    cross: Tensor  # [trial, 1]


def minimise(
    derivatives: Callable[[Tensor], Derivatives],
    room: Callable[[Tensor], Tensor],
    start: Tensor,
    bounds: tuple[Tensor, Tensor],
    tolerance: float,
) -> Tensor:
    """Minimise from `start` [trial, 2], each trial stopping on its own.

    `room` gives each variable's distance to the nearest singularity, of which a step uses at most
    3/4. The search ends when a step is under `tolerance` of the room, or gains under `tolerance`^2.
    Steps halve after an overshoot. No function values are compared, because in float32 they are
    mostly rounding near a minimum.
    """
    lower, upper = bounds
    least_gain = tolerance**2
    point = start.clamp(lower, upper)
    pace = torch.ones_like(point[:, :1])
    last_move, last_slope = torch.zeros_like(point), torch.zeros_like(pace)
    for _ in range(MAX_STEPS):
        gradient, diagonal, cross = derivatives(point)
        overshot = (gradient * last_move).sum(1, keepdim=True) > -0.5 * last_slope
        pace = torch.where(overshot, pace / 2, pace)

        # A variable that presses against its bound leaves the Newton system.
        free = torch.where(gradient > 0, point > lower, point < upper)
        diagonal = 1.00001 * diagonal + 1e-12
        cross, gradient = cross * free.all(1, keepdim=True), gradient * free
        correlation = cross / diagonal
        step = (correlation * gradient.flip(1) / diagonal.flip(1) - gradient / diagonal) / (
            1 - correlation.prod(1, keepdim=True)
        )
        size = (step.abs() / room(point)).amax(1, keepdim=True)
        moved = (point + step * (pace / (size / 0.75).clamp_min(1))).clamp(lower, upper)
        last_move, point = moved - point, moved
        last_slope = (gradient * last_move).sum(1, keepdim=True)
        pace = pace * ((pace * size > tolerance) & (last_slope < -least_gain))
        if not pace.any():
            break
    return point

"""`least_squares`: each subcarrier on its own, with linear interpolation across gaps."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from unfolded_bdd.data.sources import Source
from unfolded_bdd.errors import require_choice
from unfolded_bdd.evaluation.baselines.base import Baseline, Trial


@dataclass(frozen=True)
class LeastSquares(Baseline):
    """With `hold`, what a block does not sound keeps its last measured value."""

    hold: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("hold", self.hold, (True, False))

    def prepare(self, trial: Trial, source: Source) -> Callable[[], Tensor]:
        frequencies = np.zeros(1) if source.subcarriers is None else source.subcarriers
        return partial(self._estimate, trial, frequencies)

    def _estimate(self, trial: Trial, frequencies: np.ndarray) -> Tensor:
        measured, known = torch.zeros_like(trial.channel[0]), torch.zeros_like(trial.present[0])
        estimates = []
        for received, pilots, present in zip(*trial[:3], strict=True):
            if not self.hold:
                measured, known = 0 * measured, present
            measured = measured + (received - measured @ pilots) @ torch.linalg.pinv(pilots)
            known = known | present
            estimates.append(interpolate(measured, known.cpu().numpy(), frequencies))
        return torch.stack(estimates[trial.scored])


def interpolate(values: Tensor, known: np.ndarray, frequencies: np.ndarray) -> Tensor:
    """Fill in `values` [subcarrier, rx, tx] between the `known` ones, and repeat the outermost."""
    if known.all() or not known.any():
        return values
    rows = known.nonzero()[0][frequencies[known].argsort()]
    place = np.interp(frequencies, frequencies[rows], np.arange(len(rows)))
    below, above = (values[rows[side(place).astype(int)]] for side in (np.floor, np.ceil))
    return below + torch.from_numpy(place % 1).to(values)[:, None, None] * (above - below)

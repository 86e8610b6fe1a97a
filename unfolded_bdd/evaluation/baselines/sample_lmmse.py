"""`sample_lmmse`: the LMMSE filter for the sample covariance of the training split's channels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from unfolded_bdd.data.sources import Source
from unfolded_bdd.errors import require, require_count, require_number
from unfolded_bdd.evaluation.baselines.base import Baseline, Trial, windows
from unfolded_bdd.numerics.powers import abs2


@dataclass(frozen=True)
class SampleLmmse(Baseline):
    """Over the last `blocks`, from up to `samples` windows. It knows each trial's power."""

    blocks: int = 1
    samples: int = 2000
    loading: float = 1e-3  # share of the power that is taken for noise, as the samples miss it

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("blocks", self.blocks)
        require_count("samples", self.samples)
        require_number("loading", self.loading, 0)

    def check_horizon(self, name: str, blocks: int) -> None:
        require(not blocks, "sample_lmmse cannot forecast")

    def prepare(self, trial: Trial, source: Source) -> Callable[[], Tensor]:
        modes = _of_training(source, self.blocks, self.samples).to(trial.received.device)
        return partial(self.estimate, modes, trial, float(abs2(trial.channel).mean()))

    def estimate(self, modes: Tensor, trial: Trial, power: float) -> Tensor:
        """The scored blocks, for a channel that is a sum of the `modes` with CN(0, power) gains."""
        estimates, present = [], trial.present[..., None, None]
        arrays = trial.received * present, trial.pilots * present
        received, pilots = (windows(x.to(torch.cdouble), self.blocks)[trial.scored] for x in arrays)
        for seen, sent in zip(received, pilots, strict=True):
            sounded, y = (modes @ sent).flatten(1), seen.flatten()
            ridge = trial.noise_var / power + self.loading * float(abs2(sent).sum(-2).amax()) + 1e-9
            if len(y) < len(modes):  # the smaller of two equal solves
                gram = sounded.mT @ sounded.conj() + ridge * torch.eye(len(y)).to(y)
                gains = sounded.conj() @ torch.linalg.solve(gram, y)
            else:
                gram = sounded.conj() @ sounded.mT + ridge * torch.eye(len(modes)).to(y)
                gains = torch.linalg.solve(gram, sounded.conj() @ y)
            estimates.append(torch.tensordot(gains, modes[:, -1], 1))
        return torch.stack(estimates).to(trial.received.dtype)


def modes_of(samples: Tensor) -> Tensor:
    """Arrays [mode, ...] whose outer products add up to the covariance of the `samples`."""
    rows = samples.flatten(1).to(torch.cdouble) / len(samples) ** 0.5
    if len(rows) > rows.shape[1]:
        values, vectors = torch.linalg.eigh(rows.mT @ rows.conj())
        rows = (vectors * values.clamp_min(0).sqrt()).mT
    return rows.reshape(-1, *samples.shape[1:])


@lru_cache(maxsize=1)
def _of_training(scored: Source, blocks: int, count: int) -> Tensor:
    source, found = Source(scored.settings, scored.seed, "train"), list[Tensor]()
    for index in range(count):
        if source.recorded is None:
            run = source.channel(0, index).values
        elif index < len(source.recorded.channels):
            run = np.nan_to_num(source.recorded.channels[index])
        else:
            break
        require(len(run) >= blocks, f"sample_lmmse needs runs of {blocks} blocks")
        values = torch.from_numpy(run.reshape(len(run), -1, *run.shape[-2:])).to(torch.cdouble)
        found += windows(values / abs2(values).mean().sqrt().clamp_min(1e-150), blocks)[
            blocks - 1 :
        ]
        if len(found) >= count:
            break
    return modes_of(torch.stack(found[:count]))

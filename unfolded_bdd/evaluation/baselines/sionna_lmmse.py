"""`sionna_lmmse`: Sionna's `LMMSEChannelEstimator`, with the last blocks as its OFDM symbols."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import torch
from torch import Tensor

from unfolded_bdd.channel.three_gpp import require_sionna
from unfolded_bdd.data.sources import Source
from unfolded_bdd.errors import require, require_choice, require_count
from unfolded_bdd.evaluation.baselines.base import Baseline, Trial, windows
from unfolded_bdd.evaluation.baselines.clustered import WINDOW

ORDERS = ["-".join(order) for axes in ("tf", "tfs") for order in permutations(axes)]
_ORTHOGONAL = 1e-4  # relative distance of P P^H from a multiple of the identity

Covariances = tuple[Tensor, ...]  # over time, frequency and the larger array
_AVERAGES: dict[object, Covariances] = {}  # a search for the best order needs them many times


@dataclass(frozen=True)
class SionnaLmmse(Baseline):
    """It filters along one axis after another, in `order`, from per-port estimates.

    Its covariances are those of the trial's own true channel, or with `drops` their mean over that
    many training channels.
    """

    order: str = "t-f-s"
    drops: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("order", self.order, ORDERS)
        require_count("drops", self.drops, 0)
        require_sionna("Sionna's estimators")

    def check_horizon(self, name: str, blocks: int) -> None:
        require(not blocks, "sionna_lmmse cannot forecast; use wiener")

    def prepare(self, trial: Trial, source: Source) -> Callable[[], Tensor]:
        ports, noise_var = _per_port(trial)
        mirrored = ports.shape[-1] > ports.shape[-2]  # Sionna smooths over its receive antennas
        covariances = self._covariances(trial, source, mirrored)
        grids = windows(ports.mT if mirrored else ports, WINDOW)[trial.scored].permute(
            0, 4, 3, 1, 2
        )
        masks, kinds = windows(trial.present.cpu(), WINDOW)[trial.scored].unique(
            dim=0, return_inverse=True
        )
        estimators = [self._estimator(mask, covariances) if mask.any() else None for mask in masks]

        def estimate() -> Tensor:
            result = torch.zeros_like(grids[..., -1, :])
            for t, kind in enumerate(kinds.tolist()):  # a batch of windows would take gigabytes
                if (estimator := estimators[kind]) is not None:
                    result[t] = estimator(grids[t, :, None], noise_var)[0][:, 0, :, 0, 0, -1]
            return result.permute(0, 3, 1, 2) if mirrored else result.permute(0, 3, 2, 1)

        return estimate

    def _covariances(self, trial: Trial, source: Source, mirrored: bool) -> Covariances:
        if not self.drops:
            return sample_covariances([trial.channel.cpu()], mirrored)
        key = repr(source.settings), source.seed, self.drops
        if key not in _AVERAGES:
            others = Source(source.settings, source.seed, "train")
            channels = (torch.from_numpy(others.channel(0, i).values) for i in range(self.drops))
            shaped = (x.view(len(x), -1, *x.shape[-2:]) for x in channels)
            _AVERAGES[key] = sample_covariances(shaped, mirrored)
        return _AVERAGES[key]

    def _estimator(self, mask: Tensor, covariances: Covariances) -> Any:
        with torch.random.fork_rng():  # importing Sionna reseeds torch
            from sionna.phy.ofdm import LMMSEChannelEstimator, PilotPattern, ResourceGrid

        ones = torch.ones(1, 1, int(mask.sum()), dtype=torch.complex64)
        pattern = PilotPattern(mask[None, None].int(), ones, device="cpu")
        grid = ResourceGrid(*mask.shape, 1.0, pilot_pattern=pattern, device="cpu")
        return LMMSEChannelEstimator(grid, *covariances, order=self.order, device="cpu")


def _per_port(trial: Trial) -> tuple[Tensor, Tensor]:
    """The least-squares estimates and their error variance."""
    gram = trial.pilots[trial.present] @ trial.pilots[trial.present].mH
    gain = gram[0, 0, 0].real
    uneven = (gram / gain - torch.eye(gram.shape[-1], device=gram.device)).abs().max()
    require(uneven < _ORTHOGONAL, "sionna_lmmse needs one pilot per port: set data.pilots=null")
    return (trial.received @ trial.pilots.mH / gain).cpu(), (trial.noise_var / gain).cpu()


def sample_covariances(
    channels: Iterable[Tensor], mirrored: bool = False, window: int = WINDOW
) -> Covariances:
    """Of `channels` [time, subcarrier, rx, tx], over a `window` of time and the rx or tx axis."""
    sums: list[list[Tensor]] = [[], [], []]
    for channel in channels:
        require(len(channel) >= window, f"sionna_lmmse needs at least {window} blocks")
        channel = (channel.mT if mirrored else channel).to(torch.cdouble)
        vectors = channel.unfold(0, window, 1), channel.movedim(1, -1), channel.mT
        for parts, values in zip(sums, vectors, strict=True):
            rows = values.flatten(0, -2)
            parts.append(rows.T @ rows.conj() / len(rows))
    return tuple(torch.stack(parts).mean(0).to(torch.cfloat) for parts in sums)

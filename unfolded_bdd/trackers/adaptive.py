"""`adaptive`: a beam filter that learns the channel's structure, backed by a BDD stack."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.channel.beamspace import dft
from unfolded_bdd.errors import require_choice, require_count
from unfolded_bdd.frontend.records import Block, Update
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.inference.bdd.lmmse import Measurement, Spectrum, message_from
from unfolded_bdd.inference.bdd.mixture import moments, predict, steady_state
from unfolded_bdd.inference.bdd.repetition import temper
from unfolded_bdd.inference.beams.filter import (
    BeamFilter,
    BeamMemory,
    Conditions,
    Evidence,
    Filtered,
)
from unfolded_bdd.inference.evidence import NoiseEvidence
from unfolded_bdd.numerics.networks import Perceptron
from unfolded_bdd.numerics.planes import abs2, to_complex, to_planes, trial_mean
from unfolded_bdd.numerics.running import blend, newest_weight
from unfolded_bdd.numerics.trees import choose
from unfolded_bdd.trackers.bdd import BddMemory, BddVampEm, UnfoldedOptions
from unfolded_bdd.trackers.stack import measurement_of

_SPARSE_STACK = UnfoldedOptions(layers=5, damping=0.95, forgetting=0.05, repetition_guard=False)
_UNTRAINED_LOGIT = -2.0


@dataclass(frozen=True, kw_only=True)
class AdaptiveOptions:
    """Options of `adaptive`. A checkpoint is trained for one choice of them."""

    oversampling: int = 2  # beams per transmit antenna
    lags: int = 4
    neighbours: bool = True  # also predict from the adjacent receive beams

    def __post_init__(self) -> None:
        require_count("oversampling", self.oversampling, 1, 4)
        require_count("lags", self.lags, 1, 8)
        require_choice("neighbours", self.neighbours, (True, False))


class AdaptiveMemory(NamedTuple):
    """Both experts' memories, and the last observed block's pilots and conditions."""

    beams: BeamMemory
    sparse: BddMemory
    direction: Tensor  # Phi Phi^H at unit norm, complex [trial, tx, tx]
    conditions: Conditions
    lead: Tensor  # running ln(beam filter's forecast error / BDD stack's), [trial, 1, 1, 1]


class _Pilots(NamedTuple):
    spectrum: Spectrum
    synthesis: Tensor  # [beam, tx]: from the oversampled grid to the DFT beams
    matrix: Tensor  # synthesis Phi
    direction: Tensor
    rank: Tensor  # (sum of eigenvalues)^2 / sum of their squares, per antenna


class Adaptive(Tracker):
    """Mixes the beam filter with a BDD stack, which wins when the channel is sparse on the grid."""

    def __init__(self, options: AdaptiveOptions) -> None:
        super().__init__()
        self.options = options
        self.beams = BeamFilter(options.lags, options.neighbours)
        self.sparse = BddVampEm(_SPARSE_STACK).requires_grad_(False)
        self.gate = Perceptron(10, 1, width=16)

    def prepare_pilots(self, matrix: Tensor) -> _Pilots:
        matrix = super().prepare_pilots(matrix)
        tx, count = matrix.shape[1:]
        synthesis = dft(tx, matrix, self.options.oversampling * tx).mH @ dft(tx, matrix)
        gram = matrix @ matrix.mH
        size = abs2(gram).sum((1, 2), keepdim=True).clamp_min(count**2 / tx)
        spectrum, rank = self.sparse.prepare_pilots(matrix), count**2 / (size * tx)
        return _Pilots(spectrum, synthesis, synthesis @ matrix, gram * size.rsqrt(), rank)

    def memory_layout(self) -> tuple[int, ...]:
        return self.options.oversampling, self.options.lags, int(self.options.neighbours)

    def begin(self, block: Block) -> AdaptiveMemory:
        pilots, signal = block.pilots, block.data.signal[..., 0]
        trials, rx = block.data.received.shape[:2]
        beams = self.beams.begin(signal, pilots.matrix.new_zeros(trials, rx, len(pilots.synthesis)))
        sparse = self.sparse.begin(block._replace(pilots=pilots.spectrum))
        direction = pilots.direction.new_zeros(trials, block.tx, block.tx)
        conditions = Conditions(signal, signal, 0 * signal)
        return AdaptiveMemory(beams, sparse, direction, conditions, 0 * block.data.signal)

    def advance(self, block: Block, memory: AdaptiveMemory) -> Update:
        data, pilots = block.data, block.pilots
        noise_var, observed = data.noise_var[..., 0], data.observed[..., 0]
        conditions = Conditions(
            noise_var * len(pilots.synthesis) / data.received.shape[-1],
            pilots.rank,
            (pilots.direction * memory.direction.conj()).real.sum((1, 2), keepdim=True),
        )
        direction, conditions = choose(
            observed, (pilots.direction, conditions), (memory.direction, memory.conditions)
        )
        history = data.level.blocks[..., 0], data.level.power[..., 0]
        evidence = Evidence(
            to_complex(data.received), pilots.matrix, noise_var, observed, *history, conditions
        )
        beams = self.beams(evidence, memory.beams)
        on_grid = block._replace(pilots=pilots.spectrum)
        measurement = measurement_of(on_grid)
        sparse = self.sparse.advance_measured(on_grid, measurement, memory.sparse)

        lead = _lead(block, measurement, beams, memory)
        weight = self._sparse_weight(evidence, beams, sparse, lead)
        mean = torch.lerp(to_planes(beams.mean @ pilots.synthesis), sparse.mean, weight)
        mean = temper(mean, measurement, data.repeated)
        variance = torch.lerp(
            trial_mean(beams.variance), trial_mean(sparse.variance), weight.detach()
        )
        noise = None
        if sparse.evidence is not None:
            # At low SNR the beam filter can pass noise off as innovation; the BDD stack cannot.
            share = torch.maximum(weight, 2 * data.noise_var / data.level.power).clamp(max=1)
            pairs = zip(beams.noise, sparse.evidence, strict=True)
            noise = NoiseEvidence(*(torch.lerp(first, second, share) for first, second in pairs))
        memory = AdaptiveMemory(beams.memory, sparse.memory, direction, conditions, lead)
        parameters = {**sparse.parameters, "sparse_weight": weight}
        return Update(mean, variance, memory, parameters, sparse.iterations + 2, noise)

    def _sparse_weight(
        self, block: Evidence, beams: Filtered, sparse: Update, lead: Tensor
    ) -> Tensor:
        """The BDD stack's share of the estimate, [trial, 1, 1, 1]."""
        power, parameters = beams.memory.averages.power.detach(), sparse.memory.parameters
        on_grid = power[..., :: self.options.oversampling]
        features = (
            15 * lead,
            (trial_mean(sparse.variance) / trial_mean(beams.memory.variance.detach())).log(),
            3 * (trial_mean(on_grid) / trial_mean(power)).log(),
            steady_state(parameters).activity.logit() / 2,
            parameters.alpha,
            parameters.death_rate.log() / 2,
            (block.blocks + 1).rsqrt(),
            (block.level / block.conditions.floor).log() / 3,
            block.conditions.rank.log() / 2,
            block.conditions.repetition,
        )
        inputs = torch.stack([feature.flatten() for feature in features], -1).nan_to_num()
        logit: Tensor = _UNTRAINED_LOGIT + 8 * torch.tanh(self.gate(inputs.clamp(-3, 3)) / 2)
        logit = logit.view(-1, 1, 1, 1)
        # At high SNR even 1% of the worse expert would set the error, so the weight snaps to 0 and
        # 1. The gradient never vanishes, or a wrong choice made early in training would stay.
        smooth = logit.detach().sigmoid()
        slope = smooth * (1 - smooth) + 0.05
        return (1.1 * smooth - 0.05).clamp(0, 1) + slope * (logit - logit.detach())


@torch.no_grad()
def _lead(
    block: Block, measurement: Measurement, beams: Filtered, memory: AdaptiveMemory
) -> Tensor:
    """Update the record of which expert forecasts the pilots better."""
    sparse = moments(predict(memory.sparse.posterior, memory.sparse.parameters))
    ours = sparse._replace(mean=to_planes(beams.forecast @ block.pilots.synthesis))
    first, second = (trial_mean(message_from(x, measurement).residual ** 2) for x in (ours, sparse))
    weight = newest_weight(block.data.level.blocks, 0.05, 2.0) * block.data.observed
    return blend(memory.lead, ((first + 1e-20) / (second + 1e-20)).log(), weight)

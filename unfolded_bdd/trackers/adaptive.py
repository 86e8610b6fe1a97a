"""`adaptive`: a beam filter that learns the channel's structure, backed by a BDD stack."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.channel.beamspace import dft
from unfolded_bdd.errors import require_choice, require_count
from unfolded_bdd.frontend.method import Update
from unfolded_bdd.frontend.narrowband import NarrowbandTracker
from unfolded_bdd.frontend.options import Options
from unfolded_bdd.inference.bdd import lmmse
from unfolded_bdd.inference.bdd.lmmse import Spectrum
from unfolded_bdd.inference.bdd.mixture import BddParameters
from unfolded_bdd.inference.bdd.repetition import temper
from unfolded_bdd.inference.beams.filter import (
    BeamConditions,
    BeamEstimate,
    BeamFilter,
    BeamMemory,
    BeamPrior,
    Evidence,
)
from unfolded_bdd.inference.beams.gate import Gate
from unfolded_bdd.inference.gaussian import Gaussian, NoiseEvidence
from unfolded_bdd.numerics.powers import (
    abs2,
    mix,
    trial_mean,
    trial_sum,
)
from unfolded_bdd.numerics.running import blend, newest_weight
from unfolded_bdd.numerics.trees import choose
from unfolded_bdd.parts.records import Belief, Block
from unfolded_bdd.trackers.vamp import PartStates, Unfolded, UnfoldedOptions

_SPARSE_STACK = UnfoldedOptions(layers=5, damping=0.95, forgetting=0.05, repetition_guard=False)
_BEAM_STEPS = 2  # LMMSE steps of the beam filter, which count as iterations
# The BDD stack's evidence of the noise takes over fully from this SNR down.
_LOW_SNR = 2
_LEAD_RATE, _LEAD_WARM_UP = 0.05, 2.0  # the better expert changes only as the channel's kind does
_NEARLY_EVEN = 0.5  # the `rank` of square random pilots
_EXACT = 1e-20  # keeps the ratio of two perfect forecasts' errors at 1


@dataclass(frozen=True, kw_only=True)
class AdaptiveOptions(Options):
    """Options of `adaptive`. A checkpoint is trained for one choice of them."""

    oversampling: int = 2  # beams per transmit antenna
    lags: int = 4
    neighbours: bool = True  # also predict from the adjacent receive beams
    synchronise: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("oversampling", self.oversampling, 1, 4)
        require_count("lags", self.lags, 1, 8)
        require_choice("neighbours", self.neighbours, (True, False))


class AdaptiveMemory(NamedTuple):
    """Both experts' memories, and the last observed block's pilots and conditions."""

    beams: BeamMemory
    sparse: PartStates
    direction: Tensor  # Phi Phi^H at unit norm, complex [trial, tx, tx]
    conditions: BeamConditions
    lead: Tensor  # running ln(beam filter's forecast error / BDD stack's), [trial, 1, 1, 1]


class _Pilots(NamedTuple):
    synthesis: Tensor  # [beam, tx]: from the oversampled grid to the DFT beams
    matrix: Tensor  # synthesis Phi
    direction: Tensor
    rank: Tensor  # (sum of eigenvalues)^2 / sum of their squares, per antenna


class _Prior(NamedTuple):
    beams: BeamPrior
    sparse: Belief
    means: tuple[Tensor, Tensor]  # of both, in DFT beams


class Adaptive(NarrowbandTracker[AdaptiveOptions, AdaptiveMemory]):
    """Mixes the beam filter with a BDD stack, which wins when the channel is sparse on the grid."""

    corrects_noise = compiles = True

    def __init__(self, options: AdaptiveOptions) -> None:
        super().__init__(options)
        self.beams = BeamFilter(options.lags, options.neighbours)
        self.sparse = Unfolded(_SPARSE_STACK).requires_grad_(False)
        self.gate = Gate()

    def prepare(self, spectrum: Spectrum) -> _Pilots:
        matrix = spectrum.matrix()[:, 0]
        tx, count = matrix.shape[1:]
        synthesis = dft(tx, matrix, self.options.oversampling * tx).mH @ dft(tx, matrix)
        gram = matrix @ matrix.mH
        size = abs2(gram).sum((1, 2), keepdim=True).clamp_min(count**2 / tx)
        rank = count**2 / (size * tx)
        return _Pilots(synthesis, synthesis @ matrix, gram * size.rsqrt(), rank)

    def memory_layout(self) -> tuple[int, ...]:
        return self.options.oversampling, self.options.lags, int(self.options.neighbours)

    def begin(self, block: Block) -> AdaptiveMemory:
        pilots, signal = block.prepared, block.signal[..., 0]
        trials, (_, rx, tx) = len(signal), block.size
        beams = self.beams.begin(signal, pilots.matrix.new_zeros(trials, rx, len(pilots.synthesis)))
        sparse = self.sparse.begin(block)
        direction = pilots.direction.new_zeros(trials, tx, tx)
        conditions = BeamConditions(signal, signal, 0 * signal)
        return AdaptiveMemory(beams, sparse, direction, conditions, 0 * block.signal)

    def expect(self, block: Block, memory: AdaptiveMemory) -> tuple[Gaussian, _Prior]:
        """The moments are those of the expert that has predicted better."""
        beams = self.beams.predict(_evidence(block, memory), memory.beams)
        own = beams.mean.detach()[:, None] @ block.prepared.synthesis
        sparse, mixture = self.sparse.expect(block, memory.sparse)
        moments = (
            Gaussian(own, trial_mean(beams.variance)),
            Gaussian(sparse.mean, trial_mean(sparse.variance)),
        )
        return choose(memory.lead <= 0, *moments), _Prior(beams, mixture, (own, sparse.mean))

    def advance(
        self, block: Block, memory: AdaptiveMemory, prior: _Prior
    ) -> Update[AdaptiveMemory]:
        pilots, evidence = block.prepared, _evidence(block, memory)
        beams = self.beams(evidence, memory.beams, prior.beams)
        sparse = self.sparse.advance(block, memory.sparse, prior.sparse)

        lead = _lead(block, prior, memory)
        weight = self.gate.weight(
            evidence,
            beams.memory,
            sparse.variance,
            BddParameters(*sparse.memory.dynamics["parameters"].split(1, 1)),
            lead,
            self.options.oversampling,
        )
        own = beams.mean @ pilots.synthesis
        mean = mix(own[:, None], sparse.channel, weight)
        mean = temper(mean, block.spectrum, block.noise_var, block.repeated)
        variance = _variance(block, beams, own).lerp(trial_mean(sparse.variance), weight.detach())
        noise = None
        if sparse.evidence is not None:
            # At low SNR the beam filter can pass noise off as innovation; the BDD stack cannot.
            share = torch.maximum(weight, _LOW_SNR * block.noise_var / block.power).clamp(max=1)
            pairs = zip(beams.noise, sparse.evidence, strict=True)
            noise = NoiseEvidence(*(torch.lerp(first, second, share) for first, second in pairs))
        direction = choose(block.observed, pilots.direction, memory.direction)
        memory = AdaptiveMemory(beams.memory, sparse.memory, direction, evidence.conditions, lead)
        parameters = {**sparse.parameters, "sparse_weight": weight}
        return Update(mean, variance, memory, parameters, sparse.iterations + _BEAM_STEPS, noise)


def _evidence(block: Block, memory: AdaptiveMemory) -> Evidence:
    """The block for the beam filter. A missing one has the last observed block's conditions."""
    pilots, noise_var, observed = block.prepared, block.noise_var[..., 0], block.observed[..., 0]
    conditions = BeamConditions(
        noise_var * len(pilots.synthesis) / block.received.shape[-1],
        pilots.rank,
        (pilots.direction * memory.direction.conj()).real.sum((1, 2), keepdim=True),
    )
    conditions = choose(observed, conditions, memory.conditions)
    history = block.age[..., 0], block.power[..., 0]
    return Evidence(block.received[:, 0], pilots.matrix, noise_var, observed, *history, conditions)


def _variance(block: Block, beams: BeamEstimate, mean: Tensor) -> Tensor:
    """The error variance of the beam filter, whose estimate is `mean` in DFT beams.

    Overlapping beams err in opposite ways, so their variances add up to too much. When the pilots
    sound all antennas evenly the sum is known: the noise, for each degree of freedom of the fit.
    """
    summed, (rx, count) = trial_mean(beams.variance), block.received.shape[2:]
    exact = trial_sum(beams.fitted) * block.noise_var / (rx * count)
    even = ((block.prepared.rank[..., None] - _NEARLY_EVEN) / (1 - _NEARLY_EVEN)).clamp(0, 1)
    # Through a gap, the power that the forecast has lost is error too.
    power = trial_mean(beams.memory.averages.power) + _EXACT
    faded = (trial_mean(beams.memory.backlog) / power).clamp(max=1).sqrt()
    lost = block.power - trial_mean(abs2(mean))
    summed = summed.maximum((faded * lost).detach())
    return summed.lerp(
        summed.minimum(exact / block.prepared.rank[..., None]), even * block.observed
    )


@torch.no_grad()
def _lead(block: Block, prior: _Prior, memory: AdaptiveMemory) -> Tensor:
    """Update the record of which expert forecasts the pilots better."""
    measurement = lmmse.measure(block.received, block.spectrum, block.noise_var)
    first, second = (trial_mean(abs2(lmmse.residual(x, measurement))) for x in prior.means)
    weight = newest_weight(block.age, _LEAD_RATE, _LEAD_WARM_UP) * block.observed
    return blend(memory.lead, ((first + _EXACT) / (second + _EXACT)).log(), weight)

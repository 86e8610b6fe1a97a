"""`kf_ml` and `genie_kalman`: Kalman filters with full covariances across transmit beams."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.records import Block, Update
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.inference import gaussian, kalman
from unfolded_bdd.inference.bdd.mixture import BddParameters
from unfolded_bdd.inference.kalman import Belief
from unfolded_bdd.numerics.planes import abs2, to_complex, to_planes, trial_mean
from unfolded_bdd.numerics.running import blend, newest_weight
from unfolded_bdd.trackers.options import ForgettingOptions
from unfolded_bdd.trackers.told import ToldOptions

# The process noise never falls below this share of the power, or rounding would make the
# covariance of a frozen channel indefinite.
_LEAST_RENEWAL = 1e-5


class KalmanMemory(NamedTuple):
    """The belief, and running means of |x_t|^2, |x_{t-1}|^2 and Re x_t conj(x_{t-1})."""

    belief: Belief
    moments: Tensor  # [trial, 3, 1, 1]


class KalmanMl(Tracker):
    """A dense AR(1) model whose coefficient and process variance follow online EM."""

    def __init__(self, options: ForgettingOptions) -> None:
        super().__init__()
        self.options = options

    def begin(self, block: Block) -> KalmanMemory:
        power = block.data.signal
        covariance = power * torch.eye(block.tx, dtype=block.pilots.dtype, device=power.device)
        mean = covariance.new_zeros(len(power), block.data.received.shape[1], block.tx)
        return KalmanMemory(Belief(mean, covariance), torch.cat([power, power, 0.7 * power], 1))

    def advance(self, block: Block, memory: KalmanMemory) -> Update:
        data, last = block.data, memory.belief
        alpha, process_var = _autoregression(memory.moments)
        renewal = torch.diag_embed(process_var[..., 0].expand(-1, -1, block.tx))
        prior = Belief(alpha[..., 0] * last.mean, alpha.square() * last.covariance + renewal)
        belief, factor, innovation, response = kalman.correct(
            prior, to_complex(data.received), block.pilots, data.noise_var
        )

        # The new block also refines the last one, which is what the E-step needs.
        back, forth = alpha * (response @ last.covariance), response @ prior.covariance
        smoothed = last.mean + (back.mH @ innovation)[..., 0]
        last_variance, variance = kalman.variances(last), kalman.variances(belief)
        lagged = alpha[..., 0] * last_variance - (back.conj() * forth).real.sum(-2)
        newest = (
            abs2(belief.mean) + variance,
            abs2(smoothed) + last_variance - abs2(back).sum(-2),
            (belief.mean * smoothed.conj()).real + lagged,
        )
        weight = newest_weight(data.level.blocks, self.options.forgetting, 5.0) * data.observed
        moments = blend(memory.moments, torch.cat([trial_mean(m) for m in newest], 1), weight)

        evidence = None
        if block.estimate_noise:
            whitened = torch.linalg.solve_triangular(factor.mH, innovation, upper=True)
            fitted = (forth * response.conj()).real.sum((-1, -2)).expand(belief.mean.shape[:2])
            evidence = gaussian.noise_evidence(whitened, fitted, data.noise_var)
        parameters = {"alpha": _autoregression(moments)[0], "power": moments[:, :1]}
        once = torch.ones_like(alpha)
        memory = KalmanMemory(belief, moments)
        return Update(to_planes(belief.mean), variance, memory, parameters, once, evidence)


def _autoregression(moments: Tensor) -> tuple[Tensor, Tensor]:
    """The most likely coefficient and process variance."""
    now, before, product = moments.split(1, 1)
    alpha = (product / before.clamp_min(1e-20)).clamp(-1, 1)
    process_var = now - 2 * alpha * product + alpha.square() * before
    return alpha, torch.maximum(process_var, 100 * _LEAST_RENEWAL * now).clamp_min(1e-12)


class GenieMemory(NamedTuple):
    """The belief, the last block's support (1 or 0) and the told parameters."""

    belief: Belief
    support: Tensor  # [trial, rx, tx]
    parameters: BddParameters


class GenieKalman(Tracker):
    """The Kalman filter that is told which beams are active: the lower bound on BDD data."""

    learns = False
    needs_truth = True

    def __init__(self, options: ToldOptions) -> None:
        super().__init__()
        self.options = options

    def begin(self, block: Block) -> GenieMemory:
        assert block.truth is not None
        nothing = torch.zeros_like(block.truth)
        belief = Belief(nothing, torch.diag_embed(nothing))
        return GenieMemory(belief, nothing.real, self.options.in_unit_of(block))

    def advance(self, block: Block, memory: GenieMemory) -> Update:
        assert block.truth is not None
        size = block.truth.abs()
        # The transform to beams leaves single-precision rounding where the truth is zero.
        support = (size > 2e-6 * size.amax((1, 2), keepdim=True)).to(size.dtype)
        decay = memory.parameters.alpha[..., 0] * support * memory.support
        renewal = (1 - decay.square()).clamp_min(_LEAST_RENEWAL) * support
        covariance = decay[..., None] * decay[..., None, :] * memory.belief.covariance
        covariance = covariance + torch.diag_embed(renewal * memory.parameters.power[..., 0])
        prior = Belief(decay * memory.belief.mean, covariance)
        received = to_complex(block.data.received)
        belief = kalman.correct(prior, received, block.pilots, block.data.noise_var).belief
        return Update(
            to_planes(belief.mean),
            kalman.variances(belief),
            GenieMemory(belief, support, memory.parameters),
            memory.parameters._asdict(),
            torch.ones_like(block.data.signal),
        )

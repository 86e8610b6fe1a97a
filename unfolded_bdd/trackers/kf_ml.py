"""`kf_ml`: a Kalman filter with a full covariance across transmit beams."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.method import Update
from unfolded_bdd.frontend.narrowband import NarrowbandTracker
from unfolded_bdd.inference import gaussian, kalman
from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.inference.kalman import Belief
from unfolded_bdd.numerics.powers import abs2, trial_mean
from unfolded_bdd.numerics.running import blend, newest_weight
from unfolded_bdd.parts.records import Block
from unfolded_bdd.trackers.options import ForgettingOptions


class KalmanMemory(NamedTuple):
    """The belief, and running means of |x_t|^2, |x_{t-1}|^2 and Re x_t conj(x_{t-1})."""

    belief: Belief
    moments: Tensor  # [trial, 3, 1, 1]


class KalmanMl(NarrowbandTracker[ForgettingOptions, KalmanMemory]):
    """A dense AR(1) model whose coefficient and process variance follow online EM."""

    def begin(self, block: Block) -> KalmanMemory:
        power, mean = block.signal, block.zeros()[:, 0]
        covariance = power * torch.eye(mean.shape[2], dtype=mean.dtype, device=power.device)
        return KalmanMemory(Belief(mean, covariance), torch.cat([power, power, 0.7 * power], 1))

    def expect(self, block: Block, memory: KalmanMemory) -> tuple[Gaussian, Belief]:
        last = memory.belief
        alpha, process_var = _autoregression(memory.moments)
        renewal = torch.diag_embed(process_var[..., 0].expand(-1, -1, last.mean.shape[2]))
        prior = Belief(alpha[..., 0] * last.mean, alpha.square() * last.covariance + renewal)
        return Gaussian(prior.mean[:, None], kalman.variances(prior)), prior

    def advance(self, block: Block, memory: KalmanMemory, prior: Belief) -> Update[KalmanMemory]:
        last, alpha = memory.belief, _autoregression(memory.moments)[0]
        belief, factor, innovation, response = kalman.correct(
            prior, block.received[:, 0], block.pilots[:, 0], block.noise_var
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
        weight = newest_weight(block.age, self.options.forgetting, 5.0) * block.observed
        moments = blend(memory.moments, torch.cat([trial_mean(m) for m in newest], 1), weight)

        evidence = None
        if block.estimate_noise:
            whitened = torch.linalg.solve_triangular(factor.mH, innovation, upper=True)
            fitted = (forth * response.conj()).real.sum((-1, -2)).expand(belief.mean.shape[:2])
            evidence = gaussian.noise_evidence(whitened, fitted, block.noise_var)
        parameters = {
            "alpha": _autoregression(moments)[0],
            "power": moments[:, :1] * block.scale**2,
        }
        once = torch.ones_like(alpha)
        memory = KalmanMemory(belief, moments)
        return Update(belief.mean[:, None], variance, memory, parameters, once, evidence)


def _autoregression(moments: Tensor) -> tuple[Tensor, Tensor]:
    """The most likely coefficient and process variance."""
    now, before, product = moments.split(1, 1)
    alpha = (product / before.clamp_min(1e-20)).clamp(-1, 1)
    process_var = now - 2 * alpha * product + alpha.square() * before
    return alpha, torch.maximum(process_var, 100 * kalman.LEAST_RENEWAL * now).clamp_min(1e-12)

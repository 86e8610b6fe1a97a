"""`kf_ml`: a Kalman filter with a full covariance across transmit beams."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.frontend.block import Block
from unfolded_bdd.frontend.method import Update
from unfolded_bdd.frontend.narrowband import BeamBlock, NarrowbandTracker
from unfolded_bdd.inference import gaussian, kalman
from unfolded_bdd.inference.bdd.lmmse import Spectrum
from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.inference.kalman import Belief
from unfolded_bdd.numerics.planes import abs2, to_complex, to_planes, trial_mean
from unfolded_bdd.numerics.running import blend, newest_weight
from unfolded_bdd.trackers.options import ForgettingOptions


class KalmanMemory(NamedTuple):
    """The belief, and running means of |x_t|^2, |x_{t-1}|^2 and Re x_t conj(x_{t-1})."""

    belief: Belief
    moments: Tensor  # [trial, 3, 1, 1]


class KalmanMl(NarrowbandTracker[ForgettingOptions, Tensor, KalmanMemory]):
    """A dense AR(1) model whose coefficient and process variance follow online EM."""

    def prepare(self, spectrum: Spectrum) -> Tensor:
        return spectrum.matrix()

    def begin(self, block: BeamBlock[Tensor]) -> KalmanMemory:
        power = block.signal
        covariance = power * torch.eye(block.tx, dtype=block.pilots.dtype, device=power.device)
        mean = covariance.new_zeros(len(power), block.received.shape[1], block.tx)
        return KalmanMemory(Belief(mean, covariance), torch.cat([power, power, 0.7 * power], 1))

    def expect(self, block: Block, memory: KalmanMemory) -> tuple[Gaussian, Belief]:
        last = memory.belief
        alpha, process_var = _autoregression(memory.moments)
        renewal = torch.diag_embed(process_var[..., 0].expand(-1, -1, last.mean.shape[2]))
        prior = Belief(alpha[..., 0] * last.mean, alpha.square() * last.covariance + renewal)
        return Gaussian(to_planes(prior.mean), kalman.variances(prior)[:, :, None]), prior

    def advance(
        self, block: BeamBlock[Tensor], memory: KalmanMemory, prior: Belief
    ) -> Update[KalmanMemory]:
        last, alpha = memory.belief, _autoregression(memory.moments)[0]
        belief, factor, innovation, response = kalman.correct(
            prior, to_complex(block.received), block.pilots, block.noise_var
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
        weight = newest_weight(block.level.blocks, self.options.forgetting, 5.0) * block.observed
        moments = blend(memory.moments, torch.cat([trial_mean(m) for m in newest], 1), weight)

        evidence = None
        if block.estimate_noise:
            whitened = torch.linalg.solve_triangular(factor.mH, innovation, upper=True)
            fitted = (forth * response.conj()).real.sum((-1, -2)).expand(belief.mean.shape[:2])
            evidence = gaussian.noise_evidence(whitened, fitted, block.noise_var)
        parameters = block.reported({"alpha": _autoregression(moments)[0]}, moments[:, :1])
        once = torch.ones_like(alpha)
        memory = KalmanMemory(belief, moments)
        return Update(to_planes(belief.mean), variance, memory, parameters, once, evidence)


def _autoregression(moments: Tensor) -> tuple[Tensor, Tensor]:
    """The most likely coefficient and process variance."""
    now, before, product = moments.split(1, 1)
    alpha = (product / before.clamp_min(1e-20)).clamp(-1, 1)
    process_var = now - 2 * alpha * product + alpha.square() * before
    return alpha, torch.maximum(process_var, 100 * kalman.LEAST_RENEWAL * now).clamp_min(1e-12)

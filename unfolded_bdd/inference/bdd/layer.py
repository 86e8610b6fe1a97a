"""One VAMP iteration as a module. Analytic and learned trackers are stacks of it.

The LMMSE step turns the last message into an observation r = x + CN(0, v) of each beam. The
denoiser gives the posterior mean m and variance u. With its slope a = mean(u) / v, the next message
is the extrinsic part of that posterior,

    mean = m + a / (1 - a) (m - r),    variance = a / (1 - a) v,

which is then damped toward the last one.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_bdd.inference.bdd import lmmse
from unfolded_bdd.inference.bdd.lmmse import TINY, Measurement, Message
from unfolded_bdd.inference.bdd.mixture import Mixture, denoise
from unfolded_bdd.inference.gaussian import Gaussian

# The denoiser's mean slope must stay below 1 for the extrinsic variance to be positive.
MAX_SLOPE = 0.95
# One element's slope is often over 1. Cut lower, it cannot throw its mean far: this is 2 to 4 dB
# better than MAX_SLOPE with scarce pilots, and 1 dB better than 0.6.
MAX_ELEMENT_SLOPE = 0.8
# A damped step may raise a receive beam's residual energy by this factor before it is cut short.
MAX_GROWTH = 1.2


class LayerOutput(NamedTuple):
    """Everything one iteration computes."""

    observation: Gaussian  # the LMMSE step's extrinsic message, which the denoiser sees
    posterior: Mixture
    estimate: Gaussian  # moments of the posterior
    message: Message  # the denoiser's damped extrinsic message, for the next layer


class LayerScalars(NamedTuple):
    """A layer's scalars. Each is 1 in plain VAMP."""

    mean_damping: Tensor  # share of the new extrinsic mean in the message
    variance_damping: Tensor  # the same for its variance
    step: Tensor  # factor on the LMMSE correction
    observation_gain: Tensor  # factor on the variance that the denoiser gets
    message_gain: Tensor  # factor on the variance that the next LMMSE step gets


class VampLayer(nn.Module):
    """The exact LMMSE step, then the exact mixture denoiser, then damping.

    Args:
        damping: share of the new message that is kept before training; 1 is no damping.
        scope: one extrinsic variance per "element" or receive "beam", or the paper's "global" one.
        adaptive_damping: shorten a step that would move the message away from the pilots.
    """

    def __init__(self, damping: float, scope: str, adaptive_damping: bool) -> None:
        super().__init__()
        self.damping, self.scope, self.adaptive_damping = damping, scope, adaptive_damping
        # Logarithms of the factors by which training has moved each of the `LayerScalars`.
        self.log_factors = nn.Parameter(torch.zeros(len(LayerScalars._fields)))

    def scalars(self, like: Tensor) -> LayerScalars:
        """The scalars in effect, with the dtype and device of `like`."""
        mean, variance, *rest = self.log_factors.to(like).exp().unbind()
        # The variance is a convex mix, so that it stays positive; the mean may overshoot.
        return LayerScalars(self.damping * mean, (self.damping * variance).clamp(max=1), *rest)

    def forward(
        self,
        message: Message,
        prior: Mixture,
        measurement: Measurement,
        brake: Tensor | None = None,
    ) -> LayerOutput:
        """Run one iteration. `brake` multiplies the damping factors, per trial."""
        scalars = self.scalars(message.mean)
        linear = lmmse.extrinsic(message, measurement, scalars.step)
        observation = Gaussian(linear.mean, scalars.observation_gain * linear.variance)

        posterior, estimate = denoise(prior, observation)
        slope = lmmse.pool(estimate.variance, self.scope) / observation.variance
        slope = slope.clamp(max=MAX_ELEMENT_SLOPE if self.scope == "element" else MAX_SLOPE)
        odds = slope / (1 - slope)
        mean = estimate.mean.addcmul(odds, estimate.mean - observation.mean)
        variance = scalars.message_gain * observation.variance * odds
        proposal = lmmse.message_from(Gaussian(mean, variance), measurement)

        share, variance_share = scalars[:2] if brake is None else (brake * x for x in scalars[:2])
        if self.adaptive_damping and self.scope != "element":  # a vague element may lie far off
            share = _safe_share(message.residual, proposal.residual, share)
        damped = Message(  # the bounds only keep a diverging undamped run finite
            message.mean.lerp(mean, share).clamp(-1e8, 1e8),
            message.variance.lerp(variance, variance_share).clamp(TINY, 1e12),
            message.residual.lerp(proposal.residual, share).clamp(-1e8, 1e8),
        )
        return LayerOutput(observation, posterior, estimate, damped)


def _safe_share(old: Tensor, new: Tensor, share: Tensor) -> Tensor:
    """`share`, or, in a receive beam whose residual it would inflate, the one that minimises it."""

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum((-2, -1), keepdim=True)

    old, change = old.detach(), (new - old).detach()
    descent, length = -dot(old, change), dot(change, change) + TINY**2
    growth = share * (share * length - 2 * descent)
    inflates = growth > (MAX_GROWTH - 1) * dot(old, old)
    return torch.where(inflates, (descent / length).clamp_min(0), share)

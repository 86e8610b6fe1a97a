"""Layers: what passes between the likelihood and the denoiser."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_bdd.errors import require_choice, require_number
from unfolded_bdd.inference.bdd.lmmse import TINY, Message, pool
from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.numerics.powers import bounded, mix, side_by_side
from unfolded_bdd.parts.records import Belief

# The denoiser's mean slope must stay below 1 for the extrinsic variance to be positive.
MAX_SLOPE = 0.95
# One element's slope is often over 1. Cut lower, it cannot throw its mean far: this is 2 to 4 dB
# better than MAX_SLOPE with scarce pilots, and 1 dB better than 0.6.
MAX_ELEMENT_SLOPE = 0.8
# A damped step may raise a receive beam's residual energy by this factor before it is cut short.
MAX_GROWTH = 1.2
_LARGEST = 1e8  # of a mean; it only keeps a diverging undamped run finite
# Each is 1 in plain VAMP: the shares of the new mean and variance in the message, and factors on
# the likelihood's correction, on the look's variance and on the message's.
_SCALARS = "mean_damping", "variance_damping", "step", "observation_gain", "message_gain"


class Steps(NamedTuple):
    """The likelihood and the denoiser, bound to one block and its prediction."""

    look: Callable[[Message], Gaussian]
    denoise: Callable[[Gaussian], Belief]
    send: Callable[[Tensor, Tensor], Message]  # makes a message of a mean and a variance


class Layer(nn.Module):
    """The plainest layer, as in a proximal gradient method: the next look is from the estimate."""

    def begin(self, prior: Belief, steps: Steps) -> Message:
        """The first layer's message."""
        return steps.send(prior.mean, prior.variance)

    def forward(self, message: Message, steps: Steps) -> tuple[Gaussian, Belief, Message]:
        """The look that was denoised, the estimate, and the next layer's message."""
        look = steps.look(message)
        estimate = steps.denoise(look)
        return look, estimate, steps.send(estimate.mean, estimate.variance)


class VampLayer(Layer):
    """A VAMP iteration, with five trained scalars.

    The denoiser takes a look CN(r, v) to the estimate CN(m, u). With its slope a = mean(u) / v, the
    next message is the extrinsic part of that estimate, damped toward the last one:

        mean = m + a / (1 - a) (m - r),    variance = a / (1 - a) v.

    Args:
        damping: share of the new message that is kept before training; 1 is no damping.
        extrinsic: one variance per "element" or receive "beam", or the paper's "global" one.
        adaptive_damping: shorten a step that would move the message away from the pilots.
    """

    def __init__(
        self, damping: float = 0.8, extrinsic: str = "beam", adaptive_damping: bool = True
    ) -> None:
        super().__init__()
        require_number("damping", damping, 0, 1, above=True)
        require_choice("extrinsic", extrinsic, ("element", "beam", "global"))
        require_choice("adaptive_damping", adaptive_damping, (True, False))
        self.damping, self.extrinsic, self.adaptive_damping = damping, extrinsic, adaptive_damping
        # Logarithms of the factors by which training has moved each of the scalars.
        self.log_factors = nn.Parameter(torch.zeros(len(_SCALARS)))

    def logged(self) -> dict[str, Tensor]:
        """The scalars in effect."""
        return dict(zip(_SCALARS, self._scalars(self.log_factors), strict=True))

    def _scalars(self, like: Tensor) -> tuple[Tensor, ...]:
        mean, variance, *rest = self.log_factors.to(like).exp().unbind()
        # The variance is a convex mix, so that it stays positive; the mean may overshoot.
        return self.damping * mean, (self.damping * variance).clamp(max=1), *rest

    def begin(self, prior: Belief, steps: Steps) -> Message:
        return steps.send(prior.mean, self._pooled(prior))

    def _pooled(self, belief: Belief) -> Tensor:
        return pool(belief.variance.expand_as(belief.mean), self.extrinsic)

    def forward(
        self, message: Message, steps: Steps, brake: Tensor | None = None
    ) -> tuple[Gaussian, Belief, Message]:
        """`brake` multiplies the damping factors, per trial."""
        share, variance_share, step, look_gain, gain = self._scalars(message.variance)
        seen = steps.look(message)
        look = Gaussian(mix(message.mean, seen.mean, step), look_gain * seen.variance)
        estimate = steps.denoise(look)

        steepest = MAX_ELEMENT_SLOPE if self.extrinsic == "element" else MAX_SLOPE
        error = self._pooled(estimate).minimum(steepest * look.variance)
        odds = error / (look.variance - error)  # a / (1 - a)
        mean = estimate.mean.addcmul(odds, estimate.mean - look.mean)
        new = steps.send(bounded(mean, _LARGEST), gain * look.variance * odds)

        if brake is not None:
            share, variance_share = brake * share, brake * variance_share
        if self.adaptive_damping and self.extrinsic != "element":  # a vague element may lie far off
            share = _safe_share(message.residual, new.residual, share)
        share = share.to(mean.dtype)
        variance = message.variance.lerp(new.variance, variance_share).clamp(TINY, 1 / TINY)
        mean, residual = (
            message.mean.lerp(new.mean, share),
            message.residual.lerp(new.residual, share),
        )
        return look, estimate, Message(mean, variance, residual)


def _safe_share(old: Tensor, new: Tensor, share: Tensor) -> Tensor:
    """`share`, or, in a receive beam whose residual it would inflate, the one that minimises it."""

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum(-1, keepdim=True)

    old, change = side_by_side(old.detach()), side_by_side((old - new).detach())
    descent, length = dot(old, change), dot(change, change).clamp_min(TINY**2)
    growth = share * (share * length).sub(descent, alpha=2)
    inflates = growth > (MAX_GROWTH - 1) * dot(old, old)
    return torch.where(inflates, (descent / length).clamp_min(0), share)

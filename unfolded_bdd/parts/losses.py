"""Losses: how far a window of estimates is from the true channel."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_bdd.errors import require_number
from unfolded_bdd.numerics.powers import abs2


class Outcome(NamedTuple):
    """Some blocks of a run, scaled so that each trial's `truth` has a mean power of 1."""

    channels: Tensor  # complex [layer, trial, time, (subcarrier), rx, tx]; the last is the output
    error_variance: Tensor  # as reported for that output: [trial, time, (subcarrier), rx, tx]
    truth: Tensor  # of the same shape
    noise_error: Tensor | None  # [trial, time]: ln(estimated / true noise_var), if it is unknown


class LogTnrmse(nn.Module):
    """ln(mean over blocks of |H - estimate| / |H|), so that a decibel counts the same at any SNR.

    A loss is any module that takes an `Outcome`, and gives one number per trial or their mean.

    Args:
        early_layers: weight of the same for the earlier layers; it keeps shorter stacks usable.
        calibration: weight of ln(reported / actual error)^2; it keeps the variance honest.
        noise: weight of the error in an estimated noise variance.
    """

    def __init__(
        self, early_layers: float = 0.1, calibration: float = 0.02, noise: float = 0.1
    ) -> None:
        super().__init__()
        self.early_layers, self.calibration, self.noise = early_layers, calibration, noise
        for name in ("early_layers", "calibration", "noise"):
            require_number(f"loss.{name}", getattr(self, name), 0)

    def forward(self, outcome: Outcome) -> Tensor:
        powers = abs2(outcome.truth).flatten(2)
        peak, size = powers.amax((1, 2)).clamp_min(1)[:, None], powers.mean(2)
        errors = abs2(outcome.channels - outcome.truth).flatten(3).mean(3) + 1e-12 * peak
        ratios = (errors / (size + 1e-4 * peak)).sqrt() * (size > 0)  # a fade may not take over
        *early, last = (ratios.mean(2) + 1e-6).log()
        reported = outcome.error_variance.flatten(1).mean(1) + 1e-12 * peak[:, 0]
        loss = last + self.calibration * (reported / errors[-1].detach().mean(1)).log().square()
        if outcome.noise_error is not None:
            loss = loss + self.noise * (outcome.noise_error.square() + 1).sqrt().mean(1).sub(1)
        return loss + self.early_layers * torch.stack(early).mean(0) if early else loss

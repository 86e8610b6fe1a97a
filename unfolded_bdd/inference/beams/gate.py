"""The gate that mixes the beam filter with a BDD stack.

    estimate = g (BDD stack's) + (1 - g) (beam filter's)

A network sets one g in [0, 1] for each trial and block.
"""

import torch
from torch import Tensor

from unfolded_bdd.inference.bdd.mixture import BddParameters, steady_state
from unfolded_bdd.inference.beams.filter import BeamMemory, Evidence
from unfolded_bdd.numerics.networks import Perceptron
from unfolded_bdd.numerics.powers import trial_mean

_FEATURES, _WIDTH = 10, 16
# These bring the usual range of a feature to about [-1, 1]; the checkpoint is trained for them.
_LEAD_GAIN, _GRID_GAIN, _LOG_RANGE, _SNR_RANGE = 15, 3, 2, 3
_OUTLIER = 3  # no feature counts for more, so that an unusual channel cannot swing the gate
_UNTRAINED_LOGIT = -2.0  # mostly the beam filter, which suits more channels
_LOGIT_RANGE, _SOFTNESS = 8, 2  # training can move the logit this far, and saturates gently
# At high SNR even 1% of the worse expert would set the error, so the weight snaps to 0 and 1 within
# this margin.
_SNAP = 0.05
_LEAST_SLOPE = 0.05  # without it, a wrong choice made early in training would stay


class Gate(Perceptron):
    """Judges from both experts' own statistics how sparse the channel is on the DFT grid."""

    def __init__(self) -> None:
        super().__init__(_FEATURES, 1, _WIDTH)

    def weight(
        self,
        block: Evidence,
        beams: BeamMemory,
        sparse_variance: Tensor,
        parameters: BddParameters,
        lead: Tensor,
        oversampling: int,
    ) -> Tensor:
        """The BDD stack's share of the estimate, [trial, 1, 1, 1].

        `lead` is the running ln(beam filter's forecast error / BDD stack's).
        """
        power = beams.averages.power.detach()
        features = (
            _LEAD_GAIN * lead,
            (trial_mean(sparse_variance) / trial_mean(beams.variance.detach())).log(),
            _GRID_GAIN * (trial_mean(power[..., ::oversampling]) / trial_mean(power)).log(),
            steady_state(parameters).activity.logit() / _LOG_RANGE,
            parameters.alpha,
            parameters.death_rate.log() / _LOG_RANGE,
            (block.blocks + 1).rsqrt(),
            (block.level / block.conditions.floor).log() / _SNR_RANGE,
            block.conditions.rank.log() / _LOG_RANGE,
            block.conditions.repetition,
        )
        inputs = torch.stack([feature.flatten() for feature in features], -1).nan_to_num()
        verdict = torch.tanh(self(inputs.clamp(-_OUTLIER, _OUTLIER)) / _SOFTNESS)
        logit = (_UNTRAINED_LOGIT + _LOGIT_RANGE * verdict).view(-1, 1, 1, 1)
        smooth = logit.detach().sigmoid()
        slope = smooth * (1 - smooth) + _LEAST_SLOPE
        return ((1 + 2 * _SNAP) * smooth - _SNAP).clamp(0, 1) + slope * (logit - logit.detach())

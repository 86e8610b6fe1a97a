"""A filter that learns each beam's power and dynamics online, on an oversampled beam grid.

One block is: forecast each beam; take an LMMSE step with one variance per beam; let a network
revise each beam's prior from what the other beams leave unexplained; take the final LMMSE step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_bdd.inference import gaussian
from unfolded_bdd.inference.beams import autoregression
from unfolded_bdd.inference.beams.autoregression import History
from unfolded_bdd.inference.beams.network import HIDDEN, BeamNetwork
from unfolded_bdd.inference.gaussian import NoiseEvidence
from unfolded_bdd.numerics.powers import abs2
from unfolded_bdd.numerics.running import newest_weight

# Training starts from these. The rates are those of the Gram matrix and of the `BeamAverages`.
_RATES = 0.07, 0.05, 0.05, 0.25
_RIDGE_WEIGHT, _SHARING = 0.2, 0.3
# The shipped checkpoint is trained for the rest. Natural logarithms, times these gains, have about
# unit range as features; the offsets make all that is far under the noise look alike.
_POWER_GAIN, _POWER_OFFSET = 0.3, 0.01
_MISFIT_GAIN, _MISFIT_OFFSET = 0.5, 0.1
_BEST_SNR = 1e3  # features and ridges see no less noise than this, so that noiseless is not new
# A network's output, which lies in (-2, 2), scales a variance by exp(output x reach).
_FORECAST_REACH, _DENOISER_REACH, _CALIBRATION_REACH = 2, 3, 2
_COMPOUNDING = 1.1  # per missing block: an error in a Doppler shift grows faster than a random walk
_LEAST_PRIOR = 0.01  # of the noise floor, so that a quiet beam can wake up
_LARGEST_MISFIT = 100  # one burst may raise a beam's innovation by no more
_LARGEST_FORECAST = 2  # times the channel's power; more is an unstable fit
_LARGEST_AVERAGE = 10  # times the whole channel's power, in one beam
_EMPTY = 1e-30


class BeamConditions(NamedTuple):
    """What a block offers as a whole. Each field is [trial, 1, 1]."""

    floor: Tensor  # the variance to which the pilots could measure one beam on its own
    rank: Tensor  # effective number of pilots per transmit antenna
    repetition: Tensor  # overlap with the last block's pilots; 1 if they are the same


class BeamAverages(NamedTuple):
    """Running means, each [trial, rx, beam]."""

    power: Tensor
    innovation: Tensor  # the variance that would have matched the forecast's error
    surprise: Tensor  # the same by EM, over a few blocks only


class BeamMemory(NamedTuple):
    """What the filter carries between blocks."""

    history: History
    averages: BeamAverages
    variance: Tensor  # [trial, rx, beam], of the last estimate
    backlog: Tensor  # the same if the last block was missing, and otherwise 0
    hidden: Tensor  # [trial, rx, beam, HIDDEN]


class Evidence(NamedTuple):
    """One block: received = x matrix + noise. The scalars are [trial, 1, 1]."""

    received: Tensor  # complex [trial, rx, pilot]
    matrix: Tensor  # complex [trial or 1, beam, pilot]
    noise_var: Tensor
    observed: Tensor
    blocks: Tensor  # observed before this one
    level: Tensor  # running mean power of the channel
    conditions: BeamConditions

    def fit(self, mean: Tensor, variance: Tensor) -> gaussian.Fit:
        """The LMMSE step for independent beams."""
        error = self.received - mean @ self.matrix
        return gaussian.fit(error, variance, self.matrix, self.noise_var[..., None])


class BeamPrior(NamedTuple):
    """The prediction of each beam, [trial, rx, beam]."""

    mean: Tensor
    variance: Tensor
    one_step: Tensor  # the variance without what missing blocks have built up
    hidden: Tensor
    inputs: Tensor  # the regressors


class BeamEstimate(NamedTuple):
    """The estimate, each beam's share of the error variance, and what was learned."""

    mean: Tensor
    variance: Tensor
    memory: BeamMemory
    noise: NoiseEvidence
    fitted: Tensor  # [trial, rx, beam]: the degrees of freedom that each has taken


class BeamFilter(nn.Module):
    """Untrained, it is a plain forecast and LMMSE step: the networks only supply corrections."""

    def __init__(self, lags: int, neighbours: bool) -> None:
        super().__init__()
        self.lags, self.neighbours = lags, neighbours
        self.forecaster = BeamNetwork(own=14, shared=HIDDEN, outputs=4)
        self.denoiser = BeamNetwork(own=6, shared=3, outputs=4)
        # Forgetting rates of the Gram matrix and the averages, and the ridge and sharing weights.
        self.logit_rates = nn.Parameter(torch.tensor(_RATES).logit())
        self.log_ridge = nn.Parameter(torch.tensor([_RIDGE_WEIGHT, _SHARING]).log())

    def logged(self) -> dict[str, Tensor]:
        """The trained scalars, as they act."""
        rates = (f"forgetting/{name}" for name in ("gram", "power", "innovation", "surprise"))
        values = torch.cat([self.logit_rates.sigmoid(), self.log_ridge.exp()])
        return dict(zip((*rates, "ridge", "sharing"), values, strict=True))

    def begin(self, power: Tensor, like: Tensor) -> BeamMemory:
        """Beams of equal `power` and no past, shaped as the complex `like` [trial, rx, beam]."""
        past = like.new_zeros(*like.shape, self.lags)
        size = 1 + autoregression.regressors(past, self.neighbours).shape[-1]
        flat = power.expand(like.shape)
        history = History(past, like.new_zeros(*like.shape, size, size))
        hidden = power.new_zeros(*like.shape, HIDDEN)
        return BeamMemory(history, BeamAverages(flat, flat, flat), flat, 0 * flat, hidden)

    def predict(self, block: Evidence, memory: BeamMemory) -> BeamPrior:
        """Step one block ahead. It reads the `block`'s conditions, and not what was received."""
        inputs = autoregression.regressors(memory.history.past, self.neighbours)
        forecast, one_step, hidden = self._forecast(block, memory, inputs)
        # Through a gap, errors add up until they reach the beam's power, and the forecast fades.
        forecast = forecast * (1 - memory.backlog / (memory.averages.power + _EMPTY)).detach()
        return BeamPrior(
            forecast, one_step + _COMPOUNDING * memory.backlog, one_step, hidden, inputs
        )

    def forward(self, block: Evidence, memory: BeamMemory, predicted: BeamPrior) -> BeamEstimate:
        """Filter one block."""
        forecast, prior, one_step, hidden, inputs = predicted
        backlog = torch.minimum(prior, memory.averages.power).detach() * ~block.observed

        first = block.fit(forecast, prior)
        with torch.no_grad():
            information, fitted = gaussian.leave_one_out(
                first.factor, block.matrix, prior, block.noise_var
            )
            noise = gaussian.noise_evidence(first.whitened, fitted, block.noise_var[..., None])

        # Each beam's extrinsic observation is forecast + score / information, of variance `leeway`.
        leeway = (1 - fitted) / information
        correction, misfit = prior * first.score, abs2(first.score) / information
        seen = abs2(forecast + first.score / information) * information
        powers = prior, leeway, abs2(forecast), abs2(correction), abs2(forecast + correction)
        (keep, follow, widen, calibrate), hidden = self.denoiser(
            [*_log_ratios(powers, block), fitted],
            torch.stack(
                [*(_MISFIT_GAIN * (x + _MISFIT_OFFSET).log() for x in (misfit, seen)), fitted], -1
            ),
            hidden,
        )
        centre, revised = (
            (1 + keep) * forecast + follow * correction,
            prior * (_DENOISER_REACH * widen).exp(),
        )
        final = centre + revised * block.fit(centre, revised).score

        mean = torch.where(block.observed, final, forecast)
        variance = torch.where(block.observed, revised * leeway / (revised + leeway), backlog)
        hidden = torch.where(block.observed[..., None], hidden, memory.hidden)
        newest = BeamAverages(
            abs2(mean) + variance,
            one_step * misfit.clamp(max=_LARGEST_MISFIT),
            abs2(mean - forecast) + variance,
        )
        history, averages = self._learn(block, memory, inputs, mean, newest)
        memory = BeamMemory(history, averages, variance, backlog, hidden)
        reported = variance.detach() * (_CALIBRATION_REACH * calibrate * block.observed).exp()
        return BeamEstimate(mean, reported, memory, noise, fitted)

    def _learn(
        self,
        block: Evidence,
        memory: BeamMemory,
        inputs: Tensor,
        mean: Tensor,
        newest: BeamAverages,
    ) -> tuple[History, BeamAverages]:
        """Move the running statistics toward an observed block's."""
        rates = torch.sigmoid(self.logit_rates.to(memory.variance))[:, None, None, None]
        gram_weight, *weights = newest_weight(block.blocks + 1, rates, 1.0) * block.observed
        ceiling = block.level * mean[0].numel() * _LARGEST_AVERAGE
        averages = (
            torch.minimum(old + weight * (new - old), ceiling)
            for old, new, weight in zip(memory.averages, newest, weights, strict=True)
        )
        history = autoregression.record(memory.history, inputs, mean, gram_weight)
        return history, BeamAverages(*averages)

    def _forecast(
        self, block: Evidence, memory: BeamMemory, inputs: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Each beam's prior mean and variance, and its hidden values."""
        averages, conditions = memory.averages, block.conditions
        ridge_weight, sharing = self.log_ridge.to(memory.variance).exp().unbind()
        input_error = (
            memory.variance + averages.power / (block.blocks + 1) + conditions.floor / _BEST_SNR
        )
        guess = autoregression.forecast(
            inputs, memory.history.gram, ridge_weight * input_error, sharing
        )
        powers = abs2(guess.full), abs2(inputs[..., 0]), abs2(guess.full - guess.first_order)
        features = [
            *_log_ratios((*powers, memory.variance, *averages), block),
            guess.unexplained.log() * _MISFIT_GAIN,
            guess.coherence,
            guess.pooled_coherence,
            (block.blocks + 1).rsqrt(),
            conditions.rank.log() * _MISFIT_GAIN,
            conditions.repetition,
            *_log_ratios([block.level], block),
        ]
        (full, first, pooled, widen), hidden = self.forecaster(
            features, memory.hidden, memory.hidden
        )
        mean = (1 + full) * guess.full + first * guess.first_order + pooled * guess.pooled
        excess = abs2(mean.detach()).mean((1, 2), keepdim=True) / (_LARGEST_FORECAST * block.level)
        base = (
            averages.innovation * averages.surprise + _EMPTY
        ).sqrt() + _LEAST_PRIOR * conditions.floor
        return mean * excess.clamp_min(1).rsqrt(), base * (_FORECAST_REACH * widen).exp(), hidden


def _log_ratios(powers: Sequence[Tensor], block: Evidence) -> list[Tensor]:
    """Powers relative to the noise floor, as features."""
    reference = block.conditions.floor + block.level / _BEST_SNR
    return [_POWER_GAIN * (power / reference + _POWER_OFFSET).log() for power in powers]

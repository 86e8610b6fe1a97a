"""Parts as a user would write them, from public names alone."""

import torch
from torch import nn

from unfolded_bdd import parts
from unfolded_bdd.parts import Belief, Gaussian


class Shrink(nn.Module):
    """Any module will do: a Wiener step with a trained gain, and no mixture."""

    def __init__(self, start=1.0):
        super().__init__()
        self.start, self.gain = start, nn.Parameter(torch.tensor(start))

    def forward(self, look, prior):
        share = prior.variance / (prior.variance + self.gain.abs() * look.variance)
        return Belief(prior.mean + share * (look.mean - prior.mean), share * look.variance)

    def logged(self):
        return {"gain": self.gain}


class RunningPower(parts.Denoiser):
    """It keeps each coefficient's power, and a network turns that into a gain."""

    def __init__(self):
        super().__init__()
        self.network = nn.Conv2d(2, 1, 1)

    def begin(self, block):
        return {"power": block.signal + block.zeros().real}

    def forward(self, look, prior):
        state = prior.state
        if look.layer == 0:
            power = state["power"].lerp((look.mean - prior.mean).abs() ** 2, 0.3)
            state = {"power": power, "features": torch.cat([power, prior.variance], 1).log()}
        gain = self.network(state["features"] - look.variance.log()).sigmoid()
        return Belief(
            prior.mean + gain * (look.mean - prior.mean), gain * look.variance, state=state
        )


class Oversampled(parts.Likelihood):
    """A gradient step on a tight frame of twice as many atoms as beams."""

    step = 3

    def size(self, block):
        return 1, block.received.shape[2], 2 * block.pilots.shape[2]

    def beams(self, coefficients):
        mean, variance = coefficients
        return Gaussian(torch.fft.fft(mean, norm="ortho")[..., : mean.shape[3] // 2], variance)

    def residual(self, mean, block):
        return block.received - self.beams((mean, None)).mean @ block.pilots

    def forward(self, message, block):
        matched = message.residual @ block.pilots.mH
        step = torch.fft.ifft(matched, message.mean.shape[3], norm="ortho")
        return Gaussian(message.mean + step / self.step, block.noise_var)


class Autoregression(parts.Dynamics):
    """x <- alpha x + noise, for independent Gaussian coefficients of this physical power."""

    def __init__(self, alpha=0.9, power=1.0):
        super().__init__()
        self.alpha, self.power = alpha, power

    def begin(self, block):
        return {"mean": block.zeros(), "variance": block.zeros().real + self.power / block.scale**2}

    def predict(self, state, block):
        renewal = (1 - self.alpha**2) * self.power / block.scale**2
        return Belief(self.alpha * state["mean"], self.alpha**2 * state["variance"] + renewal)

    def update(self, state, block, look, estimate):
        return {"mean": estimate.mean, "variance": estimate.variance}

    def reported(self, state, block):
        return {"age": block.age}


class Halved(parts.VampLayer):
    def forward(self, message, steps):
        return super().forward(message._replace(variance=message.variance / 2), steps)


def halved_layers(depth):
    return parts.Unfolding(Halved() for _ in range(depth))


class SquaredError(nn.Module):
    def forward(self, outcome):
        return (outcome.channels[-1] - outcome.truth).abs().square().mean()

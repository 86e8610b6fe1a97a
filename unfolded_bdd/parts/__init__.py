"""The parts that a tracker is made of. Replace any of them, and train it; see docs/parts.md.

    prior = dynamics.predict(state, block)
    for each layer:
        look = likelihood(message, measurement)     what the block says of each coefficient
        estimate = denoiser(look, prior)            that, weighed against the prediction
        message = ...                               the layer says where to look next
    state = dynamics.update(state, block, look, estimate)

Tensors are [trial, 1, rx, tx], with length 1 along any axis that shares a value. The second axis is
that of a mixture's components. The channel has about unit power, whatever its physical scale.
"""

from unfolded_bdd.inference.bdd.lmmse import Message
from unfolded_bdd.inference.bdd.mixture import Mixture
from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.parts.adc import Quantised
from unfolded_bdd.parts.denoisers import Denoiser, MixtureDenoiser
from unfolded_bdd.parts.dynamics import BirthDeathDrift, Dynamics
from unfolded_bdd.parts.layers import Layer, Steps, VampLayer
from unfolded_bdd.parts.likelihoods import Likelihood, Lmmse
from unfolded_bdd.parts.loop import Unfolding
from unfolded_bdd.parts.losses import LogTnrmse, Outcome
from unfolded_bdd.parts.records import Belief, Block, Look

__all__ = [
    "Belief", "BirthDeathDrift", "Block", "Denoiser", "Dynamics", "Gaussian", "Layer", "Likelihood",
    "Lmmse", "LogTnrmse", "Look", "Message", "Mixture", "MixtureDenoiser", "Outcome", "Quantised",
    "Steps", "Unfolding", "VampLayer",
]  # fmt: skip

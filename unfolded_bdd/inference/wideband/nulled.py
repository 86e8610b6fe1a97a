"""The channel in the interferers' directions, which the layers all but ignore.

The layers infer that part from the other directions. Where they cannot, as when an interferer lies
near a strong path, the forecast keeps an error there. It shows in the residual's power per delay d,

    residual[d] = interference + error x profile[d],

since interference is the same at all delays and the error follows the channel's power delay
profile. A regression gives both, and a Wiener filter per delay corrects the forecast.
"""

from torch import Tensor

from unfolded_bdd.inference.wideband.maps import BEAM, COPY, DELAY, pooled, scaled

# The running error scatters by about half of `chance`. This much of that is taken off it to correct
# the forecast, where a false alarm lets interference in, and to report the error.
_SURE, _LIKELY = 1.0, 0.25
_FLAT = 0.1  # least squared contrast of a profile: a flat one tells nothing
_EMPTY = 1e-12


def correct_nulled(
    residual: Tensor, powers: Tensor, running: Tensor, weight: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Estimate the forecast's error in the nulled directions.

    Args:
        residual: the cells that the forecast leaves of the block in those directions.
        powers: the cells' running powers.
        running: [trial, 1, 1, 1, 1]: the running mean of that error in an entry, so far.
        weight: of this block in that mean.

    Returns:
        The change to the cells' forecast, the new `running` error, and what the change leaves.
    """
    power = pooled(residual.detach()).mean(BEAM, keepdim=True)
    profile = powers.detach().mean((COPY, BEAM), keepdim=True) + _EMPTY
    profile = profile / profile.sum(DELAY, keepdim=True)
    centred = profile - 1 / profile.shape[DELAY]
    contrast = centred.square().sum(DELAY, keepdim=True) + _FLAT / profile.shape[DELAY]
    running = running.lerp((power * centred).sum(DELAY, keepdim=True) / contrast, weight)
    interference = power.mean(DELAY, keepdim=True) + _EMPTY
    chance = interference * (weight / contrast).sqrt()
    sure, likely = ((running - x * chance).clamp_min(0) * profile for x in (_SURE, _LIKELY))
    gain = sure / (sure + interference)
    return scaled(residual, gain), running, (likely * (1 - gain)).sum(DELAY, keepdim=True)

"""The training loss of `wideband`'s acquisition layers, which take each block as a first one."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfolded_bdd.data.sounding import Batch
from unfolded_bdd.errors import require
from unfolded_bdd.frontend.pipeline import normalised
from unfolded_bdd.frontend.start import ready_state
from unfolded_bdd.inference.wideband.filter import limited
from unfolded_bdd.inference.wideband.handover import acquire
from unfolded_bdd.numerics.powers import abs2
from unfolded_bdd.trackers.band.link import measured
from unfolded_bdd.trackers.wideband.tracker import Wideband
from unfolded_bdd.training.loss import arranged

_CALIBRATION = 0.05
_LEAST_ERROR = 1e-6  # of the mean power


def acquisition_losses(tracker: Wideband, batch: Batch, *_: object) -> Iterator[Tensor]:
    """Yield each block's ln(TNRMSE), with a small term that keeps the error variance true."""
    hinted, inputs, channels = arranged(tracker, batch)
    assert tracker.acquisition is not None
    for t, truth in enumerate(channels.unbind(1)):
        with torch.no_grad():
            state = ready_state(hinted, inputs.at(t), None, alone=True)
            block = normalised(hinted, inputs.at(t), state)
            (group, link, sounding, *_), *others = hinted.predict_block(block, state.memory).prior
        whole = not others and (sounding.observed & ~sounding.partial).all()
        require(whole, "acquisition trains on whole blocks: no hopping, losses or uneven pilots")
        window = limited(measured(block, link), sounding, link)[0]
        channel, noise, missed = acquire(
            tracker.acquisition, window, None, group.filter.first, link
        )
        error = abs2(channel - link.layout.split((truth / block.unit)[:, :, None]))
        error = error.mean((1, 2, 3, 4), keepdim=True) + _LEAST_ERROR
        calibration = ((noise + missed) / error.detach()).log().square()
        yield (error.log() / 2 + _CALIBRATION * calibration).mean()

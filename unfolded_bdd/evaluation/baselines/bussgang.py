"""`bussgang`: a tracker that takes an ADC's distortion for noise."""

from dataclasses import dataclass

from unfolded_bdd.data.dataset import ChannelBatches
from unfolded_bdd.data.sounding import Batch
from unfolded_bdd.evaluation.baselines.hold import Hold
from unfolded_bdd.evaluation.scoring import Timed
from unfolded_bdd.inference.quantiser import DISTORTION
from unfolded_bdd.numerics.powers import abs2, trial_sum


@dataclass(frozen=True)
class Bussgang(Hold):
    """For a Gaussian y and the distortion d, Q(y) / (1 - d) is y plus noise, which is d of it."""

    of: str = "unfolded"

    def run(self, batches: ChannelBatches, batch: Batch, first: int = 0, ahead: int = 0) -> Timed:
        distortion = DISTORTION.get(
            batches.source_of(int(batch.trial[0])).settings.adc_bits or 0, 0
        )
        Y = batch.Y / (1 - distortion)
        power = (trial_sum(abs2(Y).double()) / trial_sum(Y != 0).clamp_min(1)).flatten(1)
        linear = batch._replace(Y=Y, noise_var=batch.noise_var + distortion * power)
        return super().run(batches, linear, first, ahead)

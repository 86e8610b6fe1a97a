"""The LightningModule that fits a site's prior; `fitting/steps.py` has its steps."""

from typing import Any

import torch

from unfolded_bdd.data.sounding import Batch
from unfolded_bdd.errors import require
from unfolded_bdd.evaluation.baselines.base import trials_of
from unfolded_bdd.evaluation.baselines.sample_lmmse import SampleLmmse, modes_of
from unfolded_bdd.evaluation.scoring import score
from unfolded_bdd.fitting.samples import samples_of, training_split
from unfolded_bdd.fitting.steps import em_step, em_steps, is_grown, new_site
from unfolded_bdd.inference.site.fitting import expect
from unfolded_bdd.loading import load_tracker
from unfolded_bdd.numerics.powers import abs2
from unfolded_bdd.trackers.site import Site, StoredPrior
from unfolded_bdd.training.data import ChannelData
from unfolded_bdd.training.module import TrackerModule

_BASELINE_SIZE = 2**32  # samples^2 x entries, which bounds the time of the baseline


class SiteModule(TrackerModule):
    """A training step is one step of EM. The test also scores the sample-covariance LMMSE."""

    tracker: Site

    def __init__(self, data: ChannelData, config: dict[str, Any]) -> None:
        own = dict(config["model"])
        require(
            own.pop("checkpoint") is None, "a site's prior is fitted anew, not from a checkpoint"
        )
        require(config["trainer"].get("devices", 1) == 1, "a site's prior is fitted on one device")
        self.samples, batch = (
            samples_of(training_split(data.sets["train"])),
            data.sets["validation"][0],
        )
        shape = len(batch.subcarriers or (0,)), batch.Y.shape[-2], batch.P.shape[-2]
        hints = {name: getattr(batch, name) for name in ("subcarriers", "rx_array", "tx_array")}
        del own["method"]
        site = new_site(self.samples, shape, hints | own)
        generic = config["benchmark"] or ("wideband" if shape[0] > 1 else "adaptive")
        super().__init__(site, load_tracker(generic), config)
        self.parents = [StoredPrior(shape)]  # in a list, so that they are no weights of this module
        self.errors, self.modes = list[float](), torch.empty(0)
        data.steps = lambda epoch: em_steps(self.samples, epoch)

    def configure_optimizers(self) -> None:
        """EM needs none."""

    def training_step(self, step: Any, batch_index: int) -> None:
        loss = em_step(self.tracker, self.parents[0], self.samples, self.current_epoch, int(step))
        size = self.tracker.memory_layout()[0]
        self.log_dict({"train/loss": loss, "train/components": size}, True, batch_size=1)

    def on_validation_epoch_end(self) -> None:
        super().on_validation_epoch_end()
        self.errors.append(self.validated[1])
        self.trainer.should_stop |= is_grown(self.errors)

    def on_test_start(self) -> None:
        """The baseline gets the same channels; without true ones, it gets those of the E step."""
        channels = expect(self.tracker.prior(), self.samples.sounding).channels
        count = max(round((_BASELINE_SIZE / channels[0].numel()) ** 0.5), 1)
        spread = torch.linspace(0, len(channels) - 1, min(count, len(channels))).long()
        self.modes = modes_of(channels[spread, None])

    def test_step(self, batch: Batch, batch_index: int) -> None:
        super().test_step(batch, batch_index)
        self._rows += [{"method": "sample_lmmse", **row} for row in score(self._lmmse, batch)[0]]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["site"] = {"parents": self.parents[0].state_dict(), "errors": self.errors}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.parents[0].load_state_dict(checkpoint["site"]["parents"])
        self.errors = checkpoint["site"]["errors"]

    def _lmmse(self, batch: Batch) -> torch.Tensor:
        estimates = []
        for trial in trials_of(batch, slice(None)):
            gain = abs2(trial.pilots).sum(-2).mean() / abs2(trial.received).mean().clamp_min(1e-38)
            power = abs2(trial.channel).mean() if batch.withheld is None else 1 / gain
            estimates.append(SampleLmmse().estimate(self.modes, trial, max(float(power), 1e-60)))
        return torch.stack(estimates).view(*batch.Y.shape[:-1], -1)

"""`hold`: a tracker's last estimate, taken for its forecast."""

import time
from dataclasses import dataclass

from unfolded_bdd.data.dataset import ChannelBatches
from unfolded_bdd.data.sounding import Batch
from unfolded_bdd.errors import require_choice
from unfolded_bdd.evaluation.baselines.base import Baseline
from unfolded_bdd.evaluation.scoring import Timed, runner_for
from unfolded_bdd.loading import load_tracker
from unfolded_bdd.trackers.registry import METHODS


@dataclass(frozen=True)
class Hold(Baseline):
    """The estimates are those `of` a method, with its default options."""

    of: str = "wideband"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("of", self.of, METHODS)

    def run(self, batches: ChannelBatches, batch: Batch, first: int = 0, ahead: int = 0) -> Timed:
        run, start = runner_for(load_tracker(self.of).to(batch.Y.device)), time.perf_counter()
        channel = run(batch).channel
        seconds = (time.perf_counter() - start) / batch.H.shape[:2].numel()
        return Timed(channel, slice(first, None, self.every), seconds)

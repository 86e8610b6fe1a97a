"""The LightningModule: trains a tracker, and scores it beside the analytic benchmark."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pandas as pd
import torch
from lightning.pytorch import LightningModule

from unfolded_bdd.data.settings import generator
from unfolded_bdd.data.sounding import Batch
from unfolded_bdd.errors import require, require_count, require_number
from unfolded_bdd.evaluation.scoring import Row, runner_for, score, summarise
from unfolded_bdd.evaluation.targets import built
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.io.checkpoints import describe
from unfolded_bdd.training.acquisition_loss import acquisition_losses
from unfolded_bdd.training.forecast_loss import NEAR, forecast_losses
from unfolded_bdd.training.loss import window_losses

STAGE_LOSSES: dict[str, Callable[..., Iterator[torch.Tensor]]] = {
    "forecast": forecast_losses,
    "acquisition": acquisition_losses,
}
_SCHEDULE = "learning_rate", "decay", "window", "clip"  # the other settings are the optimiser's
_ADAM = {"_target_": "torch.optim.Adam", "betas": (0.9, 0.99)}


class TrackerModule(LightningModule):
    """Takes one optimiser step per window of blocks.

    Args:
        tracker: the tracker to train.
        benchmark: another tracker, scored on the same validation and test trials.
        config: the run's resolved config, of primitives only; checkpoints keep a copy.
    """

    def __init__(self, tracker: Tracker, benchmark: Tracker, config: dict[str, Any]) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.tracker, self.config, self.settings = tracker, config, config["optimiser"]
        require_count("optimiser.window", self.settings["window"])
        require_number("optimiser.decay", self.settings["decay"], 0, 1, above=True)
        require_number("unknown_noise", config["unknown_noise"], 0, 1)
        for name in ("learning_rate", "clip"):
            require_number(f"optimiser.{name}", self.settings[name], 0, above=True)
        self.stage, loss = next(filter(config.get, STAGE_LOSSES), ""), config["loss"]
        require(not (self.stage and loss), f"{self.stage}=true has a loss of its own")
        self.loss = built({"_target_": "unfolded_bdd.parts.LogTnrmse"} | loss)
        self.configure_optimizers()  # bad settings fail before anything is written
        self.ahead = NEAR if config["forecast"] else 0
        self._run_benchmark = runner_for(benchmark, ahead=self.ahead)
        same = benchmark.method == tracker.method
        self.benchmark_method = f"shipped {benchmark.method}" if same else benchmark.method
        self.validated = -1, math.inf  # the step of the last validation, and its error in dB
        self._benchmark_rows: dict[tuple[str, int], list[Row]] = {}
        self._rows: list[Row] = []
        self.summaries: dict[str, list[Row]] = {}

    def configure_optimizers(self) -> Any:
        weights = [weight for weight in self.parameters() if weight.requires_grad]
        own = {name: value for name, value in self.settings.items() if name not in _SCHEDULE}
        own |= {"lr": self.settings["learning_rate"]}
        require("lr" not in self.settings, "give optimiser.lr as optimiser.learning_rate")
        require(weights, "the tracker has no weights to train")
        return built(own if "_target_" in own else _ADAM | own, weights)

    def training_step(self, batches: list[Batch], batch_index: int) -> None:
        optimiser: Any = self.optimizers()
        # The rate depends on the epoch alone, so raising max_epochs continues the same run.
        progress = self.current_epoch + batch_index / self.trainer.num_training_batches
        rate = self.settings["learning_rate"] * self.settings["decay"] ** progress
        optimiser.param_groups[0]["lr"] = rate = rate * min(1, (self.global_step + 10) / 50)
        steps = []
        for loss in _in_turn([self._losses(batch) for batch in batches]):
            optimiser.zero_grad()
            self.manual_backward(loss)
            norm = torch.nn.utils.clip_grad_norm_(self.parameters(), self.settings["clip"])
            if not norm.isfinite():
                optimiser.zero_grad()  # skips this window, on every rank alike
            optimiser.step()
            steps.append(torch.stack([loss.detach(), norm]))
        loss, norm = torch.stack(steps).mean(0)
        self.log("train/loss", loss, prog_bar=True, batch_size=1, sync_dist=True)
        self.log_dict({"train/gradient_norm": norm, "train/learning_rate": rate}, batch_size=1)

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        self._score("validation", batch)

    def test_step(self, batch: Batch, batch_index: int) -> None:
        self._score("test", batch)

    def on_validation_epoch_end(self) -> None:
        self._summarise("validation")
        self.validated = self.global_step, self.summaries["validation"][0]["tnrmse_db"]

    def on_test_epoch_end(self) -> None:
        self._summarise("test")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(describe(self.tracker, self.config))

    def _losses(self, batch: Batch) -> Iterator[torch.Tensor]:
        draw = generator(self.config["seed"], self.current_epoch, int(batch.trial[0]), "told")
        known_noise = draw.random() >= self.config["unknown_noise"]
        require(batch.withheld is None or not self.stage, f"{self.stage}=true needs true channels")
        losses = STAGE_LOSSES.get(self.stage) or partial(window_losses, loss=self.loss)
        return losses(
            self.tracker.varied(draw.random()), batch, self.settings["window"], known_noise
        )

    def _score(self, split: str, batch: Batch) -> None:
        key = split, int(batch.trial[0])
        if key not in self._benchmark_rows:  # it does not train, so once is enough
            self._benchmark_rows[key] = score(self._run_benchmark, batch, ahead=self.ahead)[0]
        own = score(runner_for(self.tracker, ahead=self.ahead), batch, ahead=self.ahead)[0]
        self._rows += [{"method": self.tracker.method, **row} for row in own]
        self._rows += [
            {"method": self.benchmark_method, **row} for row in self._benchmark_rows[key]
        ]

    def _summarise(self, split: str) -> None:
        gathered: list[Any] = [self._rows]
        if self.trainer.world_size > 1:
            gathered = [None] * self.trainer.world_size
            with torch.inference_mode(False):
                torch.distributed.all_gather_object(gathered, self._rows)
        self._rows = []
        # The distributed sampler repeats batches to even out the ranks; each trial counts once.
        rows = pd.DataFrame([row for rows in gathered for row in rows])
        own, benchmark, *_ = self.summaries[split] = summarise(
            rows.drop_duplicates(["method", "trial"]), self.benchmark_method
        )
        self.log(f"{split}/tnrmse_db", own["tnrmse_db"], prog_bar=True)
        self.log(f"{split}/analytic_tnrmse_db", benchmark["tnrmse_db"])


def _in_turn(streams: list[Iterator[torch.Tensor]]) -> Iterator[torch.Tensor]:
    """One item of each stream after another, each made only when it is asked for."""
    while streams:
        stream = streams.pop(0)
        if (item := next(stream, None)) is not None:
            streams.append(stream)
            yield item

"""What TensorBoard shows of a tracker after each epoch."""

from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from unfolded_bdd.data.sounding import Batch
from unfolded_bdd.evaluation import metrics
from unfolded_bdd.evaluation.diagnostics import beams_figure, parameters_figure
from unfolded_bdd.evaluation.scoring import runner_for
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.inference.bdd.mixture import BddParameters
from unfolded_bdd.numerics.trees import map_tensors
from unfolded_bdd.parts.loop import logged_by
from unfolded_bdd.training.loss import arranged

_TRIALS = 8


class Monitor(Callback):
    """Logs learned parameters, error per layer, BDD estimates and beams, from validation trials."""

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero and isinstance(trainer.logger, TensorBoardLogger):
            charts = {"TNRMSE (dB)": ["Multiline", ["validation/.*tnrmse_db"]]}
            charts["error per layer (dB)"] = ["Multiline", ["layer_error_db/.*"]]
            charts |= {name: ["Multiline", [f"bdd/{name}/.*"]] for name in BddParameters._fields}
            trainer.logger.experiment.add_custom_scalars({"tracker": charts})

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Batch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if (
            batch_idx
            or not trainer.is_global_zero
            or not isinstance(trainer.logger, TensorBoardLogger)
        ):
            return
        tracker, writer, step = pl_module.tracker, trainer.logger.experiment, trainer.global_step
        assert isinstance(tracker, Tracker)
        batch = map_tensors(lambda field: field[:_TRIALS], batch)
        estimate = runner_for(tracker)(batch)

        scalars = {f"learned/{name}": value for name, value in learned_scalars(tracker).items()}
        for layer, error in enumerate(_layer_errors(tracker, batch), 1):
            scalars[f"layer_error_db/{layer}"] = error
        late, modelled = (
            batch.Y.shape[1] // 2,
            estimate.parameters.keys() >= {*BddParameters._fields},
        )
        truths = zip(BddParameters._fields, batch.truth.unbind(-1), strict=True)
        for name, truth in truths if modelled else ():
            scalars[f"bdd/{name}/estimate"] = float(estimate.parameters[name][:, late:].mean())
            if not truth.isnan().all():
                scalars[f"bdd/{name}/truth"] = float(truth[:, late:].nanmean())
        for name, value in scalars.items():
            writer.add_scalar(name, value, step)
        for name, weight in tracker.named_parameters():
            if weight.requires_grad and weight.dim() > 1:
                writer.add_histogram(f"weights/{name}", weight, step)

        if modelled:
            traces = {
                name: value.transpose(0, 1).flatten(1).mean(1).cpu().numpy()
                for name, value in estimate.parameters.items()
            }
            figure = parameters_figure({tracker.method: traces}, batch.truth.mean(0).cpu().numpy())
            writer.add_figure("parameters", figure, step)
        if batch.withheld is not None:
            return
        true, tracked = (x[0].cpu() for x in (batch.H, estimate.channel))
        if batch.subcarriers:
            true, tracked = (x[:, len(batch.subcarriers) // 2] for x in (true, tracked))
        writer.add_figure("beams", beams_figure(true, tracked), step)


@torch.no_grad()
def learned_scalars(tracker: Tracker) -> dict[str, float]:
    """What the tracker's parts have `logged`."""
    return {name: float(x) for part in tracker.children() for name, x in logged_by(part).items()}


def _layer_errors(tracker: Tracker, batch: Batch) -> list[float]:
    tracker, inputs, channels = arranged(tracker.without_forecaster(), batch)
    state, blocks = None, []
    tracker.training = True  # it then hands out each layer's estimate; its parts stay as they are
    for t in range(batch.Y.shape[1]):
        estimate, state, _, early, _ = tracker.run_block(inputs.at(t), state, alone=True)
        blocks.append(torch.stack([*early, estimate.channel]))
    tracker.training = False
    layers = torch.stack(blocks, 2)
    if batch.withheld is not None:
        layers = layers @ arranged(tracker, batch._replace(H=batch.withheld))[2]
    return [metrics.mean_db(metrics.tnrmse(layer, channels).numpy())[0] for layer in layers]

"""Run an experiment's jobs through Lightning's test loop, saving each as it ends."""

import json
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor
from torch.utils.data import DataLoader
from tqdm import tqdm

from unfolded_bdd.data.dataset import ChannelBatches
from unfolded_bdd.data.settings import settings_for
from unfolded_bdd.data.sounding import Batch
from unfolded_bdd.errors import require, require_count
from unfolded_bdd.evaluation import metrics
from unfolded_bdd.evaluation.baselines import BASELINES, build_baseline
from unfolded_bdd.evaluation.baselines.base import Baseline
from unfolded_bdd.evaluation.engine import make_trainer
from unfolded_bdd.evaluation.figures import check_figure
from unfolded_bdd.evaluation.plan import Job, plan, studies_of
from unfolded_bdd.evaluation.report import write_report
from unfolded_bdd.evaluation.scenarios import build_scenarios
from unfolded_bdd.evaluation.scoring import Row, Runner, runner_for, score
from unfolded_bdd.evaluation.targets import built, imported_sources, source_digest, with_parts
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.io.files import located, reading, require_room, require_version, write_json
from unfolded_bdd.io.results import RESULT_VERSION
from unfolded_bdd.loading import load_tracker


class _Scorer(LightningModule):
    """Collects one row per trial, and how the error and parameters change from block to block."""

    def __init__(self, run: Runner, tracker: object, first: int, ahead: int) -> None:
        super().__init__()
        self.run, self.tracker = run, tracker  # as a submodule, the tracker follows the device
        self.first, self.ahead = first, ahead
        self.rows: list[Row] = []
        self.traces: dict[str, list[Tensor]] = defaultdict(list)

    def test_step(self, batch: Batch, batch_index: int) -> None:
        rows, output = score(self.run, batch, self.first, self.ahead)
        self.rows += rows
        channel = torch.as_tensor(getattr(output, "channel", output)).to(batch.H.device)
        wanted = batch.H[:, self.ahead :]
        errors = metrics.block_errors(channel[:, : wanted.shape[1]], wanted)
        traces = {"nrmse": errors, "truth": batch.truth}
        for name, values in {**getattr(output, "parameters", {}), **traces}.items():
            values = torch.as_tensor(values).cpu().double()
            if batch.subcarriers and name != "truth" and values.dim() == 3:  # one per subcarrier
                values = values.transpose(1, 2).flatten(0, 1)
            self.traces[name].append(values)

    def result(self) -> dict[str, Any]:
        traces = {}
        for name, parts in self.traces.items():
            values = torch.cat(parts)  # per-block EM has outliers, so parameters take the median
            centre = values.nanmean(0) if name == "nrmse" else values.nanquantile(0.5, 0)
            traces[name] = centre.tolist()
        return {"rows": self.rows, "traces": traces}


def evaluate(config: dict[str, Any]) -> dict[str, Any] | None:
    """Run this shard's unfinished jobs. The last shard to end writes and returns the summary."""
    require_count("shards", config["shards"])
    require_count("shard", config["shard"], 0, config["shards"] - 1)
    jobs, output = plan(config), located(config["output_dir"])
    require_room(output / "summary.json")
    for name, study in studies_of(config).items():
        check_figure(name, study)
    distinct = list({job.identity: job for job in jobs}.values())
    digest_of = cache(source_digest)  # of a file as it was first seen, and so as it has run
    for job in distinct:  # a bad option or checkpoint fails now, not an hour into the sweep
        for spec in _candidates(job):
            if isinstance(own := _build(spec, compile=False), Tracker | Baseline):
                own.check_horizon("ahead", job.ahead)
            if isinstance(own, Tracker):
                own.check_smoothing(spec.get("smooth", False), job.ahead)
        list(map(digest_of, imported_sources(job.tracker)))
    scenarios = build_scenarios(config)
    trainer = make_trainer(
        {"default_root_dir": output, "enable_progress_bar": False, **config["trainer"]},
        logger=False,
        enable_checkpointing=False,
        inference_mode=False,
    )
    require(trainer.world_size == 1, "evaluate runs on one device; split a sweep with shards=N")

    tasks = {
        job.identity: (
            f"{job.study} {_describe(job.point)} {job.label}",
            partial(_run_job, job, config, trainer, digest_of),
        )
        for job in distinct
    }
    for name, scenario in scenarios.items():
        for point in scenario.points():
            tasks[scenario.identity(point)] = (
                f"{name} {_describe(point)}",
                partial(scenario.result, point),
            )

    def saved(identity: str) -> Path:
        return output / "points" / f"{identity}.json"

    def is_done(identity: str) -> bool:
        if not saved(identity).exists():
            return False
        used = _read_point(saved(identity)).get("sources", {})
        return all(digest_of(file) == digest for file, digest in used.items())

    shard = list(tasks)[config["shard"] :: config["shards"]]
    pending = [identity for identity in shard if not is_done(identity)]
    done = len(shard) - len(pending)
    with tqdm(
        pending, total=len(shard), initial=done, unit="job", leave=False, delay=1
    ) as progress:
        for identity in progress:
            description, run = tasks[identity]
            progress.set_description(description, False)
            write_json(saved(identity), {"format_version": RESULT_VERSION, **run()})
    if not all(map(is_done, tasks)):
        print(f"Shard {config['shard']} is done; the last shard to end writes the report.")
        return None
    outcomes = {
        name: scenario.outcome(
            [_read_point(saved(scenario.identity(p))) for p in scenario.points()]
        )
        for name, scenario in scenarios.items()
    }
    finished = [(job, _read_point(saved(job.identity))) for job in jobs]
    return write_report(config, finished, outcomes, output)


def _describe(point: Mapping[str, Any]) -> str:
    return " ".join(f"{axis}={value}" for axis, value in point.items())


def _read_point(path: Path) -> dict[str, Any]:
    with reading(path, "a finished point; delete it"):
        result = dict(json.loads(path.read_text(encoding="utf-8")))
    require_version(path, result.get("format_version"), RESULT_VERSION)
    return result


def _candidates(job: Job) -> list[dict[str, Any]]:
    """The job's tracker, once for each combination of the option values under its "search"."""
    spec = dict(job.tracker)
    search = spec.pop("search", {})
    valid = isinstance(search, dict) and all(isinstance(v, list) and v for v in search.values())
    require(valid, f"trackers.{job.label}.search must map options to lists of values")
    return [spec | dict(zip(search, values, strict=True)) for values in product(*search.values())]


def _build(spec: dict[str, Any], compile: bool) -> Any:
    if "_target_" in spec:
        tracker = built(spec)
        require(
            callable(tracker), f"{spec['_target_']} must build a callable: tracker(Y, P, noise_var)"
        )
        return tracker
    if spec["method"] in BASELINES:
        return build_baseline(**spec)
    options = with_parts({name: value for name, value in spec.items() if name != "smooth"})
    return load_tracker(
        **{"compile": compile and spec["method"] in ("unfolded", "adaptive"), **options}
    )


def _run_job(
    job: Job, config: Mapping[str, Any], trainer: Trainer, digest_of: Callable[[str], Any]
) -> dict[str, Any]:
    def test(spec: dict[str, Any], split: str, trials: int) -> _Scorer:
        settings = settings_for(job.data, split)
        batches = ChannelBatches(settings, config["seed"], split, trials, config["batch_size"])
        require(not batches.withholds(), f"found no H in {settings.path}, which a study needs")
        torch.manual_seed(config["seed"])  # for the weights of a part that has no checkpoint
        tracker = _build(spec, config["compile"])
        run = (
            partial(tracker.run, batches, first=config["score_from"], ahead=job.ahead)
            if isinstance(tracker, Baseline)
            else runner_for(tracker, job.known_noise, job.ahead, spec.get("smooth", False))
        )
        scorer = _Scorer(run, tracker, config["score_from"], job.ahead)
        trainer.test(scorer, DataLoader(batches, batch_size=None), verbose=False)
        return scorer

    def validation_error(spec: dict[str, Any]) -> float:
        return sum(row["tnrmse"] for row in test(spec, "validation", config["search_trials"]).rows)

    candidates = _candidates(job)
    best = min(candidates, key=validation_error) if len(candidates) > 1 else candidates[0]
    found = {name: best[name] for name in job.tracker.get("search", {})}
    result = test(best, "test", config["trials"]).result() | {"found": found}
    return result | {"sources": {file: digest_of(file) for file in imported_sources(best)}}

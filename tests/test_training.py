import json
import subprocess
import time

import numpy as np
import pytest
import torch
from support import SMALL, error_db, execute, script, simulate, track
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from unfolded_bdd import load_tracker
from unfolded_bdd.data.dataset import ChannelBatches
from unfolded_bdd.data.settings import settings_for
from unfolded_bdd.evaluation.scoring import runner_for
from unfolded_bdd.io.checkpoints import shipped_checkpoint, with_fusion
from unfolded_bdd.trackers.registry import build_tracker
from unfolded_bdd.training.loss import window_losses

SMOKE = (
    "experiment=smoke",
    "benchmark=vamp",
    "model.layers=3",
    "trainer.enable_progress_bar=false",
)


def load(path):
    return torch.load(path, weights_only=True)


def scalars(folder):
    events = EventAccumulator(str(folder / "tensorboard")).Reload()
    return {tag: [e.value for e in events.Scalars(tag)] for tag in events.Tags()["scalars"]}, events


def test_training_improves_a_bad_start_and_writes_its_outputs(command, tmp_path):
    printed = command(
        "train",
        *SMOKE,
        "output_dir=run",
        "model.damping=0.05",
        "optimiser.learning_rate=0.3",
        "trials.train=48",
    )
    batch = simulate(8, blocks=20)
    bad = error_db(
        track(load_tracker("unfolded", trained=False, layers=3, damping=0.05), batch), batch
    )
    for name in ("checkpoints/best.ckpt", "checkpoints/last.ckpt", "tracker.ckpt"):
        assert (
            error_db(track(load_tracker("unfolded", tmp_path / "run" / name), batch), batch)
            < bad - 2
        )

    own, benchmark = json.loads((tmp_path / "run/metrics.json").read_text())["test"]
    assert f"{own['tnrmse_db']:.2f}" in printed
    assert own["gap_db"] == pytest.approx(own["tnrmse_db"] - benchmark["tnrmse_db"])
    values, events = scalars(tmp_path / "run")
    assert values["bdd/alpha/truth"] == pytest.approx([0.9, 0.9])
    assert {
        "train/loss",
        "validation/analytic_tnrmse_db",
        "layer_error_db/3",
        "learned/step/2",
    } <= set(values)
    assert set(events.Tags()["images"]) == {"beams", "parameters"}
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_a_killed_run_resumes_to_the_same_weights(command, refusal, tmp_path):
    arguments = (*SMOKE, "trainer.max_epochs=4")
    command("train", *arguments, "output_dir=whole")
    last = tmp_path / "killed/checkpoints/last.ckpt"
    with subprocess.Popen(script("train", *arguments, "output_dir=killed")) as process:
        while not last.exists() and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    assert load(last)["epoch"] < 3
    assert "another seed" in refusal("train", *arguments, "output_dir=killed", "seed=5")
    assert "exists" in refusal("train", *arguments, "output_dir=killed", "resume=false")
    for _ in range(2):  # the second time, nothing is left to do
        command("train", *arguments, "output_dir=killed")
        for name in ("checkpoints/last.ckpt", "tracker.ckpt"):
            weights = (load(tmp_path / run / name)["state_dict"] for run in ("whole", "killed"))
            torch.testing.assert_close(*weights, rtol=0, atol=0)


def test_ddp_gives_each_rank_its_own_data_and_counts_each_trial_once(tmp_path):
    frozen = (
        "optimiser.learning_rate=1e-12",
        "trainer.max_epochs=1",
        "trials.train=8",
        "trials.test=55",
    )
    execute(script("train", "-m", "seed=0,1", *SMOKE, *frozen, "trainer=ddp"), tmp_path)
    (sweep,) = (tmp_path / "outputs/train").iterdir()  # the ranks share one dated folder
    assert [load(sweep / job / "tracker.ckpt")["seed"] for job in "01"] == [0, 1]
    run = sweep / "0"
    assert sorted(path.name for path in (run / "checkpoints").iterdir()) == [
        "best.ckpt",
        "last.ckpt",
    ]

    data, tracker = (
        json.loads((run / "config.json").read_text())["data"],
        with_fusion(build_tracker("unfolded", {"layers": 3})),
    )
    losses = [
        np.mean([loss.item() for loss in window_losses(tracker, batch, 4)])
        for batch in ChannelBatches(settings_for(data, "train"), 0, "train", 8, 4)
    ]
    assert abs(losses[0] - losses[1]) > 0.01
    assert scalars(run)[0]["train/loss"] == pytest.approx([np.mean(losses)], abs=1e-4)

    own = json.loads((run / "metrics.json").read_text())["test"][0]
    test = ChannelBatches(settings_for(data, "test"), 0, "test", 55, 55)[0]
    assert own["trials"] == 55
    assert own["tnrmse_db"] == pytest.approx(
        error_db(track(tracker.eval().requires_grad_(False), test), test), abs=1e-3
    )


def test_adaptive_fine_tunes_on_a_users_file(command, tmp_path):
    np.save(tmp_path / "h.npy", simulate(5, **SMALL).H.numpy() * 1e-7)
    start = load_tracker("adaptive")
    own = (
        "model=adaptive",
        f"model.checkpoint={shipped_checkpoint('adaptive')}",
        "data=file",
        "data.path=h.npy",
    )
    command("train", *SMOKE[:2], *own, "trainer.max_epochs=1", "output_dir=run")
    moved = load_tracker("adaptive", "run/tracker.ckpt").gate.outer - start.gate.outer
    assert 0 < moved.abs().max() < 0.05


@pytest.mark.parametrize(
    ("argument", "cause"),
    [
        ("model.layers=200", "layers"),
        ("model.method=sbl", "model.method"),
        ("data.alpha=2", "data.alpha"),
        ("data.train.snr_db=loud", "data.snr_db"),
        ("data.pilot=4", "pilot"),
        ("trainer.max_epoch=1", "max_epoch"),
        ("optimiser.learning_rate=-1", "learning_rate"),
        ("data=file", "path"),
        ("experiment=absent", "absent"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(argument, cause, refusal, tmp_path):
    assert cause in refusal("train", "output_dir=run", argument)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("argument", "cause"),
    [
        ("gradient_clip_val=1", "optimiser.clip"),
        ("gradient_clip_algorithm=value", "optimiser.clip"),
        ("accumulate_grad_batches=2", "batch_size"),
        ("precision=bf16-mixed", "32 or 64"),
        ("precision=bf16-true", "32 or 64"),
        ("precision=16", "32 or 64"),
        ("overfit_batches=1", "trials.train"),
        ("barebones=true", "checkpoints"),
        ("fast_dev_run=true", "no report"),
        ("limit_test_batches=0", "no report"),
        ("enable_checkpointing=false", "the command sets it"),
        ("callbacks=[stop]", "the command sets it"),
        ("logger=csv", "trainer.logger"),
        ("accelerator=mps", "Apple"),
    ],
)
def test_trainer_arguments_that_cannot_work_are_refused(
    argument, cause, refusal, tmp_path, monkeypatch
):
    if "mps" in argument:
        for package in ("pytorch", "fabric"):
            name = f"lightning.{package}.accelerators.MPSAccelerator.is_available"
            monkeypatch.setattr(name, staticmethod(lambda: True))
    assert cause in refusal("train", *SMOKE, "output_dir=run", f"trainer.{argument}")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "arguments",
    [
        "logger=false precision=64-true num_sanity_val_steps=1 min_epochs=1",
        "limit_val_batches=0 limit_train_batches=0.5 inference_mode=false log_every_n_steps=2",
        "val_check_interval=0.75 profiler=simple enable_model_summary=true",
        "detect_anomaly=true max_steps=2",
        "check_val_every_n_epoch=2 min_steps=1 limit_test_batches=1 benchmark=false",
    ],
)
def test_the_other_trainer_arguments_work(arguments, command, tmp_path):
    command("train", *SMOKE, "output_dir=run", *(f"trainer.{item}" for item in arguments.split()))
    assert load(tmp_path / "run/tracker.ckpt")["state_dict"]["tracker.layers.0.log_factors"].any()
    assert (tmp_path / "run/tensorboard").exists() == ("logger=false" not in arguments)


def test_the_benchmark_may_be_the_shipped_weights_of_the_trained_method(command, tmp_path):
    command("train", *SMOKE, "benchmark=unfolded", "output_dir=run")
    own, shipped = json.loads((tmp_path / "run/metrics.json").read_text())["test"]
    assert (own["method"], shipped["method"]) == ("unfolded", "shipped unfolded")
    assert own["tnrmse_db"] != shipped["tnrmse_db"]


def test_wideband_learns_from_a_mix_of_soundings(command, tmp_path):
    mix = "data.mix=[{pattern:hopping},{lost:0.3,snr_db:0},{subcarriers:null}]"
    small = "data.blocks=8", "data.subcarriers=8", "data.rx_array=[2,2]", mix, "interleave=3"
    short = "trials={train:24,validation:6,test:6}", "trainer.max_epochs=1", "benchmark=wideband"
    command("train", "experiment=wideband", *small, *short, "optimiser.window=4", "output_dir=run")
    batch = simulate(
        4, source="uma", subcarriers=8, rx=2, tx=4, pilots=None, blocks=8, pattern="hopping"
    )
    errors = [
        error_db(runner_for(tracker)(batch), batch)
        for tracker in (
            load_tracker("wideband", "run/tracker.ckpt"),
            load_tracker("wideband", trained=False),
        )
    ]
    assert errors[0] < errors[1] - 0.2
    assert scalars(tmp_path / "run")[1].Tags()["images"] == ["beams"]

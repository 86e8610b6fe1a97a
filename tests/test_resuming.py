"""A run that is stopped, moved and resumed ends as an unbroken one."""

import json
import shutil

import pytest
import torch
from support import ROOT
from test_training import SMOKE, load

# Climbing the loss makes the tracker worse with every epoch.
DECLINING = (*SMOKE, "optimiser.maximize=true", "optimiser.learning_rate=0.2", "optimiser.decay=1")


def assert_same_weights(first, second):
    weights = (load(path)["state_dict"] for path in (first, second))
    torch.testing.assert_close(*weights, rtol=0, atol=0)


@pytest.fixture
def whole(command, tmp_path, tmp_path_factory):
    """Copies an unbroken run to `whole`. It is trained once for all tests."""

    def copy(*arguments):
        folder = tmp_path_factory.getbasetemp() / f"whole{hash(arguments):x}"
        if not folder.exists():
            command("train", *arguments, f"output_dir={folder}")
        shutil.copytree(folder, tmp_path / "whole")

    return copy


@pytest.mark.parametrize("how", ["moved", "file", "lone file"])
def test_the_best_epoch_survives_a_change_of_folder(how, command, whole, tmp_path):
    whole(*DECLINING, "trainer.max_epochs=3")
    assert load(tmp_path / "whole/checkpoints/best.ckpt")["epoch"] == 0
    command(
        "train",
        *DECLINING,
        f"trainer.max_epochs={1 if how == 'lone file' else 2}",
        "output_dir=old",
    )
    if how == "moved":
        shutil.move(tmp_path / "old", tmp_path / "new")
    if how == "lone file":
        (tmp_path / "old/checkpoints/best.ckpt").unlink()
    resume = [] if how == "moved" else ["resume=old/checkpoints/last.ckpt"]
    command("train", *DECLINING, "trainer.max_epochs=3", "output_dir=new", *resume)
    for name in ("checkpoints/best.ckpt", "checkpoints/last.ckpt", "tracker.ckpt"):
        assert_same_weights(tmp_path / "whole" / name, tmp_path / "new" / name)
    best = [json.loads((tmp_path / run / "metrics.json").read_text()) for run in ("whole", "new")]
    assert best[0]["best_validation_tnrmse_db"] == pytest.approx(
        best[1]["best_validation_tnrmse_db"]
    )


@pytest.mark.parametrize(
    "limits",
    [
        ["max_steps=2"],
        ["max_steps=8"],
        ["max_steps=4", "max_steps=6", "max_steps=12"],
        ["max_time={microseconds:1}"] * 2,
    ],
)
def test_a_run_cut_short_does_the_rest_of_its_epoch(limits, command, whole, tmp_path):
    whole(*SMOKE)
    steps = [0]
    for limit in limits:
        command("train", *SMOKE, f"trainer.{limit}", "output_dir=cut")
        steps.append(load(tmp_path / "cut/checkpoints/last.ckpt")["global_step"])
        assert steps[-2] < steps[-1] < 16
    command("train", *SMOKE, "output_dir=cut")
    for name in ("checkpoints/last.ckpt", "tracker.ckpt"):
        assert_same_weights(tmp_path / "whole" / name, tmp_path / "cut" / name)


def test_a_released_run_resumes(command, whole, tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/v1/run", tmp_path / "run/checkpoints")
    command("train", *SMOKE, "output_dir=run")
    whole(*SMOKE)
    ours, other = (load(tmp_path / run / "checkpoints/last.ckpt") for run in ("run", "whole"))
    assert ours["global_step"] == 16
    torch.testing.assert_close(ours["state_dict"], other["state_dict"], rtol=0, atol=2e-3)

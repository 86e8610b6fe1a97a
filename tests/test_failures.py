"""A command that fails loses nothing, says why in one line, and leaves no temporary file."""

import os
import resource
import signal

import numpy as np
import pytest
import torch

from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.training.module import TrackerModule


@pytest.fixture(autouse=True)
def recording(tmp_path, rng):
    np.savez(tmp_path / "in.npz", Y=rng.normal(size=(9, 30, 40)) + 0j)


@pytest.mark.parametrize("key", ["output", "plot"])
@pytest.mark.parametrize("name", ["in.npz/x", "x" * 300, "/proc/x"], ids=["file", "long", "proc"])
def test_an_unwritable_path_is_found_before_the_work(key, name, refusal, monkeypatch):
    monkeypatch.delattr(Tracker, "forward")
    paths = {"output": "out.npz", "plot": "out.png"}
    paths[key] = name + paths[key]
    assert "cannot write" in refusal("track", "input=in.npz", *map("=".join, paths.items()))
    assert os.listdir() == ["in.npz"]


def test_a_disk_that_is_too_small_is_found_before_the_work(refusal, monkeypatch):
    monkeypatch.delattr(Tracker, "forward")
    monkeypatch.setattr("shutil.disk_usage", lambda _: type("Usage", (), {"free": 200_000}))
    assert "MB free" in refusal("track", "input=in.npz", "output=out.npz")


@pytest.mark.parametrize(
    "arguments",
    [
        *(f"track input=in.npz output=out.{x}" for x in ("npz", "mat", "h5")),
        "train experiment=smoke output_dir=.",
    ],
)
def test_a_write_that_fails_keeps_the_old_file(arguments, refusal, tmp_path):
    old = [tmp_path / f"out.{kind}" for kind in ("npz", "mat", "h5")]
    for file in old:
        file.write_text("old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (8000 if "track" in arguments else 500, limits[1]))
    try:
        line = refusal(*arguments.split())
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert line.endswith("File too large")
    assert {file.read_text() for file in old} == {"old"}
    assert not list(tmp_path.rglob(".*"))


@pytest.mark.parametrize(
    ("failure", "status", "cause"),
    [
        (lambda: signal.raise_signal(signal.SIGINT), 130, ["interrupted"]),
        (lambda: signal.raise_signal(signal.SIGTERM), 143, []),
        (lambda: np.empty(2**58, "u1"), 2, ["out of memory"]),
        (lambda: torch.empty(2**58), 2, ["out of memory"]),
    ],
)
def test_a_failure_while_writing_leaves_nothing(
    failure, status, cause, command, monkeypatch, capsys
):
    monkeypatch.setattr(np, "savez", lambda *_, **__: failure())
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(SystemExit) as stop:
        command("track", "input=in.npz", "output=out.npz")
    signal.signal(signal.SIGINT, handler)
    lines = capsys.readouterr().err.splitlines()
    assert (stop.value.code, os.listdir()) == (status, ["in.npz"])
    assert [line.split("error: ")[1].split(";")[0] for line in lines] == cause


def test_ctrl_c_in_training_is_one_line(command, monkeypatch, capsys):
    monkeypatch.setattr(TrackerModule, "on_train_batch_start", lambda *_: signal.raise_signal(2))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(SystemExit) as stop:
        command("train", "experiment=smoke", "output_dir=run")
    signal.signal(signal.SIGINT, handler)
    assert (stop.value.code, capsys.readouterr().err) == (
        130,
        "unfolded-bdd-train: error: interrupted\n",
    )


@pytest.mark.parametrize("name", ["o${threads}", "~walk", "${", r"a\${b}", "$HOME"])
def test_a_file_name_is_text(name, command, tmp_path):
    (tmp_path / "in.npz").rename(tmp_path / f"{name}.npz")
    command("track", f"input={name}.npz", f"output={name}.h5")
    (tmp_path / "c.yaml").write_text(f"input: '{name}.npz'\noutput: '{name}.mat'")
    command("track", "config=c.yaml")
    assert set(os.listdir()) == {"c.yaml", *(f"{name}.{kind}" for kind in ("npz", "h5", "mat"))}


def test_a_sweep_and_an_input_that_does_not_exist_still_interpolate(command):
    os.rename("in.npz", "in1.npz")
    command("track", "-m", "input=in${threads}.npz", "output=${method}.npz", "method=sbl,kf_ml")
    command("track", "input=in${threads}.npz", "output=out.npz")
    assert {"sbl.npz", "kf_ml.npz", "out.npz"} < set(os.listdir())

"""The walk-through, as printed: its commands in order, in a copy of the checkout."""

import os
import re
import shlex
import shutil
import sys

import pytest
from support import ROOT, execute
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

PAGE = (ROOT / "docs" / "walkthrough.md").read_text()
ERROR_DB = re.compile(r"(?<= )-\d+\.\d\d\b")  # times, counts and differences have no minus sign


def apply(diff, folder):
    header, *lines = diff.splitlines(keepends=True)
    file = folder / header.removeprefix("--- ").strip()
    old, new = ("".join(line[1:] for line in lines if line[0] != sign) for sign in "+-")
    assert file.read_text().count(old) == 1
    file.write_text(file.read_text().replace(old, new))


def test_the_walkthrough_prints_what_the_page_shows(tmp_path):
    for folder in ("unfolded_bdd", "conf", "checkpoints", "scripts", "examples"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    steps = re.findall(r"```(console|diff)\n(.*?)```", PAGE, re.S)
    assert len(steps) == 5
    for kind, text in steps:
        if kind == "diff":
            apply(text, tmp_path)
            continue
        command, shown = text.removeprefix("$ python ").split("\n", 1)
        printed = execute([sys.executable, *shlex.split(command)], tmp_path, env=environment)
        expected = [float(x) for x in ERROR_DB.findall(shown)]
        found = [float(x) for x in ERROR_DB.findall(printed)][-len(expected) :]
        assert expected
        assert found == pytest.approx(expected, abs=0.15), printed

    tags = EventAccumulator(str(tmp_path / "run" / "tensorboard")).Reload().Tags()
    named = set(re.findall(r"^\| `(\S+)` \|", PAGE, re.M))
    assert len(named) == 6
    assert named <= {*tags["scalars"], *tags["images"]}
    for file in ("compare/comparison.png", "estimate.npz", "drive.png"):
        assert (tmp_path / file).exists()

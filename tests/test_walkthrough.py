"""The walk-through, as printed: its commands in order."""

import re
import shlex
import shutil
import sys

import pytest
from support import ROOT, execute
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

PAGE = (ROOT / "docs" / "walkthrough.md").read_text()
ERROR_DB = re.compile(r"(?<= )-\d+\.\d\d\b")  # times, counts and differences have no minus sign


def test_the_walkthrough_prints_what_the_page_shows(command, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    steps = re.findall(r"```(console|python)\n(.*?)```", PAGE, re.S)
    assert len(steps) == 6
    for kind, text in steps:
        if kind == "python":
            execute([sys.executable, "-c", text], tmp_path)
            continue
        line, shown = text.removeprefix("$ python scripts/").replace("\\\n", "").split("\n", 1)
        script, *arguments = shlex.split(line)
        printed = command(script.removesuffix(".py"), *arguments)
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

import os
import signal
import subprocess

import pytest
from support import script

from unfolded_bdd.evaluation.sweep import _Scorer
from unfolded_bdd.training.module import TrackerModule

SWEEP = ("experiment=quick", "methods=[vamp]", "data.blocks=2")


@pytest.mark.parametrize(
    ("name", "arguments", "module", "hook", "report"),
    [
        ("evaluate", SWEEP, _Scorer, "on_test_batch_start", "summary.json"),
        ("train", ["experiment=smoke"], TrackerModule, "on_train_batch_start", "metrics.json"),
    ],
)
def test_sigterm_ends_a_command_with_a_failing_status(
    command, monkeypatch, tmp_path, name, arguments, module, hook, report
):
    monkeypatch.setattr(module, hook, lambda *_: signal.raise_signal(signal.SIGTERM))
    handler = signal.getsignal(signal.SIGTERM)
    with pytest.raises(SystemExit) as stop:
        command(name, *arguments, "output_dir=out")
    signal.signal(signal.SIGTERM, handler)
    assert stop.value.code == 143
    assert not (tmp_path / "out" / report).exists()


def test_a_closed_pipe_ends_a_command_without_a_traceback(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    result = subprocess.run(
        script("track", "--help"), cwd=tmp_path, stdout=writer, stderr=subprocess.PIPE, timeout=400
    )
    os.close(writer)
    assert (result.returncode, result.stderr) == (141, b"")

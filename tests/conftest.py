import gc
import importlib
import logging
import os
import sys

import numpy as np
import pytest
import torch

torch.set_num_threads(1)
# pytest would give this logger a handler, and torch would then print every graph to it.
logging.getLogger("torch.__trace").propagate = True
os.environ["AOT_INDUCTOR_COMPILE_WRAPPER_OPT_LEVEL"] = "O0"  # a fifth less time for each build
gc.set_threshold(100_000, 20, 20)  # and a tenth less: tracing makes millions of objects


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Run a command in this process, in an empty folder; return what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for variable in ("UNFOLDED_BDD_RUN", "HYDRA_FULL_ERROR"):
        monkeypatch.setenv(variable, "1")  # so that the command's own value is undone afterwards

    def run(name, *arguments):
        capsys.readouterr()
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        importlib.import_module(f"unfolded_bdd.cli.{name}").main()
        return capsys.readouterr().out

    yield run
    torch.set_flush_denormal(False)


@pytest.fixture
def refusal(command, capsys):
    """Run a command that must fail with one line; return the line."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            command(*arguments)
        assert stop.value.code == 2
        (line,) = capsys.readouterr().err.splitlines()
        return line

    return run


@pytest.fixture
def rng():
    return np.random.default_rng(0)

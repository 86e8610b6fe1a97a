import numpy as np
import pytest
import torch
from support import SMALL, relative, simulate, track
from torch._dynamo.utils import counters

from unfolded_bdd import load_tracker
from unfolded_bdd.evaluation.metrics import block_errors
from unfolded_bdd.trackers import compiled


@pytest.mark.filterwarnings("error:running eagerly")
def test_compiled_equals_eager_does_not_drift_and_compiles_once(monkeypatch):
    built, build = [], compiled._build
    monkeypatch.setattr(compiled, "_build", lambda *args: built.append(1) or build(*args))
    fast, eager = (load_tracker("unfolded", compile=flag, layers=3) for flag in (True, False))
    size = {"rx": 2, "tx": 32, "pilots": 20}
    for fixed in (False, True):
        batch = simulate(1, blocks=20, fixed_pilots=fixed, **size)
        ours, expected = (track(t, batch, missing=torch.arange(20) == 9) for t in (fast, eager))
        assert relative(ours.channel, expected.channel) < 1e-4
        torch.testing.assert_close(ours.parameters, expected.parameters, rtol=1e-3, atol=0)

    long = simulate(1, blocks=10_000, **size)
    errors = block_errors(track(fast, long).channel, long.H)[0].numpy()
    assert np.nanmean(errors[-3000:]) == pytest.approx(np.nanmean(errors[:3000]), rel=0.1)
    assert len(built) == 1

    hits = counters["aot_autograd"]["autograd_cache_hit"]
    again = track(load_tracker("unfolded", compile=True, layers=3), batch)
    assert counters["aot_autograd"]["autograd_cache_hit"] == hits + 1
    assert relative(again.channel, track(eager, batch).channel) < 1e-4


def test_without_a_compiler_it_warns_once_and_runs_eagerly(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    batch = simulate(**SMALL)
    with pytest.warns(RuntimeWarning, match="no C.. compiler") as caught:
        estimate = track(load_tracker("unfolded", compile=True), batch)
    assert len(caught) == 1
    torch.testing.assert_close(estimate, track(load_tracker("unfolded"), batch))


def test_a_failing_compiler_does_the_same(monkeypatch):
    def fail(*_):
        raise RuntimeError("C++ compile error")

    monkeypatch.setattr(compiled, "_build", fail)
    batch = simulate(**SMALL)
    with pytest.warns(RuntimeWarning, match="compiling failed") as caught:
        estimate = track(load_tracker("unfolded", compile=True), batch)
    assert len(caught) == 1
    torch.testing.assert_close(estimate, track(load_tracker("unfolded"), batch))

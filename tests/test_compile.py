"""Compiled trackers against eager ones."""

import copy
import logging
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from support import SMALL, multipath, noisy, relative, simulate, track

from unfolded_bdd import load_tracker
from unfolded_bdd.evaluation.metrics import block_errors
from unfolded_bdd.numerics.branches import Work, call_host
from unfolded_bdd.runtime import block_graph, graphs, package_cache
from unfolded_bdd.runtime.host_calls import serving

SIZE = {"rx": 2, "tx": 32, "pilots": 20}


@pytest.fixture(autouse=True)
def own_cache(monkeypatch, tmp_path):
    monkeypatch.setattr(package_cache, "_folder", lambda: tmp_path / "cache")


@pytest.mark.filterwarnings("error:running eagerly")
def test_compiled_equals_eager_does_not_drift_and_is_cached(monkeypatch):
    built, build = [], block_graph.build_package
    monkeypatch.setattr(block_graph, "build_package", lambda *args: built.append(1) or build(*args))
    fast, eager = (load_tracker("unfolded", compile=flag, layers=2) for flag in (True, False))
    batch = simulate(1, blocks=20, **SIZE)
    ours, expected = (track(t, batch, missing=torch.arange(20) == 9) for t in (fast, eager))
    assert relative(ours.channel, expected.channel) < 1e-4
    torch.testing.assert_close(ours.parameters, expected.parameters, rtol=1e-3, atol=0)

    state = None
    for t in range(4):  # the caller may overwrite both the inputs and the estimate
        Y, P = batch.Y[:, t].clone(), batch.P[:, t].clone()
        estimate, state = fast.step(Y, P, state, batch.noise_var[:, 0])
        assert relative(estimate.channel, expected.channel[:, t]) < 1e-4
        for values in (Y, P, *estimate[:2], *estimate.parameters.values(), estimate.iterations):
            values.zero_()

    long = simulate(1, blocks=10_000, **SIZE)
    errors = block_errors(track(fast, long).channel, long.H)[0].numpy()
    assert np.nanmean(errors[-3000:]) == pytest.approx(np.nanmean(errors[:3000]), rel=0.1)

    twin, expected = copy.deepcopy(fast), track(fast, batch).channel
    for other in (
        twin,
        pickle.loads(pickle.dumps(fast)),
        load_tracker("unfolded", compile=True, layers=2),
    ):
        assert torch.equal(track(other, batch).channel, expected)
        assert other.compiled.graphs
    assert len(built) == 1

    # Other weights are another graph, and the original keeps its own.
    monkeypatch.setattr(block_graph, "build_package", fail)
    for tracker in (twin, eager):
        tracker.layers[0].log_factors += 0.3
    with pytest.warns(RuntimeWarning, match="compiling failed"):
        assert relative(track(twin, batch).channel, track(eager, batch).channel) < 1e-4
    assert torch.equal(track(fast, batch).channel, expected)


def test_the_traced_graph_of_wideband_equals_eager(monkeypatch, rng):
    """With its forecaster, which no export has, on a comb."""

    def load(build):
        graph = graphs.real_program(*build.args).module()
        return lambda flat: list(graph(*flat))

    monkeypatch.setattr(block_graph, "cached_package", lambda _, build: build)
    monkeypatch.setattr(block_graph, "load_package", load)
    band, state = np.arange(16), None
    Y, noise_var = noisy(rng, multipath(rng, band, (2,), (1,), 14), 10)
    fast, eager = (load_tracker("wideband", compile=flag) for flag in (True, False))
    for t in range(14):
        block = {"noise_var": noise_var, "missing": (band % 2 == 1) | (t > 11), "subcarriers": band}
        expected, _ = eager.step(Y[0, t], None, state, **block)
        estimate, state = (eager if t < 10 else fast).step(Y[0, t], None, state, **block)
        assert relative(estimate.channel, expected.channel) < 1e-4
    assert {Work.GAP in Work(kind) for _, kind, _ in fast.compiled.graphs} == {True, False}


def test_a_built_graph_calls_the_host_and_its_memo_comes_back(tmp_path):
    def positive_sum(memo, values):  # its sizes follow the data
        return (values[values.real > 0].sum()[None],), (memo or 0) + 1

    def step(_, values):
        (total,), _ = call_host(positive_sum, None, 2 * values, like=(values[:1],))
        return (total + 1,)

    tracker, example = load_tracker("unfolded"), (torch.ones(3, dtype=torch.cfloat),)
    graphs.build_package(tracker, step, example, Work.NONE, tmp_path / "step.pt2")
    calls = graphs.rehearse(tracker, step, example, Work.NONE)[1].calls
    with serving(calls, {0: 5}) as memos:
        (result,) = graphs.load_package(tmp_path / "step.pt2")(
            [torch.tensor([[1.0, 2], [-3, 4], [5, 6]])]
        )
    assert (result.tolist(), memos) == ([[13, 16]], {0: 6})


def fail(*_):
    raise RuntimeError("C++ compile error")


@pytest.mark.parametrize(
    ("method", "cause"), [("unfolded", "no C.. compiler"), ("sbl", "only wideband, compact")]
)
def test_without_a_graph_it_warns_once_and_runs_eagerly(method, cause, monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    batch = simulate(**SMALL)
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        estimate = track(load_tracker(method, compile=True), batch)
    assert len(caught) == 1
    torch.testing.assert_close(estimate, track(load_tracker(method), batch))


def test_a_failing_compiler_does_the_same_and_leaves_nothing(monkeypatch, tmp_path):
    monkeypatch.setattr(block_graph, "build_package", fail)
    batch = simulate(**SMALL)
    with pytest.warns(RuntimeWarning, match="compiling failed") as caught:
        estimate = track(load_tracker("unfolded", compile=True), batch)
    assert len(caught) == 1
    torch.testing.assert_close(estimate, track(load_tracker("unfolded"), batch))
    assert not list((tmp_path / "cache").iterdir())


def test_a_build_leaves_other_threads_their_warnings_and_logs(monkeypatch, tmp_path):
    heard, loggers = [], [logging.getLogger(name) for name in ("mine", "torch._inductor.ir")]
    handler = logging.Handler()
    handler.emit = lambda record: heard.append(record.getMessage())

    def elsewhere():
        warnings.warn("from another thread", stacklevel=1)
        for logger in loggers:
            logger.warning("from another thread")

    def compile_and_package(*_, **__):
        loggers[1].warning("an operation is not fused")
        with ThreadPoolExecutor() as pool:
            pool.submit(elsewhere).result()

    monkeypatch.setattr(graphs, "real_program", lambda *_: None)
    monkeypatch.setattr("torch._inductor.aoti_compile_and_package", compile_and_package)
    for logger in loggers:
        monkeypatch.setattr(logger, "handlers", [handler])
    with pytest.warns(UserWarning, match="from another thread"):
        graphs.build_package(
            load_tracker("unfolded"),
            None,
            (torch.ones(1, 2, 2),),
            Work.NONE,
            tmp_path / "unused.pt2",
        )
    loggers[1].warning("afterwards")
    assert heard == ["from another thread", "from another thread", "afterwards"]


@pytest.mark.parametrize("method", ["unfolded", "adaptive", "wideband"])
@pytest.mark.parametrize("pilots", [torch.eye(8).cfloat(), torch.fft.fft(torch.eye(8))[:, :5]])
def test_gradients_of_inputs_warn_once_and_are_finite(method, pilots):
    H, P = simulate(rx=2, tx=8, blocks=3).H, pilots.clone().requires_grad_()
    Y = (H @ pilots).requires_grad_()
    tracker = load_tracker(method, compile=method != "wideband")
    with pytest.warns(RuntimeWarning, match="approximate") as caught:
        channel = tracker(Y, P, 0.1).channel
    assert len(caught) == 1
    for gradient in torch.autograd.grad(channel[:, -1].abs().sum(), (Y, P)):
        assert gradient.isfinite().all()
        assert gradient.any()

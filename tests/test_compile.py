"""Compiled and exported trackers against eager ones."""

import copy
import logging
import pickle
import subprocess
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from support import SMALL, relative, simulate, track

from benchmarks.exported import build_receiver, write_recording
from unfolded_bdd import load_tracker
from unfolded_bdd.evaluation.metrics import block_errors
from unfolded_bdd.io import exports
from unfolded_bdd.trackers import compiled, graphs, package_cache

SIZE = {"rx": 2, "tx": 32, "pilots": 20}


@pytest.fixture(autouse=True)
def own_cache(monkeypatch, tmp_path):
    monkeypatch.setattr(package_cache, "_folder", lambda: tmp_path / "cache")


@pytest.mark.filterwarnings("error:running eagerly")
def test_compiled_equals_eager_does_not_drift_and_is_cached(monkeypatch):
    built, build = [], compiled.build_package
    monkeypatch.setattr(compiled, "build_package", lambda *args: built.append(1) or build(*args))
    fast, eager = (load_tracker("unfolded", compile=flag, layers=2) for flag in (True, False))
    for fixed in (False, True):
        batch = simulate(1, blocks=20, fixed_pilots=fixed, **SIZE)
        ours, expected = (track(t, batch, missing=torch.arange(20) == 9) for t in (fast, eager))
        assert relative(ours.channel, expected.channel) < 1e-4
        torch.testing.assert_close(ours.parameters, expected.parameters, rtol=1e-3, atol=0)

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
    monkeypatch.setattr(compiled, "build_package", fail)
    for tracker in (twin, eager):
        tracker.layers[0].log_factors += 0.3
    with pytest.warns(RuntimeWarning, match="compiling failed"):
        assert relative(track(twin, batch).channel, track(eager, batch).channel) < 1e-4
    assert torch.equal(track(fast, batch).channel, expected)


def fail(*_):
    raise RuntimeError("C++ compile error")


def test_the_real_graph_of_adaptive_equals_eager():
    batch = simulate(
        1, phase_jitter_deg=180, pattern="switching", alpha=0.999, rx=2, tx=8, pilots=4, blocks=24
    )
    tracker, missing = load_tracker("adaptive"), torch.arange(24) == 20
    P = batch.P * ~missing[:, None, None]
    blocks = [(batch.Y[:, t], P[:, t], batch.noise_var[:, 0].float()) for t in range(24)]
    carried = exports._start(tracker, *blocks[0])
    graph = graphs.real_program(tracker, exports._step, (*blocks[0], carried)).module()
    state, channels = graphs.flatten(carried), []
    for block in blocks:
        channel, _, *state = graph(*graphs.flatten(block), *state)
        channels.append(torch.view_as_complex(channel))
    state, expected = carried, []
    for block in blocks:
        channel, _, state = exports._step(tracker, *block, state)
        expected.append(channel)
    assert relative(torch.stack(channels), torch.stack(expected)) < 1e-3
    assert relative(torch.stack(channels[:3], 1), track(tracker, batch).channel[:, :3]) < 1e-3


@pytest.mark.parametrize(
    ("method", "cause"), [("unfolded", "no C.. compiler"), ("wideband", "only adaptive")]
)
def test_without_a_graph_it_warns_once_and_runs_eagerly(method, cause, monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    batch = simulate(**SMALL)
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        estimate = track(load_tracker(method, compile=True), batch)
    assert len(caught) == 1
    torch.testing.assert_close(estimate, track(load_tracker(method), batch))


def test_a_failing_compiler_does_the_same_and_leaves_nothing(monkeypatch, tmp_path):
    monkeypatch.setattr(compiled, "build_package", fail)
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
        graphs.build_package(None, None, (), tmp_path / "unused.pt2")
    loggers[1].warning("afterwards")
    assert heard == ["from another thread", "from another thread", "afterwards"]


def test_the_cpp_example_equals_python(command, tmp_path):
    batch = simulate(2, blocks=30, **SIZE)
    sizes = (f"{name}={size}" for name, size in SIZE.items())
    command("export", "output=tracker.pt2", "options.layers=1", "trials=2", *sizes)
    write_recording(batch, tmp_path / "in.bin")
    receiver = build_receiver(tmp_path / "build")
    subprocess.run([receiver, "tracker.pt2", "in.bin", "out.bin"], check=True)
    found = np.fromfile("out.bin", np.complex64).reshape(30, 2, 2, 32).swapaxes(0, 1)
    assert relative(found, track(load_tracker("unfolded", layers=1), batch).channel) < 1e-4
    wrong = subprocess.run(
        [receiver, "tracker.pt2", "out.bin", "x"], capture_output=True, text=True
    )
    assert (wrong.returncode, wrong.stderr) == (2, "receiver: the recording is not whole blocks\n")


@pytest.mark.parametrize(
    ("argument", "cause"),
    [
        ("method=wideband", "cannot export"),
        ("rx=0", "rx must"),
        ("output=a.bin", ".pt2"),
        ("rx=4", "compiling failed"),
    ],
)
def test_a_bad_export_is_refused_and_writes_nothing(
    argument, cause, refusal, monkeypatch, tmp_path
):
    monkeypatch.setattr(exports, "build_package", fail)
    assert cause in refusal("export", "output=tracker.pt2", argument)
    assert not list(tmp_path.iterdir())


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

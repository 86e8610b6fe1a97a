"""Exported trackers, in the C++ example, against eager ones."""

import re
import subprocess
from functools import partial

import numpy as np
import pytest
import torch
from support import multipath, noisy, normal, relative, simulate, track

from benchmarks.exported import build_receiver, write_recording
from unfolded_bdd import load_tracker
from unfolded_bdd.inference.wideband import acquisition, layers
from unfolded_bdd.numerics.branches import Branches, Work
from unfolded_bdd.runtime import exports, graphs

SIZE = {"rx": 2, "tx": 32, "pilots": 20}


@pytest.fixture(scope="module")
def receiver(tmp_path_factory):
    program = build_receiver(tmp_path_factory.mktemp("build"))
    return lambda *files: subprocess.run([program, *files], capture_output=True, text=True)


def test_the_cpp_example_equals_python(command, receiver, tmp_path):
    batch = simulate(2, blocks=30, **SIZE)
    sizes = (f"{name}={size}" for name, size in SIZE.items())
    command("export", "output=tracker.pt2", "options.layers=1", "trials=2", *sizes)
    write_recording(tmp_path / "in.bin", batch.Y, batch.P, batch.noise_var)
    assert receiver("tracker.pt2", "in.bin", "out.bin").returncode == 0
    found = np.fromfile("out.bin", np.complex64).reshape(30, 2, 2, 32).swapaxes(0, 1)
    assert relative(found, track(load_tracker("unfolded", layers=1), batch).channel) < 1e-4
    wrong = receiver("tracker.pt2", "out.bin", "x")
    assert (wrong.returncode, wrong.stderr) == (2, "receiver: the recording is not whole blocks\n")


@pytest.mark.filterwarnings("ignore:.*more noise than")
def test_the_cpp_example_equals_wideband_on_every_kind_of_block(
    command, receiver, monkeypatch, rng, tmp_path
):
    # One layer, and one step of each solver, are the same code as many and build in half the time.
    for module, steps in (
        (acquisition, "_LAST_STEPS"),
        (layers, "_ATOM_STEPS"),
        (layers, "_CELL_STEPS"),
    ):
        monkeypatch.setattr(module, steps, 1)
    monkeypatch.setattr("unfolded_bdd.inference.wideband.filter.ATOM_LAYERS", 1)
    band, blocks = np.arange(16), 64
    Y, noise_var = noisy(rng, multipath(rng, band, (4,), (1,), blocks, paths=20, doppler=0.1), 3)
    Y[:, 52:] += 4 * normal(rng, 4, 1) * normal(rng, 1, 12, 16, 1, 1)  # an interferer
    missing = np.zeros((1, blocks, 16), bool)
    missing[:, 30:32], missing[:, 40, :8], missing[:, 41, 8:] = True, True, True
    options = {"acquisition_layers": 1, "history": 0}
    with Branches().followed() as branches:
        expected = load_tracker("wideband", **options)(
            Y, None, noise_var, missing=missing, subcarriers=band
        ).channel[0]
    reached = Work.SEARCH | Work.INTERFERER | Work.BEAMS | Work.PARTIAL | Work.ACQUISITION
    assert reached in Work(int(branches.report()[0]))

    sizes = "subcarriers=16", "rx=4", "tx=1", "pilots=null", "options.acquisition_layers=1"
    command("export", "method=wideband", "output=tracker.pt2", "kinds=[whole]", *sizes)
    received = torch.tensor(Y * ~missing[..., None, None])
    write_recording(tmp_path / "in.bin", received, None, torch.tensor([[noise_var]]))
    printed = receiver("tracker.pt2", "in.bin", "out.bin").stdout
    found = np.fromfile("out.bin", np.complex64).reshape(expected.shape)
    assert max(map(relative, found, expected)) < 1e-3
    shortcut, main = map(int, re.findall(r"kind \d+: (\d+) blocks", printed))
    assert min(shortcut, main) > 10


def test_the_cpp_example_equals_compact(command, receiver, rng, tmp_path):
    band, missing = np.arange(16), np.isin(np.arange(40), [30, 31])[None, :, None]
    Y, noise_var = noisy(rng, multipath(rng, band, (4,), (1,), 40, paths=20, doppler=0.1), 3)
    tracker = load_tracker("compact", layers=2)
    expected = tracker(Y, None, noise_var, missing=missing, subcarriers=band).channel[0]
    sizes = "subcarriers=16", "rx=4", "tx=1", "pilots=null", "options.layers=2"
    command("export", "method=compact", "output=tracker.pt2", "kinds=[]", *sizes)
    received = torch.tensor(Y * ~missing[..., None, None])
    write_recording(tmp_path / "in.bin", received, None, torch.tensor([[noise_var]]))
    assert receiver("tracker.pt2", "in.bin", "out.bin").returncode == 0
    found = np.fromfile("out.bin", np.complex64).reshape(expected.shape)
    assert max(map(relative, found, expected)) < 1e-3


def test_the_real_graph_of_adaptive_equals_eager():
    batch = simulate(
        1, phase_jitter_deg=180, pattern="switching", alpha=0.999, rx=2, tx=8, pilots=4, blocks=24
    )
    tracker, missing = load_tracker("adaptive"), torch.arange(24) == 20
    P = batch.P * ~missing[:, None, None]
    blocks = [(batch.Y[:, t], P[:, t], batch.noise_var[:, 0].float()) for t in range(24)]
    stream = exports.Stream(tracker, exports.Sizes(1, 2, 8, 4))
    carried = stream.start(tracker, blocks[0])
    traced = partial(graphs.real_program, tracker, kind=tracker.usual_work)
    graph = traced(stream.step, (blocks[0], carried)).module()
    state, channels = graphs.flatten(carried), []
    for block in blocks:
        channel, _, *state = graph(*graphs.flatten(block), *state)
        channels.append(torch.view_as_complex(channel))
    state, expected = carried, []
    for block in blocks:
        channel, _, state = stream.step(tracker, block, state)
        expected.append(channel)
    assert relative(torch.stack(channels), torch.stack(expected)) < 1e-3
    assert relative(torch.stack(channels[:3], 1), track(tracker, batch).channel[:, :3]) < 1e-3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("method=sbl", "cannot export"),
        ("rx=0", "rx must"),
        ("output=a.bin", ".pt2"),
        ("rx=4", "compiling failed"),
        ("comb=2", "comb needs subcarriers"),
        ("subcarriers=0", "subcarriers must"),
        ("subcarriers=[1,1]", "same frequency twice"),
        ("kinds=whole", "kinds must be a list"),
        ("method=wideband kinds=[hole]", "kinds"),
        ("method=wideband options.rx_array=[3]", "does not fit"),
    ],
)
def test_a_bad_export_is_refused_and_writes_nothing(
    arguments, cause, refusal, monkeypatch, tmp_path
):
    def fail(*_):
        raise RuntimeError("C++ compile error")

    monkeypatch.setattr(exports, "build_package", fail)
    assert cause in refusal("export", "output=tracker.pt2", *arguments.split())
    assert not list(tmp_path.iterdir())

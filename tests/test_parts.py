"""Trackers with a user's own parts: in Python, in training, in an evaluation and compiled."""

import json
import sys

import numpy as np
import pytest
import torch
from own_parts import Autoregression, Halved, Oversampled, RunningPower, Shrink, halved_layers
from support import ROOT, SMALL, doubled, normal, relative, simulate, track
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from unfolded_bdd import InputError, load_state, load_tracker, parts, save_state
from unfolded_bdd.runtime import block_graph, graphs, own_code, package_cache

SMOKE = "experiment=smoke", "benchmark=vamp", "trainer.enable_progress_bar=false", "output_dir=run"
EXAMPLE = ROOT / "examples/own_denoiser.py"


def all_own(**options):
    torch.manual_seed(0)
    layers = parts.Unfolding(parts.Layer() for _ in range(3))
    own = {"likelihood": Oversampled(), "denoiser": RunningPower(), "dynamics": Autoregression()}
    return load_tracker("unfolded", layers=layers, **own, **options)


@pytest.fixture(scope="module")
def batch():
    return simulate(3, **SMALL)


def test_own_dynamics_between_the_stock_parts_are_the_scalar_kalman_filter(rng):
    Y, (alpha, power, noise) = normal(rng, 5, 2, 4), (0.8, 3.0, 0.5)
    own = {"dynamics": Autoregression(alpha, power), "trust_noise_var": True}
    found = load_tracker("unfolded", trained=False, layers=1, **own)(Y, None, noise)
    mean, variance = 0, power
    for t, seen in enumerate(Y):
        mean, variance = alpha * mean, alpha**2 * variance + (1 - alpha**2) * power
        gain = variance / (variance + noise)
        mean, variance = mean + gain * (seen - mean), gain * noise
        np.testing.assert_allclose(found.channel[t], mean, rtol=1e-6)
        np.testing.assert_allclose(found.error_variance[t], variance, rtol=1e-6)
    assert found.parameters["age"].tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("method", ["unfolded", "bdd_vamp_em", "bdd_vamp", "em_vamp", "vamp"])
def test_a_denoiser_without_a_mixture_leaves_the_dynamics_to_find_it(method, batch):
    class Moments(parts.MixtureDenoiser):
        def forward(self, look, prior):
            return parts.Belief(*super().forward(look, prior)[:2])

    found, expected = (
        track(load_tracker(method, denoiser=x), batch) for x in (Moments(), parts.MixtureDenoiser())
    )
    torch.testing.assert_close(found, expected)


def test_every_part_may_be_replaced_and_their_states_are_saved(batch, tmp_path):
    missing = torch.zeros(3, 6, dtype=torch.bool)
    missing[0, 0] = missing[1, 3] = True
    whole, state = track(all_own(), batch, missing=missing), None
    for t in range(6):
        block = batch.Y[:, t], batch.P[:, t], state, batch.noise_var
        estimate, state = all_own().step(*block, missing=missing[:, t])
        torch.testing.assert_close(estimate.channel, whole.channel[:, t])
        save_state(tmp_path / "state", state)
        state = load_state(tmp_path / "state")
    assert list(state.memory.denoiser) == ["power"]  # the features last for one block
    torch.testing.assert_close(whole.channel[1, 3], 0.9 * whole.channel[1, 2])
    torch.testing.assert_close(all_own().predict(state, 2).channel[:, 1], 0.81 * estimate.channel)
    alone = all_own()(batch.Y[1], batch.P[1], batch.noise_var[1], missing=missing[1])
    assert relative(alone.channel, whole.channel[1]) < 1e-5
    with pytest.raises(InputError, match="other options or parts"):
        load_tracker("unfolded").step(batch.Y[:, 0], batch.P[:, 0], state)
    with pytest.raises(InputError, match="Oversampled has no noise_evidence"):
        track(all_own(), batch, noise_var=None)


def test_own_weights_set_the_precision(batch):
    single, double = track(all_own(), doubled(batch)), track(all_own().double(), batch)
    assert (single.channel.dtype, double.channel.dtype) == (torch.cfloat, torch.cdouble)
    assert relative(single.channel, double.channel) < 1e-4


def test_a_layer_that_is_swapped_in_later_gets_its_gradient(batch):
    tracker = load_tracker("unfolded", layers=2)
    track(tracker, batch)
    tracker.layers[0] = Halved()
    track(tracker, batch).channel.abs().sum().backward()
    assert tracker.layers[0].log_factors.grad.any()


class Returns(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, look, prior):
        return self.function(look)


class KeepsAList(parts.MixtureDenoiser):
    def begin(self, block):
        return [block.signal]


@pytest.mark.parametrize(
    ("method", "options", "cause"),
    [
        ("unfolded", {"denoiser": "mine.Mine"}, "must be an nn.Module"),
        ("unfolded", {"denoiser": Shrink}, "must be an nn.Module"),
        ("unfolded", {"dynamics": Shrink()}, "subclass of parts.Dynamics"),
        ("unfolded", {"layers": parts.Unfolding()}, "number of layers"),
        ("unfolded", {"likelihood": Oversampled(), "adc_bits": 2}, "only one of them"),
        ("adaptive", {"denoiser": Shrink()}, "adaptive has no part denoiser"),
        ("unfolded", {"denoiser": Returns(lambda look: look.mean)}, "must return a Belief"),
        ("vamp", {"denoiser": Returns(lambda x: parts.Belief(x.mean.real, x.variance))}, "complex"),
        ("unfolded", {"denoiser": KeepsAList()}, "KeepsAList.begin must return a dict"),
    ],
)
def test_bad_parts_are_refused(method, options, cause, batch):
    with pytest.raises(InputError, match=cause):
        track(load_tracker(method, **options), batch)


def test_own_parts_train_resume_and_load_again(command, refusal, batch, tmp_path):
    own = (
        *SMOKE,
        "model.denoiser._target_=own_parts.Shrink",
        "model.denoiser.start=20.0",
        "model.layers._target_=own_parts.halved_layers",
        "model.layers.depth=2",
        "loss._target_=own_parts.SquaredError",
        "optimiser._target_=torch.optim.SGD",
        "optimiser.momentum=0.5",
        "optimiser.learning_rate=3",
    )
    command("train", *own, "output_dir=whole")
    command("train", *own, "trainer.max_epochs=1")
    assert "another loss" in refusal("train", *own[:-4], *own[-3:])
    command("train", *own)
    whole, last = (torch.load(f"{run}/checkpoints/last.ckpt") for run in ("whole", "run"))
    torch.testing.assert_close(whole["state_dict"], last["state_dict"], rtol=0, atol=0)
    assert last["optimizer_states"][0]["param_groups"][0]["momentum"] == 0.5

    events = EventAccumulator("whole/tensorboard").Reload()
    rates, norms, losses = (
        [event.value for event in events.Scalars(f"train/{name}")]
        for name in ("learning_rate", "gradient_norm", "loss")
    )
    assert rates[0] == pytest.approx(3 * 10 / 50)
    assert min(norms) > 0
    assert min(losses) > 0  # which the usual loss is not
    gain = json.loads((tmp_path / "run/metrics.json").read_text())["learned"]["gain"]
    assert gain < 20

    def load(**given):
        return load_tracker("unfolded", "run/tracker.ckpt", **given)

    tracker = load(denoiser=Shrink(20.0), layers=halved_layers(2))
    assert tracker.denoiser.gain.item() == pytest.approx(gain)
    for given, cause in (
        ({}, r"with Shrink\(start=20.0\) as its denoiser, and is given no part"),
        ({"denoiser": RunningPower()}, r"is given RunningPower\(\)"),
        ({"denoiser": Shrink()}, r"is given Shrink\(start=1.0\)"),
        ({"denoiser": Shrink(20.0)}, r"with Halved\(.*\) as its layers.0"),
    ):
        with pytest.raises(InputError, match=cause):
            load(**given)
    wider = Shrink(20.0)
    wider.gain = nn.Parameter(torch.ones(3))
    with pytest.raises(InputError, match="do not fit the parts"):
        load(denoiser=wider, layers=halved_layers(2))

    np.savez("in.npz", Y=batch.Y, P=batch.P, noise_var=batch.noise_var)
    named = (item.replace("model.", "options.") for item in own[4:8])
    command("track", "input=in.npz", "output=out.npz", "checkpoint=run/tracker.ckpt", *named)
    assert relative(np.load("out.npz")["H_hat"], track(tracker, batch).channel) < 1e-5


def test_a_new_part_may_join_the_shipped_weights_but_no_other_checkpoint(command):
    path, shipped = ROOT / "tests/fixtures/v1/unfolded.ckpt", load_tracker("unfolded")
    tracker = load_tracker("unfolded", denoiser=Shrink(2.0), dynamics=parts.BirthDeathDrift())
    assert torch.equal(tracker.layers[1].log_factors, shipped.layers[1].log_factors)
    assert (tracker.denoiser.gain, tracker.dynamics.log_memory_factors.any()) == (2, False)
    with pytest.raises(InputError, match="trained with no part of yours as its denoiser"):
        load_tracker("unfolded", path, denoiser=Shrink())
    start = f"model.checkpoint={ROOT}/checkpoints/unfolded.ckpt", "optimiser.learning_rate=1e-9"
    command("train", *SMOKE, *start, "model.layers=2", "model.denoiser._target_=own_parts.Shrink")
    trained = load_tracker("unfolded", "run/tracker.ckpt", denoiser=Shrink())
    torch.testing.assert_close(trained.layers[1].log_factors, shipped.layers[1].log_factors)


@pytest.mark.parametrize(
    ("argument", "cause"),
    [
        ("model.denoiser._target_=absent.Mine", "cannot import _target_ absent.Mine"),
        ("model.denoiser._target_=absent.py:Mine", "absent.py, which does not exist"),
        (f"model.denoiser._target_={ROOT}/tests/support.py:No", "support.No"),
        ("model.denoiser._target_=own_parts.Shrink model.denoiser.strat=1", "strat"),
        ("model.denoiser=own_parts.Shrink", "_target_"),
        ("optimiser.learning_rat=1", "learning_rat"),
        ("optimiser.lr=1", "learning_rate"),
        ("loss.calibration=-1", "loss.calibration"),
        ("experiment=acquisition loss.noise=0", "a loss of its own"),
        ("data.path=mine.npz", "add data=file"),
        *(
            (f"experiment={name} data=file data.path=absent.npz", "absent.npz")
            for name in ("adaptive", "wideband", "acquisition", "forecast", "own_part")
        ),
    ],
)
def test_a_run_that_cannot_use_what_it_is_given_is_refused(argument, cause, refusal, tmp_path):
    assert cause in refusal("train", "output_dir=run", *argument.split())
    assert not list(tmp_path.iterdir())


def test_the_example_is_short_and_public():
    lines = EXAMPLE.read_text().splitlines()
    (imported,) = (line for line in lines if "unfolded_bdd" in line)
    assert len(lines) <= 40
    assert set(imported.removeprefix("from unfolded_bdd.parts import ").split(", ")) < {
        *parts.__all__
    }
    page = (ROOT / "docs/parts.md").read_text()
    assert [name for name in parts.__all__ if f"`{name}" not in page] == []


# Compiling. These trace a graph and run it, without building it.


@pytest.fixture
def traced(monkeypatch, tmp_path):
    """The packages that were asked for, by their file's name."""
    programs = {}

    def package(program, package_path, **_):
        programs[package_path.rpartition("/")[2]] = program.module()
        torch.save({}, package_path)

    def load(path):
        return lambda flat: list(programs[path.name](*flat))

    monkeypatch.setattr(package_cache, "_folder", lambda: tmp_path / "cache")
    monkeypatch.setattr("torch._inductor.aoti_compile_and_package", package)
    for module in (graphs, block_graph):
        monkeypatch.setattr(module, "load_package", load)
    return programs


FACTOR = 1.0


class Scaled(parts.MixtureDenoiser):
    def __init__(self, factor=lambda self, look: FACTOR * self.settings["factor"]):
        super().__init__()
        self.settings, self.calls, self.function = {"factor": 1.0}, 0, factor

    def forward(self, look, prior):
        factor = FACTOR * self.function(self, look)
        return super().forward(look._replace(variance=factor * look.variance), prior)


def counted(part, _):
    part.calls += 1
    return part.calls


@pytest.mark.parametrize(
    ("factor", "cause"),
    [
        (lambda _, look: 2 if look.mean.abs().mean() > 0.7 else 1, "by __bool__"),
        (lambda _, look: float(np.abs(look.mean.numpy()).mean()), "by numpy"),
        (counted, "changes its attributes"),
        (lambda *_: 1 + torch.compiler.is_exporting(), "does not give what they give eagerly"),
        (lambda _, look: (look.mean * 1).fill_(1).real, "in place"),
    ],
)
def test_a_part_that_cannot_be_compiled_runs_eagerly(factor, cause, traced, batch, capfd):
    fast, eager = (
        load_tracker("unfolded", None, x, layers=1, denoiser=Scaled(factor)) for x in (True, False)
    )
    with pytest.warns(RuntimeWarning, match=f"running eagerly.*{cause}") as caught:
        torch.testing.assert_close(track(fast, batch), track(eager, batch))
    assert [own.category for own in caught].count(RuntimeWarning) == 1
    assert not capfd.readouterr().err


@pytest.mark.parametrize(
    "change",
    [
        lambda own, _: own.denoiser.settings.update(factor=3.0),
        lambda own, _: own.denoiser.table.add_(1),
        lambda own, _: own.denoiser.array.fill(2),
        lambda own, _: own.denoiser.register_forward_hook(print),
        lambda own, _: own.layers.append(parts.VampLayer()),
        lambda own, _: setattr(own.layers[0], "log_factors", nn.Parameter(torch.zeros(5))),
        lambda _, patch: patch.setattr(sys.modules[__name__], "FACTOR", 0.1),
        lambda _, patch: patch.setattr(Scaled, "forward", parts.MixtureDenoiser.forward),
    ],
)
def test_all_that_a_part_can_read_is_watched(change, batch, monkeypatch):
    tracker = load_tracker("unfolded", layers=1, denoiser=Scaled())
    tracker.denoiser.register_buffer("table", torch.zeros(2))
    tracker.denoiser.array = np.zeros(2)
    before, _held = own_code.snapshot(tracker), list(tracker.parameters())
    track(tracker, batch)
    assert own_code.snapshot(tracker) == before
    change(tracker, monkeypatch)
    assert own_code.snapshot(tracker) != before


@pytest.mark.filterwarnings("error:running eagerly")
def test_a_graph_of_own_parts_equals_eager_and_serves_only_while_they_stay(traced, batch):
    fast, eager, missing = all_own(compile=True), all_own(), torch.arange(6) == 4
    for count, step in enumerate((3, 4), 1):
        fast.likelihood.step = eager.likelihood.step = step
        found, expected = (track(x, batch, missing=missing).channel for x in (fast, eager))
        assert relative(found, expected) < 1e-4
        assert len(traced) == count  # and so the cache has told them apart

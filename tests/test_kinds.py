"""Each kind of block on a graph's branches, against the eager tracker.

Building takes minutes per kind. So these run the very module that is traced, without building it.
"""

import copy
import pickle
from functools import partial, reduce
from itertools import product
from operator import or_

import numpy as np
import pytest
import torch
from support import SMALL, multipath, noisy, normal, relative, simulate, track

from unfolded_bdd import InputError, load_state, load_tracker, save_state
from unfolded_bdd.numerics.branches import Work
from unfolded_bdd.runtime import block_graph, compiled, exports, graphs
from unfolded_bdd.trackers.wideband import forecasts

BAND, BLOCKS, LATE = np.arange(24), 34, 26
pytestmark = pytest.mark.filterwarnings("ignore:wideband", "error:running eagerly")


@pytest.fixture
def runs(monkeypatch):
    """The kind of each graph that has run."""
    kinds = []

    def load(build):
        module = graphs._Flat(*build.args)
        return lambda flat: kinds.append(module.kind) or list(module(*flat))

    monkeypatch.setattr(block_graph, "cached_package", lambda _, build: build)
    monkeypatch.setattr(block_graph, "load_package", load)
    monkeypatch.setattr(compiled, "_EAGER_ACQUISITIONS", 4)
    return kinds


def recording(case, trials=1):
    """The arguments of a call in double precision, so that rounding hides no other branch."""
    rng, t = np.random.default_rng(3), np.arange(BLOCKS)
    channel = partial(multipath, rng, BAND, (6,), (2,), BLOCKS, trials, spread=0.08)
    H, P, more = channel().astype(complex), None, {}
    if case == "handover":
        H[:, LATE:] = channel()[:, LATE:]
    if case == "independent":
        H = np.stack([channel()[:, 0] for _ in t], 1).astype(complex)
    if case == "downlink":
        H, P = H.swapaxes(3, 4), normal(rng, trials, BLOCKS, len(BAND), 6, 3)
    if case == "shifts":
        P = np.exp(1j * np.pi * np.outer(BAND, [0, 1]))[None, None, ..., None]
    Y, noise_var = noisy(rng, H if P is None else H @ P, 10)
    if case == "offsets":
        Y = Y * np.exp(2j * np.pi * rng.random((trials, BLOCKS, 1, 1, 1)))
    if case == "interferer":
        Y[:, LATE:] += 2 * normal(rng, 6, 1) * normal(rng, trials, BLOCKS - LATE, len(BAND), 1, 2)
    missing = {
        "hopping": t[:, None] % 4 != BAND // 6,
        "comb": BAND % 2 == 1,
        "comb ends": (BAND % 2 == 1) & (t[:, None] < LATE),
        "gaps": np.isin(t, [9, LATE, LATE + 1])[:, None],
    }.get(case, False)
    more["missing"] = np.broadcast_to(missing, Y.shape[:3])
    if case == "times":
        more["times"] = t + 0.3 * (t % 5 == 0)
    if case == "absent":
        more["missing"] = np.zeros(Y.shape[:4], bool)
        more["missing"][:, LATE, :, 2] = True
    known = None if case == "unknown noise" else noise_var
    return {"Y": Y, "P": P, "noise_var": known, "subcarriers": BAND, **more}


def assert_alike(ours, expected):
    for name in ("channel", "error_variance"):
        blocks = zip(*(getattr(x, name).swapaxes(0, 1) for x in (ours, expected)), strict=True)
        assert all(relative(x, y) < 1e-6 if y.any() else not x.any() for x, y in blocks)


@pytest.mark.parametrize(
    ("case", "work"),
    [
        ("offsets", Work.SEARCH),
        ("unknown noise", Work.SEARCH),
        ("hopping", Work.PARTIAL),
        ("comb", Work.REFIT),
        ("comb ends", Work.REFIT),
        ("shifts", Work.REFIT),
        ("downlink", Work.UNEVEN | Work.PARTIAL),
        ("interferer", Work.INTERFERER),
        ("independent", Work.ACQUISITION),
        ("gaps", Work.GAP),
        *((case, Work.BEAMS) for case in ("handover", "times", "absent")),
    ],
)
def test_graphs_equal_eager_on_every_block(case, work, runs):
    call = recording(case)
    fast, eager = (load_tracker("wideband", compile=x, acquisition_layers=1) for x in (True, False))
    ours, expected = fast(**call), eager(**call)
    assert_alike(ours, expected)
    np.testing.assert_equal(ours.iterations, expected.iterations)
    assert work in reduce(or_, runs)
    assert len(runs) > BLOCKS * 3 / 4


@pytest.mark.filterwarnings("ignore:compact")
@pytest.mark.parametrize(
    "case", ["offsets", "unknown noise", "hopping", "comb", "shifts", "downlink", "gaps", "times"]
)
def test_compact_equals_eager_and_builds_only_at_the_start(case, runs):
    call, built = recording(case), []
    fast, eager = (load_tracker("compact", compile=flag) for flag in (True, False))
    ours = fast(**call, progress=lambda _: built.append(len(fast.compiled.graphs)))
    assert_alike(ours, eager(**call))
    assert built[7] == built[-1] > 0
    assert len(runs) > BLOCKS / 2


def test_a_steady_stream_needs_three_graphs_and_seldom_runs_one_in_vain(runs):
    rng, tracker = np.random.default_rng(0), load_tracker("wideband", compile=True)
    Y, noise_var = noisy(rng, multipath(rng, BAND, (6,), (2,), 80, paths=20, doppler=0.1), 5)
    tracker(Y, None, noise_var, subcarriers=BAND)
    assert set(runs) == {Work.NONE, Work.SEARCH, Work.SEARCH | Work.BEAMS}
    runs.clear()
    tracker(Y, None, noise_var, subcarriers=BAND)
    assert 75 <= len(runs) <= 84
    assert runs.count(Work.NONE) > 40


def test_lost_blocks_run_as_graphs_whichever_trials_lose_them(runs, monkeypatch):
    call, fits, fit = recording("whole", trials=3), [], forecasts.fit_process
    call["missing"] = missing = np.zeros(call["Y"].shape[:3], bool)
    missing[:, :3] = missing[0, 19:22] = missing[1, 23] = missing[1:, 25:27] = missing[:, 28:30] = (
        True
    )
    fast, eager = (load_tracker("wideband", compile=flag) for flag in (True, False))
    expected = eager(**call)
    assert_alike(fast(**call), expected)
    assert len({answers for _, _, answers in fast.compiled.graphs}) == 1

    runs.clear()
    monkeypatch.setattr(forecasts, "fit_process", lambda *args: fits.append(1) or fit(*args))
    assert_alike(fast(**call), expected)
    assert sum(Work.GAP in kind for kind in runs) >= 8
    assert len(fits) == 4  # one per gap


def test_streams_that_share_a_tracker_keep_their_own_forecasts(runs):
    call, states = recording("whole", trials=2), [None, None]
    call["missing"] = np.zeros(call["Y"].shape[:3], bool) | (np.arange(BLOCKS) % 8 > 4)[:, None]
    fast, expected = load_tracker("wideband", compile=True), load_tracker("wideband")(**call)
    for t, own in product(range(16), range(2)):
        block = {"missing": call["missing"][own, t], "subcarriers": BAND}
        Y, noise_var = call["Y"][own, t], call["noise_var"]
        estimate, states[own] = fast.step(Y, None, states[own], noise_var, **block)
        assert relative(estimate.channel, expected.channel[own, t]) < 1e-6
    assert Work.GAP in reduce(or_, runs)


def test_a_graphs_state_goes_on_anywhere(runs, tmp_path):
    call, state = recording("whole", trials=2), None
    fast, eager = (load_tracker("wideband", compile=flag) for flag in (True, False))
    expected = eager(**call)

    def step(tracker, t, state):
        return tracker.step(call["Y"][:, t], None, state, call["noise_var"], subcarriers=BAND)

    for t in range(10):
        _, state = step(fast, t, state)
    save_state(tmp_path / "state.pt", state)
    copies = copy.deepcopy(state), pickle.loads(pickle.dumps(state))
    for tracker in (fast, eager):
        for own in (state, *copies, load_state(tmp_path / "state.pt")):
            later = step(fast, 11, step(tracker, 10, own)[1])[0]
            assert relative(later.channel, expected.channel[:, 11]) < 1e-6
    ahead = eager(**call, ahead=2).channel[:, 9]
    assert relative(fast.predict(state, 2).channel[:, 1], ahead) < 1e-6
    runs.clear()
    assert relative(fast.predict(state, 2).channel[:, 1], ahead) < 1e-6
    assert [Work.GAP in kind for kind in runs] == [True, True]


def test_a_stream_of_graphs_still_checks_its_state_and_gives_gradients(runs):
    call, tracker, state = recording("whole"), load_tracker("wideband", compile=True), None
    Y = torch.tensor(call["Y"])
    for t in range(8):
        _, state = tracker.step(Y[:, t], None, state, 0.1, subcarriers=BAND)
    assert runs
    with pytest.raises(InputError, match="other subcarriers"):
        tracker.step(Y[:, 8], None, state, 0.1, subcarriers=BAND**1.1)
    with pytest.raises(InputError, match="state is for"):
        tracker.step(Y[:, 8, :, :3], None, state, 0.1, subcarriers=BAND)
    tracker.filter.readout.requires_grad_()
    assert tracker.step(Y[:, 8], None, state, 0.1, subcarriers=BAND)[0].channel.requires_grad


def test_weights_that_change_within_a_stream_get_new_graphs(runs):
    call, tracker, state = recording("whole"), load_tracker("wideband", compile=True), None
    for t in range(8):
        if t == 6:
            before = tracker.compiled.graphs
            tracker.filter.logit_rates += 0.1
        _, state = tracker.step(call["Y"][:, t], None, state, 0.1, subcarriers=BAND)
    assert before
    assert not {id(x) for x in before.values()} & {id(x) for x in tracker.compiled.graphs.values()}


def test_fixed_pilots_have_a_graph_of_their_own_which_keeps_a_copy_of_them(runs):
    fast, eager = (load_tracker("unfolded", compile=flag, layers=2) for flag in (True, False))
    for fixed in (False, True):
        batch, state = simulate(1, fixed_pilots=fixed, **SMALL), None
        ours, other = (track(x, batch, missing=torch.arange(6) == 3) for x in (fast, eager))
        assert relative(ours.channel, other.channel) < 1e-4
        torch.testing.assert_close(ours.parameters, other.parameters, rtol=1e-3, atol=0)
        expected = track(eager, batch).channel
        for t in range(6):
            P = batch.P[:, 0 if fixed else t].clone()
            estimate, state = fast.step(batch.Y[:, t], P, state, batch.noise_var[:, 0])
            assert relative(estimate.channel, expected[:, t]) < 1e-4
            P.zero_()
        assert len(fast.compiled.graphs) == 1 + fixed


@pytest.mark.parametrize("case", ["hopping", "comb", "downlink", "interferer", "gaps"])
def test_an_exports_main_step_equals_the_tracker_without_its_forecaster(case):
    call = recording(case)
    tracker = load_tracker("wideband", history=0, acquisition_layers=1)
    Y, P = torch.tensor(call["Y"] * ~call["missing"][..., None, None]), call["P"]
    sizes = exports.Sizes(1, 6, 2, None) if P is None else exports.Sizes(1, 2, 6, 3)
    sizes = sizes._replace(subcarriers=tuple(map(float, BAND)), comb=1 + (case == "comb"))
    stream, noise_var = exports.Stream(tracker, sizes), torch.tensor([0.1], dtype=torch.double)
    (work,) = stream.works([])
    blocks = [
        (Y[:, t], P if P is None else torch.tensor(P[:, t]), noise_var) for t in range(BLOCKS)
    ]
    example = tuple(
        x if x is None else x.to(y) for x, y in zip(stream.example(), blocks[0], strict=True)
    )

    carried = graphs.rehearse(tracker, stream.start, (example,), work)[0]
    start = graphs._Flat(tracker, stream.start, (example,), work)
    step = graphs._Flat(
        tracker, stream.step, (example, graphs.map_tensors(torch.clone, carried)), work
    )
    state, channels = start(*graphs.flatten(blocks[0])), []
    for block in blocks:
        channel, _, *state = step(*graphs.flatten(block), *state)
        channels.append(torch.view_as_complex(channel))
    expected = tracker(**call).channel
    assert max(relative(x, expected[:, t]) for t, x in enumerate(channels)) < 1e-6

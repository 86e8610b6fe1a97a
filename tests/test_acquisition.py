"""The layers for a block that has no useful past, and the test that selects them."""

from pathlib import Path

import numpy as np
import pytest
import torch
from support import multipath, noisy, normal, relative, simulate

from unfolded_bdd import load_tracker
from unfolded_bdd.evaluation.scoring import runner_for
from unfolded_bdd.inference.wideband import space, window
from unfolded_bdd.inference.wideband.dictionary import Dictionary
from unfolded_bdd.inference.wideband.grid import delay_grid

BAND = np.arange(48)
ACQUIRED = 5  # the filter's layer, and four more


def decibels(error, axis=None):
    return 10 * np.log10(np.mean(abs(np.asarray(error)) ** 2, axis))


@pytest.mark.parametrize("shape", [(4, 3), (2, 4), (5,)])
def test_the_dictionary_holds_the_dense_likelihood_of_its_own_channels(shape, rng):
    layout, tones = space.layout_of(shape, (1,)), torch.tensor([0, 2, 4, 6, 8, 10])
    Y, weights = torch.tensor(normal(rng, 1, 6, 1, np.prod(shape), 1)), rng.random((1, 6, 1, 1, 1))
    weights = torch.tensor(weights)
    none = Y.new_zeros(1, 1, 1, 1, 0)
    block = window.Window(layout.split(Y) * weights, weights, weights[:, :1] ** 0, none)
    grid = delay_grid(tuple(range(12)), 0.5, torch.double, Y.device, 2)
    band = grid.placed(*torch.tensor([-2.0, 0], dtype=torch.double).view(2, 1, 1))
    atoms = Dictionary(block, weights.sum(1, keepdim=True), None, band, tones, layout)

    matched = atoms.matched()
    units = torch.eye(matched.numel()).to(Y).view(-1, *matched.shape)
    A = torch.stack([layout.join(atoms.channel(x))[:, tones].flatten() for x in units], 1)
    G, x = weights.expand(Y.shape).flatten(), torch.tensor(normal(rng, *matched.shape))
    assert relative(matched.flatten(), A.mH @ (G * Y.flatten())) < 1e-10
    assert relative(atoms.curvature(x).flatten(), A.mH @ (G * (A @ x.flatten()))) < 1e-10


@pytest.mark.parametrize(("snr_db", "gain"), [(-8, 2), (5, 2), (20, 1), (50, -0.5)])
@pytest.mark.parametrize("shuffled", [False, True])
def test_a_first_block_gains_and_knows_its_error(snr_db, gain, shuffled):
    link = {"link": "uplink", "rx_array": [1, 4, 4], "tx_array": [1], "pilots": None}
    band = {"subcarriers": 96, "spacing_hz": 60e3, "blocks": 1}
    batch = simulate(6, source="umi", snr_db=snr_db, shuffled=shuffled, **link, **band)
    ours, alone = (
        runner_for(load_tracker("wideband", **x))(batch) for x in ({}, {"acquisition_layers": 0})
    )
    assert decibels(ours.channel - batch.H) < decibels(alone.channel - batch.H) - gain / (
        1 + shuffled
    )
    assert 0.4 < ours.error_variance.mean() / (ours.channel - batch.H).abs().square().mean() < 2.5
    assert (ours.iterations == ACQUIRED).all()


def test_a_handover_starts_its_own_trial_again_without_a_reset(rng):
    first, second = (multipath(rng, BAND, (4, 2), (1,), 20, 2, doppler=0.02) for _ in range(2))
    H = first.copy()
    H[0, 12:] = second[0, 12:]
    Y, noise_var = noisy(rng, H, 5)
    tracker = load_tracker("wideband", rx_array=[4, 2])
    tracker.fusion = None  # its running mean does not start again, and helps only the fresh stream
    both, fresh, other = (
        tracker(x, None, noise_var, subcarriers=BAND) for x in (Y, Y[:1, 12:], Y[1:])
    )
    assert list(both.iterations[:, 12]) == [ACQUIRED, 1]
    assert (both.iterations[:, 4:12] == 1).all()
    assert (both.iterations[:, 16:] == 1).all()
    after, anew = (
        decibels(x - H[0, 12:], (1, 2, 3)) for x in (both.channel[0, 12:], fresh.channel[0])
    )
    assert (after < anew + 1).all()
    assert relative(both.channel[1], other.channel[0]) < 1e-3


def test_independent_blocks_are_each_as_good_as_a_first_one(rng):
    H = multipath(rng, BAND, (4, 2), (1,), 1, 12)
    Y, noise_var = noisy(rng, H, 5)
    tracker = load_tracker("wideband", rx_array=[4, 2])
    apart, stream = (tracker(x, None, noise_var, subcarriers=BAND) for x in (Y, Y.swapaxes(0, 1)))
    assert decibels(stream.channel.swapaxes(0, 1) - H) < decibels(apart.channel - H) + 0.5


@pytest.mark.parametrize("random_phase", [False, True])
def test_faint_blocks_of_a_rich_channel_still_add_up(random_phase, rng):
    H = multipath(rng, np.arange(96), (4,), (4,), 28, 2, paths=200, doppler=0.003, spread=0.6)
    H = H * np.exp(2j * np.pi * random_phase * rng.random((2, 28, 1, 1, 1)))
    Y, noise_var = noisy(rng, H, 0)
    ours, alone = (
        load_tracker("wideband", **x)(Y, None, noise_var, subcarriers=range(96)).channel - H
        for x in ({}, {"acquisition_layers": 0})
    )
    assert decibels(ours[:, 16:]) < decibels(alone[:, 16:]) + 0.3


def test_a_released_checkpoint_runs_without_the_layers(rng):
    H = multipath(rng, BAND, (4,), (1,), 2)
    Y, noise_var = noisy(rng, H, 10)
    tracker = load_tracker("wideband", Path(__file__).parent / "fixtures/v2/wideband.ckpt")
    estimate = tracker(Y, None, noise_var, subcarriers=BAND)
    assert (estimate.iterations == 1).all()
    assert decibels(estimate.channel - H) < -10


def test_training_the_layers_leaves_the_other_parts_alone(command):
    small = "data.mix=null data.source=cdl data.subcarriers=12 data.rx_array=[1,4] data.pool=2"
    short = "trials={train:6,validation:1,test:1} trainer.max_epochs=1 output_dir=run"
    command("train", "experiment=acquisition", *f"{small} {short}".split())
    new, shipped = load_tracker("wideband", "run/tracker.ckpt"), load_tracker("wideband")
    for part in ("filter", "forecaster"):
        weights = (getattr(x, part).state_dict() for x in (new, shipped))
        torch.testing.assert_close(*weights, rtol=0, atol=0)
    assert all(layer.last.taps.weight.any() for layer in new.acquisition.denoisers)

"""The parts of the wideband filter and its baselines, against dense formulas."""

from functools import reduce
from itertools import islice

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag
from support import normal, relative

from unfolded_bdd.channel.three_gpp import Clusters
from unfolded_bdd.evaluation.baselines.clustered import clustered_wiener
from unfolded_bdd.evaluation.baselines.least_squares import interpolate
from unfolded_bdd.frontend.pilots import decompose_pilots
from unfolded_bdd.inference.wideband import layers, remainder, space, window
from unfolded_bdd.inference.wideband.grid import delay_grid
from unfolded_bdd.inference.wideband.replay import Replay
from unfolded_bdd.numerics import kronecker
from unfolded_bdd.numerics.conjugate import conjugate_gradients

ARRAYS = [((2, 3, 4), (2,)), ((4, 3, 2), (3,)), ((1,), (1,)), ((6,), (4,)), ((3,), (2, 100))]


def grid_of(frequencies, width=1.0, first=-1):
    """The transform, and its delays."""
    grid = delay_grid(tuple(frequencies), width, torch.double, torch.device("cpu"))
    first = torch.full((1, 1), first, dtype=torch.double)
    return grid.placed(first, 0 * first), grid.step * grid.multiples(first)[0].numpy()


def unitaries(rng, layout):
    return tuple(torch.tensor(np.linalg.qr(normal(rng, 1, n, n)).Q) for n in layout.axes)


def test_conjugate_gradients_solve_each_system(rng):
    roots, target = normal(rng, 3, 5, 5), torch.tensor(normal(rng, 3, 5, 1))
    matrices = torch.tensor(roots @ roots.conj().mT + np.eye(5))
    target[2] = 0
    iterates = conjugate_gradients(
        matrices.matmul,
        target,
        lambda residual: residual / matrices.diagonal(dim1=1, dim2=2)[..., None],
        lambda a, b: (a.conj() * b).real.sum(1, keepdim=True),
    )
    assert relative(next(islice(iterates, 4, None))[0], np.linalg.solve(matrices, target)) < 1e-6


def test_kronecker_products(rng):
    factors, rows = [normal(rng, n, n) for n in (4, 9, 2, 3)], normal(rng, 5, 216)
    merged = kronecker.merged([torch.tensor(factor)[None] for factor in factors])
    assert len(merged) == 3
    assert (
        relative(
            kronecker.times(torch.tensor(rows)[None], merged)[0], rows @ reduce(np.kron, factors)
        )
        < 1e-12
    )


@pytest.mark.parametrize(
    ("frequencies", "width", "tones", "by_fft"),
    [
        (np.arange(12.0), 1.0, None, False),
        (np.array([0, 1.1, 1.9, 3.3, 7]), 0.5, [0, 3], False),
        (np.r_[-260:-2, 3:260][::-1] * 30e3 + 3.5e9, 1.0, None, True),
        (np.arange(900.0), 1 / 4, range(3, 900, 4), True),
        (np.arange(1600.0), 0.07, range(5, 1600, 8), True),
        (np.arange(900.0), 1 / 2, range(1, 900, 8), True),  # the window folds onto itself
    ],
)
def test_the_delay_transform_is_a_sum_of_paths_and_has_an_adjoint(
    frequencies, width, tones, by_fft, rng
):
    transform, delays = grid_of(frequencies, width, -3)
    assert (transform.grid.bins is not None) == by_fft
    assert np.ptp(delays) + transform.grid.step == pytest.approx(width, rel=0.01)
    own = transform.grid.frequencies.numpy()
    assert np.corrcoef(own, frequencies)[0, 1] == pytest.approx(1)
    matrix = np.exp(-2j * np.pi * np.outer(own - by_fft * own.min(), delays))
    if tones is not None:
        transform, matrix = transform.on(torch.tensor(tones)), matrix[list(tones)]
    band, cells = (normal(rng, n, 6) for n in matrix.shape)
    for ours, expected in (
        (transform.to_subcarriers(torch.tensor(cells).view(1, -1, 1, 2, 3)), matrix @ cells),
        (transform.to_delays(torch.tensor(band).view(1, -1, 1, 2, 3)), matrix.conj().T @ band),
    ):
        assert relative(ours.reshape(-1, 6), expected) < 1e-9


def test_a_delay_moves_onto_its_path():
    grid, offsets = grid_of(np.arange(24.0))[0].grid, torch.zeros(1, 32, dtype=torch.double)
    path = torch.exp(-2j * np.pi * grid.frequencies * 5.4 / 32).view(1, -1, 1, 1, 1)
    for _ in range(8):
        moved = grid.placed(torch.zeros(1, 1, dtype=torch.double), offsets)
        cells = moved.to_delays(path) / 24 * (torch.arange(32) == 5).view(1, -1, 1, 1, 1)
        gradient = 100 * (path - moved.to_subcarriers(cells))
        offsets = moved.refine(offsets, cells, gradient, torch.tensor(2400.0))
    np.testing.assert_allclose(32 * offsets[0], 0.4 * (np.arange(32) == 5), atol=1e-4)


@pytest.mark.parametrize(("rx", "tx"), ARRAYS)
def test_a_change_of_beams_keeps_the_channel_and_its_power(rx, tx, rng):
    layout = space.layout_of(rx, tx)
    channel = torch.tensor(normal(rng, 1, 3, 2, np.prod(rx), np.prod(tx)))
    old, new = unitaries(rng, layout), unitaries(rng, layout)
    turn, beams = (
        space.BeamChange.between(old, new, layout),
        space.Basis.of(old).to_beams(layout.split(channel)),
    )
    turned = kronecker.times(beams, turn.amplitudes)
    assert relative(layout.join(space.Basis.of(new).to_antennas(turned)), channel) < 1e-12
    power = torch.tensor(rng.random((1, 3, 2, 1, layout.beams)))
    per_copy = kronecker.times(power.expand(-1, -1, -1, layout.copies, -1), turn.powers)
    assert relative(kronecker.times(power, turn.maps), per_copy.mean(3, keepdim=True)) < 1e-12


def test_learned_beams_hold_an_off_grid_path_in_one(rng):
    layout = space.layout_of((8, 5), (1,))
    path = np.outer(np.exp(1.2j * np.arange(8)), np.exp(1.9j * np.arange(5))).ravel()
    values = layout.split(torch.tensor(normal(rng, 1, 500, 1, 1) * path)[..., None])
    sums = space.covariances(values, values, layout)
    beams = space.Basis.of(space.eigenbeams(sums, torch.tensor([[[500.0]]]), layout)).to_beams(
        values
    )
    power = beams.abs().square().sum((0, 1, 2))
    assert power.max() > 0.999 * power.sum()


def sounded_window(rng, layout, pilots, present):
    """A window of blocks of noise variance 1/2, newest first, and what they received."""
    received = [normal(rng, len(present[0]), int(np.prod(layout.rx)), p.shape[-1]) for p in pilots]
    blocks = []
    for y, p, sent in zip(received, pilots, present, strict=True):
        own = decompose_pilots(torch.tensor(p)[None])
        matched = own.match(torch.tensor(y)[None] / own.length)
        weights = torch.tensor(2.0 * sent).view(1, -1, 1, 1) * own.length**2
        blocks.append(window.measure(matched, own.spectrum, own.orthogonal[:, :1], weights, layout))
    return reduce(window.push, blocks[::-1], window.empty_window(blocks[-1], len(blocks))), received


@pytest.mark.parametrize("hopping", [False, True])
def test_the_linear_step_converges_to_the_gaussian_process_mean(rng, hopping):
    """With every kind of pilots in one window: orthogonal, few per subcarrier, and many shared."""
    layout, (grid, delays), shifts = space.layout_of((2,), (3,)), grid_of(np.arange(5.0)), 4
    pilots = [np.fft.fft(np.eye(3))[None], normal(rng, 5, 3, 2), normal(rng, 1, 3, 7)]
    present, vectors = rng.random((3, 5)) < 0.7, unitaries(rng, layout)
    if hopping:
        present = np.arange(5) // 2 == np.arange(3)[:, None]
    blocks, received = sounded_window(rng, layout, pilots, present)
    angles = torch.tensor(rng.uniform(-3, 3, (1, 7, shifts, 1, 1)))
    likelihood = window.Likelihood(blocks, space.Basis.of(vectors), layout)
    replay, variance = (
        Replay(blocks, likelihood, grid, None, angles, torch.arange(3.0)[None]),
        torch.tensor(rng.random((1, 7, shifts, 2, 3)) / 50),
    )
    assert replay.window.matched.shape[1] == (2 if hopping else 5)
    zero = torch.zeros_like(variance, dtype=torch.cdouble)
    ours, score = layers.linear_step(
        replay.curvature, replay.score(zero), zero, variance, replay.information, likelihood, 80
    )

    rows, values = [], []
    for age, k in zip(*present.nonzero(), strict=True):
        paths = np.exp(
            -2j * np.pi * (k - 2) * delays[:, None] - 1j * age * angles.numpy()[0, ..., 0, 0]
        )
        sent = pilots[age][k % len(pilots[age])]
        rows.append(np.kron(paths.ravel(), np.kron(vectors[0][0], sent.T @ vectors[1][0].numpy())))
        values.append(received[age][k].ravel())
    A, prior = np.concatenate(rows), np.diag(variance.numpy().ravel())
    expected = (
        prior
        @ A.conj().T
        @ np.linalg.solve(A @ prior @ A.conj().T + np.eye(len(A)) / 2, np.concatenate(values))
    )
    assert relative(ours.ravel(), expected) < 1e-5
    assert relative(score, replay.score(ours)) < 1e-9


@pytest.mark.parametrize("count", [2, 4, 9])
def test_the_remainder_is_the_lmmse_correction(count, rng):
    layout, pilots = space.layout_of((3,), (4,)), normal(rng, 5, 4, count)
    block, (received,) = sounded_window(rng, layout, [pilots], np.ones((1, 5)))
    basis = space.Basis.of(unitaries(rng, layout))
    likelihood = window.Likelihood(block, basis, layout)
    gradient = likelihood.gradient(0 * block.matched)
    ours = remainder._through_pilots(
        gradient, torch.full((1,) * 5, 0.3, dtype=torch.double), block.precision, likelihood
    )
    adjoint = pilots.conj().mT
    expected = received @ np.linalg.solve(adjoint @ pilots + np.eye(count) / 0.6, adjoint)
    assert relative(layout.join(basis.to_antennas(ours))[0, :, 0], expected) < 1e-9


def test_coverage_and_reach_count_the_sounded_antennas(rng):
    layout, ports = space.layout_of((1,), (8,)), np.eye(8, dtype=complex)[None]
    cycle = [ports[..., 0:2], ports[..., 2:4], ports[..., 4:6]]
    blocks, _ = sounded_window(rng, layout, cycle, np.ones((3, 4)))
    assert blocks.coverage()[0, 0, 0].item() == pytest.approx(2 / 8)
    assert blocks.reach().item() == pytest.approx(6 / 8)


def test_the_wideband_wiener_filter_matches_a_dense_solve(rng):
    gains, delays, band = normal(rng, 9, 3, 2, 2, 3), np.array([0, 0.11, 0.4]), np.arange(4.0)
    Y, P = normal(rng, 5, 4, 2, 2), normal(rng, 5, 4, 3, 2) * (rng.random((5, 4, 1, 1)) < 0.7)
    clusters = Clusters(torch.tensor(gains), torch.tensor(delays))
    ours = clustered_wiener(torch.tensor(Y), torch.tensor(P), 0.1, clusters, torch.tensor(band))
    samples = np.einsum(
        "dcwrt,kc->dcwkrt", gains, np.exp(-2j * np.pi * np.outer(band, delays))
    ).reshape(27, -1)
    covariance = samples.T @ samples.conj()
    covariance /= covariance.diagonal().real.mean()
    for t in range(1, 5):
        A = block_diag(*(np.kron(np.eye(2), p.T) for p in P[t - 1 : t + 1].reshape(-1, 3, 2)))
        weights = np.linalg.solve(
            A @ covariance @ A.conj().T + 0.1 * np.eye(len(A)), Y[t - 1 : t + 1].ravel()
        )
        assert relative(ours[t].ravel(), (covariance @ A.conj().T @ weights)[24:]) < 0.01


def test_interpolation_matches_numpy(rng):
    band, values, known = rng.permutation(9) ** 1.5, normal(rng, 9), np.arange(9) % 3 == 1
    order = band[known].argsort()
    expected = np.interp(band, band[known][order], values[known][order])
    assert (
        relative(interpolate(torch.tensor(values)[:, None, None], known, band).ravel(), expected)
        < 1e-12
    )

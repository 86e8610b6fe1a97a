"""`TrackingEstimator` in Sionna's receivers."""

import copy
import json
import sys
from itertools import combinations

import numpy as np
import pytest
import scipy.linalg
import torch
from sionna.phy import nr, ofdm
from support import execute, multipath, normal

from unfolded_bdd import InputError
from unfolded_bdd.sionna import TrackingEstimator
from unfolded_bdd.sionna.despreading import despreader


def kronecker(precision=None):
    grid = ofdm.ResourceGrid(
        14, 56, 30e3, 2, 2, num_guard_carriers=(3, 4), dc_null=True, pilot_pattern="kronecker",
        pilot_ofdm_symbol_indices=[2, 11], precision=precision,
    )  # fmt: skip
    return grid, ofdm.LSChannelEstimator(grid, "lin", precision=precision)


def pusch(layers, length, additional, kind=1):
    config = nr.PUSCHConfig(num_antenna_ports=layers, num_layers=layers)
    config.dmrs.length, config.dmrs.additional_position = length, additional
    config.dmrs.config_type = kind
    grid = nr.PUSCHTransmitter(config).resource_grid
    return grid, nr.PUSCHLSChannelEstimator(grid, length, additional, 2, "lin")


def users(kind, ports):
    """Each on one port of double-symbol DMRS."""
    configs, groups = [nr.PUSCHConfig() for _ in ports], 1 + kind
    for config, port in zip(configs, ports, strict=True):
        config.dmrs.length, config.dmrs.additional_position, config.dmrs.config_type = 2, 1, kind
        config.dmrs.num_cdm_groups_without_data, config.dmrs.dmrs_port_set = groups, [port]
    grid = nr.PUSCHTransmitter(configs).resource_grid
    return grid, nr.PUSCHLSChannelEstimator(grid, 2, 1, groups, "lin")


GRIDS = {
    "kronecker": kronecker,
    "pusch": lambda: pusch(1, 1, 0),
    "code-multiplexed": lambda: pusch(4, 2, 1),
}


def slots(grid, count, no, independent=False, dtype=torch.cfloat, doppler=0.003):
    """Each slot's y, and its channel on the effective subcarriers."""
    rng, streams = np.random.default_rng(0), (grid.num_tx, grid.num_streams_per_tx)

    def draw(symbols):
        H = multipath(rng, np.arange(grid.fft_size), (4,), streams, symbols, 2, 8, doppler, 0.02)
        return torch.from_numpy(H).to(dtype).permute(0, 3, 4, 1, 2).unflatten(2, streams)[:, None]

    data = torch.from_numpy(normal(rng, 2, *streams, grid.num_data_symbols)).to(dtype)
    x = ofdm.ResourceGridMapper(grid, precision=grid.precision)(data)[:, None, None]
    for h in [draw(14) for _ in range(count)] if independent else draw(14 * count).split(14, -2):
        y = (h * x).sum((3, 4))
        noise = torch.from_numpy(normal(rng, *y.shape)).to(dtype) * no.sqrt()[..., None, None]
        yield y + noise, h[..., grid.effective_subcarrier_ind]


def errors_db(estimators, stream, no):
    errors = [[(x(y, no)[0] - h).abs().square().mean() for x in estimators] for y, h in stream]
    return 10 * torch.tensor(errors).log10()


@pytest.mark.parametrize("kind", GRIDS)
def test_it_gains_from_a_channel_that_continues(kind):
    (grid, theirs), no = GRIDS[kind](), torch.tensor(0.3)
    errors = errors_db([TrackingEstimator(grid), theirs], slots(grid, 12, no), no)
    ours, least_squares = errors[8:].mean(0)
    assert ours < min(least_squares - 5, errors[0, 0] - 1.5)


@pytest.mark.parametrize("kind", GRIDS)
@pytest.mark.parametrize("no", [0.3, 1e-3])
def test_independent_slots_are_no_worse_than_least_squares(kind, no):
    (grid, theirs), no = GRIDS[kind](), torch.tensor(no)
    errors = errors_db([TrackingEstimator(grid), theirs], slots(grid, 8, no, True), no)
    assert (errors[:, 0] - errors[:, 1]).mean() < 0.1


@pytest.mark.parametrize("kind", [1, 2])
def test_every_set_of_up_to_three_ports_is_unmixed_exactly(kind, rng):
    pattern = users(kind, range(4 + 4 * kind))[0].pilot_pattern
    every = np.zeros(pattern.mask.flatten(0, 1).shape, complex)
    every[pattern.mask.flatten(0, 1).numpy() != 0] = pattern.pilots.numpy().ravel()
    band = np.arange(every.shape[2])
    for ports in (x for size in (1, 2, 3) for x in combinations(range(len(every)), size)):
        # Each port has one path, so what is despread in one tile tells it at every frequency.
        gains, turns = normal(rng, len(ports)), np.exp(1j * rng.uniform(-0.2, 0, len(ports)))
        streams = [despreader(every[list(ports)], n, band) for n in range(len(ports))]
        for path, (gain, turn) in enumerate(zip(gains, turns, strict=True)):
            y = (every[ports[path]] * gain * turn**band).ravel()
            at_zero = [(y[x.places] * x.weights).sum(2) / turn**x.frequencies for x in streams]
            assert max(abs(z - z[0, 0]).max() for z in at_zero) < 1e-5, ports
            for n, own in enumerate(streams):
                terms = (
                    w * at_zero[s][0, 0] / turn**offset for (s, offset), w in own.mixing.items()
                )
                assert sum(terms) == pytest.approx(gain * (n == path), abs=1e-5), ports


@pytest.mark.parametrize(("kind", "ports"), [(1, (0, 5)), (1, (0, 1, 4)), (2, (0, 1, 6))])
def test_ports_that_differ_in_both_cover_codes_beat_least_squares(kind, ports):
    (grid, theirs), no = users(kind, ports), torch.tensor(1e-3)
    ours, least_squares = errors_db([TrackingEstimator(grid), theirs], slots(grid, 2, no), no).T
    assert (ours < least_squares - 3).all()


@pytest.mark.parametrize(
    ("precision", "dtype"), [("single", torch.cfloat), ("double", torch.cdouble)]
)
def test_shapes_precision_noise_per_antenna_and_reset(precision, dtype):
    (grid, theirs), no = kronecker(precision), torch.tensor([0.1, 0.2, 0.1, 0.4]).expand(2, 1, 4)
    estimator, stream = TrackingEstimator(grid, precision), list(slots(grid, 4, no, dtype=dtype))
    assert isinstance(estimator, ofdm.BaseChannelEstimator)
    results = [estimator(y, no) for y, _ in stream]
    (h_hat, err_var), (y, h) = results[-1], stream[-1]
    assert h_hat.shape == err_var.shape == theirs(y, no)[0].shape
    assert (h_hat.dtype, err_var.dtype) == (dtype, dtype.to_real())
    assert 0.4 < err_var.mean() / (h_hat - h).abs().square().mean() < 2.5

    for wrong, cause in (
        ((y[:1], 0.1), r"call reset\(\)"),
        ((y[..., 1:], 0.1), "y must"),
        ((y, -1.0), "no must"),
    ):
        with pytest.raises(InputError, match=cause):
            estimator(*wrong)
    estimator.reset()
    torch.testing.assert_close(estimator(stream[0][0], no), results[0])


@pytest.mark.parametrize(
    "make", [*GRIDS.values(), lambda: pusch(1, 1, 1, kind=2), lambda: pusch(4, 1, 1, kind=2)]
)
def test_a_still_channel_has_no_error_floor_and_a_true_variance(make):
    grid, no = make()[0], torch.tensor(1e-3)
    estimator, errors, variances = TrackingEstimator(grid), 0, 0
    for y, h in slots(grid, 3, no, independent=True, doppler=0):
        h_hat, err_var = estimator(y, no)
        errors, variances = errors + (h_hat - h).abs().square().mean(), variances + err_var.mean()
    assert errors / 3 < no
    assert 0.5 < variances / errors < 2


@pytest.mark.parametrize("code", [[[1, 1], [1, -1]], scipy.linalg.hadamard(4)])
def test_the_mixing_undoes_a_cover_code_exactly(code, rng):
    band, size = np.arange(48), len(code)
    pilots = np.zeros((size, 1, 48), complex)
    pilots[:, 0, ::2] = np.tile(code, 24 // size) * np.exp(2j * np.pi * rng.random(24))
    delays = rng.uniform(0, 0.1, size)
    streams = [despreader(pilots, s, band) for s in range(size)]

    def h(stream, k):
        return np.exp(-2j * np.pi * delays[stream] * k)

    def z(stream, k):
        return sum(w * h(r, k + o) for (r, o), w in streams[stream].mixing.items())

    received = sum(pilots[s, 0] * h(s, band) for s in range(size))
    for s, own in enumerate(streams):
        despread = (received[own.places] * own.weights).sum(2)[0]
        np.testing.assert_allclose(despread, z(s, own.frequencies))
        unmixed = sum(w * z(r, band - o) for (r, o), w in own.mixing.items())
        np.testing.assert_allclose(unmixed, h(s, band))


def test_one_pilot_symbol_follows_the_motion_and_counts_what_it_misses():
    grid, no = pusch(1, 1, 0)[0], torch.tensor(0.01)
    estimator, errors, ratios = TrackingEstimator(grid), [], []
    for y, h in slots(grid, 10, no, doppler=0.008):
        h_hat, err_var = estimator(y, no)
        errors.append((h_hat - h).abs().square().mean())
        ratios.append(err_var.mean() / errors[-1])
    assert errors[-1] < errors[0] / 8
    assert all(0.4 < ratio < 2.5 for ratio in ratios[3:])


def test_it_can_be_trained_through_copied_and_cast():
    grid, no = pusch(1, 1, 1)[0], torch.tensor(0.1)
    estimator, gain = TrackingEstimator(grid), torch.tensor(0.8, requires_grad=True)
    *first, (y, _) = slots(grid, 6, no)
    for received, truth in first:
        gain.grad = None
        (estimator(gain * received, no)[0] - truth).abs().square().mean().backward()
        assert gain.grad < 0
    double = copy.deepcopy(estimator).double()
    precise, single = double(y, no), estimator(y, no)
    assert [x.dtype for x in precise] == [torch.cdouble, torch.double]
    torch.testing.assert_close(precise[0].cfloat(), single[0], atol=1e-2, rtol=0)
    assert double.float()(y, no)[0].dtype == torch.cfloat


def test_staggered_pilots_are_interpolated_and_equal_ones_refused():
    pilots, band = np.zeros((1, 4, 9), complex), np.arange(9)
    pilots[0, 0, ::4], pilots[0, 3, ::2] = 1j, -1
    found = despreader(pilots, 0, band)
    estimates = ((pilots[0] * (2 + band)).ravel()[found.places] * found.weights).sum(2)
    np.testing.assert_allclose(estimates, [2 + band[::2]] * 2)
    with pytest.raises(InputError, match="cannot be told"):
        despreader(pilots.repeat(2, 0), 0, band)


def test_the_link_runs_all_receivers(command, tmp_path):
    small = "snr_db=[-20,30] drops=1 slots=2 warm_up=1 covariance_drops=3 resource_blocks=1"
    command(
        "evaluate",
        "experiment=link",
        "output_dir=out",
        *(f"scenarios.link.{x}" for x in small.split()),
        "scenarios.link_two_layers={snr_db:[-20,40],speed_kmh:3,mcs:10}",
    )
    studies = json.loads((tmp_path / "out/summary.json").read_text())["studies"]
    for name in ("link", "link_two_layers"):
        errors = [entry["errors"] for entry in studies[name]["results"] if "errors" in entry]
        assert errors == [2] * 4 + [0] * 4


def test_the_leaderboards_study_marks_what_is_published(command, refusal, tmp_path):
    small = "scenarios.sionna_bench={ebno_db:[5],drops:3,methods:[least_squares,wideband]}"
    printed = command("evaluate", "experiment=sionna_bench", "output_dir=out", "seed=7", small)
    assert "NVlabs/sionna-bench" in printed
    assert "not an entry" in printed
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    found = {entry["method"]: entry for entry in summary["studies"]["sionna_bench"]["results"]}
    assert found["RKHS (Delfeld 2025)"]["source"] == "published"
    assert found["wideband"]["nmse_db"] < found["least_squares"]["nmse_db"] - 10
    assert found["wideband"]["bler"] < 0.5
    wrong = "scenarios.sionna_bench.decoded=[rkhs]"
    assert "decoded" in refusal("evaluate", "experiment=sionna_bench", wrong)


def test_the_package_imports_without_sionna(tmp_path):
    program = """
import sys
sys.modules["sionna"] = None
import unfolded_bdd, unfolded_bdd.evaluation.sweep
try:
    import unfolded_bdd.sionna
except ImportError as error:
    print(error)
"""
    assert "needs Sionna" in execute([sys.executable, "-c", program], tmp_path)

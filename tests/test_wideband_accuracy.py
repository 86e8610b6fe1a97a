"""The shipped `wideband` on sums of random rays, and on UMa channels that it has not seen."""

import numpy as np
import pytest
from support import late_error_db, multipath, noisy, simulate

from unfolded_bdd import load_tracker
from unfolded_bdd.channel.pilots import cycling_pilots, draw_pilots, sounded_subcarriers
from unfolded_bdd.evaluation.scoring import runner_for

BAND = np.arange(24)


def variance_ratio(estimate, H, blocks=slice(10, None)):
    return (
        estimate.error_variance[:, blocks].mean()
        / (abs(estimate.channel - H)[:, blocks] ** 2).mean()
    )


@pytest.mark.parametrize("snr_db", [-10, 5, 20, 40])
@pytest.mark.parametrize(
    ("band", "rx", "tx"), [(BAND, (2, 4), (2,)), (BAND, (1,), (1,)), (BAND[:5], (3,), (7,))]
)
def test_it_keeps_up_with_least_squares_and_adaptive_and_knows_its_error(band, rx, tx, snr_db):
    rng = np.random.default_rng(0)
    H = multipath(rng, band, rx, tx, trials=3, paths=20)
    Y, noise_var = noisy(rng, H, snr_db)
    ours = load_tracker("wideband", rx_array=rx)(Y, None, noise_var, subcarriers=band)
    others = Y, load_tracker("adaptive")(Y, None, noise_var, subcarriers=band).channel
    assert late_error_db(ours.channel, H) < min(late_error_db(x, H) for x in others) + 0.5
    assert 0.5 < variance_ratio(ours, H) < 2


SOUNDINGS = {  # the transmit array, the pilots, and the bound on the error in dB
    "full": ((2,), None, -22),
    "comb2": ((2,), None, -19),
    "comb4": ((2,), None, -15),
    "hopping": ((2,), None, -13),
    "fresh": ((2, 8), 3, -14),
    "switching": ((2, 8), 4, -13),
    "sweep": ((2, 8), 4, -13),
}


def sounded_at_10_db(sounding, known_noise):
    """The estimate, the channel and the noise variance."""
    tx, pilots, _ = SOUNDINGS[sounding]
    rng, size = np.random.default_rng(1), np.prod(tx)
    rx = (2, 8) if pilots is None else (2,)
    H = multipath(rng, BAND, rx, tx, blocks=32, trials=3, doppler=0.03)
    P = np.eye(size)
    if sounding in ("switching", "sweep"):
        P = cycling_pilots(32, size, pilots, sounding == "sweep")[:, None] / size**0.5
    elif pilots:
        P = draw_pilots(rng, (32, 24), size, pilots) / size**0.5
    Y, noise_var = noisy(rng, H @ P, 10)
    missing = ~sounded_subcarriers("full" if pilots else sounding, 32, 24)[None]
    tracker = load_tracker("wideband", rx_array=rx, tx_array=tx)
    estimate = tracker(Y, P, noise_var if known_noise else None, subcarriers=BAND, missing=missing)
    return estimate, H, noise_var


@pytest.mark.parametrize("sounding", SOUNDINGS)
@pytest.mark.parametrize("known_noise", [True, False])
def test_every_sounding_at_10_db(sounding, known_noise):
    estimate, H, noise_var = sounded_at_10_db(sounding, known_noise)
    assert late_error_db(estimate.channel, H, 16) < SOUNDINGS[sounding][2]
    assert 0.5 < variance_ratio(estimate, H, slice(16, None)) < 2
    if not known_noise:
        assert 0.7 < estimate.parameters["noise_var"][:, -1].mean() / noise_var < 1.4


def test_on_clusters_training_and_hints_help_and_the_antennas_order_hardly_matters():
    panel = {"link": "uplink", "rx_array": [2, 8, 2], "tx_array": [2], "pilots": None}
    settings = {"source": "uma", "subcarriers": 24, "blocks": 24, "snr_db": 0, **panel}

    def error(shuffled=False, **options):
        batch = simulate(3, **settings, shuffled=shuffled)
        return late_error_db(
            runner_for(load_tracker("wideband", **options))(batch).channel, batch.H
        )

    hinted, plain = error(), error(rx_array=[32])
    assert hinted < error(trained=False) - 1
    assert hinted < plain - 0.3
    assert error(shuffled=True) == pytest.approx(plain, abs=0.7)


@pytest.mark.parametrize(
    "sounding",
    [
        {
            "pattern": "hopping",
            "rx_array": [2, 8],
            "tx_array": [2],
            "link": "uplink",
            "pilots": None,
        },
        {"rx_array": [2], "tx_array": [2, 8], "pilots": 2},
    ],
)
def test_on_clusters_the_variance_of_partial_blocks_is_within_a_factor_of_two(sounding):
    batch = simulate(4, source="uma", subcarriers=48, blocks=32, snr_db=10, **sounding)
    assert (
        0.5
        < variance_ratio(runner_for(load_tracker("wideband"))(batch), batch.H, slice(16, None))
        < 2
    )


def test_a_wide_carrier_with_a_gap_goes_through_the_fft():
    rng, band = np.random.default_rng(3), np.r_[-300:-3, 4:301]
    H = multipath(rng, band, (4,), (1,), blocks=12, spread=0.02)
    Y, noise_var = noisy(rng, H, 0)
    estimate = load_tracker("wideband")(
        Y, None, noise_var, subcarriers=band, missing=(band % 2 > 0)[None, None]
    )
    assert late_error_db(estimate.channel, H, 6) < -15


def test_a_forecast_beats_holding_at_first_and_fades_to_zero_as_its_variance_grows():
    rng = np.random.default_rng(4)
    H = multipath(rng, BAND, (8,), (2,), blocks=100, trials=3, paths=20)
    Y, noise_var = noisy(rng, H, 15)
    gap = (np.arange(100) >= 20) & (np.arange(100) < 90)
    estimate = load_tracker("wideband")(Y, None, noise_var, subcarriers=BAND, missing=gap)
    errors = np.mean(abs(estimate.channel - H) ** 2, (0, 2, 3, 4))
    assert errors[21] < 0.3 * np.mean(abs(H[:, 21] - H[:, 19]) ** 2)
    assert errors[gap].max() < 1.3
    assert abs(estimate.channel[:, 89]).mean() < 0.01
    assert errors[-1] < 2 * errors[19]
    for blocks in (slice(20, 24), slice(24, 40), slice(40, 90)):
        assert 0.5 < variance_ratio(estimate, H, blocks) < 2


@pytest.mark.parametrize("pattern", ["full", "hopping"])
def test_a_long_stream_does_not_drift_and_follows_a_new_scene(pattern):
    rng = np.random.default_rng(5)
    H = np.concatenate([multipath(rng, BAND, (8,), (2,), blocks=300) for _ in range(2)], 1)
    Y, noise_var = noisy(rng, H, 10)
    missing = ~sounded_subcarriers(pattern, 600, 24)[None]
    channel = load_tracker("wideband")(
        Y, None, noise_var, subcarriers=BAND, missing=missing
    ).channel
    early, late, anew = (
        late_error_db(channel[:, :end], H[:, :end], end - 50) for end in (100, 300, 600)
    )
    assert late < early + 1
    assert anew < early + 3


@pytest.mark.parametrize("seed", range(24))
def test_random_sizes_bands_and_soundings_never_lose_to_zero(seed):
    rng = np.random.default_rng(seed)
    shapes = [(1,), (2,), (3,), (4,), (2, 3), (3, 2, 2), (1, 7), (101,), (2, 54)]
    larger = rng.integers(9)
    rx, tx = rng.permutation([larger, rng.integers(6 if larger < 7 else 2)])
    rx, tx, count = shapes[rx], shapes[tx], int(rng.choice([1, 2, 7, 20]))
    band = [
        np.arange(count),
        rng.choice(3 * count, count, replace=False),
        rng.random(count) * count,
    ][seed % 3]
    H, size = multipath(rng, band, rx, tx, blocks=14, trials=2), int(np.prod(tx))
    lead = [(), (1, 14, 1), (2, 14, count)][rng.integers(3)]
    P = draw_pilots(rng, lead, size, int(rng.choice([1, 3, 8]))) / size**0.5
    Y, noise_var = noisy(rng, H @ P, rng.uniform(5, 60))
    missing = rng.random((2, 14, count)) < rng.choice([0, 0.3])
    estimate = load_tracker("wideband", rx_array=rx, tx_array=tx)(
        Y.astype(rng.choice([np.complex64, np.complex128])),
        P,
        noise_var if seed % 4 else None,
        subcarriers=band,
        missing=missing,
    )
    assert np.isfinite(estimate.error_variance).all()
    assert (estimate.error_variance > 0).all()
    assert late_error_db(estimate.channel, H, 0) < 0.5

"""`plot=`, and the progress bar."""

import numpy as np
import pytest
from support import ROOT, normal

from unfolded_bdd.cli import track
from unfolded_bdd.evaluation.picture import TimeAxis, picture

DRIVE = f"input={ROOT / 'examples/drive.npz'}"


def test_one_ray_shows_at_its_angle_and_delay_and_the_error_at_its_level():
    band = 2e9 + 1e5 * np.arange(32)
    ray = np.exp(-2j * np.pi * band[:, None] * 500e-9 + 1j * np.pi * 0.25 * np.arange(8))
    H = 1e-20 * np.tile(ray[None, :, :, None], (5, 1, 1, 1))
    figure = picture(H, np.zeros(H.shape), {"alpha": np.ones(5)}, 1.1 * H, band)
    beams, delays, errors, alpha = (x for x in figure.axes if x.get_label() != "<colorbar>")
    for panel, position, tolerance in ((beams, 0.25, 0.01), (delays, 500, 45)):
        (image,) = panel.images
        values, (low, high) = image.get_array()[:, 0], image.get_extent()[2:]
        found = low + (high - low) * (values.argmax() + 0.5) / len(values)
        assert found == pytest.approx(position, abs=tolerance)
    np.testing.assert_allclose(errors.lines[-1].get_ydata(), -20)
    assert alpha.get_title() == "Alpha"


def test_a_moving_ray_shows_at_its_doppler_shift_on_uneven_times_despite_the_offsets():
    rng = np.random.default_rng(0)
    times = 7 + np.cumsum(rng.uniform(0.002, 0.018, 80))
    aligned = (1 + 0.1 * np.exp(-2j * np.pi * 21 * times))[:, None, None, None]
    H = aligned * np.exp(2j * np.pi * rng.random(aligned.shape))
    figure = picture(H, abs(H) / 100, {}, aligned=aligned, axis=TimeAxis.of(80, times, True))
    (image,), errors = figure.axes[0].images, figure.axes[-1]
    values, (start, end, low, high) = image.get_array().mean(1), image.get_extent()
    assert low + (high - low) * (values.argmax() + 0.5) / len(values) == pytest.approx(-21, abs=1)
    assert end - start == pytest.approx(np.ptp(times), abs=0.02)
    assert (figure.axes[0].get_ylabel(), errors.get_xlabel()) == ("Doppler shift (Hz)", "Time (s)")


@pytest.mark.parametrize(("name", "start"), [("a b$.png", b"\x89PNG"), ("a.PDF", b"%PDF")])
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 4, 2, 2, 3)])
def test_track_draws_any_shape(command, tmp_path, name, start, shape):
    np.savez("in.npz", Y=normal(np.random.default_rng(0), *shape))
    command("track", "input=in.npz", "output=out.npz", f"plot={name}", "method=adaptive")
    assert (tmp_path / name).read_bytes().startswith(start)


def test_a_bad_plot_is_refused_before_any_work(refusal, tmp_path):
    assert ".png" in refusal("track", DRIVE, "output=out.npz", "plot=a.jpg")
    assert not list(tmp_path.iterdir())


def test_a_long_run_shows_the_time_left(command, monkeypatch):
    bars, real = [], track.tqdm
    monkeypatch.setattr(track, "tqdm", lambda **named: bars.append(real(**named)) or bars[0])
    command("track", DRIVE, "output=out.npz", "method=kf_ml")
    assert (bars[0].n, bars[0].total) == (48, 48)

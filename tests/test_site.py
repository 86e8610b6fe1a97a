"""A site's prior: its maths against dense solves, and the way from a file to an estimate."""

import json
import re
import runpy
import warnings
from functools import reduce

import numpy as np
import pytest
import scipy.stats
import torch
from logs import intel
from support import ROOT, normal, relative

from unfolded_bdd import InputError, load_state, load_tracker, save_state
from unfolded_bdd.channel.pilots import draw_pilots
from unfolded_bdd.data.recorded import Recorded
from unfolded_bdd.evaluation.baselines.base import Trial
from unfolded_bdd.evaluation.baselines.sample_lmmse import SampleLmmse, modes_of
from unfolded_bdd.evaluation.scenarios import learned_priors
from unfolded_bdd.fitting.samples import samples_of
from unfolded_bdd.fitting.steps import em_step, em_steps, new_site
from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.inference.site.fitting import expect
from unfolded_bdd.inference.site.posterior import condition, sounding_of
from unfolded_bdd.inference.site.prior import Prior, to_channel
from unfolded_bdd.io.archives import write_archive
from unfolded_bdd.io.checkpoints import describe
from unfolded_bdd.trackers.site import StoredPrior

SHAPE, SMALL = (3, 2, 4), "trials={train:4,validation:20,test:20}"
FIT = "train", "model=site", "data=file", SMALL, "trainer.enable_progress_bar=false"


def random_prior(rng, components=2):
    bases = [torch.tensor(np.linalg.qr(normal(rng, 1, components, n, n))[0]) for n in SHAPE]
    variance = torch.tensor(rng.exponential(size=(1, components, *SHAPE)) ** 3)
    return Prior(torch.zeros(1, components), tuple(bases), variance, 0j * variance)


def dense(prior, component):
    """The matrix from atoms to the flat channel, and its covariance."""
    basis = reduce(np.kron, [x[0, component].numpy() for x in prior.bases])
    return basis, basis * prior.variance[0, component].numpy().ravel() @ basis.conj().T


def matrix_of(P, precision):
    """From the flat channel to the flat, whitened block."""
    units = np.eye(np.prod(SHAPE)).reshape(-1, *SHAPE)
    return (units @ P * precision**0.5).reshape(len(units), -1).T


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("lead", [1, 3])
@pytest.mark.parametrize("pilots", [2, 4, 7, "orthogonal"])
def test_the_posterior_and_its_evidence_equal_a_dense_solve(pilots, lead, gaps, rng):
    prior, P = random_prior(rng), normal(rng, lead, 4, 6 if pilots == "orthogonal" else pilots)
    P = np.linalg.qr(P.mT)[0].mT * 2 if pilots == "orthogonal" else P
    Y, mean = normal(rng, 3, 2, P.shape[-1]), normal(rng, 1, 2, *SHAPE)
    precision = np.array([2, 0, 5] if gaps else [3, 3, 3.0])[:, None, None]
    sounding = sounding_of(*(torch.tensor(x[None]) for x in (Y, P, precision)))
    found = condition(sounding, prior.bases, Gaussian(torch.tensor(mean), prior.variance))

    A, y, evidence = matrix_of(P, precision), (Y * precision**0.5).ravel(), []
    for component in range(2):
        basis, C = dense(prior, component)
        start, S = basis @ mean[0, component].ravel(), A @ C @ A.conj().T + np.eye(len(A))
        gain, residual = C @ A.conj().T @ np.linalg.inv(S), y - A @ start
        channel = to_channel(found.mean, prior.bases)[0, component].flatten()
        assert relative(channel, start + gain @ residual) < 1e-9
        errors = np.diag(basis.conj().T @ (C - gain @ A @ C) @ basis)
        assert relative(found.variance[0, component].flatten(), errors) < 1e-9
        real = np.block([[S.real, -S.imag], [S.imag, S.real]]) / 2
        evidence.append(
            scipy.stats.multivariate_normal(cov=real).logpdf(np.r_[residual.real, residual.imag])
        )
    assert found.evidence.diff().item() == pytest.approx(np.diff(evidence).item())


def test_the_e_step_draws_from_the_posterior(rng):
    torch.manual_seed(0)
    prior, P, Y = random_prior(rng, 1), normal(rng, 1, 4, 2), normal(rng, 3, 2, 2)
    arrays = Y, P, np.full((3, 1, 1), 2.0)
    drawn = expect(prior, sounding_of(*(torch.tensor(x).expand(6000, *x.shape) for x in arrays)))
    A, C = matrix_of(P, 2.0), dense(prior, 0)[1]
    expected = np.linalg.inv(np.linalg.inv(C) + A.conj().T @ A)
    assert relative(np.cov(drawn.channels.flatten(1).T), expected) < 0.08
    assert relative(drawn.channels.mean(0), drawn.means[0]) < 0.08


@pytest.mark.parametrize("count", [5, 200])
def test_the_sample_lmmse_and_the_bound_equal_a_dense_solve(count, rng):
    samples, P, Y = normal(rng, count, 1, 1, 2, 4), normal(rng, 1, 1, 4, 3), normal(rng, 1, 1, 2, 3)
    rows, A = samples.reshape(count, -1), np.kron(np.eye(2), P[0, 0].T)
    C = rows.T @ rows.conj() / count
    expected = C @ A.conj().T @ np.linalg.solve(A @ C @ A.conj().T + 0.3 * np.eye(6), Y.ravel())
    Y, P = torch.tensor(Y), torch.tensor(P)
    trial = Trial(Y, P, torch.ones(1, 1, dtype=bool), 0.3, Y, 0, slice(None))
    found = SampleLmmse(loading=0).estimate(modes_of(torch.tensor(samples)), trial, 1)
    assert relative(found.flatten(), expected) < 1e-6
    assert (
        relative(learned_priors._lmmse(torch.tensor(C), Y[0], P[0], 0.3).flatten(), expected) < 1e-6
    )


def town(site, trials, blocks=1, tones=None, tx=16, seed=0):
    """Each trial is at one of four places, which has three paths with their own Doppler shifts."""
    fixed, rng = np.random.default_rng([1, site]), np.random.default_rng([2, seed])
    turns = fixed.uniform(-0.5, 0.5, (4, 4, 3, 1))[:, rng.integers(4, size=trials)]
    sizes = (blocks, 0.1), (tones or 1, 0.3), (2, 1), (tx, 1)
    ramps = (
        np.exp(2j * np.pi * x * np.arange(n) * part)
        for x, (n, part) in zip(turns, sizes, strict=True)
    )
    H = np.einsum("np,npb,npk,npr,npt->nbkrt", normal(rng, trials, 3), *ramps, optimize=True)
    H = (H / 3**0.5 + 0.02 * normal(rng, *H.shape)).astype(np.complex64)
    return H if tones else H[:, :, 0]


def sounded(H, pilots=4, snr_db=10, seed=0):
    rng, noise_var = np.random.default_rng([3, seed]), H.shape[-1] / 10 ** (snr_db / 10)
    P = draw_pilots(rng, H.shape[:-2], H.shape[-1], pilots)
    Y = H @ P + noise_var**0.5 * normal(rng, *H.shape[:-1], pilots)
    return {"Y": Y.astype(np.complex64), "P": P.astype(np.complex64), "noise_var": noise_var}


def fitted(H, epochs=4, **options):
    samples = samples_of(Recorded(H, np.zeros(H.shape[:-2], bool), None))
    shape = (1, *H.shape[2:])[-3:]
    site, parents = new_site(samples, shape, options), StoredPrior(shape)
    for epoch in range(epochs):
        for step in range(em_steps(samples, epoch)):
            em_step(site, parents, samples, epoch, step)
    return site.eval()


def error_db(tracker, H, first=0, **call):
    error = abs(tracker(**call).channel - H)[:, first:] ** 2
    return 10 * np.log10(error.mean() / np.mean(abs(H) ** 2))


@pytest.fixture(scope="module")
def site():
    return fitted(town(0, 300))


@pytest.mark.parametrize("scale", [1, 1e-6])
def test_at_home_one_block_gains_much_at_any_scale_and_knows_its_error(site, scale):
    H = town(0, 60, seed=1)
    call = sounded(H)
    generic = error_db(load_tracker("adaptive"), H, **call)
    H, call = H * scale, call | {"Y": call["Y"] * scale, "noise_var": call["noise_var"] * scale**2}
    assert error_db(site, H, **call) < generic - 6
    estimate = site(**call)
    assert 0.5 < estimate.error_variance.mean() / np.mean(abs(estimate.channel - H) ** 2) < 2


def test_along_a_run_it_uses_the_past_and_keeps_up_with_the_generic_tracker(site):
    H = town(0, 12, 40, seed=2)
    call, timed = sounded(H, snr_db=0), fitted(town(0, 100, 6))
    alone = {
        name: x.reshape(-1, 1, *x.shape[2:]) for name, x in (call | {"H": H}).items() if np.ndim(x)
    }
    single = error_db(site, **call | alone)
    generic = error_db(load_tracker("adaptive"), H, 20, **call)
    assert error_db(site, H, 20, **call) < min(single - 1, generic + 0.3)
    assert error_db(timed, H, 20, **call) < min(single - 2, generic + 0.3)


@pytest.mark.filterwarnings("ignore:.*more noise than")
@pytest.mark.parametrize("blocks", [1, 24])
def test_away_it_warns_once_and_is_as_good_as_the_generic_tracker(blocks):
    away, H = fitted(town(0, 300)), town(5, 24, blocks)
    call = sounded(H, 8, 20)
    with pytest.warns(RuntimeWarning, match="do not fit the site") as caught:
        error = error_db(away, H, **call)
    assert sum("site's prior" in str(each.message) for each in caught) == 1
    assert error < error_db(load_tracker("adaptive"), H, **call) + 0.5


@pytest.mark.parametrize("tones", [None, 12])
def test_a_saved_stream_goes_on_as_an_unbroken_one_and_forecasts(tones, tmp_path):
    band = {"subcarriers": np.arange(12.0)} if tones else {}
    write_archive(
        tmp_path / "site.ckpt", describe(fitted(town(0, 80, 4, tones, 4), **band), {"seed": 0})
    )
    tracker, H = load_tracker("site", tmp_path / "site.ckpt"), town(0, 2, 7, tones, 4, seed=3)
    Y, P, noise_var = sounded(H[:, :6], 2, 15).values()
    missing = {"missing": (np.arange(12) % 2 > 0)[None]} if tones else {}
    whole = tracker(Y, P, noise_var, **band, **{name: x[None] for name, x in missing.items()})
    state = None
    for t in range(6):
        estimate, state = tracker.step(Y[:, t], P[:, t], state, noise_var, **band, **missing)
        save_state(tmp_path / "state", state)
        state = load_state(tmp_path / "state")
    assert relative(estimate.channel, whole.channel[:, -1]) < 1e-5
    assert relative(tracker.predict(state, 1).channel[:, 0], H[:, 6]) < 0.6
    with warnings.catch_warnings(action="ignore"):
        assert relative(tracker(Y, P, **band, smooth=True).channel, H[:, :6]) < 0.5


def test_inputs_that_do_not_fit_the_prior_are_refused():
    band, H = np.arange(6.0), town(0, 40, tones=6, tx=2)
    tracker = fitted(H, 1, subcarriers=band)
    tracker(H[:1], None, 0.1, subcarriers=3.5e9 + 30e3 * band)
    with pytest.raises(InputError, match=r"\(6, 2, 2\), and the input has \(6, 1, 2\)"):
        tracker(H[:1, :, :, :1], None, 0.1, subcarriers=band)
    with pytest.raises(InputError, match="another order, or with other gaps"):
        tracker(H[:1], None, 0.1, subcarriers=band**2)
    with pytest.raises(InputError, match="model=site"):
        load_tracker("site")


def results(folder):
    metrics = json.loads((folder / "metrics.json").read_text())
    return {row["method"]: row["tnrmse_db"] for row in metrics["test"]}, metrics


def test_from_a_file_of_channels_to_tracking_and_a_study(command, tmp_path):
    np.savez("mine.npz", H=town(0, 200))
    np.savez("new.npz", H=(H := town(0, 20, seed=4)), **sounded(H))
    sounding = "data.path=mine.npz", "data.pilots=4"
    command(*FIT, *sounding, "output_dir=run", "trainer.max_epochs=2")
    command(*FIT, *sounding, "output_dir=run")
    command(*FIT, *sounding, "output_dir=unbroken")
    (errors, metrics), (again, _) = results(tmp_path / "run"), results(tmp_path / "unbroken")
    assert errors == pytest.approx(again)
    assert errors["site"] < min(errors["adaptive"], errors["sample_lmmse"]) - 3
    assert 4 <= metrics["learned"]["components"] <= 32
    assert list((tmp_path / "run/tensorboard").glob("events*"))

    chosen = "checkpoint=run/tracker.ckpt"
    command("track", "input=new.npz", "output=out.npz", "method=site", chosen, "plot=out.png")
    assert relative(np.load("out.npz")["H_hat"], H) < 0.4
    methods = "methods=[site,sample_lmmse]"
    command("evaluate", "data=file", *sounding, methods, chosen, "trials=20", "output_dir=study")
    assert "sample_lmmse" in (tmp_path / "study/summary.json").read_text()


def test_from_received_pilots_alone(command, refusal, tmp_path):
    np.savez("mine.npz", **sounded(town(0, 400), 8, 20))
    assert "held out" in command(
        *FIT, "data.path=mine.npz", "output_dir=run", "trainer.max_epochs=4"
    )
    errors, metrics = results(tmp_path / "run")
    assert metrics["scored_on"] == "held-out pilots"
    assert errors["site"] < errors["adaptive"] - 2
    call = sounded(H := town(0, 60, seed=5))
    with warnings.catch_warnings(action="ignore"):
        ours = error_db(load_tracker("site", "run/tracker.ckpt"), H, **call)
    assert ours < error_db(load_tracker("adaptive"), H, **call) - 4
    assert "found no H" in refusal("evaluate", "data=file", "data.path=mine.npz")


@pytest.mark.parametrize(("model", "tones"), [("unfolded", None), ("wideband", 8)])
def test_other_trackers_learn_from_received_pilots_too(model, tones, command, tmp_path):
    band = {"subcarriers": np.arange(8.0)} if tones else {}
    arrays = sounded(town(0, 20, 6, tones, 2 if tones else 16), 8, 20)
    np.savez("mine.npz", Y=arrays["Y"], P=arrays["P"], **band)
    short = "trials={train:16,validation:4,test:4}", "trainer.max_epochs=1", "batch_size=4"
    named = f"model={model}", "data.path=mine.npz", "data.subcarriers=all", "benchmark=kf_ml"
    assert "held out" in command("train", "data=file", *named, *short, "output_dir=run")
    new, old = load_tracker(model, "run/tracker.ckpt"), load_tracker(model, trained=False)
    assert any((a != b).any() for a, b in zip(new.parameters(), old.parameters(), strict=True))
    assert results(tmp_path / "run")[0][model] < -2


def test_the_two_commands_of_the_manual_gain(command):
    runpy.run_path(str(ROOT / "examples/site_soundings.py"))
    page = (ROOT / "docs/site.md").read_text()
    train, track = (
        line.split() for line in re.findall(r"^\$ python scripts/\w+\.py (.*)", page, re.M)
    )
    command("train", *train, SMALL, "trainer.max_epochs=5")  # 16 components, for 12 places
    generic = [*track[:2], "method=adaptive"]
    ours, other = (
        float(re.search(r"TNRMSE (\S+)", command("track", *x))[1]) for x in (track, generic)
    )
    assert ours < other - 3


def test_from_a_cards_log(command, tmp_path):
    H = np.concatenate(town(0, 12, 20, tones=30, tx=1))
    (tmp_path / "walk.dat").write_bytes(b"".join(intel((25 * H).round())))
    assert "held out" in command(
        *FIT, "data.path=walk.dat", "output_dir=run", "trainer.max_epochs=1"
    )
    assert results(tmp_path / "run")[0]["site"] < -10
    command(
        "track",
        "input=walk.dat",
        "output=out.npz",
        "method=site",
        "checkpoint=run/tracker.ckpt",
        "capture.packets=0:20",
    )
    assert np.load("out.npz")["H_hat"].shape == (20, 30, 2, 1)


def test_sionnas_estimator_takes_a_sites_checkpoint(tmp_path, rng):
    from sionna.phy import ofdm

    from unfolded_bdd.sionna import TrackingEstimator

    grid = ofdm.ResourceGrid(4, 12, 30e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[1])
    site = fitted(town(0, 200, tones=12, tx=1), subcarriers=range(12))
    write_archive(tmp_path / "site.ckpt", describe(site, {"seed": 0}))
    h = torch.from_numpy(town(0, 30, tones=12, tx=1, seed=6)).permute(0, 1, 3, 4, 2)
    y = h * ofdm.ResourceGridMapper(grid)(torch.ones(30, 1, 1, 36, dtype=torch.cfloat))[:, None, 0]
    y, no = y + torch.from_numpy(normal(rng, *y.shape)).to(y), torch.tensor(1.0)
    ours, generic = (
        relative(TrackingEstimator(grid, **options)(y, no)[0][:, :, :, 0, :, 1], h)
        for options in ({"checkpoint": tmp_path / "site.ckpt"}, {})
    )
    assert ours < 0.85 * generic


def test_the_benchmark_runs_at_a_small_size(command, tmp_path):
    sizes = "scenarios.learned_priors={rx:2,tx:8,pilots:6,channels:200,soundings:40,trials:10}"
    text = command("evaluate", "experiment=learned_priors", sizes, "output_dir=out")
    assert all(word in text for word in ("C from pilots", "A to D", "bound"))
    assert (tmp_path / "out/learned_priors.png").exists()

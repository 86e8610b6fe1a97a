import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from support import as_mixture, normal, observation, parameters, simulate, track

from benchmarks import reference
from unfolded_bdd import load_tracker
from unfolded_bdd.channel.bdd import Process
from unfolded_bdd.channel.bdd import simulate as simulate_beams
from unfolded_bdd.inference.bdd import statistics
from unfolded_bdd.inference.bdd.em import fit_bdd

START = np.array([0.05, 0.2, 0.7, 1.5])


def e_step(theta, assumed, noise, tx, seed):
    """Beliefs before and after the third of three noisy looks at a BDD process."""
    rng = np.random.default_rng(seed)
    beams = simulate_beams(Process(*theta), [rng], 3, 4, tx)[0][0]
    new = reference.static(assumed[0] / (assumed[0] + assumed[1]), assumed[3], (4, tx))
    for seen in beams + np.sqrt(noise) * normal(rng, *beams.shape):
        old, new = new, reference.condition(reference.predict(new, assumed), seen, noise)
    return old, new, seen


@pytest.mark.parametrize("noise", [0.002, 0.05, 0.7])
@pytest.mark.parametrize(
    "theta",
    [(0.0125, 0.05, 0.9, 1), (0.3, 0.4, 0.3, 4), (0, 0, 1, 1), (1, 1, 0, 0.2), (0.5, 0.01, 0, 1)],
)
@pytest.mark.parametrize(("options", "nats"), [({}, 1e-2), ({"tolerance": 1e-5}, 1e-6)])
def test_m_step_is_as_good_as_scipy(theta, noise, options, nats):
    old, new, seen = e_step(theta, START, noise, 64, seed=4)
    fitted = fit_bdd(
        as_mixture(old), as_mixture(new), observation(seen, noise), parameters(START), **options
    )
    ours = torch.cat(fitted).flatten().numpy()
    problems = [
        (lambda x: reference.rate_cost(x, old, new)[0], slice(2), reference.RATE_BOUNDS),
        (
            lambda x: reference.drift_cost(x, old, new, seen, noise)[0],
            slice(2, 4),
            reference.DRIFT_BOUNDS,
        ),
    ]
    for cost, part, bounds in problems:
        best = minimize(cost, START[part], method="Nelder-Mead", bounds=bounds, tol=1e-9)
        assert cost(ours[part]) < best.fun + nats
        assert all(low <= x <= high for x, (low, high) in zip(ours[part], bounds, strict=True))


def test_expected_statistics_are_unbiased_under_the_true_parameters():
    theta, noise = (0.1, 0.2, 0.8, 1.5), 0.3
    old, new, seen = e_step(theta, theta, noise, 20_000, seed=5)
    ours = statistics.expected(
        as_mixture(old), as_mixture(new), observation(seen, noise), parameters(theta)
    )
    torch.testing.assert_close(ours, statistics.implied_by(parameters(theta)), rtol=0.02, atol=0)
    torch.testing.assert_close(statistics.maximise(ours), parameters(theta), rtol=0.02, atol=0)


@pytest.mark.parametrize("method", ["unfolded", "bdd_vamp_em"])
def test_learners_find_parameters_far_from_the_papers(method):
    truth = {"birth_rate": 0.04, "death_rate": 0.2, "alpha": 0.5, "power": 30.0}
    learned = track(load_tracker(method), simulate(4, blocks=30, snr_db=20, **truth)).parameters
    assert {name: learned[name][:, 10:].mean().item() for name in truth} == pytest.approx(
        truth, rel=0.2
    )


def test_kalman_filter_learns_a_dense_autoregression():
    batch = simulate(4, tx=16, pilots=12, birth_rate=1, death_rate=0, alpha=0.93, power=5)
    learned = track(load_tracker("kf_ml"), batch).parameters
    assert learned["alpha"][:, 50:].mean() == pytest.approx(0.93, abs=0.01)
    assert learned["power"][:, 50:].mean() == pytest.approx(5, rel=0.1)

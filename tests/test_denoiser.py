import numpy as np
import pytest
import torch
from support import as_mixture, normal, observation, one_trial, parameters, scalar

from benchmarks import reference
from unfolded_bdd.inference import amp
from unfolded_bdd.inference.bdd import mixture
from unfolded_bdd.trackers.amp_si import AmpMemory, side_information_prior

AXIS = np.linspace(-7, 7, 501)
GRID, CELL = AXIS[:, None] + 1j * AXIS, (AXIS[1] - AXIS[0]) ** 2


def density(x, mean, variance):
    return np.exp(-(abs(x - mean) ** 2) / variance) / (np.pi * variance)


def random_belief(rng, components, *shape):
    weight = np.moveaxis(rng.dirichlet(np.ones(components + 1), shape), -1, 0)
    variance = rng.uniform(0.05, 1, (components, *shape))
    return reference.Belief(weight[0], weight[1:], normal(rng, components, *shape), variance)


def assert_moments_match_quadrature(prior, spike, slab, seen, noise):
    """`spike` is the prior mass at zero, `slab` the prior density on the grid; any common scale."""
    mass = slab * density(seen, GRID, noise) * CELL
    total = mass.sum() + spike * density(seen, 0, noise)
    mean = (mass * GRID).sum() / total
    posterior, ours = mixture.denoise(prior, observation([[seen]], noise))
    torch.testing.assert_close(mixture.moments(posterior), ours)
    assert ours.mean.item() == pytest.approx(mean, abs=1e-7)
    assert ours.variance.item() == pytest.approx(
        (mass * abs(GRID) ** 2).sum() / total - abs(mean) ** 2, abs=1e-7
    )


@pytest.mark.parametrize("seed", range(6))
def test_denoiser_matches_quadrature(seed):
    rng = np.random.default_rng(seed)
    belief = random_belief(rng, 3, 1, 1)
    slab = sum(w * density(GRID, m, v) for w, m, v in zip(*belief[1:], strict=True))
    seen, noise = normal(rng, 1)[0], rng.uniform(0.05, 2)
    assert_moments_match_quadrature(as_mixture(belief), belief.zero.item(), slab, seen, noise)


@pytest.mark.parametrize(("side", "seen"), [(0.1j, 0.3), (1 - 1j, 0.8 - 0.5j), (1.5, 0.05j)])
def test_side_information_denoiser_matches_quadrature_over_both_blocks(side, seen):
    birth, death, alpha, power, side_noise = 0.1, 0.2, 0.8, 1.3, 0.3
    active = birth / (birth + death)
    was_zero = (1 - active) * density(side, 0, side_noise)
    was_active = active * density(GRID, 0, power) * density(side, GRID, side_noise) * CELL
    drift = (1 - alpha**2) * power
    kernel = np.exp(-((AXIS[:, None] - alpha * AXIS) ** 2) / drift) / np.sqrt(np.pi * drift)
    slab = (1 - death) * kernel @ was_active @ kernel.T + was_zero * birth * density(GRID, 0, power)
    spike = was_zero * (1 - birth) + death * was_active.sum()
    memory = AmpMemory(observation([[side]], side_noise), parameters((birth, death, alpha, power)))
    assert_moments_match_quadrature(side_information_prior(memory), spike, slab, seen, 0.2)


def test_prediction_matches_the_transcription():
    belief, theta = random_belief(np.random.default_rng(0), 3, 2, 5), (0.1, 0.3, 0.8, 1.7)
    ours = mixture.predict(as_mixture(belief), parameters(theta))
    torch.testing.assert_close(ours, as_mixture(reference.predict(belief, theta)))


@pytest.mark.parametrize("cap", [1, 2, 4])
def test_merging_keeps_the_moments_the_spike_and_the_newest_components(cap):
    whole = as_mixture(random_belief(np.random.default_rng(cap), 5, 2, 7))
    merged = mixture.merge(whole, cap)
    assert merged.mean.shape[1] == cap + 1
    torch.testing.assert_close(mixture.moments(merged), mixture.moments(whole))
    torch.testing.assert_close(merged.log_weight[:, 0], whole.log_weight[:, 0])
    torch.testing.assert_close(merged.mean[:, 2:], whole.mean[:, 7 - cap :])


def test_amp_follows_state_evolution_on_a_large_gaussian_problem():
    rng, tx, pilots, noise, activity = np.random.default_rng(0), 1500, 750, 0.004, 0.2

    def sparse(*shape):
        return normal(rng, *shape) * (rng.random(shape) < activity)

    x, matrix = sparse(8, tx), normal(rng, tx, pilots) / np.sqrt(tx)
    received = one_trial(x @ matrix + np.sqrt(noise) * normal(rng, 8, pilots))
    prior = mixture.bernoulli_gaussian(mixture.SparseParameters(scalar(activity), scalar(1)), 8, tx)
    steps = amp.iterate(received, one_trial(matrix), scalar(noise), prior, damping=1)

    samples, error = sparse(1, 200_000), activity
    for _ in range(10):
        variance = tx / pilots * (error + noise)
        seen = samples + np.sqrt(variance) * normal(rng, *samples.shape)
        error = reference.moments(
            reference.condition(reference.static(activity, 1, seen.shape), seen, variance)
        )[1]
        actual = np.mean(abs(next(steps)[1].mean[0, 0].numpy() - x) ** 2)
        assert actual == pytest.approx(error, rel=0.15)
    assert error < activity / 30

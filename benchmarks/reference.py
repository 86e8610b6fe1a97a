"""BDD-VAMP-EM transcribed into plain NumPy: exact mixture, one global variance, SciPy M-step.

It shares no code with the package, so it is both the speed baseline and the tests' oracle.
Beliefs are arrays [component, rx, tx]; theta is (birth rate, death rate, alpha, 1/eta).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import dft
from scipy.optimize import minimize

Array = np.ndarray
RATE_BOUNDS = [(1e-3, 1 - 1e-3)] * 2
DRIFT_BOUNDS = [(0.0, 0.9999), (1e-8, 1e8)]


class Belief(NamedTuple):
    """A spike at zero and Gaussian components."""

    zero: Array
    weight: Array
    mean: Array
    variance: Array


def static(activity: float, power: float, shape: tuple[int, ...]) -> Belief:
    """A Bernoulli-Gaussian belief."""
    ones = np.ones((1, *shape))
    return Belief(1 - activity * ones[0], activity * ones, 0j * ones, power * ones)


def predict(old: Belief, theta: Array) -> Belief:
    """The paper's prior update."""
    birth, death, alpha, power = theta
    ones = np.ones_like(old.zero)[None]
    return Belief(
        old.zero * (1 - birth) + (1 - old.zero) * death,
        np.concatenate([old.weight * (1 - death), old.zero[None] * birth]),
        np.concatenate([alpha * old.mean, 0 * ones]),
        np.concatenate([(1 - alpha**2) * power + alpha**2 * old.variance, power * ones]),
    )


def condition(prior: Belief, seen: Array, noise: float) -> Belief:
    """The paper's posterior update."""
    total = prior.variance + noise
    exponent, zero_exponent = -(abs(seen - prior.mean) ** 2) / total, -(abs(seen) ** 2) / noise
    top = np.maximum(exponent.max(0), zero_exponent)
    weight = prior.weight * np.exp(exponent - top) / total
    zero = prior.zero * np.exp(zero_exponent - top) / noise
    norm = zero + weight.sum(0)
    mean = (noise * prior.mean + prior.variance * seen) / total
    return Belief(zero / norm, weight / norm, mean, prior.variance * noise / total)


def moments(belief: Belief) -> tuple[Array, float]:
    """Each beam's mean, and the variance averaged over beams."""
    mean = (belief.weight * belief.mean).sum(0)
    second = (belief.weight * (abs(belief.mean) ** 2 + belief.variance)).sum(0)
    return mean, float(np.mean(second - abs(mean) ** 2))


def rate_cost(rates: Array, old: Belief, new: Belief) -> tuple[float, Array]:
    """Minus q_beta, and its gradient."""
    birth, death = rates
    zero = old.zero * (1 - birth) + (1 - old.zero) * death
    births, survivors = new.weight[-1].sum(), new.weight[:-1].sum()
    q = (new.zero * np.log(zero)).sum() + survivors * np.log(1 - death) + births * np.log(birth)
    by_birth = births / birth - (new.zero * old.zero / zero).sum()
    by_death = (new.zero * (1 - old.zero) / zero).sum() - survivors / (1 - death)
    return -q, -np.array([by_birth, by_death])


def drift_cost(
    drift: Array, old: Belief, new: Belief, seen: Array, noise: float
) -> tuple[float, Array]:
    """q_(alpha, eta), and its gradient."""
    alpha, power = drift
    total = (1 - alpha**2) * power + alpha**2 * old.variance + noise
    error = seen - alpha * old.mean
    ratio, birth_ratio = abs(error) ** 2 / total, abs(seen) ** 2 / (power + noise)
    weight, born = new.weight[:-1], new.weight[-1]
    q = (weight * (np.log(total) + ratio)).sum() + (
        born * (np.log(power + noise) + birth_ratio)
    ).sum()
    by_total = weight * (1 - ratio) / total
    pull = (weight * (error * old.mean.conj()).real / total).sum()
    by_alpha = 2 * alpha * (by_total * (old.variance - power)).sum() - 2 * pull
    by_power = (1 - alpha**2) * by_total.sum() + (born * (1 - birth_ratio)).sum() / (power + noise)
    return q, np.array([by_alpha, by_power])


def m_step(theta: Array, old: Belief, new: Belief, seen: Array, noise: float) -> Array:
    """The two bounded problems."""
    rates = minimize(rate_cost, theta[:2], (old, new), jac=True, bounds=RATE_BOUNDS)
    drift = minimize(drift_cost, theta[2:], (old, new, seen, noise), jac=True, bounds=DRIFT_BOUNDS)
    return np.concatenate([rates.x, drift.x])


def track(
    Y: Array,
    P: Array,
    noise_var: float,
    theta: Array | None = None,
    learn: bool = True,
    iterations: int = 30,
    damping: float = 0.7,
) -> Iterator[Array]:
    """Yield the estimate of each block of one trial. Without `theta`, EM-VAMP starts it off."""
    shape = Y.shape[1], P.shape[1]
    rx_dft, tx_dft = (dft(size, "sqrtn") for size in shape)
    guess = theta is None
    if theta is None:
        theta = np.array([0.075, 0.175, 0.7, np.mean(abs(Y[0]) ** 2) / (0.3 * shape[1])])
    old = static(theta[0] / (theta[0] + theta[1]), theta[3], shape)
    for t, (received, pilots) in enumerate(zip(Y, P, strict=True)):
        left, singular, right = np.linalg.svd(tx_dft.conj().T @ pilots, full_matrices=False)
        modes = rx_dft.conj().T @ received @ right.conj().T
        prior = predict(old, theta) if t else old
        mean, variance = moments(prior)
        for _ in range(iterations):
            gain = variance * singular / (variance * singular**2 + noise_var)
            linear = mean + (gain * (modes - mean @ left * singular)) @ left.conj().T
            slope = 1 - (gain * singular).sum() / shape[1]
            seen, noise = (linear - slope * mean) / (1 - slope), variance * slope / (1 - slope)

            new = condition(prior, seen, noise)
            estimate, spread = moments(new)
            slope = min(spread / noise, 0.95)
            mean = mean + damping * ((estimate - slope * seen) / (1 - slope) - mean)
            variance += damping * (noise * slope / (1 - slope) - variance)

            if t and learn:
                theta = m_step(theta, old, new, seen, noise)
                prior = predict(old, theta)
            elif guess and not t:
                activity = new.weight.mean()
                power = np.mean(new.weight * (abs(new.mean) ** 2 + new.variance)) / activity
                theta = np.array([0.25 * activity, 0.25 * (1 - activity), 0.7, power])
                prior = static(activity, power, shape)
        old = new
        yield rx_dft @ estimate @ tx_dft.conj().T

"""Problems that were written after the search was tuned. Tune nothing on them: they measure its accuracy."""

import numpy as np
from scipy import optimize, stats

import epitune as et
from tests.calibration.known_models import negative_binomial
from tests.calibration.root.problems import Problem, rare_large_event, two_generations


def _final_size(r0):
    return optimize.brentq(lambda z: z + np.expm1(-r0 * z), 1e-9, 1) if r0 > 1.001 else 0.0


def _attack_rate(rng, x, size):
    """One case starts a major outbreak with chance 1 - 1 / R0."""
    return (rng.random(size) < 1 - 1 / x) * rng.binomial(500, _final_size(x), size) / 500


def _chain_size(rng, x, size):
    """All the cases of a subcritical branching process."""
    total, cases = np.ones(size), np.ones(size)
    while cases.any():
        cases = rng.poisson(x * cases)
        total += cases
    return total


def _household_cases(rng, x, size):
    contacts = rng.poisson(2.2, size)
    return rng.binomial(contacts, -np.expm1(-4 * x)), contacts


def _deaths_if_it_takes_off(rng, x, size):
    cases = (rng.random(size) < 0.08) * rng.gamma(3, 400, size).round().astype(int)
    return rng.binomial(cases, rng.beta(20 * x, 20 * (1 - x), size)), cases


def _time_to_detection(rng, x, size):
    """A quarter of outbreaks are never detected."""
    return np.where(rng.random(size) < 0.75, rng.gamma(3, 4 / np.sqrt(x), size), np.inf)


HELD_OUT = {
    "attack rate with die-out": Problem(
        _attack_rate, lambda x: max(1 - 1 / x, 0) * _final_size(x), (0.5, 6), et.Target("y", 0.15, 0.01)
    ),
    "size of a stuttering chain": Problem(_chain_size, lambda x: 1 / (1 - x), (0.05, 0.9), et.Target("y", 3, 0.2)),
    "cases after four generations": Problem(
        lambda rng, x, size: negative_binomial(rng, x**4, size, 1.5), lambda x: x**4, (0.5, 5), et.Target("y", 30, 1)
    ),
    "chance of control": Problem(
        lambda rng, x, size: rng.random(size) < 1 / (1 + (x / 4) ** 3),
        lambda x: 1 / (1 + (x / 4) ** 3),
        (0, 21),
        et.Target("y", 0.9, 0.01),
    ),
    "doubling time": Problem(
        lambda rng, x, size: np.log(2) / x + rng.standard_t(4, size),
        lambda x: np.log(2) / x,
        (0.01, 1),
        et.Target("y", 5, 0.05),
    ),
    "saturating contacts": Problem(
        lambda rng, x, size: rng.binomial(12, x / (1 + x), size),
        lambda x: 12 * x / (1 + x),
        (0, 30),
        et.Target("y", 9, 0.08),
    ),
    "large event in 3% of runs": Problem(
        rare_large_event(0.03, 5, 305), lambda x: 14 * x, (0.2, 10), et.Target("y", 42, 5)
    ),
    "large event in 1.5% of runs": Problem(
        rare_large_event(0.015, 50, 1050), lambda x: 65 * x, (0, 2), et.Target("y", 50, 4)
    ),
    "sparse ratio, k = 0.05": Problem(two_generations(0.05), lambda x: x, (0.2, 12), et.Target("y", 1.3, 0.2, per="n")),
    "secondary attack rate": Problem(
        _household_cases, lambda x: -np.expm1(-4 * x), (0.001, 1), et.Target("y", 0.3, 0.01, per="n")
    ),
    "fatality ratio when most die out": Problem(
        _deaths_if_it_takes_off, lambda x: x, (0.01, 0.6), et.Target("y", 0.12, 0.01, per="n")
    ),
    "median time to detection": Problem(
        _time_to_detection,
        lambda x: stats.gamma.ppf(0.5 / 0.75, 3, scale=4 / np.sqrt(x)),
        (0.1, 30),
        et.Target("y", 8, 0.3, quantile=0.5),
    ),
    "90% quantile of peak beds": Problem(
        lambda rng, x, size: np.exp(rng.normal(2 + x, 0.6, size)),
        lambda x: np.exp(2 + x + 0.6 * stats.norm.ppf(0.9)),
        (0, 5),
        et.Target("y", 120, 5, quantile=0.9),
    ),
    "5% quantile of a count": Problem(
        lambda rng, x, size: rng.binomial(300, x, size),
        lambda x: stats.binom.ppf(0.05, 300, x),
        (0.01, 0.9),
        et.Target("y", 50, 1, quantile=0.05),
    ),
}

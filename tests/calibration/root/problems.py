"""Problems for one target whose answers are known: ratios, quantiles, rare events and models that mostly die out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

import epitune as et
from epitune.calibration.calibrate import calibrate
from tests.calibration.known_models import VectorRunner, negative_binomial


@dataclass
class Problem:
    """`draw(rng, x, size)` gives the output `y`, or `y` and its denominator `n`. `truth(x)` is the target's value."""

    draw: Callable
    truth: Callable
    range: tuple
    target: et.Target

    @property
    def model(self):
        def known(rng, x: float = 1.0, size=None):
            drawn = self.draw(rng, x, size)
            return dict(zip("yn", drawn, strict=True)) if self.target.per else {"y": drawn}

        return et.simulator(known)

    @property
    def floor(self):
        """(1.96 SD / tolerance)², with one run's SD at the root from a million draws. NaN for a quantile."""
        value, rng = self.target.value, np.random.default_rng(0)
        if self.target.quantile:
            return np.nan
        drawn = self.draw(rng, optimize.brentq(lambda x: self.truth(x) - value, *self.range), 10**6)
        sd = np.std(drawn[0] - value * drawn[1]) / np.mean(drawn[1]) if self.target.per else np.std(drawn)
        return (1.96 * sd / self.target.tolerance) ** 2

    def fit(self, seed, **options):
        return calibrate(VectorRunner(seed), self.model, vary={"x": self.range}, target=self.target, **options)

    def miss(self, fit):
        """In tolerances."""
        return (self.truth(fit.params["x"]) - self.target.value) / self.target.tolerance

    def covers(self, fit):
        low, high = sorted(self.truth(end) for end in fit.interval["x"])
        return low <= self.target.value <= high


def problem_of(case):
    target = et.Target("y", case.mean(case.root), case.tolerance)
    return Problem(lambda rng, x, size: case.draw(rng, case.mean(x), size), case.mean, case.range, target)


def two_generations(k):
    def draw(rng, x, size):
        parents = negative_binomial(rng, x, size, k)
        return rng.poisson(rng.gamma(k * parents, x / k)), parents

    return draw


def rare_large_event(chance, usual, large):
    return lambda rng, x, size: rng.poisson(x * np.where(rng.random(size) < chance, large, usual))


def _deaths_of_cases(rng, x, size):
    cases = negative_binomial(rng, 40, size)
    return rng.binomial(cases, x**2), cases


def _outbreak_size(rng, x, size):
    """An outbreak takes off with chance 1 - 1 / x, and is otherwise a few cases."""
    takes_off = rng.random(size) < max(1 - 1 / x, 0)
    return np.where(takes_off, rng.normal(1000 * x, 100, size), rng.geometric(0.5, size))


def _outbreak_mean(x):
    chance = max(1 - 1 / x, 0)
    return chance * 1000 * x + (1 - chance) * 2


def _outbreak_quantile(x):
    chance = max(1 - 1 / x, 1e-9)
    return stats.norm.isf(0.1 / chance, 1000 * x, 100) if chance > 0.1 else 0.0


SPARSE_RATIO = Problem(two_generations(0.1), lambda x: x, (0.1, 6), et.Target("y", 2.5, 0.25, per="n"))
RARE_LARGE_EVENT = Problem(rare_large_event(0.02, 20, 520), lambda x: 30 * x, (0.1, 4), et.Target("y", 30, 3))
TUNED_ON = {
    "sparse ratio": SPARSE_RATIO,
    "rare large event": RARE_LARGE_EVENT,
    "pooled ratio": Problem(_deaths_of_cases, lambda x: x**2, (0.01, 0.9), et.Target("y", 0.04, 0.002, per="n")),
    "median": Problem(
        lambda rng, x, size: x**2 * rng.lognormal(0, 0.8, size),
        lambda x: x**2,
        (0.5, 9),
        et.Target("y", 10, 0.5, quantile=0.5),
    ),
    "90% quantile": Problem(
        lambda rng, x, size: rng.gamma(x, 10, size),
        lambda x: stats.gamma.ppf(0.9, x, scale=10),
        (0.2, 20),
        et.Target("y", 60, 2, quantile=0.9),
    ),
    "median of a count": Problem(
        lambda rng, x, size: rng.poisson(x, size),
        stats.poisson.median,
        (0.5, 60),
        et.Target("y", 12, 0.5, quantile=0.5),
    ),
    "90% quantile of a count": Problem(
        negative_binomial,
        lambda x: stats.nbinom.ppf(0.9, 0.5, 0.5 / (0.5 + x)),
        (0.5, 100),
        et.Target("y", 40, 2, quantile=0.9),
    ),
    "mostly dies out": Problem(_outbreak_size, _outbreak_mean, (0.5, 4), et.Target("y", 80, 10)),
    "90% quantile when most die out": Problem(
        _outbreak_size, _outbreak_quantile, (0.5, 4), et.Target("y", 1500, 30, quantile=0.9)
    ),
}

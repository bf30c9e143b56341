"""Models whose mean response is known, and a runner that draws all of a point's replicates at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.stats import binom

import epitune as et
from epitune.calibration.calibrate import calibrate
from epitune.platform.model.seeds import stream_key
from epitune.platform.runner import Runner, Runs


class VectorRunner(Runner):
    """For models that take `size`. Independent draws for each stream and range of replicates."""

    def __init__(self, seed=0):
        super().__init__(seed)
        self.replicates, self.requests, self.streams = 0, 0, []

    def execute(self, model, points, outputs, keep_going):
        self.requests += 1
        results = []
        for point in points:
            rng = np.random.default_rng([stream_key(self.seed, point.stream), point.replicates.start])
            results.append(model.function(rng, **{**model.params, **point.params, "size": len(point.replicates)}))
            self.replicates += len(point.replicates)
            self.streams.append(point.stream)
        values = {name: np.concatenate([result[name] for result in results]).astype(float) for name in outputs}
        return Runs(model, points, values, self.seed)


def model_of(draw):
    """A simulator of one parameter, `x`, from `draw(rng, x, size)`."""

    def known(rng, x: float = 1.0, size=None):
        return {"y": draw(rng, x, size)}

    return et.simulator(known)


def negative_binomial(rng, mean, size, k=0.5):
    return rng.poisson(rng.gamma(k, mean / k, size))


@dataclass
class Case:
    """`draw(rng, mean, size)` adds the noise; `sd` is one replicate's at the root."""

    mean: Callable
    draw: Callable
    range: tuple
    root: float
    tolerance: float
    sd: float

    @property
    def floor(self):
        return (1.96 * self.sd / self.tolerance) ** 2

    @property
    def model(self):
        return model_of(lambda rng, x, size: self.draw(rng, self.mean(x), size))

    def fit(self, seed, **options):
        target = et.Target("y", self.mean(self.root), self.tolerance)
        return calibrate(VectorRunner(seed), self.model, vary={"x": self.range}, target=target, **options)

    def misses(self, fits):
        return np.array([self.mean(fit.params["x"]) - self.mean(self.root) for fit in fits])

    def score(self, fits):
        """The shares within tolerance and covered, and the median cost in floors."""
        covered = [fit.interval["x"][0] <= self.root <= fit.interval["x"][1] for fit in fits]
        cost = np.median([fit.replicates for fit in fits]) / self.floor
        return np.mean(np.abs(self.misses(fits)) <= self.tolerance), np.mean(covered), cost


def _normal(sd):
    return lambda rng, mean, size: rng.normal(mean, sd, size)


def _event(rng, chance, size):
    return rng.random(size) < chance


def _lognormal(sigma):
    return lambda rng, mean, size: mean * rng.lognormal(-(sigma**2) / 2, sigma, size)


def _rare_outbreak(rng, mean, size):
    return (rng.random(size) < mean / 100) * rng.gamma(4, 25, size)


def _logistic(x):
    return 0.5 + 0.5 * np.tanh(x / 2)


CURVED = {
    "offspring": Case(lambda x: 10 * -np.expm1(-x), negative_binomial, (0.01, 2), -np.log(0.75), 0.05, 15**0.5),
    "exponential": Case(np.exp, lambda rng, mean, size: rng.poisson(mean, size), (-1, 4), 1.0, 0.05, np.e**0.5),
    "falling": Case(lambda x: 6 / x, _normal(1.0), (0.5, 20), 3.0, 0.05, 1.0),
    "logistic event": Case(lambda x: _logistic(3 * (x - 2)), _event, (0, 5), 2 + np.log(4) / 3, 0.01, 0.4),
}
HARD = {
    "six decades": Case(lambda x: 50 * x**0.7, _lognormal(0.8), (1e-5, 10), 0.01, 0.04, 1.99 * 0.947),
    "root near zero": Case(np.sqrt, _lognormal(0.5), (0, 1000), 0.01, 0.002, 0.0533),
    "steep": Case(lambda x: _logistic(400 * (x - 0.37)), _event, (0, 1), 0.37 - np.log(4) / 400, 0.02, 0.4),
    "threshold": Case(lambda x: max(0, 1 - 1 / x), _event, (0.1, 4), 1 / 0.95, 0.005, 0.0475**0.5),
    "nearly saturated": Case(lambda x: -np.expm1(-x), _normal(0.1), (0, 30), 3.0, 0.005, 0.1),
    "rare event": Case(lambda x: 0.001 * x**2, _event, (0.1, 4), 1.5, 0.0003, 0.00225**0.5),
    "rare outbreak": Case(lambda x: x**2, _rare_outbreak, (0.1, 4), 1.2, 0.15, 13.3),
    "heavy tail": Case(lambda x: x**2, _lognormal(1.5), (0.2, 5), 1.5, 0.15, 2.25 * 2.913),
    "root at the edge": Case(np.sqrt, _normal(1.0), (1, 4), 4.0, 0.04, 1.0),
    "target of zero": Case(np.log, _normal(0.5), (0.2, 6), 1.0, 0.02, 0.5),
    "loose and skewed": Case(lambda x: x**2, negative_binomial, (0.2, 5), 2.5**0.5, 2.0, 15**0.5),
    "loose": Case(np.exp, _normal(0.3), (-1, 3), 1.0, 0.3, 0.3),
    "nearly noiseless": Case(lambda x: x**3, _normal(0.002), (0.1, 4), 1.3, 0.02, 0.002),
    "weak effect": Case(lambda x: 2 + 0.2 * x**2, _normal(1.0), (0, 1), 0.7, 0.03, 1.0),
    "slight dip": Case(lambda x: 6 * np.sin(x), _normal(1.0), (0, 1.95), 0.6, 0.05, 1.0),
}


def least_successes(count, promised_at):
    """90% in a run of the promised size. In a shorter one, what a true 95% falls below once in 1,000 times."""
    return 0.9 * count if count >= promised_at else binom.ppf(0.001, count, 0.95)

"""Two kinds of problem with known answers. Their models take `size`, and arrays of that size for their parameters."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

import epitune as et
from epitune.calibration.calibrate import calibrate
from tests.calibration.known_models import VectorRunner

# The least effective sample size of a reference posterior, whose means are then good to 0.06 SD.
LEAST_DRAWS = 300


@dataclass(frozen=True, eq=False)
class Means:
    """The targets are the outputs' `means` at the model's defaults."""

    model: object
    means: Callable
    vary: dict
    tolerances: dict

    def fit(self, seed, **options):
        targets = [et.Target(name, self.means()[name], tolerance) for name, tolerance in self.tolerances.items()]
        return calibrate(VectorRunner(seed), self.model, **{"vary": self.vary, "target": targets, **options})

    def misses(self, params):
        """The true ones, in tolerances."""
        found, wanted = self.means(**params), self.means()
        return np.array([(found[name] - wanted[name]) / tolerance for name, tolerance in self.tolerances.items()])

    def met(self, params):
        return bool(np.abs(self.misses(params)).max() <= 1)

    @functools.cached_property
    def floor(self):
        """That of the noisiest target."""
        runs = self.model.function(np.random.default_rng(0), size=200_000)
        return max((1.96 * runs[name].std() / tolerance) ** 2 for name, tolerance in self.tolerances.items())

    @functools.cached_property
    def solutions(self):
        """Exact ones, a row each: the defaults, and whatever a solver finds from 100 random starts."""
        low, high = np.array(list(self.vary.values())).T
        rows = [[self.model.params[name] for name in self.vary]]
        for start in np.random.default_rng(0).uniform(low, high, (100 * (len(low) > len(self.tolerances)), len(low))):
            found = optimize.least_squares(
                lambda row: self.misses(dict(zip(self.vary, row, strict=True))), start, bounds=(low, high), max_nfev=40
            )
            if found.cost < 1e-8:
                rows.append(found.x)
        return np.array(rows)

    def covered(self, fit):
        """For each parameter, whether its interval holds every exact solution."""
        low, high = np.array([fit.interval[name] for name in self.vary]).T
        return (low <= self.solutions.min(axis=0)) & (self.solutions.max(axis=0) <= high)


@dataclass(frozen=True, eq=False)
class Counts:
    """The data are a run's `cases` at the model's defaults, with negative-binomial noise."""

    model: object
    vary: dict
    dispersion: float
    least_total: float = 100  # smaller outbreaks died out, and nobody would fit them

    def data(self, seed):
        rng = np.random.default_rng([seed, 12])
        while (cases := self.model.function(rng)["cases"]).sum() < self.least_total:
            pass
        return self._noise(cases).rvs(random_state=rng)

    def fit(self, seed, **options):
        observed = et.Observed("cases", self.data(seed), "negative_binomial", dispersion=self.dispersion)
        return calibrate(VectorRunner(seed), self.model, vary=self.vary, target=observed, **options)

    def log_likelihoods(self, seed, cases):
        return self._noise(cases).logpmf(self.data(seed)).sum(axis=-1)

    def covered(self, fit):
        return np.array([low <= self.model.params[name] <= high for name, (low, high) in fit.interval.items()])

    def exact(self, seed):
        """The posterior's means and SDs for a uniform prior, by adaptive importance sampling with one run a draw."""
        rng, (low, high) = np.random.default_rng([seed, 13]), np.array(list(self.vary.values())).T
        mean, covariance = (low + high) / 2, np.diag((high - low) ** 2 / 12)
        for _ in range(20):
            proposal = stats.multivariate_t(mean, 1.5 * covariance, df=5, seed=rng)
            draws = proposal.rvs(6000)
            draws = draws[((low < draws) & (draws < high)).all(axis=1)]
            cases = self.model.function(rng, size=len(draws), **dict(zip(self.vary, draws.T, strict=True)))["cases"]
            logs = self.log_likelihoods(seed, cases) - proposal.logpdf(draws)
            for power in 0.5 ** np.arange(40):
                weights = np.exp(power * (logs - logs.max()))
                if weights.sum() ** 2 / (weights @ weights) >= LEAST_DRAWS:
                    break
            mean, covariance = np.average(draws, 0, weights), np.cov(draws.T, aweights=weights)
            if power == 1:
                return mean, np.sqrt(covariance.diagonal())
        raise AssertionError("The reference posterior has too few effective draws.")

    def against_exact(self, seed, fit):
        """For each parameter, the fit's distance from the exact mean, and the SD that its interval implies, in SDs."""
        means, sds = self.exact(seed)
        widths = np.array([np.ptp(fit.interval[name]) for name in self.vary])
        return (np.array([fit.params[name] for name in self.vary]) - means) / sds, widths / (2 * 1.96) / sds

    def _noise(self, cases):
        return stats.nbinom(self.dispersion, self.dispersion / (self.dispersion + np.maximum(cases, 1e-3)))


def some(ranges, *names):
    return {name: ranges[name] for name in names}

"""Problems whose posteriors are known. The samplers were tuned on these; `held_out.py` has others."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import epitune as et
from epitune.calibration.posterior.inference import posterior
from epitune.platform.runner import Runner, Runs
from tests.calibration.posterior import outbreaks
from tests.calibration.series_models import normal
from tests.support import sized, third_party_file


class QuickRunner(Runner):
    """Calls the model's function with one generator throughout. Seeding each run would take most of a test's time."""

    def __init__(self, seed):
        super().__init__(seed)
        self._rng = np.random.default_rng([seed, 1])

    def execute(self, model, points, outputs, keep_going):
        given = dict(model.params)
        runs = [model.function(self._rng, **given | dict(point.params)) for point in points for _ in point.replicates]
        values = {name: np.array([run[name] for run in runs], dtype=float) for name in outputs or runs[0]}
        return Runs(model, points, values, self.seed)


def solve(model, vary, target, seed=1, **options):
    return posterior(QuickRunner(seed), model, vary=vary, target=target, **options)


@dataclass(frozen=True)
class Problem:
    """`exact` has each parameter's posterior mean and SD."""

    model: et.Simulator
    vary: dict[str, Any]
    target: Any
    exact: dict[str, tuple[float, float]]

    def solve(self, seed=1, **options):
        return solve(self.model, self.vary, self.target, seed, **options)

    def errors(self, draws):
        """Each mean's error in exact SDs, and each SD over the exact one."""
        table, (means, sds) = np.array([draws[name] for name in self.exact]), np.array(list(self.exact.values())).T
        return (table.mean(axis=1) - means) / sds, table.std(axis=1) / sds


def moments(names, points, log_weights):
    weights = np.exp(log_weights - np.max(log_weights))
    means = np.average(points, axis=0, weights=weights)
    sds = np.sqrt(np.average((points - means) ** 2, axis=0, weights=weights))
    return dict(zip(names, zip(means, sds, strict=True), strict=True))


def on_a_grid(vary, log_density, count=200):
    """The moments of a density over uniform ranges, by the midpoint rule. It gets a column for each parameter."""
    axes = [low + (high - low) * (np.arange(count) + 0.5) / count for low, high in vary.values()]
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(vary))
    return moments(vary, points, log_density(*points.T[:, :, None]))


def by_importance(vary, log_likelihood, runs, least_size=400):
    """The moments under uniform ranges, given the log of an unbiased estimate of the likelihood at each point.

    Eight short passes fit a Student t to the posterior, and a last one of `runs` points is weighted by it.
    """
    rng, (low, high) = np.random.default_rng(0), np.array(list(vary.values())).T
    proposal = stats.multivariate_t(np.full(len(vary), 0.5), np.eye(len(vary)) / 8, df=5)
    for count in [runs // 5] * 8 + [runs]:
        shares = proposal.rvs(count, random_state=rng)
        shares = shares[((shares > 0) & (shares < 1)).all(axis=1)]
        points = low + shares * (high - low)
        logs = log_likelihood(points, rng) - proposal.logpdf(shares)
        # Capping the largest weights keeps the early passes wide.
        capped = np.exp(np.minimum(logs - np.sort(logs)[-50], 0))
        proposal = stats.multivariate_t(capped @ shares / capped.sum(), np.cov(shares.T, aweights=capped), df=5)
    weights = np.exp(logs - logs.max())
    assert weights.sum() ** 2 / (weights**2).sum() > least_size
    return moments(vary, points, logs)


def negative_binomial(counts, means, dispersion):
    means = np.maximum(means, 1e-3)
    return stats.nbinom.logpmf(counts, dispersion, dispersion / (dispersion + means)).sum(axis=-1)


def measles():
    """Consett in 1948. The reference is from a particle filter."""
    reports = pd.read_csv(third_party_file("consett_1948.csv"))["cases"].tolist()
    target = et.Observed("reports", reports, "negative_binomial", dispersion=10)
    return Problem(outbreaks.town, outbreaks.TOWN_PRIOR, target, {"beta": (3.763, 0.113), "rho": (0.0604, 0.0076)})


def influenza(days=14):
    """The boarding school in 1978. The reference, which is for all 14 days, is from a particle filter."""
    target = et.Observed("in_bed", pd.read_csv(third_party_file("flu_1978.csv"))["in_bed"].tolist()[:days], "poisson")
    return Problem(outbreaks.school, outbreaks.SCHOOL_PRIOR, target, {"beta": (1.920, 0.128), "gamma": (0.512, 0.024)})


def weekly_sir(data_seed=1):
    """Twelve weekly counts and three parameters. A million people and 1,000 seeds leave little stochastic variation."""
    model, rng = outbreaks.city, np.random.default_rng(data_seed)

    def series(points, rng):
        return np.array([model.function(rng, *point)["cases"] for point in points])

    counts = rng.poisson(rng.gamma(20, series([(0.35, 5.0, 0.3)], rng)[0] / 20))
    exact = by_importance(
        outbreaks.CITY_PRIOR, lambda *at: negative_binomial(counts, series(*at), 20), sized(4000, 12_000)
    )
    return Problem(model, outbreaks.CITY_PRIOR, et.Observed("cases", counts, "negative_binomial", dispersion=20), exact)


def whole_number():
    @et.simulator
    def tosses(rng, n: int = 10):
        return {"heads": rng.binomial(n, 0.5)}

    counts = np.arange(1, 21)
    exact = moments(["n"], counts[:, None], stats.binom.logpmf(5, counts, 0.5))
    return Problem(tosses, {"n": (1, 20)}, et.Observed("heads", 5), exact)


def linked_series():
    """The parameter shows in neither series alone."""

    @et.simulator
    def linked(rng, link: float = 0.9):
        one, other = rng.standard_normal((2, 30))
        return {"x": one, "y": link * one + np.sqrt(1 - link**2) * other}

    x, y = linked.function(np.random.default_rng(1)).values()
    vary = {"link": (0.0, 0.99)}
    exact = on_a_grid(vary, lambda link: stats.norm.logpdf(y, link * x, np.sqrt(1 - link**2)).sum(axis=1), 2000)
    return Problem(linked, vary, [et.Observed("x", x), et.Observed("y", y)], exact)


def unknown_scatter():
    """The mean of the runs says nothing of `sigma`."""
    values, vary = np.random.default_rng(1).normal(5, 1.2, 20), {"mu": (0.0, 10.0), "sigma": (0.1, 5.0)}
    exact = on_a_grid(vary, lambda mu, sigma: stats.norm.logpdf(values, mu, sigma).sum(axis=1))
    return Problem(normal, vary, et.Observed("y", values), exact)


SPIKE_AT = np.array([1.3, 2.6])
SHARE_IN_THE_SPIKE = stats.rayleigh.cdf(0.3, scale=[1.0, 0.1]).mean()


def spike():
    """Half of the posterior is ten times narrower than the rest. `SHARE_IN_THE_SPIKE` is within 0.3 of the data."""

    @et.simulator
    def mixed(rng, a: float = 0.0, b: float = 0.0):
        return {"y": rng.normal([a, b], 1.0 if rng.random() < 0.5 else 0.1)}

    exact = {name: (at, np.sqrt(1.01 / 2)) for name, at in zip("ab", SPIKE_AT, strict=True)}
    return Problem(mixed, {"a": (-10.0, 10.0), "b": (-10.0, 10.0)}, et.Observed("y", SPIKE_AT), exact)

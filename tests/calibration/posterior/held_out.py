"""Problems written after the samplers were tuned, to measure their accuracy. Tune nothing on them."""

import numpy as np
from scipy import stats

import epitune as et
from tests.calibration.posterior.problems import Problem, by_importance, negative_binomial, on_a_grid


def _rng():
    return np.random.default_rng(16)


def chain_binomial():
    """Every generation of a Reed-Frost outbreak with introductions is seen, so the likelihood is known."""

    @et.simulator
    def reed_frost(rng, r0: float = 1.7, outside: float = 0.004):
        susceptible, cases = 400, [3]
        for _ in range(12):
            cases.append(rng.binomial(susceptible, -np.expm1(-r0 * cases[-1] / 400 - outside)))
            susceptible -= cases[-1]
        return {"cases": cases[1:]}

    cases, vary = np.array(reed_frost.function(_rng())["cases"]), {"r0": (0.5, 4.0), "outside": (0.0, 0.05)}
    before, susceptible = np.r_[3, cases[:-1]], 400 - cases.cumsum() + cases

    def log_density(r0, outside):
        return stats.binom.logpmf(cases, susceptible, -np.expm1(-r0 * before / 400 - outside)).sum(axis=1)

    return Problem(reed_frost, vary, et.Observed("cases", cases), on_a_grid(vary, log_density))


def superspreading():
    """The offspring of 60 cases. The dispersion shows only in their scatter."""

    @et.simulator
    def offspring(rng, r: float = 2.0, k: float = 0.3):
        return {"counts": rng.poisson(rng.gamma(k, r / k, 60))}

    counts, vary = offspring.function(_rng())["counts"], {"r": (0.2, 8.0), "k": (0.05, 3.0)}
    exact = on_a_grid(vary, lambda r, k: negative_binomial(counts, r, k))
    return Problem(offspring, vary, et.Observed("counts", counts), exact)


def endemic_counts():
    """A Poisson autoregression with a yearly season."""
    season = np.sin(2 * np.pi * np.arange(36) / 12)

    @et.simulator
    def endemic(rng, imported: float = 6.0, r: float = 0.5, amplitude: float = 0.5):
        cases = [10]
        for factor in (1 + amplitude * season).tolist():
            cases.append(rng.poisson(imported * factor + r * cases[-1]))
        return {"cases": cases[1:]}

    cases = np.array(endemic.function(_rng())["cases"])
    vary = {"imported": (0.5, 20.0), "r": (0.0, 0.95), "amplitude": (0.0, 1.0)}

    def log_density(imported, r, amplitude):
        means = imported * (1 + amplitude * season) + r * np.r_[10, cases[:-1]]
        return (cases * np.log(means) - means).sum(axis=1)

    return Problem(endemic, vary, et.Observed("cases", cases), on_a_grid(vary, log_density, 50))


def wastewater():
    """A log concentration that drifts and wanders, measured with noise. The data are jointly normal."""
    days = np.arange(1, 26)

    @et.simulator
    def drifting(rng, growth: float = 0.08, volatility: float = 0.2):
        return {"level": 10 + np.cumsum(rng.normal(growth, volatility, 25))}

    rng, vary = _rng(), {"growth": (-0.3, 0.4), "volatility": (0.01, 1.0)}
    values = rng.normal(drifting.function(rng)["level"], 0.15)
    sizes, axes = np.linalg.eigh(np.minimum.outer(days, days))

    def log_density(growth, volatility):
        return stats.norm.logpdf((values - 10 - growth * days) @ axes, 0, np.sqrt(volatility**2 * sizes + 0.15**2)).sum(
            1
        )

    return Problem(drifting, vary, et.Observed("level", values, "normal", sd=0.15), on_a_grid(vary, log_density))


def outliers():
    """Fifteen values with Cauchy noise."""

    @et.simulator
    def wild(rng, centre: float = 50.0):
        return {"y": centre + rng.standard_cauchy(15)}

    values, vary = wild.function(_rng())["y"], {"centre": (30.0, 70.0)}
    exact = on_a_grid(vary, lambda centre: stats.cauchy.logpdf(values, centre).sum(axis=1), 4000)
    return Problem(wild, vary, et.Observed("y", values, allow_negative=True), exact)


def serosurvey():
    """A catalytic model with waning and an imperfect test, which is deterministic and has a bent ridge."""
    ages = np.arange(1, 60, 4)

    def positive(force, waning, sensitivity):
        return sensitivity * force / (force + waning) * -np.expm1(-(force + waning) * ages)

    @et.simulator(deterministic=True)
    def catalytic(rng, force: float = 0.08, waning: float = 0.02, sensitivity: float = 0.9):
        return {"share": positive(force, waning, sensitivity)}

    counts = _rng().binomial(150, positive(0.08, 0.02, 0.9))
    vary = {"force": (0.01, 0.3), "waning": (0.0, 0.1), "sensitivity": (0.6, 1.0)}
    exact = on_a_grid(vary, lambda *point: stats.binom.logpmf(counts, 150, positive(*point)).sum(axis=1), 50)
    return Problem(catalytic, vary, et.Observed("share", counts, "binomial", n=150), exact)


def unknown_period():
    """Many periods fit a little, and one well. Runs differ by 2%."""
    weeks = np.arange(40)

    def expected(period, level):
        return level * (1 + 0.4 * np.sin(2 * np.pi * weeks / period))

    @et.simulator
    def cycle(rng, period: float = 6.3, level: float = 30.0):
        return {"cases": expected(period, level) * rng.normal(1, 0.02)}

    counts, vary = _rng().poisson(expected(6.3, 30.0)), {"period": (3.0, 26.0), "level": (10.0, 80.0)}

    def log_likelihood(points, rng):
        means = expected(*points.T[:, :, None]) * rng.normal(1, 0.02, (len(points), 1))
        return stats.poisson.logpmf(counts, means).sum(axis=1)

    # The other periods are less likely by a factor of over e^30.
    exact = by_importance(vary | {"period": (6.0, 6.6)}, log_likelihood, 5000)
    return Problem(cycle, vary, et.Observed("cases", counts, "poisson"), exact)


def lockdown():
    """Five parameters of a large stochastic SIR, from weekly cases and deaths."""

    def course(rng, growth, cut, first, reported, fatal):
        susceptible, infectious, weekly = np.full(np.shape(first), 5_000_000), np.round(first).astype(int), []
        for week in range(14):
            infected = rng.binomial(susceptible, -np.expm1(-growth * (1 - cut * (week >= 6)) * infectious / 5e6))
            susceptible, infectious = susceptible - infected, infected
            weekly.append(infected)
        return np.transpose(reported * np.array(weekly)), np.transpose(fatal * np.array(weekly))

    @et.simulator
    def country(
        rng, growth: float = 1.7, cut: float = 0.5, first: float = 2000.0, reported: float = 0.3, fatal: float = 0.008
    ):
        return dict(zip(("cases", "deaths"), course(rng, growth, cut, first, reported, fatal), strict=True))

    rng = _rng()
    cases, deaths = (rng.poisson(rng.gamma(30, mean / 30)) for mean in country.function(rng).values())
    vary = {"growth": (1.1, 2.5), "cut": (0.1, 0.9), "first": (1000.0, 4000.0), "reported": (0.1, 0.6)}
    vary["fatal"] = (0.002, 0.02)

    def log_likelihood(points, rng):
        means = course(rng, *points.T)
        return negative_binomial(cases, means[0], 30) + negative_binomial(deaths, means[1], 30)

    targets = [
        et.Observed(name, counts, "negative_binomial", dispersion=30)
        for name, counts in (("cases", cases), ("deaths", deaths))
    ]
    return Problem(country, vary, targets, by_importance(vary, log_likelihood, 60_000))


def growth_and_r0():
    """Early growth fixes one combination of two parameters, and a noisy R0 the other."""
    days = np.arange(15)

    @et.simulator
    def early(rng, beta: float = 0.45, period: float = 4.5):
        return {"cases": 8 * np.exp((beta - 1 / period) * days), "r0": rng.poisson(beta * period, 20).mean()}

    rng, vary = _rng(), {"beta": (0.1, 1.0), "period": (1.5, 10.0)}
    counts = rng.poisson(early.function(rng)["cases"])

    def log_density(beta, period):
        data = stats.poisson.logpmf(counts, 8 * np.exp((beta - 1 / period) * days)).sum(axis=1)
        return data + stats.norm.logpdf(beta * period, 2.0, 0.3 / 1.96)[:, 0]

    targets = [et.Observed("cases", counts, "poisson"), et.R0(2.0, tolerance=0.3)]
    return Problem(early, vary, targets, on_a_grid(vary, log_density, 500))


PROBLEMS = (
    *(chain_binomial, superspreading, endemic_counts, wastewater, outliers),
    *(serosurvey, unknown_period, lockdown, growth_and_r0),
)

"""Chain-binomial outbreaks, and a bootstrap particle filter that gives their exact posteriors and forecasts.

Every transition is Binomial(n, 1 − exp(−rate × dt)), from the state at the start of the step.
"""

import math

import numba
import numpy as np
from scipy import stats

import epitune as et

SCHOOL, TOWN, TOWN_SUSCEPTIBLE = 763, 38_000, 22_361
SCHOOL_PRIOR = {"beta": (0.5, 5.0), "gamma": (0.1, 1.5)}
TOWN_PRIOR = {"beta": (2.0, 10.0), "rho": (0.01, 0.5)}
CITY_PRIOR = {"beta": (0.1, 1.0), "days": (2.0, 10.0), "reported": (0.05, 1.0)}


@numba.njit(cache=False)
def _sir(seed, people, susceptible, infectious, beta, gamma, periods, steps):
    """Those infectious at the end of each period, and the recoveries in it. Rates are for a period."""
    np.random.seed(seed)
    found, recovery = np.zeros((2, periods)), -math.expm1(-gamma / steps)
    for period in range(periods):
        for _ in range(steps if infectious else 0):
            infected = np.random.binomial(susceptible, -math.expm1(-beta * infectious / people / steps))
            recovered = np.random.binomial(infectious, recovery)
            susceptible, infectious = susceptible - infected, infectious + infected - recovered
            found[1, period] += recovered
        found[0, period] = infectious
    return found


def _seed(rng):
    return int(rng.random() * 2**32)


@et.simulator
def school(rng, beta: float = 1.9, gamma: float = 0.5, days: int = 14):
    """Influenza in quarter days. Day 0 is the end of the first day."""
    return {"in_bed": _sir(_seed(rng), SCHOOL, SCHOOL - 1, 1, beta, gamma, days, 4)[0]}


@et.simulator
def town(rng, beta: float = 3.8, rho: float = 0.06):
    """Measles in daily steps, with a value for each week."""
    return {"reports": rho * _sir(_seed(rng), TOWN, TOWN_SUSCEPTIBLE, 1, beta, 2.0, 42, 7)[1]}


@et.simulator(outputs={"cases": et.Output(pad="zero")})
def city(rng, beta: float = 0.35, days: float = 5.0, reported: float = 0.3, people: int = 10**6, seeds: int = 1000):
    """Reported recoveries in each of 12 weeks."""
    return {"cases": reported * _sir(_seed(rng), people, people - seeds, seeds, 7 * beta, 7 / days, 12, 7)[1]}


def filter_school(data, ahead, rng, particles=200_000):
    """Equally weighted draws of beta, gamma and of those in bed on the `ahead` days after the Poisson `data`.

    The parameters are part of each particle's state, so there is no approximation but the number of particles.
    """
    beta, gamma = (rng.uniform(*SCHOOL_PRIOR[name], particles) for name in ("beta", "gamma"))
    susceptible, infectious, future = np.full(particles, SCHOOL - 1), np.ones(particles, dtype=int), []
    for day in range(len(data) + ahead):
        for _ in range(4):
            infected = rng.binomial(susceptible, -np.expm1(-beta * infectious / SCHOOL / 4))
            infectious = infectious + infected - rng.binomial(infectious, -np.expm1(-gamma / 4))
            susceptible = susceptible - infected
        if day >= len(data):
            future.append(infectious)
            continue
        totals = np.cumsum(stats.poisson.pmf(data[day], np.maximum(infectious, 1e-3)))
        count = particles if day < len(data) - 1 else particles // 10
        kept = np.searchsorted(totals / totals[-1], (rng.random() + np.arange(count)) / count)
        beta, gamma, susceptible, infectious = beta[kept], gamma[kept], susceptible[kept], infectious[kept]
    return beta, gamma, np.array(future).T

"""Small models whose fits and posteriors are known, for the tests of observed data."""

import math

import numpy as np
from scipy import stats

import epitune as et
from epitune.calibration.calibrate import calibrate
from epitune.calibration.posterior.inference import posterior
from tests.support import MemoryRunner

SIR_RANGES = {"beta": (0.05, 1.5), "gamma": (0.02, 0.6)}


@et.simulator(start_date="2021-03-01")
def level(rng, rate: float = 4.0, days: int = 28):
    return {"y": np.full(days, rate), "r0": rate / 2, "total": rate * days}


@et.simulator(start_date="2021-03-01", outputs={"y": et.Output(pad="zero"), "total": et.Output(pad="last")})
def ramp(rng, slope: float = 1.0):
    """Day d has slope × (d + 1) cases, so every day is recognisable."""
    daily = slope * np.arange(1, 29)
    return {"y": daily, "total": daily.cumsum()}


@et.simulator
def normal(rng, mu: float = 0.0, sigma: float = 1.0, days: int = 20):
    return {"y": rng.normal(mu, sigma, days)}


@et.simulator
def poisson(rng, rate: float = 4.0, days: int = 20):
    return {"y": rng.poisson(rate, days), "r0": rng.poisson(rate / 2)}


@et.simulator
def binomial(rng, p: float = 0.5):
    return {"k": rng.binomial(50, p)}


@et.simulator
def smooth_sir(rng, beta: float = 0.4, gamma: float = 0.15):
    susceptible, infectious, incidence = 9990.0, 10.0, []
    for _ in range(60):
        incidence.append(susceptible * -math.expm1(-beta * infectious / 10_000))
        susceptible, infectious = susceptible - incidence[-1], infectious * (1 - gamma) + incidence[-1]
    return {"y": incidence, "r0": beta / gamma}


@et.simulator(outputs={"y": et.Output(pad="zero")})
def chance_sir(rng, beta: float = 0.8, gamma: float = 0.3, seeds: int = 1):
    """With one seed, a third of the runs die out and predict zero from then on."""
    susceptible, infectious, incidence = 2000 - seeds, seeds, []
    while infectious and len(incidence) < 30:
        incidence.append(rng.binomial(susceptible, -math.expm1(-beta * infectious / 2000)))
        susceptible -= incidence[-1]
        infectious += incidence[-1] - rng.binomial(infectious, gamma)
    return {"y": incidence}


def an_outbreak():
    """The first run of `chance_sir` that takes off."""
    runs = (np.array(chance_sir.run(seed)["y"]) for seed in range(100))
    return next(run for run in runs if run.sum() > 500)


def fit_to(model, vary, target, seed=1, **options):
    return calibrate(MemoryRunner(seed), model, vary=vary, target=target, **options)


def posterior_of(model, vary, target, seed=1, **options):
    return posterior(MemoryRunner(seed), model, vary=vary, target=target, **options)


def standard_errors_off(fit, name, truth):
    low, high = fit.interval[name]
    return abs(fit.params[name] - truth) / ((high - low) / (2 * 1.96))


def normal_posterior(data, variance, prior_sd=2.0):
    precision = 1 / prior_sd**2 + len(data) / variance
    return stats.norm(data.sum() / variance / precision, precision**-0.5)

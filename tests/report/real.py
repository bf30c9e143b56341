"""Results of every kind from a real study, so that a change to any layout reaches the report's tests."""

import html
import re
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import epitune as et

METHODS = ["sobol", "morris", "efast", "rbd_fast", "delta", "pawn", "prcc", "oat"]
DAYS = np.arange(20)


@et.simulator(
    outputs={
        "cases": et.Output("People ever ill", units="people"),
        "daily": et.Output("New cases", units="people/day", pad="zero"),
    },
    start_date="2020-03-01",
)
def wave(rng, size: float = et.param(30.0, units="people/day"), peak: float = 8.0, inert: float = 0.0):
    daily = rng.poisson(size * np.exp(-(((DAYS - peak) / 4) ** 2)))
    return {"cases": daily.sum(), "late": daily[10:].sum(), "r0": rng.normal(size / 15, 0.3), "daily": daily}


@et.simulator
def fragile(rng, risk: float = 0.3):
    if rng.random() < risk:
        raise ValueError("<b>no</b> contacts left")
    return {"size": rng.poisson(20), "curve": np.arange(rng.integers(3, 8))}


@et.simulator
def formula(rng, beta: float = 0.3, policy: str = "none"):
    return {"r0": beta * {"none": 10, "masks": 6, "lockdown": 3}[policy]}


@et.simulator(outputs={"daily": et.Output("New cases", units="people/day", pad="zero")})
def seen(rng, size: float = 30.0, share: float = 1.0, peak: int = 8, shape: str = "bell", inert: float = 0.0):
    """Only the product of `size` and `share` shows in the output."""
    distance = np.abs(DAYS - peak) / 4
    return {"daily": size * share * np.exp(-(distance ** {"bell": 2, "near $bell$": 1.9, "<b>tent</b>": 1}[shape]))}


def observed():
    counts = wave.run(seed=5)["daily"]
    return et.Observed("daily", pd.Series(counts, pd.date_range("2020-03-01", periods=20)), likelihood="poisson")


def run_step(study, name):
    """The result of the step with this name."""
    ranges = {"size": (10.0, 60.0), "peak": (5.0, 12.0)}
    both = [et.Target("cases", 200, tolerance=8), et.Target("late", 80, tolerance=6)]
    scenarios = {"base": {}, "halved": {"size": 15}, "later": {"peak": 12}}
    priors = {
        "size": stats.lognorm(0.7, scale=40),
        "share": (0.2, 1.0),
        "peak": (4, 12),
        "shape": ["bell", "near $bell$", "<b>tent</b>"],
        "inert": stats.norm(),
    }
    counts = wave.run(seed=5)["daily"]
    by_distance, undated = et.Observed("daily", counts), et.Observed("daily", counts, likelihood="poisson")
    steps = {
        "scenarios": lambda name: study.simulate(wave, 30, scenarios=scenarios, name=name),
        "grid": lambda name: study.simulate(wave, 5, grid={"size": [10, 20, 40], "peak": [6, 8, 10]}, name=name),
        "failures": lambda name: study.simulate(fragile, 40, on_error="record", name=name),
        "r0": lambda name: study.calibrate(wave, vary={"size": (5, 90)}, target=et.R0(2.5, tolerance=0.05), name=name),
        "short": lambda name: study.calibrate(
            wave, vary={"size": (5, 90)}, target=et.R0(2.5, tolerance=0.001), budget=400, name=name
        ),
        "exact": lambda name: study.calibrate(formula, vary={"beta": (0.01, 1)}, target=et.R0(2.5), name=name),
        "choice": lambda name: study.calibrate(
            formula, vary={"policy": ["none", "masks", "lockdown"]}, target=et.R0(1.8), name=name
        ),
        "joint": lambda name: study.calibrate(wave, vary=ranges, target=both, name=name),
        "data": lambda name: study.calibrate(wave, vary=ranges, target=observed(), budget=3000, name=name),
        "posterior_distance": lambda name: study.posterior(
            wave, vary={"size": (10.0, 60.0)}, target=by_distance, particles=40, budget=2000, name=name
        ),
        "posterior_mixed": lambda name: study.posterior(seen, vary=priors, target=undated, particles=200, name=name),
        "posterior_short": lambda name: study.posterior(
            wave, vary=ranges, target=[observed(), both[0]], particles=50, budget=100, name=name
        ),
    }
    steps["held"] = lambda name: study.sensitivity(
        wave,
        vary={"peak": (5.0, 12.0), "inert": (0.0, 1.0)},
        outputs=["late"],
        samples=32,
        replicates=2,
        hold=study.calibrate(wave, vary={"size": (5, 90)}, target=et.Target("cases", 200, tolerance=8)),
        name=name,
    )
    for method in METHODS:
        steps[method] = lambda name: study.sensitivity(
            wave,
            vary=ranges | {"inert": (0.0, 1.0)},
            outputs=["cases", "late", "daily"] if name in ("sobol", "prcc") else ["cases"],
            method=name,
            samples={"morris": 16, "oat": 16, "efast": 129}.get(name, 128),
            replicates=2,
            second_order=name == "sobol",
            name=name,
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", et.EpituneWarning)
        return steps[name](name)


def text_of(page):
    return html.unescape(re.sub("<.*?>", "", page.read_text(encoding="utf-8")))

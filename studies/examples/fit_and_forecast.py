"""Fit an SEIR model to a file of daily reported cases, and forecast the next two weeks.

    python fit_and_forecast.py cases.csv --population 50000

The file has a column of dates and one of counts, or is a line list. With no file, made-up data are used.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy import stats

import epitune as et

DAYS_AHEAD, DAYS_UNSEEN = 14, 10


@et.simulator(outputs={"reports": et.Output(label="Reported cases", units="cases/day")})
def seir(
    rng,
    r0: float = 2.0,
    first: int = et.param(20, label="Initial infections"),
    reported: float = et.param(0.4, label="Reporting fraction"),
    people: int = 50_000,
    days: int = 60,
):
    """People are latent for three days and infectious for four, on average. Day 0 is the first day with a report."""
    susceptible, latent, infectious, onsets = people - first, first, 0, []
    for _ in range(DAYS_UNSEEN + days):
        infected = rng.binomial(susceptible, -np.expm1(-r0 / 4 * infectious / people))
        onsets.append(rng.binomial(latent, 1 / 3))
        susceptible, latent = susceptible - infected, latent + infected - onsets[-1]
        infectious += onsets[-1] - rng.binomial(infectious, 1 / 4)
    return {"reports": reported * np.array(onsets[DAYS_UNSEEN:])}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", default=Path(__file__).with_name("made_up_cases.csv"))
    parser.add_argument("--population", type=int, default=50_000)
    parser.add_argument("--budget", type=int, help="the most runs to spend")
    options = parser.parse_args()

    dates = et.read_series(options.file).index
    cases = et.Observed("reports", options.file, "negative_binomial", start=dates[0])
    model = seir.with_params(people=options.population, days=(dates[-1] - dates[0]).days + 1 + DAYS_AHEAD)
    prior = {"r0": (1.0, 4.0), "first": (5, 200), "reported": stats.beta(8, 12)}

    with et.Study("results/forecast", seed=1) as study:
        posterior = study.posterior(model, vary=prior, target=cases, forecast=DAYS_AHEAD, budget=options.budget)
        print(posterior)
        ahead = posterior.forecast["reports"].swap_dims(day="date")
        print(ahead.quantile([0.025, 0.5, 0.975], "draw").round().T.to_pandas())
        print(study.report())

"""What a run reports: the measures of the paper's Tables A-6 and A-5, and the daily series behind them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epitune.platform.model.outputs import Output
from epitune.simulators._remote_community import state

COORDS: dict[str, tuple[Any, ...]] = {
    "cases_identified": (1, 2, 5),
    "sex": ("male", "female"),
    "age_band": ("0-14", "15-29", "30-44", "45-64", "65+"),
}
_SEX_AND_AGE_SHARES = np.array([[15.3, 13.2, 10.2, 9.1, 2.2], [14.5, 12.6, 10.2, 10.2, 2.5]]) / 100

OUTPUTS = {
    "final_size": Output("Infections, the index case excluded", label="Final size", units="people"),
    "peak_prevalence_pct": Output("Greatest share of people infectious on one day", label="Peak prevalence", units="%"),
    "duration_days": Output(
        "First day on which nobody is infectious any longer", label="Outbreak duration", units="days"
    ),
    "tests_total": Output("Test results delivered", label="Total tests", units="tests"),
    "tests_max_daily": Output("Most test results on one day", label="Peak daily tests", units="tests"),
    "isolation_person_days": Output("Time spent in isolation", label="Time in isolation", units="person-days"),
    "isolation_max_daily": Output(
        "Most people in isolation on one day", label="Peak number in isolation", units="people"
    ),
    "quarantine_person_days": Output("Time spent in quarantine", label="Time in quarantine", units="person-days"),
    "quarantine_max_daily": Output(
        "Most people in quarantine on one day", label="Peak number in quarantine", units="people"
    ),
    "index_offspring": Output(
        "People infected by the index case", label="Secondary cases of index case", units="people"
    ),
    "infectious": Output("People who are infectious", label="Number infectious", units="people", pad="zero"),
    "incidence": Output(
        "New infections, the index case excluded", label="Daily infections", units="people/day", pad="zero"
    ),
    "cumulative_infections": Output(
        "Infections so far, the index case excluded", label="Cumulative infections", units="people", pad="last"
    ),
    "infected": Output("People who would test positive", label="Active infections", units="people", pad="zero"),
    "recovered": Output("People whose infection is over", label="Number recovered", units="people", pad="last"),
    "tests": Output("Test results delivered the day before", label="Daily tests", units="tests/day", pad="zero"),
    "positive_tests": Output(
        "Positive results delivered the day before", label="Daily positive tests", units="tests/day", pad="zero"
    ),
    "isolated": Output("People in isolation", label="Number in isolation", units="people", pad="zero"),
    "quarantined": Output("People in quarantine", label="Number in quarantine", units="people", pad="zero"),
    "day_identified": Output(
        "First day with a given number of positive results",
        label="Time to detection",
        units="days",
        dims="cases_identified",
    ),
    "infectious_when_identified": Output(
        "People infectious when a given number of cases is identified; undefined if it never is",
        label="Number infectious at detection",
        units="people",
        dims="cases_identified",
    ),
    "infections_when_identified": Output(
        "Infections so far when a given number of cases is identified; undefined if it never is",
        label="Infections at detection",
        units="people",
        dims="cases_identified",
    ),
    "infections_by_sex_and_age": Output(
        "Final size by sex and age", label="Infections by sex and age", units="people", dims=("sex", "age_band")
    ),
}


def summarise(
    rng: np.random.Generator, log: NDArray[np.int32], population: int, index_offspring: int, first_infectious_day: int
) -> dict[str, Any]:
    daily = log[:, :-1].astype(float)
    totals, peaks = daily.sum(axis=1).tolist(), daily.max(axis=1).tolist()
    infectious, cumulative = daily[state.INFECTIOUS], daily[state.INCIDENCE].cumsum()
    quiet_days = np.flatnonzero(infectious[first_infectious_day:] == 0)
    identified = daily[state.POSITIVES].cumsum().searchsorted(COORDS["cases_identified"])
    reached = identified < len(infectious)
    # Age and sex affect nothing, so they are drawn for the infected alone.
    by_sex_and_age = rng.multinomial(int(cumulative[-1]), _SEX_AND_AGE_SHARES.ravel())
    return {
        "final_size": totals[state.INCIDENCE],
        "peak_prevalence_pct": 100 * peaks[state.INFECTIOUS] / population,
        "duration_days": float(first_infectious_day + quiet_days[0]) if quiet_days.size else math.inf,
        "tests_total": totals[state.TESTS],
        "tests_max_daily": peaks[state.TESTS],
        "isolation_person_days": totals[state.ISOLATED],
        "isolation_max_daily": peaks[state.ISOLATED],
        "quarantine_person_days": totals[state.QUARANTINED],
        "quarantine_max_daily": peaks[state.QUARANTINED],
        "index_offspring": float(index_offspring),
        "infectious": infectious,
        "incidence": daily[state.INCIDENCE],
        "cumulative_infections": cumulative,
        "infected": daily[state.INFECTED],
        "recovered": daily[state.RECOVERED],
        "tests": daily[state.TESTS],
        "positive_tests": daily[state.POSITIVES],
        "isolated": daily[state.ISOLATED],
        "quarantined": daily[state.QUARANTINED],
        "day_identified": np.where(reached, identified, math.inf),
        "infectious_when_identified": np.where(reached, infectious.take(identified, mode="clip"), math.nan),
        "infections_when_identified": np.where(reached, cumulative.take(identified, mode="clip"), math.nan),
        "infections_by_sex_and_age": by_sex_and_age.reshape(_SEX_AND_AGE_SHARES.shape).astype(float),
    }

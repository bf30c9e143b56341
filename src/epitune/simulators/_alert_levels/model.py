"""The simulator and its outputs."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from epitune.platform.model.declaration import simulator
from epitune.platform.model.outputs import Output
from epitune.simulators._alert_levels.kernel import run_days
from epitune.simulators._alert_levels.parameters import Parameters
from epitune.simulators._alert_levels.r0 import R0_DEFINITIONS
from epitune.simulators._alert_levels.scenarios import SCENARIOS
from epitune.simulators._alert_levels.schedule import DAY_ZERO
from epitune.simulators._alert_levels.transmission import DAY

OUTPUTS = {
    "cumulative_cases": Output("Reported cases by the end of level 3", label="Cumulative cases", units="people"),
    "deaths": Output("Deaths from infections by the end of level 3", label="Deaths", units="people"),
    "peak_daily_cases": Output(
        "Most cases reported in a day, by the end of level 3", label="Peak daily cases", units="people/day"
    ),
    "eliminated": Output("Whether there is no local infection in the elimination window", label="Elimination"),
    "peak_day": Output("First day with the most reported cases", label="Day of the peak", units="day"),
    "daily_cases_end_al4": Output(
        "Cases reported on the last day of level 4", label="Daily cases at end of level 4", units="people/day"
    ),
    "total_infections": Output(
        "Infections in the whole run, imported ones included", label="Total infections", units="people"
    ),
    "reported_cases": Output("Cases, by day of report", label="Daily reported cases", units="people/day", pad="zero"),
    "reported_local": Output("Reported local cases", label="Daily local cases", units="people/day", pad="zero"),
    "reported_imported": Output(
        "Reported imported cases", label="Daily imported cases", units="people/day", pad="zero"
    ),
    "local_infections": Output("New local infections", label="Daily local infections", units="people/day", pad="zero"),
    "imported_infections": Output(
        "Imported infections, by day of infection", label="Daily imported infections", units="people/day", pad="zero"
    ),
    "alert_level": Output("Alert level, 0 before the first", label="Alert level", pad="last"),
}


@simulator(outputs=OUTPUTS, r0=R0_DEFINITIONS, scenarios=SCENARIOS, start_date=DAY_ZERO)
def alert_levels(rng: Generator, params: Parameters) -> dict[str, Any]:
    """New Zealand's 2020 outbreak, with alert levels and border measures at their real or other times.

    The branching process of Binny et al. (2021), R. Soc. Open Sci. 8, doi:10.1098/rsos.210488.
    """
    calendar = params.calendar
    days = np.zeros(len(calendar.level), dtype=DAY)
    run_days(rng, params.rules, params.weights, calendar.factor, params.seeds, days)

    local, imported = days["local_infections"].copy(), days["imported_infections"].copy()
    reported = days["reported_local"] + days["reported_imported"]
    counted = slice(calendar.level_3_end + 1)
    peak_day = int(reported[counted].argmax())
    clinical = int(days["clinical_infections"][counted].sum())
    deaths = rng.poisson(clinical * params.infection_fatality_ratio / (1 - params.p_subclinical))
    return {
        "cumulative_cases": int(reported[counted].sum()),
        "deaths": min(deaths, clinical),
        "peak_daily_cases": int(reported[peak_day]),
        "eliminated": float(not local[: calendar.elimination_day + 1][-params.elimination_window :].any()),
        "peak_day": float(peak_day) if reported[peak_day] else math.inf,
        "daily_cases_end_al4": int(reported[calendar.level_4_end]),
        "total_infections": int((local + imported).sum()),
        "reported_cases": reported,
        "reported_local": days["reported_local"].copy(),
        "reported_imported": days["reported_imported"].copy(),
        "local_infections": local,
        "imported_infections": imported,
        "alert_level": calendar.level.copy(),
    }

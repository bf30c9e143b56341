"""The simulator and its outputs."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from epitune.platform.model.declaration import simulator
from epitune.platform.model.outputs import Output
from epitune.simulators._victoria_lockdown.kernel import run_days
from epitune.simulators._victoria_lockdown.parameters import AGE_GROUPS, Parameters
from epitune.simulators._victoria_lockdown.population import build_tile, draw_run_constants
from epitune.simulators._victoria_lockdown.r0 import R0_DEFINITIONS
from epitune.simulators._victoria_lockdown.scenarios import SCENARIOS
from epitune.simulators._victoria_lockdown.state import empty_world

_SIX_WEEKS = 42

OUTPUTS = {
    "attack_rate": Output("Share of people ever infected", label="Attack rate"),
    "cleared_by_day_42": Output("Whether no active case is left by day 42", label="Elimination within six weeks"),
    "clearance_day": Output("Day from which no case is active", label="Time to elimination", units="days"),
    "last_infection_day": Output("Day of the last infection", label="Time to last infection", units="days"),
    "last_infection_by_day_42": Output(
        "Whether the virus is eliminated, with the last infection by day 42", label="Last infection within six weeks"
    ),
    "cleared": Output("Whether no active case is left by the time horizon", label="Elimination"),
    "total_infections": Output("People ever infected, seeds included", label="Total infections", units="people"),
    "total_deaths": Output("Deaths in the whole run", label="Total deaths", units="people"),
    "total_recovered": Output("Recoveries in the whole run", label="Total recoveries", units="people"),
    "seed_cases": Output("Cases introduced from outside", label="Seed cases", units="people"),
    "offspring_per_ended_case": Output(
        "Mean number infected by cases whose illness has ended, or 0 if none has", label="Secondary cases per case"
    ),
    "capped": Output("Whether the run stopped at the limit on active cases", label="Stopped early"),
    "new_infections": Output("New infections, without seeds", label="Daily infections", units="people/day", pad="zero"),
    "active_cases": Output("People whose illness has not ended", label="Active cases", units="people", pad="last"),
    "reported_cases": Output("Cases, by day of report", label="Daily reported cases", units="people/day", pad="zero"),
    "deaths": Output("Deaths, by day of death", label="Daily deaths", units="people/day", pad="zero"),
    "contacts": Output(
        "Community and school contacts of active cases", label="Daily contacts", units="contacts/day", pad="zero"
    ),
    "deaths_by_age": Output("Deaths in each age group", label="Deaths by age", units="people", dims="age"),
    "generation_size": Output(
        "Cases in each generation", label="Cases by generation", units="people", dims="generation", pad="zero"
    ),
}


@simulator(outputs=OUTPUTS, r0=R0_DEFINITIONS, scenarios=SCENARIOS, coords={"age": AGE_GROUPS}, start_date="2020-07-08")
def victoria_lockdown(rng: Generator, params: Parameters) -> dict[str, Any]:
    """Time to elimination in Victoria, Australia, under four lockdown policies.

    A redesign, at one agent a person, of the model of Blakely et al. (2020), Med J Aust 213(8):349-351.
    """
    run = draw_run_constants(rng, params)
    world = empty_world(params, build_tile(rng, params, run))
    last_day, cleared = run_days(rng, run, world, params.seeds_by_day)
    tally = world.tally
    clearance_day = float(last_day) if cleared else math.inf
    last_infection_day = float(tally.last_infection_day) if cleared else math.inf
    if cleared:  # a short illness can end before its report
        last_day = max(last_day, tally.last_infection_day + params.report_delay)
    days = world.days[: last_day + 1]
    deaths = int(days["deaths"].sum())
    generation_size = world.generations["cases"]
    return {
        "attack_rate": int(tally.infected) / params.population,
        "cleared_by_day_42": float(clearance_day <= _SIX_WEEKS),
        "clearance_day": clearance_day,
        "last_infection_day": last_infection_day,
        "last_infection_by_day_42": float(last_infection_day <= _SIX_WEEKS),
        "cleared": float(cleared),
        "total_infections": int(tally.infected),
        "total_deaths": deaths,
        "total_recovered": int(tally.ended) - deaths,
        "seed_cases": int(generation_size[0]),
        "offspring_per_ended_case": int(tally.offspring_of_ended) / max(int(tally.ended), 1),
        "capped": float(tally.capped),
        "new_infections": days["new_infections"].copy(),
        "active_cases": days["active_cases"].copy(),
        "reported_cases": days["reports"].copy(),
        "deaths": days["deaths"].copy(),
        "contacts": days["contacts"].copy(),
        "deaths_by_age": world.ages["deaths"].copy(),
        "generation_size": generation_size[: np.count_nonzero(generation_size)].copy(),
    }

"""The simulator and its outputs."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.random import Generator

from epitune.platform.model.declaration import simulator
from epitune.platform.model.outputs import Output
from epitune.simulators._traffic_lights.ages import AGE_GROUPS
from epitune.simulators._traffic_lights.kernel import run_days
from epitune.simulators._traffic_lights.parameters import Parameters
from epitune.simulators._traffic_lights.r0 import R0_DEFINITIONS
from epitune.simulators._traffic_lights.scenarios import SCENARIOS
from epitune.simulators._traffic_lights.seeds import schedule_seeds
from epitune.simulators._traffic_lights.state import SETTINGS, new_world

OUTPUTS = {
    "infections": Output("Infections, seeds included", label="Infections", units="people"),
    "cases": Output("Infections that are detected, even after the last day", label="Detected cases", units="people"),
    "hospitalisations": Output("Admissions to hospital", label="Hospital admissions", units="people"),
    "peak_beds": Output("Most beds occupied at once", label="Peak hospital occupancy", units="beds"),
    "deaths": Output("Deaths in the whole run", label="Deaths", units="people"),
    **{
        f"pct_{name}": Output(f"Share of days in {name.title()}", label=f"Time in {name.title()}", units="%")
        for name in SETTINGS
    },
    "ttiq_effect_pct": Output(
        "Transmission prevented by testing, tracing, isolation and quarantine",
        label="Effect of testing and tracing",
        units="%",
    ),
    "capped": Output("Whether transmission was stopped at the infection limit", label="Stopped early"),
    "seed_infections": Output("Community seeds and border cases", label="Seed infections", units="people"),
    "daily_infections": Output(
        "New infections, seeds included", label="Daily infections", units="people/day", pad="zero"
    ),
    "daily_cases": Output("Cases, by day of detection", label="Daily cases", units="people/day", pad="zero"),
    "daily_hospitalisations": Output(
        "Admissions, by day of admission", label="Daily hospital admissions", units="people/day", pad="zero"
    ),
    "daily_deaths": Output("Deaths, by day of death", label="Daily deaths", units="people/day", pad="zero"),
    "beds": Output("Occupied beds", label="Hospital occupancy", units="beds", pad="last"),
    "setting": Output("Setting: 0 Green, 1 Orange, 2 Red, 3 Emergency", label="Traffic-light setting", pad="last"),
    "infections_by_age": Output("Infections in each age group", label="Infections by age", units="people", dims="age"),
    "deaths_by_age": Output("Deaths in each age group", label="Deaths by age", units="people", dims="age"),
}


@simulator(outputs=OUTPUTS, r0=R0_DEFINITIONS, scenarios=SCENARIOS, coords={"age": AGE_GROUPS})
def traffic_lights(rng: Generator, params: Parameters) -> dict[str, Any]:
    """A year of Delta in vaccinated New Zealand, with settings that follow cases or hospital beds.

    The age-structured branching process of Vattiato et al. (2023), R. Soc. Open Sci., doi:10.1098/rsos.220766.
    """
    people = params.people
    world = new_world(people.groups, people.infects, params.generation_cdf, params.last_day)
    schedule_seeds(rng, params, world)
    run_days(rng, params.rules, world, people.seed_groups)

    days, tally = world.days[:-1], world.tally
    seeds = days["community_seeds"] + days["border_seeds"]
    time_in = np.bincount(days["setting"], minlength=len(SETTINGS)) * 100 / len(days)
    return {
        "infections": int(world.ages["infections"].sum()),
        "cases": int(world.days["detections"].sum()),
        "hospitalisations": int(days["admissions"].sum()),
        "peak_beds": int(days["beds"].max()),
        "deaths": int(days["deaths"].sum()),
        **{f"pct_{name}": float(share) for name, share in zip(SETTINGS, time_in, strict=True)},
        "ttiq_effect_pct": float(100 * tally["ttiq_prevented"] / (tally["ttiq_possible"] or 1)),
        "capped": float(tally["capped"]),
        "seed_infections": int(seeds.sum()),
        "daily_infections": days["local_infections"] + seeds,
        "daily_cases": days["detections"].copy(),
        "daily_hospitalisations": days["admissions"].copy(),
        "daily_deaths": days["deaths"].copy(),
        "beds": days["beds"].copy(),
        "setting": days["setting"].copy(),
        "infections_by_age": world.ages["infections"].copy(),
        "deaths_by_age": world.ages["deaths"].copy(),
    }

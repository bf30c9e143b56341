"""How many people of each group are infected today.

Independent Poisson counts add up, so everyone's infectiousness is summed by age and each group needs one draw.
"""

from __future__ import annotations

from numpy.random import Generator

from epitune.platform.model.outputs import Floats
from epitune.simulators._shared.compiled import step
from epitune.simulators._shared.inlined import inlined
from epitune.simulators._shared.records import Record, Records
from epitune.simulators._shared.sampling import poisson
from epitune.simulators._traffic_lights.state import World


@step
def draw_infections(rng: Generator, rules: Record, world: World, cases: Records, today: int, multiplier: float) -> int:
    """Set each group's `infected_today`, and give their sum."""
    _sum_case_pressure(rules, world, cases, today)
    _sum_other_pressure(world, today)
    _mix(world.ages, world.infects)
    total = 0
    for index in range(len(world.groups)):
        group = world.groups[index]
        expected = multiplier * world.ages[group.age].force * group.exposure * group.susceptible
        group.infected_today = min(poisson(rng, expected), group.susceptible)
        total += group.infected_today
    return total


@step
def keep_at_random(rng: Generator, groups: Records, total: int, wanted: int) -> None:
    """Cut today's `total` infections to a random subset of `wanted` (Knuth's selection sampling)."""
    for index in range(len(groups)):
        kept = 0
        for _ in range(groups[index].infected_today):
            kept += rng.random() * total < wanted - kept
            total -= 1
        groups[index].infected_today = kept
        wanted -= kept


@inlined
def pressure_of(rules: Record, generation_cdf: Floats, case: Record, today: int) -> float:
    left = rules.quarantine_infectiousness if today > case.quarantine else 1.0
    left = rules.isolation_infectiousness if today > case.isolation else left
    since = today - case.infected
    return case.strength * left * (generation_cdf[since] - generation_cdf[since - 1])


@step
def _sum_case_pressure(rules: Record, world: World, cases: Records, today: int) -> None:
    """Also forget the cases who can infect nobody more."""
    ages = world.ages
    for age in range(len(ages)):
        ages[age].case_pressure, ages[age].cases = 0.0, 0
    kept = 0
    for index in range(world.tally.stored):
        case = cases[index]
        recovered = today - case.infected > rules.infectious_days
        if recovered or (today > case.isolation and rules.isolation_infectiousness == 0.0):
            continue
        ages[case.age].case_pressure += pressure_of(rules, world.generation_cdf, case, today)
        ages[case.age].cases += 1
        cases[kept] = case
        kept += 1
    world.tally.stored = kept


@step
def _sum_other_pressure(world: World, today: int) -> None:
    cdf = world.generation_cdf
    for age in range(len(world.ages)):
        pressure = 0.0
        for since in range(1, min(today + 1, len(cdf))):
            pressure += world.others[today - since, age] * (cdf[since] - cdf[since - 1])
        world.ages[age].other_pressure = pressure


@step
def _mix(ages: Records, infects: Floats) -> None:
    for target in range(len(ages)):
        from_cases = from_others = 0.0
        for source in range(len(ages)):
            from_cases += infects[target, source] * ages[source].case_pressure
            from_others += infects[target, source] * ages[source].other_pressure
        ages[target].force, ages[target].force_from_cases = from_cases + from_others, from_cases

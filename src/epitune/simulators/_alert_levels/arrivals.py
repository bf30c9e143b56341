"""Imported infections and the border measures."""

from __future__ import annotations

import math

from numpy.random import Generator

from epitune.platform.model.outputs import Floats
from epitune.simulators._alert_levels.transmission import (
    add_spreader,
    expected_offspring,
    incubation,
    isolation_delay,
    report_delay,
)
from epitune.simulators._shared.branching import draw_delay
from epitune.simulators._shared.compiled import step
from epitune.simulators._shared.inlined import inlined
from epitune.simulators._shared.records import Record, Records
from epitune.simulators._shared.sampling import below, poisson


@step
def import_infections(rng: Generator, rules: Record, changes: Floats, days: Records, seeds: Records) -> None:
    """Bring in every seed, and the extra ones who arrive while the closure is late."""
    extras = poisson(rng, rules.open_border_imports * rules.closure_delay) if len(seeds) else 0
    for index in range(len(seeds) + extras):
        is_extra = index >= len(seeds)
        seed = seeds[below(rng, len(seeds)) if is_extra else index]
        infected, arrival, isolated_from, report = _complete_dates(rng, rules, seed)
        if is_extra:  # keeps the delays of the seed that it copies
            late = rules.closure_day + 1 + below(rng, rules.closure_delay) - arrival
        else:
            late = rules.closure_delay if arrival > rules.closure_day else 0
        if is_extra or _isolates_on_arrival(rules, arrival):
            isolated_from = -math.inf
        infected, arrival, isolated_from, report = infected + late, arrival + late, isolated_from + late, report + late

        if report < len(days):
            days[max(report, 0)].reported_imported += 1
        _arrive(rng, rules, changes, days, True, infected, arrival, isolated_from)
        # A Poisson number for each seed is the same law as a Poisson total that copies seeds at random.
        for _ in range(poisson(rng, rules.p_subclinical / (1.0 - rules.p_subclinical))):
            _arrive(rng, rules, changes, days, False, infected, arrival, math.inf)


@inlined
def _complete_dates(rng: Generator, rules: Record, seed: Record) -> tuple[int, int, float, int]:
    """The days of infection, arrival, first isolation and report, with those that are not recorded drawn."""
    to_onset, to_isolation = incubation(rng, rules), isolation_delay(rng, rules)
    if not math.isnan(seed.onset):
        infected = round(seed.onset - to_onset)
    elif not math.isnan(seed.arrival):
        infected = round(seed.arrival - to_onset)
    else:
        infected = round(seed.report - to_onset - to_isolation - report_delay(rng, rules))
    arrival = infected if math.isnan(seed.arrival) else int(seed.arrival)

    if rules.isolation_is_recorded:
        isolated_from = math.inf if math.isnan(seed.isolation) else seed.isolation
    else:
        isolated_from = math.floor(infected + to_onset + to_isolation) + 1.0
    if math.isnan(seed.report):
        report = arrival + int(draw_delay(rng, rules.arrival_to_report_shape, rules.arrival_to_report_scale))
    else:
        report = int(seed.report)
    return infected, arrival, isolated_from, report


@inlined
def _isolates_on_arrival(rules: Record, arrival: int) -> bool:
    if rules.isolation_is_recorded and arrival > rules.self_isolation_day:
        return False  # the list says what happened under the real rule
    return arrival > rules.self_isolation_day - rules.self_isolation_advance


@inlined
def _arrive(
    rng: Generator,
    rules: Record,
    changes: Floats,
    days: Records,
    clinical: bool,
    infected: int,
    arrival: int,
    isolated_from: float,
) -> None:
    if infected < len(days):
        days[max(infected, 0)].imported_infections += 1
        days[max(infected, 0)].clinical_infections += clinical
    offspring = expected_offspring(rng, rules, clinical)
    if arrival > rules.quarantine_day + rules.closure_delay:
        offspring, isolated_from = offspring * rules.quarantine_infectiousness, math.inf
    add_spreader(rules, changes, offspring, infected, arrival, isolated_from)

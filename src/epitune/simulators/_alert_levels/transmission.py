"""Local infections, and the pressure that each infected person puts on the days ahead.

Independent Poisson counts add up, so nobody is stored and each day needs one Poisson draw. A person leaves only their
start and their isolation in `changes`, a table of mean offspring by day and by days since infection.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.random import Generator

from epitune.platform.model.outputs import Floats
from epitune.simulators._shared.branching import draw_delay, individual_factor
from epitune.simulators._shared.compiled import step
from epitune.simulators._shared.inlined import inlined
from epitune.simulators._shared.records import Record, Records, record_type

DAY = record_type(
    local_infections=np.int64,
    imported_infections=np.int64,
    clinical_infections=np.int64,
    reported_local=np.int64,
    reported_imported=np.int64,
)


@step
def infect_locally(rng: Generator, rules: Record, changes: Floats, days: Records, today: int, count: int) -> None:
    """Decide the course of today's `count` new infections."""
    clinical = detected = 0
    for _ in range(count):
        kind = rng.random()
        clinical += kind < 1.0 - rules.p_subclinical
        detected += kind < (1.0 - rules.p_subclinical) * rules.p_detection
    days[today].local_infections = count
    days[today].clinical_infections += clinical

    for _ in range(detected):
        isolation = today + incubation(rng, rules) + isolation_delay(rng, rules)
        add_spreader(rules, changes, expected_offspring(rng, rules, True), today, today, int(isolation) + 1.0)
        report = int(isolation + report_delay(rng, rules) + 0.5)
        if report < len(days):
            days[report].reported_local += 1

    undetected = _summed_factors(rng, rules, clinical - detected)
    undetected += _summed_factors(rng, rules, count - clinical) * rules.subclinical_infectiousness
    add_spreader(rules, changes, rules.r_clinical * undetected, today, today, math.inf)


@step
def _summed_factors(rng: Generator, rules: Record, people: int) -> float:
    """Gamma variates of one scale add up to another, so one draw serves all these people."""
    return rng.standard_gamma(people * rules.dispersion) / rules.dispersion if people else 0.0


@inlined
def add_spreader(
    rules: Record, changes: Floats, offspring: float, infected: int, arrival: int, isolated_from: float
) -> None:
    """Someone's mean `offspring` count from the day after infection, or from arrival, and fall at isolation."""
    start = max(infected + 1, arrival, 0)
    _change(changes, start, infected, offspring)
    if isolated_from < len(changes):
        fall = offspring * (1.0 - rules.isolation_infectiousness)
        _change(changes, int(max(isolated_from, start)), infected, -fall)


@inlined
def _change(changes: Floats, day: int, infected: int, amount: float) -> None:
    if day < changes.shape[0] and day - infected < changes.shape[1]:
        changes[day, day - infected] += amount


@step
def pressure(weights: Floats, changes: Floats, today: int) -> float:
    """Today's mean infections at C = 1. Call it for each day in turn: it turns today's changes into totals."""
    total = 0.0
    for since in range(1, len(weights)):
        if today > 0:
            changes[today, since] += changes[today - 1, since - 1]
        total += changes[today, since] * weights[since]
    return max(total, 0.0)  # rounding can leave less


@inlined
def expected_offspring(rng: Generator, rules: Record, clinical: bool) -> float:
    relative = 1.0 if clinical else rules.subclinical_infectiousness
    return rules.r_clinical * relative * individual_factor(rng, rules.dispersion)


@inlined
def incubation(rng: Generator, rules: Record) -> float:
    return draw_delay(rng, rules.incubation_shape, rules.incubation_scale)


@inlined
def isolation_delay(rng: Generator, rules: Record) -> float:
    return draw_delay(rng, rules.isolation_delay_shape, rules.isolation_delay_scale)


@inlined
def report_delay(rng: Generator, rules: Record) -> float:
    return draw_delay(rng, rules.report_delay_shape, rules.report_delay_scale)

"""The course of one infection, all of it decided on the day it begins."""

from __future__ import annotations

import math

from numpy.random import Generator

from epitune.platform.model.outputs import Floats
from epitune.simulators._shared.branching import draw_delay, individual_factor
from epitune.simulators._shared.compiled import step
from epitune.simulators._shared.inlined import inlined
from epitune.simulators._shared.records import Record, Records
from epitune.simulators._traffic_lights.state import World


@inlined
def infect(
    rng: Generator,
    rules: Record,
    world: World,
    cases: Records,
    today: int,
    group: Record,
    multiplier: float,
    p_admission: float,
    parent_isolation: float,
) -> None:
    """Infect one person of `group`. `parent_isolation` is finite only if they will be traced."""
    kind = rng.random()
    clinical = kind < group.p_clinical
    detected = kind < group.p_clinical * rules.p_detection
    admitted = (rng.random() < p_admission) & clinical
    traced = parent_isolation < math.inf
    by_symptoms = 1.0 if clinical else rules.subclinical_infectiousness
    strength = multiplier * group.infectiousness * by_symptoms * individual_factor(rng, rules.dispersion)
    world.ages[group.age].infections += 1
    world.tally.ttiq_possible += by_symptoms
    if not (detected | admitted | traced):
        world.others[today, group.age] += strength
        return

    onset = today + draw_delay(rng, rules.incubation_shape, rules.incubation_scale)
    quarantine = isolation = math.inf
    if detected:
        isolation = onset + draw_delay(rng, rules.detection_delay_shape, rules.detection_delay_scale)
    if traced:
        quarantine = parent_isolation + draw_delay(rng, rules.tracing_delay_shape, rules.tracing_delay_scale)
        isolation = min(isolation, max(quarantine, onset))
    if admitted:
        isolation = min(isolation, _admit(rng, rules, world.days, world.ages, group, onset))

    detection = min(quarantine, isolation)
    _day_of(world.days, detection).detections += 1
    in_isolation = _share_after(world.generation_cdf, isolation - today)
    in_quarantine = _share_after(world.generation_cdf, detection - today) - in_isolation
    world.tally.ttiq_prevented += by_symptoms * (
        (1.0 - rules.quarantine_infectiousness) * in_quarantine + (1.0 - rules.isolation_infectiousness) * in_isolation
    )
    case = cases[world.tally.stored]
    case.age, case.infected, case.strength = group.age, today, strength
    case.quarantine, case.isolation = quarantine, isolation
    world.tally.stored += 1


@step
def _admit(rng: Generator, rules: Record, days: Records, ages: Records, group: Record, onset: float) -> float:
    """Book a stay in hospital, and give the time of admission."""
    admission = onset + draw_delay(rng, rules.admission_delay_shape, rules.admission_delay_scale)
    discharge = admission + draw_delay(rng, rules.stay_shape, rules.stay_scale)
    _day_of(days, admission).admissions += 1
    _day_of(days, discharge).discharges += 1
    if rng.random() < group.p_death and discharge < rules.last_day + 1:
        _day_of(days, discharge).deaths += 1
        ages[group.age].deaths += 1
    return admission


@inlined
def _day_of(days: Records, time: float) -> Record:
    return days[int(min(time, len(days) - 1.0))]


@inlined
def _share_after(generation_cdf: Floats, since_infection: float) -> float:
    """The share of a person's transmission on later days than this. A trace can come before infection."""
    return generation_cdf[-1] - generation_cdf[int(min(max(since_infection, 0.0), len(generation_cdf) - 1.0))]

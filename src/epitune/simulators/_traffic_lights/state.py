"""What a run keeps.

Only people who will be isolated can start a trace, so only they are stored, and only while they are infectious.
Everyone else is a sum of infectiousness by day of infection and age.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from epitune.platform.model.outputs import Floats
from epitune.simulators._shared.records import Record, Records, record_type

GREEN, ORANGE, RED, EMERGENCY = range(4)
SETTINGS = ("green", "orange", "red", "emergency")

GROUP = record_type(
    age=np.int64,
    susceptible=np.int64,
    exposure=np.float64,  # each susceptible person's share of the infections aimed at this age
    infectiousness=np.float64,
    p_clinical=np.float64,
    p_admission=np.float64,
    p_death=np.float64,
    infected_today=np.int64,
)

AGE = record_type(
    case_pressure=np.float64,  # today's infectiousness of stored cases of this age
    other_pressure=np.float64,
    force=np.float64,  # today's infections aimed at this age, in a susceptible population with no setting
    force_from_cases=np.float64,
    cases=np.int64,
    first_source=np.int64,
    infections=np.int64,
    deaths=np.int64,
)

DAY = record_type(
    setting=np.int64,
    community_seeds=np.int64,
    border_seeds=np.int64,
    local_infections=np.int64,
    detections=np.int64,
    admissions=np.int64,
    discharges=np.int64,
    deaths=np.int64,
    beds=np.int64,
)

CASE = record_type(age=np.int32, infected=np.int32, strength=np.float64, quarantine=np.float64, isolation=np.float64)

# Today's cases in order of age, with a running total of each age's pressure, from which a parent is drawn.
SOURCE = record_type(cumulative=np.float64, isolation=np.float64)

TALLY = record_type(
    stored=np.int64,
    room=np.int64,  # infections left under the cap
    capped=np.bool_,
    ttiq_prevented=np.float64,
    ttiq_possible=np.float64,
)


class World(NamedTuple):
    groups: Records
    ages: Records
    days: Records  # with one more at the end, for all that comes after the horizon
    others: Floats  # [day of infection, age]: summed strength of those who are never isolated
    infects: Floats
    generation_cdf: Floats
    tally: Record


def new_world(groups: Records, infects: Floats, generation_cdf: Floats, last_day: int) -> World:
    ages, days = np.zeros(len(infects), dtype=AGE), np.zeros(last_day + 2, dtype=DAY)
    others = np.zeros((last_day + 1, len(ages)))
    return World(groups.copy(), ages, days, others, infects, generation_cdf, np.zeros(1, dtype=TALLY)[0])

"""The household model of Hui and others (2021), BMC Infectious Diseases 21:929."""

from __future__ import annotations

from typing import Any

from numpy.random import Generator

from epitune.platform.model.declaration import simulator
from epitune.platform.model.r0 import EstimatedR0
from epitune.simulators._remote_community.kernel import lone_index_cases, outbreak
from epitune.simulators._remote_community.outputs import COORDS, OUTPUTS, summarise
from epitune.simulators._remote_community.parameters import Parameters
from epitune.simulators._remote_community.scenarios import SCENARIOS

__all__ = ["remote_community"]


def _index_case(rng: Generator, params: Parameters) -> dict[str, float]:
    return {"offspring": lone_index_cases(rng, params.rules_for_r0)}


def _completed_cases(rng: Generator, params: Parameters) -> dict[str, float]:
    *_, cases, offspring = outbreak(rng, params.rules_for_r0)
    return {"mean_offspring": offspring / max(cases, 1), "any_completed": float(cases > 0)}


_R0 = {
    "index_case": EstimatedR0(
        "offspring",
        probe=_index_case,
        meaning="people infected by one case, with no response and nobody else transmitting",
        vary={"p_transmission": (0.0001, 0.875)},
    ),
    "completed_cases": EstimatedR0(
        "mean_offspring",
        per="any_completed",
        probe=_completed_cases,
        meaning="mean offspring of the cases no longer infectious on r0_reading_day, with no response",
        # Beyond this range the measure falls again, as the community runs out of susceptible people.
        vary={"p_transmission": (0.0001, 0.15)},
    ),
}


@simulator(outputs=OUTPUTS, coords=COORDS, r0=_R0, scenarios=SCENARIOS)
def remote_community(rng: Generator, params: Parameters) -> dict[str, Any]:
    """COVID-19 in a remote Australian community whose people move between dwellings (Hui and others, 2021).

    One case enters a closed community, which responds with testing, isolation, tracing, quarantine and lockdown.
    """
    log, index_offspring, first_infectious_day, _, _ = outbreak(rng, params.rules)
    return summarise(rng, log, params.population, index_offspring, first_infectious_day)

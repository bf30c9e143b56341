"""Reproduction numbers, with and without vaccination: by eigenvalue, and from simulated generations."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from epitune.platform.model.r0 import EstimatedR0, ExactR0, R0Definition
from epitune.simulators._traffic_lights.kernel import next_generation
from epitune.simulators._traffic_lights.parameters import Parameters
from epitune.simulators._traffic_lights.population import spectral_radius
from epitune.simulators._traffic_lights.state import new_world

_COHORT = 500
_VARY = {"r0": (0.01, 50.0)}


def eigenvalue(params: Parameters) -> float:
    return eigenvalue_vaccinated(params.uncontrolled)


def eigenvalue_vaccinated(params: Parameters) -> float:
    return spectral_radius(params.people.next_generation) * float(params.generation_cdf[-1])


def generations(rng: Generator, params: Parameters) -> dict[str, int]:
    return _count_generations(rng, params.uncontrolled)


def generations_vaccinated(rng: Generator, params: Parameters) -> dict[str, int]:
    return _count_generations(rng, params.vaccine_only)


def _count_generations(rng: Generator, params: Parameters) -> dict[str, int]:
    """Two generations on from a cohort with the stable mix of ages, so that no burn-in is needed."""
    people = params.people
    values, vectors = np.linalg.eig(people.next_generation)
    stable = np.abs(vectors[:, values.real.argmax()])
    sizes = [rng.multinomial(_COHORT, stable / stable.sum())]
    for _ in range(2):
        world = new_world(people.groups, people.infects, params.generation_cdf, params.infectious_days)
        sizes.append(next_generation(rng, params.rules, world, sizes[-1]))
    return {"parents": int(np.sum(sizes[:-1])), "offspring": int(np.sum(sizes[1:]))}


R0_DEFINITIONS: dict[str, R0Definition] = {
    "eigenvalue": ExactR0(eigenvalue, meaning="next-generation eigenvalue, with no vaccine or control", vary=_VARY),
    "eigenvalue_vaccinated": ExactR0(
        eigenvalue_vaccinated, meaning="next-generation eigenvalue, with vaccination alone", vary=_VARY
    ),
    "generation_ratio": EstimatedR0(
        "offspring",
        per="parents",
        probe=generations,
        meaning="simulated ratio of successive generations, with no vaccine or control",
        vary=_VARY,
    ),
    "generation_ratio_vaccinated": EstimatedR0(
        "offspring",
        per="parents",
        probe=generations_vaccinated,
        meaning="simulated ratio of successive generations, with vaccination alone",
        vary=_VARY,
    ),
}

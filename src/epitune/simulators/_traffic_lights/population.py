"""The 32 groups, by age and vaccination, and who infects whom."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from epitune.platform.model.outputs import Floats
from epitune.simulators._shared.records import Records
from epitune.simulators._shared.sampling import AliasTable, alias_table
from epitune.simulators._traffic_lights.ages import given_contacts, stand_in_contacts
from epitune.simulators._traffic_lights.state import GROUP


class Demography(NamedTuple):
    """The parameters that shape the population."""

    r0: float
    subclinical_infectiousness: float
    contact_matrix: Any
    population: int
    age_structure: tuple[float, ...]
    p_clinical: tuple[float, ...]
    susceptibility: tuple[float, ...]
    admission_ratio: tuple[float, ...]
    fatality_ratio: tuple[float, ...]
    severity: float
    coverage: float
    base_coverage: tuple[float, ...]
    eligible: tuple[float, ...]
    efficacy_infection: float
    efficacy_transmission: float
    efficacy_disease: float
    border_vaccinated: float


class Population(NamedTuple):
    groups: Records
    infects: Floats  # [j, a]: infections at age j from one clinical case of age a, with no vaccine or control
    next_generation: Floats  # [to, from], between groups, with the vaccine
    seed_groups: AliasTable  # a row for community seeds and one for border cases


def build_population(params: Demography) -> Population:
    people = np.array(params.age_structure) / sum(params.age_structure) * params.population
    p_clinical, admission = np.array(params.p_clinical), np.array(params.admission_ratio)
    by_symptoms = p_clinical + params.subclinical_infectiousness * (1 - p_clinical)
    infects = np.array(params.susceptibility)[:, None] * _reciprocal_contacts(params, people).T
    infects *= params.r0 / spectral_radius(infects * by_symptoms)

    age, vaccinated = np.divmod(np.arange(2 * len(people)), 2)
    coverage = coverage_by_age(params)[age]
    share = np.where(vaccinated, coverage, 1 - coverage)
    exposed = 1 - params.efficacy_infection * vaccinated
    groups = np.zeros(len(age), dtype=GROUP)
    groups["age"] = age
    groups["susceptible"] = np.round(people[age] * share)
    groups["exposure"] = exposed / people[age]
    groups["infectiousness"] = 1 - params.efficacy_transmission * vaccinated
    groups["p_clinical"] = p_clinical[age]
    groups["p_admission"] = (1 - params.efficacy_disease * vaccinated) * params.severity * (admission / p_clinical)[age]
    groups["p_death"] = (np.array(params.fatality_ratio) / np.where(admission > 0, admission, 1))[age]

    at_risk = share * exposed
    next_generation = np.outer(at_risk, groups["infectiousness"] * by_symptoms[age]) * infects[np.ix_(age, age)]
    # Where the vaccine protects a whole age group completely, its seeds can only be vaccinated people.
    at_risk_of_age = np.bincount(age, at_risk)[age]
    community = np.divide(at_risk, at_risk_of_age, out=vaccinated.astype(float), where=at_risk_of_age > 0)
    border = np.where(vaccinated, params.border_vaccinated, 1 - params.border_vaccinated)
    seed_groups = alias_table(people[age] * np.array([community, border]))
    return Population(groups, np.ascontiguousarray(infects), next_generation, seed_groups)


def coverage_by_age(params: Demography) -> Floats:
    """Meet the national target by closing the same share of each eligible group's gap, or by scaling all down."""
    base, eligible = np.array(params.base_coverage), np.array(params.eligible) * params.age_structure
    national = np.average(base, weights=eligible)
    if params.coverage > national:
        gap_left = (1 - params.coverage) / (1 - national)
        return np.where(eligible > 0, 1 - gap_left * (1 - base), base)
    return base * (params.coverage / national if national else 0.0)


def spectral_radius(matrix: Floats) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def _reciprocal_contacts(params: Demography, people: Floats) -> Floats:
    contacts = stand_in_contacts(people) if params.contact_matrix is None else given_contacts(params.contact_matrix)
    return (contacts + contacts.T * people / people[:, None]) / 2

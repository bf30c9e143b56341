"""The day loop."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from epitune.platform.model.outputs import Floats
from epitune.simulators._alert_levels.arrivals import import_infections
from epitune.simulators._alert_levels.transmission import infect_locally, pressure
from epitune.simulators._shared.compiled import kernel
from epitune.simulators._shared.records import Record, Records
from epitune.simulators._shared.sampling import poisson


@kernel
def run_days(rng: Generator, rules: Record, weights: Floats, factor: Floats, seeds: Records, days: Records) -> None:
    """Fill `days` with one outbreak, under the transmission `factor` of each day's alert level."""
    changes = np.zeros((len(days), len(weights)))
    import_infections(rng, rules, changes, days, seeds)
    infected = 0
    for today in range(len(days)):
        susceptible = max(rules.population - infected, 0)
        expected = factor[today] * susceptible / rules.population * pressure(weights, changes, today)
        count = min(poisson(rng, expected), susceptible)
        infect_locally(rng, rules, changes, days, today, count)
        infected += count + days[today].imported_infections


@kernel
def count_offspring(rng: Generator, rules: Record, weights: Floats, days: Records, cohort: int) -> int:
    """The number infected by `cohort` people infected on day 0, at C = 1 in a susceptible population."""
    changes = np.zeros((len(days), len(weights)))
    infect_locally(rng, rules, changes, days, 0, cohort)
    offspring = 0
    for today in range(len(days)):
        offspring += poisson(rng, pressure(weights, changes, today))
    return offspring

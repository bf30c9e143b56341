"""R0 from the first generations of an epidemic with no measures, in a world the size of Victoria."""

from __future__ import annotations

import functools

from numpy.random import Generator

from epitune.platform.model.r0 import EstimatedR0
from epitune.simulators._victoria_lockdown.kernel import run_days
from epitune.simulators._victoria_lockdown.parameters import VICTORIA, Parameters
from epitune.simulators._victoria_lockdown.population import build_tile, draw_run_constants
from epitune.simulators._victoria_lockdown.scenarios import SCENARIOS
from epitune.simulators._victoria_lockdown.state import empty_world

_SEEDS = 200
# Past an R0 of about 4, following every case would use up the world and the ratio would fall again.
_MOST_FOLLOWED = 10_000


def count_generations(rng: Generator, params: Parameters) -> dict[str, int]:
    """Generations 2 and 3, and their offspring. Seeds are not picked by sociability, so they would give too little."""
    cases, followed = _first_generations(rng, params, last=4)
    return {"offspring": cases[3] + cases[4], "parents": followed[2] + followed[3]}


def count_index_offspring(rng: Generator, params: Parameters) -> dict[str, int]:
    cases, _ = _first_generations(rng, params, last=1)
    return {"offspring": cases[1], "parents": cases[0]}


def _first_generations(rng: Generator, params: Parameters, last: int) -> tuple[list[int], list[int]]:
    """The size of each generation, and how many of it transmitted. None of generation `last` does."""
    params = _without_measures(params)
    run = draw_run_constants(rng, params)
    world = empty_world(params, build_tile(rng, params, run))
    world.generations["most_followed"][:last] = _MOST_FOLLOWED
    world.generations["most_followed"][last] = 0
    run_days(rng, run, world, params.seeds_by_day)
    cases = world.generations["cases"][: last + 1].tolist()
    return cases, [min(size, _MOST_FOLLOWED) for size in cases]


@functools.lru_cache(maxsize=8)
def _without_measures(params: Parameters) -> Parameters:
    setting = {"population": VICTORIA, "initial_cases": _SEEDS, "max_active_cases": 5 * _MOST_FOLLOWED}
    # A span chosen with no measures belongs to the disease's setting; one chosen under measures is a policy's.
    own_span = {} if params.measures else {"span": params.span}
    return Parameters.model_validate(params.model_dump() | SCENARIOS["unmitigated"] | setting | own_span)


R0_DEFINITIONS = {
    "generation_ratio": EstimatedR0(
        "offspring",
        per="parents",
        probe=count_generations,
        meaning="offspring per case of generations 2 and 3, with no measures",
        vary={"contact_rate": (0.0, 3.0)},
    ),
    "index_case": EstimatedR0(
        "offspring",
        per="parents",
        probe=count_index_offspring,
        meaning="offspring per seed case, picked uniformly, with no measures",
        vary={"contact_rate": (0.0, 6.0)},
    ),
}

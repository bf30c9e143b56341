"""Plain Python models, of the kind that a user writes. `run` only tells repeats apart, so that none is reused."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

DAYS, PEOPLE = 400, 100_000
INFECTIOUS_DAYS, DISPERSION, INDEX_CASES = 7.0, 0.5, 10


def sir(rng: np.random.Generator, beta: float = 0.2, run: int = 0) -> dict[str, Any]:
    susceptible, infectious, incidence = PEOPLE - 20, 20, []
    for _ in range(DAYS):
        new = rng.binomial(susceptible, 1 - math.exp(-beta * infectious / PEOPLE))
        infectious += new - rng.binomial(infectious, 1 / INFECTIOUS_DAYS)
        susceptible -= new
        incidence.append(new)
    return {"incidence": np.array(incidence), "final_size": PEOPLE - susceptible}


def true_r0(beta: Any) -> Any:
    """Curved, since an index case runs short of people to infect."""
    return 20 * -np.expm1(-beta * INFECTIOUS_DAYS / 20)


def offspring(rng: np.random.Generator, beta: float, size: int | None = None) -> Any:
    """The mean over a few index cases, each with negative-binomial offspring."""
    shape = DISPERSION * INDEX_CASES
    return rng.negative_binomial(shape, DISPERSION / (DISPERSION + true_r0(beta)), size) / INDEX_CASES


def sir_with_r0(rng: np.random.Generator, beta: float = 0.2) -> dict[str, Any]:
    return {"r0": offspring(rng, beta), "final_size": sir(rng, beta)["final_size"]}


def nothing(rng: np.random.Generator, run: int = 0) -> dict[str, Any]:
    return {"x": 0.5}


def uneven(rng: np.random.Generator, times: int = 0, run: int = 0) -> dict[str, Any]:
    """Costs `times` epidemics; by default 100 in one replicate of twenty, and else 1."""
    count = times or (100 if rng.random() < 0.05 else 1)
    return {"final_size": sum(sir(rng)["final_size"] for _ in range(count))}


def scalar(rng: np.random.Generator, run: int = 0) -> dict[str, Any]:
    return {"x": rng.random()}


def six_inputs(
    rng: np.random.Generator, a: float = 0, b: float = 0, c: float = 0, d: float = 0, e: float = 0, f: float = 0
) -> dict[str, Any]:
    return {"x": a + rng.random()}


def six_inputs_series(
    rng: np.random.Generator, a: float = 0, b: float = 0, c: float = 0, d: float = 0, e: float = 0, f: float = 0
) -> dict[str, Any]:
    return {"x": a + rng.random(365)}


SIX_RANGES = dict.fromkeys("abcdef", (0.0, 1.0))


def series(rng: np.random.Generator, run: int = 0) -> dict[str, Any]:
    return {"x": rng.random(365)}

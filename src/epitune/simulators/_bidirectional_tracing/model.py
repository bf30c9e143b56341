"""The simulator, its outputs and its reproduction numbers."""

from __future__ import annotations

import math
from typing import Any

from numpy.random import Generator

from epitune.platform.model.declaration import simulator
from epitune.platform.model.outputs import Output
from epitune.platform.model.r0 import EstimatedR0, ExactR0, R0Definition
from epitune.simulators._bidirectional_tracing.kernel import CAPPED, CONTROLLED, count_survivors, run_outbreak
from epitune.simulators._bidirectional_tracing.parameters import Parameters
from epitune.simulators._bidirectional_tracing.scenarios import SCENARIOS

_PROBE_CASES = 10_000

OUTPUTS = {
    "r_eff": Output("Secondary cases per case whose transmission was simulated", label="Effective reproduction number"),
    "controlled": Output("Whether the outbreak died out within the size and time limits", label="Outbreak controlled"),
    "total_cases": Output("Cases, index cases included", label="Outbreak size", units="cases"),
    "traced_cases": Output("Cases first identified by tracing", label="Traced cases", units="cases"),
    "generations": Output(
        "Generations with a case, that of the index cases included", label="Generations of transmission"
    ),
    "last_exposure_day": Output("Time of the latest exposure simulated", label="Time of last exposure", units="days"),
    "capped": Output("Whether the run stopped at the memory limit", label="Stopped early"),
    "generation_size": Output(
        "Cases in each generation", label="Cases by generation", units="cases", dims="generation", pad="zero"
    ),
}


def exact_r0(r_base: float, offset_kept: float) -> float:
    return r_base * offset_kept


def count_offspring(rng: Generator, params: Parameters) -> dict[str, float]:
    """One generation from many index cases, none of whom isolates."""
    constants = params.constants.copy()
    constants.p_comply, constants.p_share, constants.backward = 0.0, 0.0, False
    constants.index_cases, constants.case_cap, constants.max_records = _PROBE_CASES, 1, 400 * _PROBE_CASES
    cases, _, ending = run_outbreak(rng, constants)
    return {"r0": math.nan if ending == CAPPED else len(cases) / _PROBE_CASES - 1}


R0_DEFINITIONS: dict[str, R0Definition] = {
    "exact": ExactR0(exact_r0, meaning="mean offspring when nobody isolates", vary={"r_base": (0.0, 20.0)}),
    "offspring": EstimatedR0(
        probe=count_offspring, meaning="counted offspring per case when nobody isolates", vary={"r_base": (0.0, 20.0)}
    ),
    "r_eff": EstimatedR0(
        "r_eff", meaning="the paper's R_eff, under tracing and isolation", vary={"p_trace": (0.0, 1.0)}
    ),
}


@simulator(outputs=OUTPUTS, r0=R0_DEFINITIONS, scenarios=SCENARIOS)
def bidirectional_tracing(rng: Generator, params: Parameters) -> dict[str, Any]:
    """A branching process with testing, isolation, and forward and backward contact tracing.

    The model of Bradshaw, Huggins, Lloyd and Esvelt (2021), F1000Research 10:291.
    """
    cases, newest, ending = run_outbreak(rng, params.constants)
    generation_size, traced, last_exposure = count_survivors(cases, newest)
    generation_size = generation_size[generation_size > 0]
    total, parents = int(generation_size.sum()), int(generation_size[:newest].sum())
    return {
        # Nobody has reproduced only if the index cases' own offspring would pass max_records.
        "r_eff": (total - params.index_cases) / parents if parents else math.nan,
        "controlled": float(ending == CONTROLLED),
        "total_cases": total,
        "traced_cases": traced,
        "generations": len(generation_size),
        "last_exposure_day": last_exposure,
        "capped": float(ending == CAPPED),
        "generation_size": generation_size,
    }

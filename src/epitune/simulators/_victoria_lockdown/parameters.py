"""Parameters of the Victorian model. The defaults are the unmitigated epidemic of 100,000 people."""

from __future__ import annotations

import functools
import math
from typing import Any, Self

import numpy as np
import pydantic
from numpy.typing import NDArray

from epitune.platform.model.parameters import param
from epitune.simulators._shared.delays import lognormal_meanlog_sdlog
from epitune.simulators._shared.records import Record, record_of

CELL = 100
TILE = 10_000
VICTORIA = 6_400_000
AGE_GROUPS = ("0-9", "10-19", "20-29", "30-39", "40-49", "50-59", "60-69", "70-79", "80-89", "90+")

_WIDTH_OVER_HEIGHT = 1.6


def _share(default: float, label: str, meaning: str) -> Any:
    return param(default, meaning, label=label, low=0.0, high=1.0)


def _sd_between_runs(default: float, of: str) -> Any:
    return param(
        default, f"SD of the {of} between runs, if it is drawn for each", label=f"SD of {of}", low=0.0, high=1.0
    )


def _concentration(default: float, of: str) -> Any:
    meaning = f"Sum of the Beta shapes of {of}; larger is more alike between people"
    return param(default, meaning, label=f"Uniformity of {of}", low=0.1, high=1e6)


class Parameters(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, validate_default=True)

    # Transmission
    contact_rate: float = param(
        0.337, "Community contacts of an average person", label="Contact rate", units="1/day", low=0.0, high=10.0
    )
    sociability_shape: float = param(
        0.9, "Gamma shape of sociability; smaller is more unequal", label="Dispersion of contacts", low=0.01, high=1e4
    )
    household_weight: float = _share(
        0.06, "Household transmission", "Daily risk to each housemate, relative to one contact"
    )
    school_weight: float = param(
        1.0, "School contacts of a student, relative to the contact rate", label="School contacts", low=0.0, high=10.0
    )
    peak_risk: float = _share(
        0.35, "Peak transmission probability", "Probability that a contact infects, at the end of incubation"
    )
    peak_risk_sd: float = _share(
        0.10, "SD of transmission probability", "SD of the peak transmission probability between cases"
    )
    asymptomatic_share: float = _share(0.25, "Asymptomatic fraction", "Share of cases who are asymptomatic")
    asymptomatic_infectiousness: float = _share(
        0.33, "Asymptomatic infectiousness", "Relative infectiousness of asymptomatic cases"
    )
    superspreader_share: float = _share(
        0.10, "Superspreader fraction", "Share of cases who make far trips until they are found"
    )
    far_trip_chance: float = _share(
        0.1, "Probability of a long trip", "A superspreader's daily probability of a trip to anywhere in the state"
    )
    span: float = param(10.0, "Longest ordinary trip", label="Travel distance", units="cells", low=0.0, high=1000.0)
    school_span: float = param(
        3.0, "Longest distance to a schoolmate's home", label="School catchment", units="cells", low=0.0, high=100.0
    )

    # Course of illness
    incubation_mean: float = param(
        5.1, "Mean time to peak infectiousness", label="Mean incubation period", units="days", low=0.1, high=50.0
    )
    incubation_sd: float = param(
        1.5, "SD of the log-normal incubation", label="SD of incubation period", units="days", low=0.0, high=25.0
    )
    illness_mean: float = param(
        20.8,
        "Mean time from infection to recovery or death",
        label="Mean duration of illness",
        units="days",
        low=1.0,
        high=100.0,
    )
    illness_sd: float = param(
        2.0, "SD of the log-normal illness length", label="SD of duration of illness", units="days", low=0.0, high=25.0
    )
    report_delay: int = param(
        6, "Time from infection to report", label="Reporting delay", units="days", low=0, high=100
    )
    death_risks: tuple[float, ...] = param(
        (0.0, 0.002, 0.002, 0.002, 0.004, 0.004, 0.03, 0.03, 0.223, 0.223),
        "Risk of death if infected, by decade of age",
        label="Infection fatality ratio",
    )

    # Measures
    measures: bool = param(
        False, "Whether finding, isolation, distancing, masks and school closure apply", label="Control measures"
    )
    schools_open: bool = param(True, "Whether schools stay open under measures", label="Schools open")
    essential_share: float = _share(0.30, "Essential workers", "Share of ages 20-69 who are essential workers")
    essential_distancing: float = _share(
        0.5, "Distancing at essential work", "Distancing that an essential worker achieves, relative to others"
    )
    distancer_share: float = _share(0.85, "Distancing uptake", "Share of people who distance")
    distancing_time: float = _share(
        0.85, "Time spent distancing", "Share of the time for which those who distance do so"
    )
    mask_share: float = _share(0.0, "Mask uptake", "Share of people who wear a mask")
    mask_efficacy: float = _share(
        0.8, "Mask efficacy", "Mean share of a wearer's outside transmission that a mask stops"
    )
    mask_concentration: float = _concentration(99.0, "mask efficacy")
    find_chance: float = _share(0.25, "Daily detection probability", "Daily probability that a case is found")
    app_uptake: float = _share(0.20, "Tracing app uptake", "Share of people who have the tracing app")
    app_speedup: float = param(
        2.0,
        "Multiplier on daily detection once an infector with the app is found",
        label="Effect of the tracing app",
        low=1.0,
        high=100.0,
    )
    compliance: float = _share(
        0.95, "Isolation before report", "Mean daily probability that a found case isolates, before its report"
    )
    compliance_concentration: float = _concentration(474.0, "isolation before report")
    adherence: float = _share(
        28 / 30, "Isolation after report", "Mean daily probability that a found case isolates, from its report on"
    )
    adherence_concentration: float = _concentration(30.0, "isolation after report")
    isolation_leak: float = _share(0.6, "Contacts kept in isolation", "Share of outside contacts kept while isolating")
    isolation_protects_household: bool = param(
        True, "Whether an isolating case stops infecting housemates", label="Isolation from household"
    )

    # Randomness between runs
    draw_per_run: bool = param(
        False,
        "Whether seven shares are drawn anew for each run, or fixed at their means",
        label="Parameter uncertainty",
    )
    distancer_share_sd: float = _sd_between_runs(0.03, "distancing uptake")
    distancing_time_sd: float = _sd_between_runs(0.03, "time spent distancing")
    essential_share_sd: float = _sd_between_runs(0.02, "essential workers' share")
    superspreader_share_sd: float = _sd_between_runs(0.02, "superspreader fraction")
    asymptomatic_share_sd: float = _sd_between_runs(0.03, "asymptomatic fraction")
    asymptomatic_infectiousness_sd: float = _sd_between_runs(0.06, "asymptomatic infectiousness")
    app_uptake_sd: float = _sd_between_runs(0.04, "tracing app uptake")

    # Population
    population: int = param(
        100_000, "People, a multiple of 10,000", label="Population size", units="people", low=TILE, high=30_000_000
    )
    age_shares: tuple[float, ...] = param(
        (0.126, 0.121, 0.145, 0.145, 0.129, 0.121, 0.103, 0.071, 0.032, 0.007),
        "Share of people in each decade of age",
        label="Age structure",
    )
    student_share: float = _share(0.95, "School attendance", "Share of under-20s who are students")
    group_home_share: float = _share(
        0.07, "Older people in group homes", "Share of those aged 70 and over who live in group homes"
    )
    group_home_size: int = param(
        10, "Residents of a group home", label="Group home size", units="people", low=1, high=1000
    )

    # Seeding and stopping
    initial_cases: int = param(100, "Active cases on day 0", label="Initial cases", units="people", low=1, high=TILE)
    initial_cases_under_way: bool = param(
        False,
        "Whether the initial cases are at a uniform point of their illness, or at its start",
        label="Initial cases already ill",
    )
    seeding_days: int = param(
        0, "Days after day 0 on which more cases are added", label="Seeding period", units="days", low=0, high=60
    )
    seeding_rate: float = param(
        5.54, "Cases added each day, before growth", label="Seeding rate", units="people/day", low=0.0, high=1e4
    )
    seeding_growth: float = param(
        1.12, "Daily multiplier on the seeding rate", label="Growth of seeding", low=0.0, high=2.0
    )
    horizon: int = param(2000, "Last day of a run", label="Time horizon", units="days", low=1, high=5000)
    max_active_cases: int = param(
        3_000_000,
        "Active cases at which a run stops and is flagged as capped",
        label="Active case limit",
        units="people",
        low=1,
        high=10_000_000,
    )

    @pydantic.field_validator("population")
    @classmethod
    def _whole_tiles(cls, population: int) -> int:
        if population % TILE:
            raise ValueError(f"it must be a multiple of {TILE:,}, such as {round(population / TILE) * TILE}")
        return population

    @pydantic.field_validator("age_shares", "death_risks")
    @classmethod
    def _one_proportion_a_decade(cls, values: tuple[float, ...], field: pydantic.ValidationInfo) -> tuple[float, ...]:
        if len(values) != len(AGE_GROUPS):
            raise ValueError(f"it needs {len(AGE_GROUPS)} values, for ages 0-9 to 90+, but it has {len(values)}")
        if not all(0 <= value <= 1 for value in values):
            raise ValueError("each value must be a proportion from 0 to 1")
        if field.field_name == "age_shares" and abs(sum(values) - 1) > 0.01:
            raise ValueError(f"the shares must add up to 1, but they add up to {sum(values):.4g}")
        return values

    @pydantic.model_validator(mode="after")
    def _seeds_fit_in_the_population(self) -> Self:
        if (seeds := sum(self._seeds_by_day())) > self.population:
            raise ValueError(
                f"initial_cases, seeding_days, seeding_rate and seeding_growth give {seeds:,} seed cases, "
                f"more than the population of {self.population:,}. Seed fewer, or raise population"
            )
        return self

    def _seeds_by_day(self) -> list[int]:
        added = [round(self.seeding_rate * self.seeding_growth**day) for day in range(1, self.seeding_days + 1)]
        return [self.initial_cases, *added]

    @functools.cached_property
    def seeds_by_day(self) -> NDArray[np.int64]:
        """Seed cases from day 0 to the last day that has any."""
        return np.trim_zeros(np.array(self._seeds_by_day(), dtype=np.int64), "b")

    @functools.cached_property
    def constants(self) -> Record:
        """What the kernel reads: every number and switch above, and those that follow from them."""
        cells = self.population // CELL
        heights = [height for height in range(1, math.isqrt(cells) + 1) if cells % height == 0]
        height = min(heights, key=lambda height: abs(math.log(cells / height**2 / _WIDTH_OVER_HEIGHT)))
        incubation = lognormal_meanlog_sdlog(self.incubation_mean, self.incubation_sd)
        illness = lognormal_meanlog_sdlog(self.illness_mean, self.illness_sd)
        return record_of(
            **self.model_dump(),
            width=cells // height,
            height=height,
            incubation_meanlog=incubation[0],
            incubation_sdlog=incubation[1],
            illness_meanlog=illness[0],
            illness_sdlog=illness[1],
        )

"""The parameters, and what is worked out from them once for all replicates."""

from __future__ import annotations

from functools import cached_property
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, BeforeValidator, field_validator, model_validator

from epitune.platform.errors import EpituneError
from epitune.platform.model.parameters import param
from epitune.simulators._alert_levels.schedule import (
    LATEST_DAY,
    Calendar,
    build_calendar,
    checked_schedule,
    date_of,
    day_number,
)
from epitune.simulators._alert_levels.seeds import generated_seeds, listed_seeds
from epitune.simulators._shared.branching import gamma_fields
from epitune.simulators._shared.delays import generation_cdf, weibull_mean_sd
from epitune.simulators._shared.records import Record, Records, record_of

Day = Annotated[int, BeforeValidator(day_number)]

_GENERATION_MEAN, _GENERATION_SD = weibull_mean_sd(shape=2.83, scale=5.67)


def _share(default: float, label: str, meaning: str) -> Any:
    return param(default, meaning, label=label, low=0, high=1)


def _delay(default: float | None, label: str, meaning: str) -> Any:
    return param(default, meaning, label=label, units="days", low=0.01, high=60)


def _factor(default: float, when: str) -> Any:
    return param(default, f"Transmission factor C {when}", label=f"Relative transmission {when}", low=0, high=2)


def _length(default: int, label: str, meaning: str, low: int = 0) -> Any:
    return param(default, meaning, label=label, units="days", low=low, high=365)


def _day(date: str, label: str, meaning: str) -> Any:
    return param(
        day_number(date), f"{meaning} (a day number or a date)", label=label, units="day", low=0, high=LATEST_DAY
    )


class Parameters(BaseModel, frozen=True):
    # Transmission
    r_clinical: float = param(
        3.0,
        "Mean secondary infections of a clinical infection with no control",
        label="R of clinical infections",
        low=0,
        high=50,
    )
    p_subclinical: float = param(
        0.33, "Share of infections that are subclinical", label="Subclinical fraction", low=0, high=0.95
    )
    subclinical_infectiousness: float = _share(
        0.5, "Subclinical infectiousness", "Infectiousness relative to a clinical infection"
    )
    dispersion: float = param(
        0.5, "Shape k of the gamma factor on each person's infectiousness", label="Dispersion k", low=0.01, high=1000
    )
    generation_mean: float = param(
        _GENERATION_MEAN, "Mean generation time (Weibull)", label="Mean generation time", units="days", low=0.5, high=30
    )
    generation_sd: float = param(
        _GENERATION_SD, "SD of the generation time", label="SD of generation time", units="days", low=0.1, high=30
    )
    infectious_days: int = param(
        30, "Longest infectious period", label="Maximum infectious period", units="days", low=1, high=120
    )
    population: int = param(5_000_000, "Population", label="Population size", units="people", low=1, high=100_000_000)

    # Detection and outcome
    p_detection: float = _share(0.75, "Case ascertainment", "Probability that a local clinical case is detected")
    incubation_mean: float = _delay(5.8 * 0.95, "Mean incubation period", "Mean time from infection to onset (gamma)")
    incubation_sd: float = _delay(5.8**0.5 * 0.95, "SD of incubation period", "SD of the time from infection to onset")
    isolation_delay_mean: float = _delay(2.18, "Mean isolation delay", "Mean time from onset to isolation (gamma)")
    isolation_delay_sd: float | None = _delay(
        None, "SD of isolation delay", "SD of the time from onset to isolation; by default equal to the mean"
    )
    report_delay_mean: float = _delay(6.0, "Mean reporting delay", "Mean time from isolation to report (gamma)")
    report_delay_sd: float | None = _delay(
        None, "SD of reporting delay", "SD of the time from isolation to report; by default equal to the mean"
    )
    isolation_infectiousness: float = _share(
        0.65, "Infectiousness in isolation", "Infectiousness left in self-isolation"
    )
    infection_fatality_ratio: float = _share(0.0088, "Infection fatality ratio", "Deaths per infection")

    # Alert levels
    c_before: float = _factor(0.75, "before lockdown")
    c_al4: float = _factor(0.147, "at level 4")
    c_al3: float = _factor(0.4, "at level 3")
    c_al2: float = _factor(0.7, "at level 2")
    c_al1: float = _factor(1.0, "at level 1")
    al4_days: int = _length(33, "Length of level 4", "Length of level 4, from 25 March 2020")
    al3_days: int = _length(16, "Length of level 3", "Length of level 3, which follows level 4")
    al2_days: int = _length(35, "Length of level 2", "Length of level 2, which level 1 follows")
    schedule: Any = param(
        None, "The first date of each alert level, in place of the levels' lengths", label="Alert level schedule"
    )
    lockdown_delay: int = _length(
        0, "Lockdown delay", "Days by which every change of level is late; negative for early", low=-53
    )
    lockdown: bool = param(
        True, "Whether alert levels are used; if not, transmission stays as it was before them", label="Lockdown"
    )

    # Imported cases and the border
    imported_cases: Any = param(
        None, "A list of imported cases, as a file or table; by default they are generated", label="Imported case list"
    )
    generated_imports: int = param(
        576,
        "Clinical imported cases, with no list",
        label="Number of imported cases",
        units="people",
        low=0,
        high=100_000,
    )
    arrival_to_report_mean: float = _delay(
        2.39 * 3.6, "Mean arrival to report", "Mean time from arrival to report, with no list (gamma)"
    )
    arrival_to_report_sd: float = _delay(
        2.39**0.5 * 3.6, "SD of arrival to report", "SD of the time from arrival to report, with no list"
    )
    self_isolation_day: Day = _day(
        "2020-03-15", "Start of self-isolation", "Clinical cases who arrive after this isolate on arrival"
    )
    self_isolation_advance: int = _length(
        0, "Advance of self-isolation", "Days by which self-isolation of arrivals is brought forward"
    )
    closure_day: Day = _day("2020-03-19", "Border closure", "Last day of the open border")
    closure_delay: int = _length(
        0, "Border closure delay", "Days by which the closure, later arrivals and managed quarantine are late"
    )
    open_border_imports: float = param(
        33.0,
        "Extra clinical imported cases while the closure is late",
        label="Imports while border is open",
        units="people/day",
        low=0,
        high=1000,
    )
    quarantine_day: Day = _day(
        "2020-04-09", "Start of managed quarantine", "All who arrive after this go into managed quarantine"
    )
    quarantine_infectiousness: float = _share(
        0.0, "Infectiousness in quarantine", "Infectiousness left in managed quarantine"
    )

    # When results are read
    elimination_wait: int = _length(
        35, "Wait before judging elimination", "Time from the end of level 3 to the day when elimination is judged"
    )
    elimination_window: int = _length(
        30, "Elimination window", "Time with no local infection that counts as elimination", low=1
    )
    last_day: Day = _day(
        "2020-06-16", "Time horizon", "The run goes on to this day, or to the judging of elimination if that is later"
    )

    @field_validator("schedule")
    @classmethod
    def _check_schedule(cls, given: Any) -> Any:
        return None if given is None else checked_schedule(given)

    @model_validator(mode="after")
    def _check_together(self) -> Parameters:
        if self.infection_fatality_ratio > 1 - self.p_subclinical:
            raise ValueError(
                f"infection_fatality_ratio = {self.infection_fatality_ratio:g} is impossible with p_subclinical = "
                f"{self.p_subclinical:g}: only clinical cases die, so it can be at most {1 - self.p_subclinical:g}"
            )
        if self.schedule is not None:
            self._refuse_changes("schedule", "al4_days", "al3_days", "al2_days")
        if self.imported_cases is not None:
            self._refuse_changes(
                "imported_cases", "generated_imports", "arrival_to_report_mean", "arrival_to_report_sd"
            )
            self._check_case_list()
        return self

    def _refuse_changes(self, given: str, *replaced: str) -> None:
        for name in replaced:
            if getattr(self, name) != type(self).model_fields[name].default:
                raise ValueError(f"{name} has no effect when {given} is given. Set one or the other")

    def _check_case_list(self) -> None:
        try:
            first_report = listed_seeds(self.imported_cases)["report"].min()
        except EpituneError as error:
            raise ValueError(f"imported_cases cannot be used. {error}") from None
        if first_report > self.last_day and first_report > (end := len(self._build_calendar().level) - 1):
            raise ValueError(
                f"the first of imported_cases is reported on {date_of(first_report)}, after the run ends on "
                f"{date_of(end)}. Check the dates, or give a later last_day and a schedule to match"
            )

    @cached_property
    def calendar(self) -> Calendar:
        return self._build_calendar()

    def _build_calendar(self) -> Calendar:
        changes = [(max(day + self.lockdown_delay, 0), level) for day, level in self._level_changes()]
        factors = [self.c_before, self.c_al1, self.c_al2, self.c_al3, self.c_al4]
        return build_calendar(changes, factors, self.last_day, self.elimination_wait)

    def _level_changes(self) -> list[tuple[int, int]]:
        if not self.lockdown:
            return []
        if self.schedule is not None:
            return [(day_number(date), level) for date, level in self.schedule.items()]
        starts = np.cumsum([day_number("2020-03-25"), self.al4_days, self.al3_days, self.al2_days])
        return list(zip(starts.tolist(), (4, 3, 2, 1), strict=True))

    @cached_property
    def seeds(self) -> Records:
        if self.imported_cases is None:
            return generated_seeds(self.generated_imports)
        return listed_seeds(self.imported_cases)

    @cached_property
    def weights(self) -> NDArray[np.float64]:
        """The share of a person's transmission that falls on each day since infection, from day 0."""
        cdf = generation_cdf(self.generation_mean, self.generation_sd, self.infectious_days)
        return np.diff(cdf[: cdf.argmax() + 1], prepend=0.0)  # later days have no weight

    @cached_property
    def rules(self) -> Record:
        """The numbers that the kernel reads."""
        return record_of(
            **{name: getattr(self, name) for name in type(self).model_fields if not name.endswith("_sd")},
            **gamma_fields("incubation", self.incubation_mean, self.incubation_sd),
            **gamma_fields("isolation_delay", self.isolation_delay_mean, self.isolation_delay_sd),
            **gamma_fields("report_delay", self.report_delay_mean, self.report_delay_sd),
            **gamma_fields("arrival_to_report", self.arrival_to_report_mean, self.arrival_to_report_sd),
            isolation_is_recorded=bool(np.isfinite(self.seeds["isolation"]).any()),
        )

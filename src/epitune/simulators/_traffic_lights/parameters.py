"""The parameters, and what is worked out from them once for all replicates."""

from __future__ import annotations

import itertools
from functools import cached_property
from typing import Any, Literal

from pydantic import BaseModel, ValidationInfo, field_validator, model_validator

from epitune.platform.errors import EpituneError
from epitune.platform.model.outputs import Floats
from epitune.platform.model.parameters import param
from epitune.simulators._shared.branching import gamma_fields
from epitune.simulators._shared.delays import generation_cdf, weibull_mean_sd
from epitune.simulators._shared.records import Record, record_of
from epitune.simulators._traffic_lights import ages
from epitune.simulators._traffic_lights.population import Demography, Population, build_population
from epitune.simulators._traffic_lights.state import SETTINGS

MOST_INFECTIONS = 10_000_000
LARGEST_POPULATION = 100_000_000

ByAge = tuple[float, ...]

_GENERATION_MEAN, _GENERATION_SD = weibull_mean_sd(shape=2.826, scale=5.665)
_BOUNDS_BY_AGE = {
    "age_structure": (1e-6, 1e10),
    "p_clinical": (0.001, 1),
    "susceptibility": (0.001, 1000),
    **dict.fromkeys(("admission_ratio", "fatality_ratio", "base_coverage", "eligible"), (0, 1)),
}
_ASCENDING_TRIGGERS = (
    ("up_orange", "up_red", "up_emergency"),
    ("down_green", "down_orange", "down_red"),
    ("down_green", "up_orange"),
    ("down_orange", "up_red"),
    ("down_red", "up_emergency"),
)


def _share(default: float, label: str, meaning: str) -> Any:
    return param(default, meaning, label=label, low=0, high=1)


def _delay(default: float | None, label: str, meaning: str) -> Any:
    return param(default, meaning, label=label, units="days", low=0.01, high=60)


def _factor(default: float, setting: str) -> Any:
    return param(
        default, f"Transmission multiplier in {setting}", label=f"Relative transmission in {setting}", low=0, high=2
    )


def _trigger(default: float, label: str, meaning: str) -> Any:
    return param(default, meaning, label=label, units="cases/day or beds", low=0, high=1e9)


class Parameters(BaseModel, frozen=True):
    # Transmission
    r0: float = param(6.0, "R0 with no vaccine and no control", label="Basic reproduction number", low=0, high=50)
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
        21, "Longest infectious period", label="Maximum infectious period", units="days", low=1, high=120
    )
    contact_matrix: Any = param(
        None,
        "Contacts of each age group (rows) with each, as a file or array; by default a stand-in",
        label="Contact matrix",
    )

    # People, in 16 age groups from 0-4 to 75+
    population: int = param(
        int(sum(ages.PEOPLE)), "Population", label="Population size", units="people", low=1000, high=LARGEST_POPULATION
    )
    age_structure: ByAge = param(ages.PEOPLE, "Relative size of each age group", label="Age structure")
    p_clinical: ByAge = param(
        ages.P_CLINICAL, "Probability that an infection is clinical, by age", label="Clinical fraction"
    )
    susceptibility: ByAge = param(
        ages.SUSCEPTIBILITY, "Relative susceptibility, by age", label="Relative susceptibility"
    )
    admission_ratio: ByAge = param(
        ages.ADMISSION_RATIO, "Admissions per unvaccinated infection, by age", label="Infection hospitalisation ratio"
    )
    fatality_ratio: ByAge = param(
        ages.FATALITY_RATIO, "Deaths per unvaccinated infection, by age", label="Infection fatality ratio"
    )
    severity: float = param(
        1.0, "Multiplier on the risks of admission and death", label="Relative severity", low=0, high=1.6
    )

    # Vaccine
    coverage: float = _share(0.9, "Vaccine coverage", "Share of eligible people who are vaccinated")
    base_coverage: ByAge = param(
        ages.BASE_COVERAGE,
        "Coverage by age, before it is scaled to the overall coverage",
        label="Baseline coverage by age",
    )
    eligible: ByAge = param(
        ages.ELIGIBLE, "Share that is eligible for the vaccine, by age", label="Vaccine eligibility"
    )
    efficacy_infection: float = _share(0.7, "VE against infection", "Vaccine effectiveness against infection")
    efficacy_transmission: float = _share(
        0.5, "VE against transmission", "Vaccine effectiveness against onward transmission, if infected"
    )
    efficacy_disease: float = _share(
        0.8, "VE against hospitalisation", "Vaccine effectiveness against admission, if infected"
    )

    # Testing, tracing, isolation and quarantine
    incubation_mean: float = _delay(5.8 * 0.95, "Mean incubation period", "Mean time from infection to onset (gamma)")
    incubation_sd: float = _delay(5.8**0.5 * 0.95, "SD of incubation period", "SD of the time from infection to onset")
    p_detection: float = _share(
        0.45, "Case ascertainment", "Probability that a clinical case is detected through symptoms"
    )
    detection_delay_mean: float = _delay(4.0, "Mean detection delay", "Mean time from onset to detection (gamma)")
    detection_delay_sd: float | None = _delay(
        None, "SD of detection delay", "SD of the time from onset to detection; by default equal to the mean"
    )
    p_tracing: float = _share(0.7, "Tracing success", "Probability that the contact of an isolated case is traced")
    tracing_capacity: float | None = param(
        100.0,
        "Tracing stops while the 7-day average of cases is above this; no limit if unset",
        label="Tracing capacity",
        units="cases/day",
        low=0,
    )
    tracing_delay_mean: float = _delay(
        2.0, "Mean tracing delay", "Mean time from a case's isolation to a contact's quarantine (gamma)"
    )
    tracing_delay_sd: float = _delay(
        2 / 3**0.5, "SD of tracing delay", "SD of the time from a case's isolation to a contact's quarantine"
    )
    quarantine_infectiousness: float = _share(0.5, "Infectiousness in quarantine", "Infectiousness left in quarantine")
    isolation_infectiousness: float = _share(0.0, "Infectiousness in isolation", "Infectiousness left in isolation")

    # Hospital
    admission_delay_mean: float = _delay(5.0, "Mean admission delay", "Mean time from onset to admission (gamma)")
    admission_delay_sd: float | None = _delay(
        None, "SD of admission delay", "SD of the time from onset to admission; by default equal to the mean"
    )
    stay_mean: float = _delay(8.0, "Mean length of stay", "Mean length of stay in hospital (gamma)")
    stay_sd: float | None = _delay(
        None, "SD of length of stay", "SD of the length of stay; by default equal to the mean"
    )

    # Settings, with the triggers of medium tolerance
    c_green: float = _factor(0.9, "Green")
    c_orange: float = _factor(0.8, "Orange")
    c_red: float = _factor(0.7, "Red")
    c_emergency: float = _factor(0.4, "Emergency")
    start_setting: Literal["green", "orange", "red", "emergency"] = param(
        "red", "Setting on day 0", label="Initial setting"
    )
    first_review: int = param(
        28, "First day on which the setting is reviewed", label="First review", units="day", low=0, high=3650
    )
    trigger_on: Literal["cases", "beds"] = param(
        "cases", "Indicator: the average of daily cases, or occupied beds", label="Trigger indicator"
    )
    average_days: int = param(
        7, "Days in the average of daily cases", label="Averaging window", units="days", low=1, high=60
    )
    up_orange: float = _trigger(200.0, "Trigger up to Orange", "Green becomes Orange above this")
    up_red: float = _trigger(400.0, "Trigger up to Red", "Orange becomes Red above this")
    up_emergency: float = _trigger(1200.0, "Trigger up to Emergency", "Red becomes Emergency above this")
    down_green: float = _trigger(100.0, "Trigger down to Green", "Orange becomes Green at or below this")
    down_orange: float = _trigger(300.0, "Trigger down to Orange", "Red becomes Orange at or below this")
    down_red: float = _trigger(800.0, "Trigger down to Red", "Emergency becomes Red at or below this")
    trigger_scale: float = param(1.0, "Multiplier on all six triggers", label="Trigger multiplier", low=0, high=1000)

    # Seeds, horizon and cap
    community_seeds: int = param(
        2000, "Infections that start the outbreak", label="Initial infections", units="people", low=0, high=1_000_000
    )
    seeding_days: int = param(
        14, "Time over which the initial infections occur", label="Seeding period", units="days", low=1, high=365
    )
    border_cases: float = param(5000.0, "Infected arrivals", label="Border cases", units="people/year", low=0, high=1e6)
    border_infectiousness: float = _share(
        0.2, "Infectiousness of arrivals", "Infectiousness left to arrivals by home isolation"
    )
    border_vaccinated: float = _share(
        1.0, "Vaccine coverage of arrivals", "Share of infected arrivals who are vaccinated"
    )
    last_day: int = param(
        360,
        "Last day of the run; transmission ends the day before",
        label="Time horizon",
        units="day",
        low=1,
        high=3650,
    )
    max_infections: int | None = param(
        None,
        "Infections at which transmission is stopped; ten million if unset",
        label="Infection limit",
        units="people",
        low=1,
        high=MOST_INFECTIONS,
    )

    @field_validator(*_BOUNDS_BY_AGE)
    @classmethod
    def _check_by_age(cls, values: ByAge, info: ValidationInfo) -> ByAge:
        if len(values) != len(ages.AGE_GROUPS):
            raise ValueError(f"it needs {len(ages.AGE_GROUPS)} values, for the ages 0-4 to 75+, but has {len(values)}")
        low, high = _BOUNDS_BY_AGE[str(info.field_name)]
        for age, value in zip(ages.AGE_GROUPS, values, strict=True):
            if not low <= value <= high:
                raise ValueError(f"each value must be from {low:g} to {high:g}, but that for ages {age} is {value:g}")
        return values

    @model_validator(mode="after")
    def _check_together(self) -> Parameters:
        for lower, upper in (pair for names in _ASCENDING_TRIGGERS for pair in itertools.pairwise(names)):
            if getattr(self, lower) > getattr(self, upper):
                raise ValueError(
                    f"the triggers are out of order: {lower} = {getattr(self, lower):g} must not be above "
                    f"{upper} = {getattr(self, upper):g}. To move all six together, use trigger_scale"
                )
        by_age = zip(ages.AGE_GROUPS, self.p_clinical, self.admission_ratio, self.fatality_ratio, strict=True)
        for age, clinical, admitted, dying in by_age:
            if dying > admitted or admitted * self.severity > clinical:
                raise ValueError(
                    f"only admitted cases die and only clinical ones are admitted, but at ages {age} "
                    f"fatality_ratio is {dying:g}, admission_ratio {admitted:g} (× severity {self.severity:g}) and "
                    f"p_clinical {clinical:g}"
                )
        if not any(self.eligible):
            raise ValueError("eligible is 0 at every age. For no vaccination, set coverage=0")
        if self.contact_matrix is not None:
            try:
                ages.given_contacts(self.contact_matrix)
            except EpituneError as error:
                raise ValueError(f"contact_matrix cannot be used. {error}") from None
        return self

    @cached_property
    def people(self) -> Population:
        return build_population(Demography(*(getattr(self, name) for name in Demography._fields)))

    @cached_property
    def generation_cdf(self) -> Floats:
        return generation_cdf(self.generation_mean, self.generation_sd, self.infectious_days)

    @cached_property
    def rules(self) -> Record:
        """The numbers that the kernel reads."""
        # An optional parameter would change the record's layout, and so compile the kernel again.
        always_set = [name for name, field in type(self).model_fields.items() if field.annotation in (int, float)]
        return record_of(
            **{name: getattr(self, name) for name in always_set},
            **gamma_fields("incubation", self.incubation_mean, self.incubation_sd),
            **gamma_fields("detection_delay", self.detection_delay_mean, self.detection_delay_sd),
            **gamma_fields("tracing_delay", self.tracing_delay_mean, self.tracing_delay_sd),
            **gamma_fields("admission_delay", self.admission_delay_mean, self.admission_delay_sd),
            **gamma_fields("stay", self.stay_mean, self.stay_sd),
            tracing_capacity=float("inf") if self.tracing_capacity is None else self.tracing_capacity,
            start_setting=SETTINGS.index(self.start_setting),
            trigger_on_beds=self.trigger_on == "beds",
        )

    @cached_property
    def vaccine_only(self) -> Parameters:
        """With no isolation or quarantine, and too many people to run out of."""
        return self._with(isolation_infectiousness=1.0, quarantine_infectiousness=1.0, population=10**12)

    @cached_property
    def uncontrolled(self) -> Parameters:
        return self.vaccine_only._with(coverage=0.0)

    def _with(self, **changes: Any) -> Parameters:
        return self.model_construct(**{name: getattr(self, name) for name in type(self).model_fields} | changes)

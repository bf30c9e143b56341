"""The remote-community model's parameters. The defaults are the paper's scenario 0: no response."""

from __future__ import annotations

import functools
import itertools
import math
from typing import Any, Literal, get_args

import pydantic

from epitune.platform.model.parameters import param
from epitune.simulators._shared.delays import weibull_mean_sd, weibull_shape_scale
from epitune.simulators._shared.records import Record, record_of

Tracing = Literal["none", "immediate", "extended", "three_dwellings", "close", "all"]
Clearance = Literal["none", "exit", "entry"]

NO_TRACING, IMMEDIATE, EXTENDED, THREE_DWELLINGS, CLOSE, ALL = range(6)
NO_SWAB = -1
FURTHEST_BOOKING = 120

_INCUBATION_MEAN, _INCUBATION_SD = weibull_mean_sd(3.0, 7.2)


def _probability(default: float, label: str, meaning: str) -> Any:
    return param(default, meaning, label=label, low=0, high=1)


def _days(default: float, label: str, meaning: str, low: float = 0, high: float = 60) -> Any:
    return param(default, meaning, label=label, units="days", low=low, high=high)


class Parameters(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, validate_default=True)

    p_transmission: float = _probability(
        0.175, "Transmission probability", "Mean probability that a day's contact with an infectious person infects"
    )
    p_transmission_spread: float = _probability(
        1 / 7,
        "Variation in infectiousness",
        "Each infector's transmission probability is uniform within this fraction of the mean",
    )

    population: int = param(
        1000, "Size of the community", label="Population size", units="people", low=2, high=1_000_000
    )
    days: int = _days(365, "Time horizon", "Last day simulated", low=1, high=3650)
    dwelling_size: float = param(
        7.7, "Poisson mean of a dwelling's core residents", label="Mean dwelling size", units="people", low=1, high=50
    )
    stay_second: float = _probability(
        0.23, "Time at second dwelling", "Daily probability of staying at one's second dwelling"
    )
    stay_third: float = _probability(
        0.09, "Time at third dwelling", "Daily probability of staying at one's third dwelling"
    )
    stay_elsewhere: float = _probability(
        0.02, "Time at other dwellings", "Daily probability of staying at a dwelling that is not one of one's three"
    )
    contact_shares: tuple[float, float, float, float, float] = param(
        (0.250, 0.506, 0.162, 0.042, 0.040),
        "Shares of people who start a community contact daily, weekly, monthly, quarterly and never",
        label="Frequency of community contact",
    )
    contact_scale: float = param(
        1.0,
        "Multiplier on the daily probability of a community contact, up to 1",
        label="Relative community contact",
        low=0,
        high=100,
    )

    latent_mean: float = _days(4.5, "Mean latent period", "Mean of the uniform latent period")
    latent_sd: float = _days(
        math.sqrt(3) / 2,
        "SD of latent period",
        "SD of the latent period, reduced if the period could otherwise be negative",
    )
    infectious_mean: float = _days(10.0, "Mean infectious period", "Mean of the Weibull infectious period", low=0.1)
    infectious_sd: float = _days(4.0, "SD of infectious period", "SD of the Weibull infectious period", low=0.01)
    post_infectious_mean: float = _days(
        5.0,
        "Mean post-infectious period",
        "Mean of the uniform time for which swabs stay positive after infectiousness ends",
    )
    post_infectious_sd: float = _days(
        5 / math.sqrt(3),
        "SD of post-infectious period",
        "SD of the post-infectious period, reduced if the period could otherwise be negative",
    )
    incubation_mean: float = _days(
        _INCUBATION_MEAN, "Mean incubation period", "Mean of the Weibull time from exposure to symptoms", low=0.1
    )
    incubation_sd: float = _days(
        _INCUBATION_SD, "SD of incubation period", "SD of the Weibull time from exposure to symptoms", low=0.01
    )

    seek_probability: float = _probability(
        0.5, "Share seeking a test", "Share of infected people who have symptoms and seek a test"
    )
    seek_daily: float = _probability(
        1 - 0.01 ** (1 / 8),
        "Daily test seeking",
        "Probability that someone who seeks a test does so on a day with symptoms",
    )
    result_delay_days: int = _days(2, "Test turnaround", "Time from a swab to its result")

    isolation: bool = param(False, "Whether people who test positive are isolated", label="Case isolation")
    isolation_days: int = _days(
        14, "Length of isolation", "Least time in isolation without a negative clearance swab", high=FURTHEST_BOOKING
    )
    isolation_clearance: Clearance = param(
        "none", "Clearance swab in isolation: none, timed for exit, or on entry", label="Clearance test in isolation"
    )
    cleared_isolation_days: int = _days(
        10, "Isolation with clearance test", "Day of isolation on which an exit swab reports", high=FURTHEST_BOOKING
    )

    tracing: Tracing = param(
        "none", "Who counts as a contact of a case, and is quarantined", label="Contact definition"
    )
    history_days: int = _days(
        2, "Tracing window", "How far back close contacts, or all contacts, are traced", low=1, high=16
    )
    entry_test: bool = param(
        False, "Whether contacts are swabbed as they enter quarantine", label="Test on entering quarantine"
    )
    quarantine_days: int = _days(
        14, "Length of quarantine", "Time that a contact spends in quarantine", high=FURTHEST_BOOKING
    )
    quarantine_clearance: Clearance = param(
        "none", "Clearance swab in quarantine: none, timed for exit, or on entry", label="Clearance test in quarantine"
    )

    lockdown: bool = param(
        False, "Whether the community locks down, once, on the day after the first positive result", label="Lockdown"
    )
    lockdown_days: int = _days(14, "Length of lockdown", "Length of the lockdown", high=FURTHEST_BOOKING)
    lockdown_compliance: float = _probability(1.0, "Lockdown compliance", "Share of people who obey the lockdown")
    lockdown_tests: bool = param(
        False,
        "Whether people in lockdown are swabbed at its start, and again in time for its end",
        label="Testing in lockdown",
    )

    r0_index_cases: int = param(
        16,
        "Separate index cases in one replicate, when R0 is counted from index cases",
        label="Index cases for R0",
        low=1,
        high=1000,
    )
    r0_reading_day: int = _days(
        25, "Day of reading R0", "Day on which R0 is read, when it is counted from completed cases", low=1, high=3650
    )

    @pydantic.field_validator("contact_shares")
    @classmethod
    def _shares_add_up(cls, shares: tuple[float, ...]) -> tuple[float, ...]:
        if not (min(shares) >= 0 and abs(sum(shares) - 1) <= 0.01):
            raise ValueError(f"the shares must be at least 0 and add up to 1, but they add up to {sum(shares):.4g}")
        return shares

    @pydantic.model_validator(mode="after")
    def _stays_add_up(self) -> Parameters:
        away = self.stay_second + self.stay_third + self.stay_elsewhere
        if away > 1 + 1e-9:
            raise ValueError(f"stay_second + stay_third + stay_elsewhere is {away:.6g}, but it must be at most 1")
        return self

    @functools.cached_property
    def rules(self) -> Record:
        """The parameters as one record for the kernels, with what follows from them."""
        values = self.model_dump()
        values["tracing"] = get_args(Tracing).index(self.tracing)
        values["isolation_swab_day"] = self._swab_day(self.isolation_clearance, self.cleared_isolation_days)
        values["quarantine_swab_day"] = self._swab_day(self.quarantine_clearance, self.quarantine_days)
        values["lockdown_swab_day"] = self._swab_day("exit", self.lockdown_days)
        values["days_remembered"] = self.history_days if self.tracing in ("close", "all") else 1
        values["latent_spread"] = min(math.sqrt(3) * self.latent_sd, self.latent_mean)
        values["post_infectious_spread"] = min(math.sqrt(3) * self.post_infectious_sd, self.post_infectious_mean)
        for period in ("infectious", "incubation"):
            shape, scale = weibull_shape_scale(values[f"{period}_mean"], values[f"{period}_sd"])
            values |= {f"{period}_shape": shape, f"{period}_scale": scale}
        *band_ends, total = itertools.accumulate(self.contact_shares)
        for band, end in zip(("daily", "weekly", "monthly", "quarterly"), band_ends, strict=True):
            values[f"{band}_or_more"] = end / total
        return record_of(**values)

    @functools.cached_property
    def rules_for_r0(self) -> Record:
        """The same with no response, up to the day on which R0 is read."""
        changes = {"isolation": False, "tracing": "none", "lockdown": False, "days": self.r0_reading_day}
        return Parameters.model_validate(self.model_dump() | changes).rules

    def _swab_day(self, clearance: Clearance, exit_day: int) -> int:
        return {"none": NO_SWAB, "entry": 0, "exit": max(0, exit_day - self.result_delay_days)}[clearance]

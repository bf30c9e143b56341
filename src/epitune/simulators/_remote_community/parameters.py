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


def _chance(default: float, meaning: str) -> Any:
    return param(default, meaning, low=0, high=1)


def _days(default: float, meaning: str, low: float = 0, high: float = 60) -> Any:
    return param(default, meaning, units="days", low=low, high=high)


class Parameters(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, validate_default=True)

    p_transmission: float = _chance(0.175, "Mean chance that a day's contact with an infectious person infects")
    p_transmission_spread: float = _chance(1 / 7, "Each infector's chance is uniform within this fraction of the mean")

    population: int = param(1000, "Size of the community", units="people", low=2, high=1_000_000)
    days: int = _days(365, "Last day simulated", low=1, high=3650)
    dwelling_size: float = param(7.7, "Poisson mean of a dwelling's core residents", units="people", low=1, high=50)
    stay_second: float = _chance(0.23, "Daily chance of staying at one's second dwelling")
    stay_third: float = _chance(0.09, "Daily chance of staying at one's third dwelling")
    stay_elsewhere: float = _chance(0.02, "Daily chance of staying at any other; the rest is the core dwelling's")
    contact_shares: tuple[float, float, float, float, float] = param(
        (0.250, 0.506, 0.162, 0.042, 0.040),
        "Shares of people who start a community contact daily, weekly, monthly, quarterly and never",
    )
    contact_scale: float = param(1.0, "Multiplies the daily chance of a community contact, up to 1", low=0, high=100)

    latent_mean: float = _days(4.5, "Mean of the uniform latent period")
    latent_sd: float = _days(math.sqrt(3) / 2, "Its SD, reduced if the period could otherwise be negative")
    infectious_mean: float = _days(10.0, "Mean of the Weibull infectious period", low=0.1)
    infectious_sd: float = _days(4.0, "Its SD", low=0.01)
    post_infectious_mean: float = _days(5.0, "Mean of the uniform time, after that, for which swabs stay positive")
    post_infectious_sd: float = _days(5 / math.sqrt(3), "Its SD, reduced if the period could otherwise be negative")
    incubation_mean: float = _days(_INCUBATION_MEAN, "Mean of the Weibull time from exposure to symptoms", low=0.1)
    incubation_sd: float = _days(_INCUBATION_SD, "Its SD", low=0.01)

    seek_probability: float = _chance(0.5, "Share of infected people who have symptoms and seek a test")
    seek_daily: float = _chance(1 - 0.01 ** (1 / 8), "Chance that a seeker asks for a swab on a day with symptoms")
    result_delay_days: int = _days(2, "Time from a swab to its result")

    isolation: bool = param(False, "Isolate people who test positive")
    isolation_days: int = _days(14, "Least time in isolation without a negative clearance swab", high=FURTHEST_BOOKING)
    isolation_clearance: Clearance = param("none", "Clearance swab in isolation: none, timed for exit, or on entry")
    cleared_isolation_days: int = _days(10, "Day of isolation on which an exit swab reports", high=FURTHEST_BOOKING)

    tracing: Tracing = param("none", "Who counts as a contact of a case, and is quarantined")
    history_days: int = _days(2, "How far back the tracing modes 'close' and 'all' look", low=1, high=16)
    entry_test: bool = param(False, "Swab contacts as they enter quarantine")
    quarantine_days: int = _days(14, "Length of quarantine", high=FURTHEST_BOOKING)
    quarantine_clearance: Clearance = param("none", "Clearance swab in quarantine: none, timed for exit, or on entry")

    lockdown: bool = param(False, "Lock the community down, once, on the day after the first positive result")
    lockdown_days: int = _days(14, "Length of the lockdown", high=FURTHEST_BOOKING)
    lockdown_compliance: float = _chance(1.0, "Share of people who obey the lockdown")
    lockdown_tests: bool = param(False, "Swab those people at its start, and again in time for its end")

    r0_index_cases: int = param(16, "Separate index cases in one replicate of the R0 index_case", low=1, high=1000)
    r0_reading_day: int = _days(25, "Day on which the R0 completed_cases is read", low=1, high=3650)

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

"""Parameters of the bidirectional tracing model."""

from __future__ import annotations

import functools
import math
from typing import Any, Self

import pydantic

from epitune.platform.model.parameters import param
from epitune.simulators._bidirectional_tracing import offset
from epitune.simulators._shared import delays
from epitune.simulators._shared.records import Record, record_of

_INCUBATION_MEANLOG, _INCUBATION_SDLOG = 1.734, 0.340

# The authors give these delays by their distributions' own parameters.
_OFFSET_SHAPE, _OFFSET_SCALE = 0.397, 2.0
_OFFSET_MEAN, _OFFSET_SD = (_OFFSET_SCALE * moment for moment in offset.standard_mean_sd(_OFFSET_SHAPE))
_IDENTIFY_MEAN, _IDENTIFY_SD = delays.weibull_mean_sd(shape=1.651524, scale=4.287786)
_TEST_WAIT_MEAN, _TEST_WAIT_SD = 3 / 6, math.sqrt(3) / 6  # gamma with shape 3 and rate 6


def _lognormal_mean_sd(meanlog: float, sdlog: float) -> tuple[float, float]:
    mean = math.exp(meanlog + sdlog**2 / 2)
    return mean, mean * math.sqrt(math.expm1(sdlog**2))


_TRACE_MEAN, _TRACE_SD = _lognormal_mean_sd(math.log(0.5), 1.5)


def _probability(default: float, label: str, meaning: str) -> Any:
    return param(default, meaning, label=label, low=0.0, high=1.0)


def _days(default: float | None, label: str, meaning: str, low: float = 0.01) -> Any:
    return param(default, meaning, label=label, units="days", low=low, high=100.0)


class Parameters(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, validate_default=True)

    r_base: float = param(
        2.0,
        "Mean secondary cases of a case when nobody isolates",
        label="Basic reproduction number",
        low=0.0,
        high=20.0,
    )

    # Tracing and isolation
    p_comply: float = _probability(0.7, "Isolation compliance", "Probability that an identified case isolates")
    p_share: float = _probability(0.7, "Probability of sharing contacts", "Probability that a case shares its contacts")
    p_trace: float = _probability(0.7, "Tracing success", "Probability that tracing reaches a shared contact")
    window_days: float = _days(
        2.0, "Tracing window", "How far before onset or identification contacts are traced", low=0.0
    )
    p_identify: float = _probability(0.5, "Case ascertainment", "Share of symptomatic cases identified without tracing")
    backward: bool = param(True, "Whether infectors are traced, as well as infectees", label="Backward tracing")
    forward_needs_positive_test: bool = param(
        False,
        "Whether only a positive test starts a trace, as in the paper; otherwise symptoms can too, as in its code",
        label="Positive test required",
    )
    test_sensitivity: float = _probability(0.7, "Test sensitivity", "Probability that a case can test positive")
    p_env: float = _probability(
        0.05, "Environmental transmission", "Share of transmission that is environmental, and so untraceable"
    )

    # Disease
    p_asym: float = param(
        0.40, "Share of cases who are asymptomatic", label="Asymptomatic fraction", low=0.0, high=0.99
    )
    asym_infectiousness: float = param(
        0.45,
        "Secondary cases of an asymptomatic case, relative to the average case",
        label="Asymptomatic infectiousness",
        low=0.0,
        high=2.0,
    )
    dispersion: float = param(
        0.11,
        "Negative-binomial k of secondary cases; smaller means more superspreading",
        label="Dispersion k",
        low=0.001,
        high=1e6,
    )
    incubation_meanlog: float = param(
        _INCUBATION_MEANLOG,
        "Mean of the log of the incubation period in days",
        label="Mean log incubation period",
        low=-3.0,
        high=5.0,
    )
    incubation_sdlog: float = param(
        _INCUBATION_SDLOG,
        "SD of the log of the incubation period",
        label="SD of log incubation period",
        low=0.0,
        high=3.0,
    )
    incubation_mean: float | None = _days(
        None,
        "Mean incubation period",
        "Mean incubation period, in place of the log-scale values; 6.0 if only the SD is set",
    )
    incubation_sd: float | None = _days(
        None,
        "SD of incubation period",
        "SD of the incubation period, in place of the log-scale values; 2.1 if only the mean is set",
        low=0.0,
    )
    offset_mean: float = _days(
        _OFFSET_MEAN, "Mean onset to transmission", "Mean time from onset to a transmission", low=-20.0
    )
    offset_sd: float = _days(
        _OFFSET_SD, "SD of onset to transmission", "SD of the skew-normal time from onset to a transmission"
    )
    offset_shape: float = param(
        _OFFSET_SHAPE,
        "Shape of the skew-normal time from onset to a transmission; 0 is normal",
        label="Skew of onset to transmission",
        low=-20.0,
        high=20.0,
    )
    offset_kept: float = param(
        0.999,
        "Quantile of the time from onset past which a transmission is discarded",
        label="Transmission cut-off quantile",
        low=0.5,
        high=1.0,
    )

    # Delays
    identify_delay_mean: float = _days(
        _IDENTIFY_MEAN, "Mean identification delay", "Mean time from onset to identification without tracing"
    )
    identify_delay_sd: float = _days(
        _IDENTIFY_SD, "SD of identification delay", "SD of the Weibull time from onset to identification"
    )
    test_delay_min: float = _days(
        0.5, "Minimum test turnaround", "Shortest time from identification to a test result", low=0.0
    )
    test_wait_mean: float = _days(_TEST_WAIT_MEAN, "Mean extra test turnaround", "Mean further wait for a test result")
    test_wait_sd: float = _days(_TEST_WAIT_SD, "SD of test turnaround", "SD of the gamma wait for a test result")
    trace_delay_mean: float = _days(_TRACE_MEAN, "Mean tracing delay", "Mean time to reach a contact")
    trace_delay_sd: float = _days(
        _TRACE_SD, "SD of tracing delay", "SD of the log-normal time to reach a contact", low=0.0
    )

    # Starting and stopping
    index_cases: int = param(20, "Cases exposed at time 0", label="Index cases", units="cases", low=1, high=10_000)
    case_cap: int = param(
        10_000,
        "Cases at which an outbreak is uncontrolled",
        label="Outbreak size limit",
        units="cases",
        low=1,
        high=1_000_000,
    )
    time_cap: float = param(
        364.0,
        "Time at which an outbreak is uncontrolled",
        label="Outbreak time limit",
        units="days",
        low=1.0,
        high=3650.0,
    )
    max_records: int = param(
        4_000_000,
        "Cases in memory, prevented ones included, past which a run stops and is flagged as capped",
        label="Memory limit",
        units="cases",
        low=10_000,
        high=10_000_000,
    )

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.p_asym * self.asym_infectiousness > 1:
            raise ValueError(
                f"p_asym = {self.p_asym:g} and asym_infectiousness = {self.asym_infectiousness:g} would leave "
                "symptomatic cases a negative number of offspring. Their product must be at most 1"
            )
        by_logs = (self.incubation_meanlog, self.incubation_sdlog) != (_INCUBATION_MEANLOG, _INCUBATION_SDLOG)
        if by_logs and (self.incubation_mean is not None or self.incubation_sd is not None):
            raise ValueError(
                "incubation is set twice. Set incubation_meanlog and incubation_sdlog, "
                "or incubation_mean and incubation_sd, but not some of each"
            )
        return self

    def _incubation_logs(self) -> tuple[float, float]:
        if self.incubation_mean is None and self.incubation_sd is None:
            return self.incubation_meanlog, self.incubation_sdlog
        mean, sd = _lognormal_mean_sd(self.incubation_meanlog, self.incubation_sdlog)
        return delays.lognormal_meanlog_sdlog(
            mean if self.incubation_mean is None else self.incubation_mean,
            sd if self.incubation_sd is None else self.incubation_sd,
        )

    @functools.cached_property
    def constants(self) -> Record:
        """What the kernel reads: the numbers and switches above, and those that follow from them."""
        values = self.model_dump(exclude={"incubation_mean", "incubation_sd"})
        values["incubation_meanlog"], values["incubation_sdlog"] = self._incubation_logs()
        values["identify_shape"], values["identify_scale"] = delays.weibull_shape_scale(
            self.identify_delay_mean, self.identify_delay_sd
        )
        values["test_shape"], values["test_scale"] = delays.gamma_shape_scale(self.test_wait_mean, self.test_wait_sd)
        values["trace_meanlog"], values["trace_sdlog"] = delays.lognormal_meanlog_sdlog(
            self.trace_delay_mean, self.trace_delay_sd
        )
        mean, sd = offset.standard_mean_sd(self.offset_shape)
        scale = self.offset_sd / sd
        location = self.offset_mean - scale * mean
        folded = offset.folded_weight(self.offset_shape)
        r_asym = self.r_base * self.asym_infectiousness
        r_sym = self.r_base * (1 - self.p_asym * self.asym_infectiousness) / (1 - self.p_asym)
        return record_of(
            **values,
            r_asym=r_asym,
            r_sym=r_sym,
            childless_asym=(1 + r_asym / self.dispersion) ** -self.dispersion,
            childless_sym=(1 + r_sym / self.dispersion) ** -self.dispersion,
            offset_location=location,
            offset_folded=scale * folded,
            offset_plain=scale * math.sqrt(1 - folded**2),
            offset_limit=location + scale * offset.standard_quantile(self.offset_shape, self.offset_kept),
        )

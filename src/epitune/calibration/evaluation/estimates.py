"""A scalar target's value at given parameters, with its standard error: a formula, mean, pooled ratio or quantile."""

from __future__ import annotations

import copy
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from epitune.calibration.evaluation import quantiles
from epitune.calibration.evaluation.targets import R0, Target
from epitune.platform.errors import EpituneError, ModelError, show_params
from epitune.platform.model.calling import bind
from epitune.platform.model.outputs import Floats, Output
from epitune.platform.model.r0 import EstimatedR0, ExactR0
from epitune.platform.model.simulator import Simulator, probe_of, r0_definition, transformed_r0
from epitune.platform.runner import Runs

Params = Mapping[str, Any]

Z95 = 1.96
# Searches stop a little above the promised 95%, since stopping at the first success flatters the estimate.
CONFIDENCE = 0.96
# The standard error, in tolerances, that gives that confidence.
GOAL_SE = 0.47
# A fresh check has half the replicates that would place the mean within the tolerance by themselves.
CHECK_SE = 0.72
LEAST_CHECK = 8
# A miss at the edge of the tolerance, known this well, is not worth settling.
FINEST_SE = 0.12
# Replicates near a fit, its check included. By the rule of three, they show an event of one run in 100 at 95%.
RUNS_FOR_RARE_EVENTS = 300
# Below this many, a fit says what it could have missed.
_FEW_RUNS = 1000
# Replicates that show a point's noise; that give its SD to an eighth; and for each unit of squared skewness.
_FEWEST, _FOR_THE_SD, _FOR_SKEW = 4, 32.0, 15.0
# An SD this small beside the mean is round-off.
_ROUND_OFF = 1e-11
_EFFECTIVE = re.compile(r"r_?(eff|e|t)(_.*)?|.*effective.*", re.IGNORECASE)


def t95(degrees: float) -> float:
    """How many standard errors a 95% interval reaches on each side."""
    return float(special.stdtrit(max(degrees, 1.0), 0.975))


def chance_within(miss: float, se: float, degrees: float) -> float:
    """The chance that the true miss is within the tolerance, where `miss` and `se` are in units of it."""
    degrees, se = max(degrees, 1.0), max(se, 1e-12)
    return float(special.stdtr(degrees, (1 - miss) / se) - special.stdtr(degrees, (-1 - miss) / se))


def least_replicates(sd: float, skew: float) -> float:
    """How many replicates make a mean near enough to normal, and its SD known, where `sd` is in tolerances.

    The skewness term is after Cochran (1977). Noise well below the tolerance needs neither.
    """
    return max(_FEWEST, min(sd, 1.0) * max(_FOR_THE_SD, _FOR_SKEW * skew**2))


def rare_event_notes(runs: float) -> list[str]:
    """What a fit with so many runs near it could have missed (Hanley and Lippman-Hand 1983)."""
    if runs >= _FEW_RUNS:
        return []
    one_in = max(int(1 / (1 - 0.05 ** (1 / max(runs, 1)))), 2)
    return [
        f"The fit rests on {runs:,.0f} runs near it, so it could have missed an event as rare as 1 run in {one_in}, or "
        "rarer. If the model may have large events that are so rare, confirm the fit with study.simulate."
    ]


@dataclass(frozen=True)
class Estimate:
    """A target's value at one point. `sd` and `skew` are one replicate's; a formula has no replicates.

    `mean` is NaN for a ratio with nothing in its denominator. `counts` says that the output moves in steps: every
    replicate gave a whole number, or for a quantile, those within the tolerance took few values.

    The miss is `residual / denominator`. For a ratio or a quantile, only these two are unbiased in a few replicates,
    so they are what to regress on. `residual_sd` is one replicate's. For a mean, `denominator` is 1.

    `order` has a quantile as the sample gives it, and the ends of its 95% interval.
    """

    mean: float
    sd: float = 0.0
    replicates: int = 0
    skew: float = 0.0
    counts: bool = False
    residual: float = math.nan
    residual_sd: float = 0.0
    denominator: float = 1.0
    order: Sequence[float] = ()

    def fields(self) -> list[Any]:
        return list(vars(self).values())

    @property
    def se(self) -> float:
        return self.sd / math.sqrt(max(self.replicates, 1))

    @property
    def shown(self) -> float:
        return self.order[0] if self.order else self.mean

    @property
    def interval(self) -> tuple[float, float]:
        reach = t95(self.replicates - 1) * self.se
        return (self.order[1], self.order[2]) if self.order else (self.mean - reach, self.mean + reach)

    @property
    def noiseless(self) -> bool:
        return self.sd == 0

    def __str__(self) -> str:
        low, high = self.interval
        return f"{self.shown:.4g}" if low == high else f"{self.shown:.4g} ± {(high - low) / 2:.2g}"


class Estimator:
    """One target, bound to one model. `simulator` is what to run for `outputs`; it is None for a formula.

    `name` is "R0" or the output's name, and `label` is what to call the target in a sentence.
    """

    def __init__(self, model: Simulator, target: R0 | Target) -> None:
        assert target.tolerance is not None
        self.model, self.target, self.value, self.tolerance = model, target, target.value, target.tolerance
        self._rule: ExactR0 | EstimatedR0
        if isinstance(target, R0):
            self.definition, self._rule = r0_definition(model, target.definition)
            self.name, self.units, self.meaning, self.quantile = "R0", "", self._rule.meaning, None
            self.label = "R_eff" if _EFFECTIVE.fullmatch(self.definition) else "R0"
        else:
            declared = model.outputs.get(target.output, Output())
            self.definition, self._rule = "", EstimatedR0(target.output, per=target.per)
            self.name, self.label, self.quantile = target.output, target.label, target.quantile
            self.units, self.meaning = ("", "") if target.per else (declared.units, declared.meaning)
        self.simulator: Simulator | None = None
        self.outputs: tuple[str, ...] = ()
        if isinstance(self._rule, EstimatedR0):
            self.simulator = probe_of(model, self._rule)
            self.outputs = (self._rule.output,) if self._rule.per is None else (self._rule.output, self._rule.per)

    @property
    def exact(self) -> bool:
        return self.simulator is None

    @property
    def random(self) -> bool:
        return self.simulator is not None and not self.simulator.deterministic

    @property
    def fewest_replicates(self) -> int:
        """Those that show the noise at one point. For a quantile, as many must lie beyond it."""
        tail = 1 if self.quantile is None else min(self.quantile, 1 - self.quantile)
        return math.ceil(_FEWEST / tail - _ROUND_OFF) if self.random else 1

    @property
    def is_in_every_run(self) -> bool:
        """Whether the target is the plain mean or ratio of outputs of the model itself."""
        return self.simulator is self.model and self.quantile is None and not getattr(self._rule, "transform", None)

    @property
    def default_vary(self) -> Mapping[str, Any]:
        return self._rule.vary

    def __str__(self) -> str:
        return f"{self.label} = {self.value:g}"

    def aimed_at(self, value: float) -> Estimator:
        """The same target with another value."""
        other = copy.copy(self)
        other.value = value
        return other

    def least_sd(self, estimates: Iterable[Estimate]) -> float:
        """The least SD of whole numbers whose mean is the target: a rare event is not noiseless for being unseen."""
        is_mean = self.random and self.quantile is None
        fraction = self.value % 1 if is_mean and all(estimate.counts for estimate in estimates) else 0.0
        return math.sqrt(fraction * (1 - fraction))

    def formula(self, params: Params) -> float:
        """The value of an exact target."""
        assert isinstance(self._rule, ExactR0)
        call = bind(self._rule.formula, self.model._schema.params_class, self.model._arguments(params))
        return self._finite("formula", call, params)

    def columns(self, runs: Runs) -> list[Floats]:
        """For each point of `runs`, this target's outputs: one row each, and a column for each finished replicate."""
        for output in self.outputs:
            if len(runs.shape(output)) != 1:
                raise EpituneError(
                    f"{output!r} is an array, but a target needs one number a replicate. Return a summary of it, "
                    "such as its sum or its peak, or fit the series with epitune.Observed."
                )
            # A time that was never reached has no mean, but may have a quantile.
            if self.quantile is None or np.isnan(runs.values[output][~runs.failed]).any():
                runs.require_finite(output, except_failed=True)
        finished = ~runs.failed
        values = np.array([runs.values[output][finished] for output in self.outputs])
        return np.split(values, np.cumsum(finished)[runs.ends[:-1] - 1].tolist(), axis=1)

    def estimate(self, params: Params, columns: Floats | None) -> Estimate:
        """The estimate from one point's `columns`, of which a formula has none."""
        if self.exact:
            value = self.formula(params)
            return Estimate(value, residual=value - self.value)
        if columns is None or not columns.size:
            return Estimate(math.nan)
        if self.quantile is not None:
            return Estimate(**quantiles.summary(columns[0], self.quantile, self.value, self.tolerance))
        mean, deviations = self.linearised(params, columns)
        replicates, (sd, skew) = len(deviations), sd_and_skew(deviations, mean)
        if len(columns) == 1:
            whole = getattr(self._rule, "transform", None) is None and bool((columns == np.rint(columns)).all())
            return Estimate(mean, sd, replicates, skew, whole, mean - self.value, sd)
        bottom = columns[1]
        if math.isnan(mean):
            residuals = columns[0]
        else:
            residuals = deviations * bottom.mean() + (mean - self.value) * bottom
            sd = math.hypot(sd, (mean - self.value) * _sparseness(bottom))
        spread = sd_and_skew(residuals - residuals.mean(), float(columns[0].mean()))[0]
        return Estimate(mean, sd, replicates, skew, False, float(residuals.mean()), spread, float(bottom.mean()))

    def linearised(self, params: Params, columns: Floats) -> tuple[float, Floats]:
        """The estimate, and each replicate's deviation from it by the delta method."""
        assert isinstance(self._rule, EstimatedR0)
        top = columns[0]
        if self.quantile is not None:
            estimate, scores = self.estimate(params, columns), quantiles.scores(top, self.value, self.tolerance)
            return estimate.mean, (scores - scores.mean()) * estimate.sd / (scores.std() or 1.0)
        if len(columns) == 1:
            # The mean of equal numbers can differ from them by rounding, which would pass for noise.
            value = float(top[0] if (top == top[0]).all() else top.mean())
            deviations = top - value
        elif (bottom := float(columns[1].mean())) == 0:
            return math.nan, np.zeros(len(top))
        else:
            value = float(top.mean()) / bottom
            deviations = (top - value * columns[1]) / bottom
        if self._rule.transform is None:
            return value, deviations
        transform = transformed_r0(self.model, self._rule, params)
        result = self._finite("transform", lambda: transform(value), params)
        step = 1e-6 * (abs(value) or 1.0)
        return result, deviations * (self._finite("transform", lambda: transform(value + step), params) - result) / step

    def _finite(self, part: str, call: Callable[[], Any], params: Params) -> float:
        try:
            value = float(call())
        except Exception as error:
            raise ModelError(f"{self._where(part, params)} raised {error!r}.") from error
        if not math.isfinite(value):
            shown = "NaN" if math.isnan(value) else "infinity"
            raise EpituneError(f"{self._where(part, params)} gave {shown}. Keep the range in vary= away from there.")
        return value

    def _where(self, part: str, params: Params) -> str:
        return f"At {show_params(params)}, the {part} of the R0 definition {self.definition!r}"


def target_names(estimators: Sequence[Estimator]) -> list[str]:
    """Each target's name in results: its own, unless another shares it."""
    names = [each.name for each in estimators]
    return [
        each.name if names.count(each.name) == 1 else f"R0 ({each.definition})" if each.definition else each.label
        for each in estimators
    ]


def sd_and_skew(deviations: Floats, mean: float) -> tuple[float, float]:
    count, squares = len(deviations), deviations * deviations
    variance = float(squares.mean())
    if variance <= max(1e-200, (_ROUND_OFF * mean) ** 2) or count == 1:
        return 0.0, 0.0
    return math.sqrt(variance * count / (count - 1)), float((squares * deviations).mean()) / variance**1.5


def _sparseness(denominators: Floats) -> float:
    """The SD to add to a ratio's, for each unit of its miss, when few replicates hold the denominator.

    The delta method sees no noise in one such replicate. With this, k of them put the ratio at most about k standard
    errors from the target, where k is Kish's effective sample size.
    """
    count, effective = len(denominators), np.abs(denominators).sum() ** 2 / (denominators @ denominators)
    return math.sqrt(count - effective) / effective if effective < count * (1 - _ROUND_OFF) else 0.0

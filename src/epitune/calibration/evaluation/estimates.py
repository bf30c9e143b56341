"""A scalar target's value at given parameters, with its standard error: by formula, as a mean or as a pooled ratio."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from epitune.calibration.evaluation.targets import R0, Target
from epitune.platform.errors import EpituneError, ModelError, show_params
from epitune.platform.model.calling import bind
from epitune.platform.model.outputs import Floats, Output
from epitune.platform.model.r0 import EstimatedR0, ExactR0
from epitune.platform.model.simulator import Simulator, probe_of, r0_definition, transformed_r0
from epitune.platform.runner import Runs

Params = Mapping[str, Any]

# Searches stop a little above the promised 95%, since stopping at the first success flatters the estimate.
CONFIDENCE = 0.96
# The standard error, in tolerances, that gives that confidence.
GOAL_SE = 0.47
# A fresh check has half the replicates that would place the mean within the tolerance by themselves.
CHECK_SE = 0.72
LEAST_CHECK = 8
# A miss at the edge of the tolerance, known this well, is not worth settling.
FINEST_SE = 0.12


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
    return max(4.0, min(sd, 1.0) * max(32.0, 15 * skew**2))


@dataclass(frozen=True)
class Estimate:
    """A target's value at one point. `sd` and `skew` are one replicate's; a formula has no replicates.

    `mean` is NaN for a ratio with nothing in its denominator. `counts` says that every replicate gave a whole number.

    The miss is `residual / denominator`. For a ratio or a quantile, only these two are unbiased in a few replicates,
    so they are what to regress on. `residual_sd` is one replicate's. For a mean, `denominator` is 1.
    """

    mean: float
    sd: float = 0.0
    replicates: int = 0
    skew: float = 0.0
    counts: bool = False
    residual: float = math.nan
    residual_sd: float = 0.0
    denominator: float = 1.0

    def fields(self) -> list[Any]:
        return list(vars(self).values())

    @property
    def se(self) -> float:
        return self.sd / math.sqrt(max(self.replicates, 1))

    @property
    def interval(self) -> tuple[float, float]:
        reach = t95(self.replicates - 1) * self.se
        return self.mean - reach, self.mean + reach

    @property
    def noiseless(self) -> bool:
        return self.sd <= 1e-12 * abs(self.mean)

    def __str__(self) -> str:
        return f"{self.mean:.4g}" if self.noiseless else f"{self.mean:.4g} ± {self.interval[1] - self.mean:.2g}"


class Estimator:
    """One target, bound to one model. `simulator` is what to run for `outputs`; it is None for a formula."""

    def __init__(self, model: Simulator, target: R0 | Target) -> None:
        assert target.tolerance is not None
        self.model, self.target, self.value, self.tolerance = model, target, target.value, target.tolerance
        self._rule: ExactR0 | EstimatedR0
        if isinstance(target, R0):
            self.definition, self._rule = r0_definition(model, target.definition)
            self.name, self.units, self.meaning = "R0", "", self._rule.meaning
        else:
            declared = model.outputs.get(target.output, Output())
            self.definition, self._rule = "", EstimatedR0(target.output)
            self.name, self.units, self.meaning = target.output, declared.units, declared.meaning
        self.simulator: Simulator | None = None
        self.outputs: tuple[str, ...] = ()
        if isinstance(self._rule, EstimatedR0):
            self.simulator = probe_of(model, self._rule)
            self.outputs = (self._rule.output,) if self._rule.per is None else (self._rule.output, self._rule.per)

    @property
    def exact(self) -> bool:
        return self.simulator is None

    @property
    def default_vary(self) -> Mapping[str, Any]:
        return self._rule.vary

    def __str__(self) -> str:
        return f"{self.name} = {self.value:g}"

    def least_sd(self, estimates: Iterable[Estimate]) -> float:
        """The least SD of whole numbers whose mean is the target: a rare event is not noiseless for being unseen."""
        fraction = self.value % 1 if all(estimate.counts for estimate in estimates) else 0.0
        return math.sqrt(fraction * (1 - fraction))

    def formula(self, params: Params) -> float:
        """The value of an exact target."""
        assert isinstance(self._rule, ExactR0)
        call = bind(self._rule.formula, self.model._schema.params_class, self.model._arguments(params))
        return self._finite("formula", call, params)

    def columns(self, runs: Runs) -> list[Floats]:
        """For each point of `runs`, this target's outputs: one row each, and one column a replicate."""
        for output in self.outputs:
            if runs.values[output].ndim != 1:
                raise EpituneError(
                    f"{output!r} is an array, but a target needs one number a replicate. Return a summary of it, "
                    "such as its sum or its peak, or fit the series with epitune.Observed."
                )
            runs.require_finite(output)
        return np.split(np.array([runs.values[output] for output in self.outputs]), runs.ends[:-1], axis=1)

    def estimate(self, params: Params, columns: Floats | None) -> Estimate:
        """The estimate from one point's `columns`, of which a formula has none."""
        if self.exact:
            value = self.formula(params)
            return Estimate(value, residual=value - self.value)
        if columns is None or not columns.size:
            return Estimate(math.nan)
        mean, deviations = self.linearised(params, columns)
        replicates, squares = len(deviations), deviations * deviations
        variance = float(squares.mean())
        skew = float((squares * deviations).mean()) / variance**1.5 if variance > 1e-200 else 0.0
        plain = len(columns) == 1 and getattr(self._rule, "transform", None) is None
        sd = math.sqrt(variance * replicates / max(replicates - 1, 1))
        counts = plain and bool((columns == np.rint(columns)).all())
        if len(columns) == 1:
            return Estimate(mean, sd, replicates, skew, counts, mean - self.value, sd)
        denominator = float(columns[1].mean())
        residuals = deviations * denominator + np.nan_to_num(mean - self.value) * columns[1]
        spread = float(residuals.std(ddof=replicates > 1))
        return Estimate(mean, sd, replicates, skew, counts, float(residuals.mean()), spread, denominator)

    def linearised(self, params: Params, columns: Floats) -> tuple[float, Floats]:
        """The estimate, and each replicate's deviation from it by the delta method."""
        assert isinstance(self._rule, EstimatedR0)
        top = columns[0]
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

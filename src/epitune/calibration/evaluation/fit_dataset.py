"""`fit.dataset`: all that a calibration found, in a form that netCDF keeps and that figures are drawn from.

Over `parameter` (the varied ones):

- `estimate`, `interval_low`, `interval_high`: the fit and its 95% interval. `range_low`, `range_high`: the range
  searched. For a list of choices that are not all numbers, these hold positions in the list.
- coordinates `parameter_units`; `parameter_scale` ("linear", "log" or "choice"); `parameter_choices` (a JSON list of
  the labels that positions stand for, else empty).

Over `target` ("R0" or an output's name):

- `target_value`, `tolerance`.
- `achieved`, `achieved_low`, `achieved_high`: the check on fresh seeds at the fit, with its 95% interval (all equal
  for a formula). `check_replicates`: its size, 0 for a formula.
- coordinates `target_units`; `target_definition` (the R0 definition's name, else empty); `target_meaning`.

Over `trial`, in Optuna's order:

- `trial_params` (trial, parameter); `trial_replicates`, which that trial added; the coordinate `trial_stage`
  ("scan", "search", "narrow", "refine" or "check").
- `trial_mean`, `trial_se` (trial, target): the estimate from all replicates so far at that trial's point. A point that
  is measured again appears again, so `trial_latest` is 1 for its last trial and 0 for earlier ones.

Attributes: `kind` ("calibration"), `converged` (1 or 0), `replicates`, `interval_meaning`, `notes` (one a line), and
`r0_definition` where R0 is a target. A fit to observed series adds its own variables, and may have no `target`.
"""

from __future__ import annotations

import json
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from epitune.calibration.evaluation.axes import Axis, choice_position
from epitune.calibration.evaluation.estimates import Estimate, Estimator, Params
from epitune.platform.errors import show_value
from epitune.platform.model.space import Factor

SIMULATION_ERROR = "95% interval of simulation error"


@dataclass(frozen=True)
class Evaluation:
    """One trial. `means` and `errors` have an entry for each scalar target."""

    params: Params
    stage: str
    replicates: int
    means: Sequence[float] = ()
    errors: Sequence[float] = ()


@dataclass(frozen=True)
class Solution:
    """Where a search ended. `checks` has the fresh estimate of each scalar target there."""

    params: Params
    interval: Mapping[str, tuple[Any, Any]]
    checks: Sequence[Estimate]
    converged: bool
    notes: Sequence[str] = ()
    interval_meaning: str = SIMULATION_ERROR


def fit_dataset(
    solution: Solution, factors: Sequence[Factor], estimators: Sequence[Estimator], evaluations: Sequence[Any]
) -> xr.Dataset:
    parts = _parameters(solution, factors), _targets(solution, estimators), _trials(factors, estimators, evaluations)
    dataset = xr.Dataset(
        {name: variable for variables, _ in parts for name, variable in variables.items()},
        {name: coordinate for _, coords in parts for name, coordinate in coords.items()},
        {
            "kind": "calibration",
            "converged": int(solution.converged),
            "replicates": sum(evaluation.replicates for evaluation in evaluations),
            "interval_meaning": solution.interval_meaning,
            "notes": "\n".join(solution.notes),
        },
    )
    if definitions := [estimator.definition for estimator in estimators if estimator.definition]:
        dataset.attrs["r0_definition"] = ", ".join(definitions)
    for dim, units in (("parameter", {f.units for f in factors}), ("target", {e.units for e in estimators})):
        if len(units) == 1 and (shared := units.pop()):
            for variable in dataset.data_vars.values():
                if dim in variable.dims and variable.dtype.kind == "f":
                    variable.attrs["units"] = shared
    return dataset


_Part = tuple[dict[str, Any], dict[str, Any]]


def _parameters(solution: Solution, factors: Sequence[Factor]) -> _Part:
    def column(values: Sequence[Any], meaning: str) -> Any:
        return "parameter", [_number(*pair) for pair in zip(factors, values, strict=True)], {"long_name": meaning}

    intervals, ranges = [solution.interval[factor.name] for factor in factors], list(map(_range, factors))
    variables = {
        "estimate": column([solution.params[factor.name] for factor in factors], "fitted value"),
        "interval_low": column([low for low, _ in intervals], f"low end of the {solution.interval_meaning}"),
        "interval_high": column([high for _, high in intervals], f"high end of the {solution.interval_meaning}"),
        "range_low": column([low for low, _ in ranges], "low end of the range searched"),
        "range_high": column([high for _, high in ranges], "high end of the range searched"),
    }
    labels = [
        [c if isinstance(c, str) else show_value(c) for c in f.choices] if _by_position(f) else [] for f in factors
    ]
    scales = ["choice" if factor.choices else "log" if Axis.of(factor).log else "linear" for factor in factors]
    return variables, {
        "parameter": _text("parameter", [factor.name for factor in factors]),
        "parameter_units": _text("parameter", [factor.units for factor in factors]),
        "parameter_scale": _text("parameter", scales),
        "parameter_choices": _text("parameter", [json.dumps(each) if each else "" for each in labels]),
    }


def _targets(solution: Solution, estimators: Sequence[Estimator]) -> _Part:
    def column(values: Sequence[float], meaning: str, dtype: type = float) -> Any:
        return "target", np.array(values, dtype=dtype), {"long_name": meaning}

    checks = solution.checks
    variables = {
        "target_value": column([estimator.value for estimator in estimators], "target"),
        "tolerance": column([estimator.tolerance for estimator in estimators], "tolerance"),
        "achieved": column([check.mean for check in checks], "value at the fit, on fresh seeds"),
        "achieved_low": column([check.interval[0] for check in checks], "low end of its 95% interval"),
        "achieved_high": column([check.interval[1] for check in checks], "high end of its 95% interval"),
        "check_replicates": column([check.replicates for check in checks], "replicates in the check", int),
    }
    names = [estimator.name for estimator in estimators]
    labels = [e.name if names.count(e.name) == 1 else f"{e.name} ({e.definition})" for e in estimators]
    return variables, {
        "target": _text("target", labels),
        "target_units": _text("target", [estimator.units for estimator in estimators]),
        "target_definition": _text("target", [estimator.definition for estimator in estimators]),
        "target_meaning": _text("target", [estimator.meaning for estimator in estimators]),
    }


def _trials(factors: Sequence[Factor], estimators: Sequence[Estimator], evaluations: Sequence[Any]) -> _Part:
    def table(rows: Sequence[Sequence[float]], dim: str, width: int, meaning: str) -> Any:
        return ("trial", dim), np.array(rows, dtype=float).reshape(len(rows), width), {"long_name": meaning}

    # The trials of one site share one mapping of parameters.
    last = {getattr(evaluation, "key", id(evaluation.params)): number for number, evaluation in enumerate(evaluations)}
    params = [[_number(factor, each.params[factor.name]) for factor in factors] for each in evaluations]
    variables = {
        "trial_params": table(params, "parameter", len(factors), "parameter value"),
        "trial_mean": table([each.means for each in evaluations], "target", len(estimators), "estimate"),
        "trial_se": table([each.errors for each in evaluations], "target", len(estimators), "standard error"),
        "trial_replicates": ("trial", np.array([each.replicates for each in evaluations], dtype=int)),
        "trial_latest": ("trial", np.isin(np.arange(len(evaluations)), list(last.values())).astype(np.int8)),
    }
    stages = _text("trial", [each.stage for each in evaluations])
    return variables, {"trial": np.arange(len(evaluations)), "trial_stage": stages}


def _text(dim: str, values: Sequence[str]) -> Any:
    return dim, np.array(values, dtype=str)


def _by_position(factor: Factor) -> bool:
    return any(isinstance(choice, bool) or not isinstance(choice, numbers.Real) for choice in factor.choices)


def _number(factor: Factor, value: Any) -> float:
    return float(choice_position(factor, value) if _by_position(factor) else value)


def _range(factor: Factor) -> tuple[Any, Any]:
    if factor.choices:
        ordered = factor.choices if _by_position(factor) else sorted(factor.choices)
        return ordered[0], ordered[-1]
    axis = Axis.of(factor)
    return axis.low, axis.high

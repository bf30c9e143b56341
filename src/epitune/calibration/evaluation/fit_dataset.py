"""`fit.dataset`: all that a calibration found, in a form that netCDF keeps and that figures are drawn from.

Over `parameter` (the varied ones):

- `estimate`, `interval_low`, `interval_high`: the fit and its 95% interval. `range_low`, `range_high`: the range
  searched. For a list of choices that are not all numbers, these hold positions in the list.
- coordinates `parameter_units`; `parameter_kind` ("float", "int" or "other"); `parameter_scale` ("linear", "log" or
  "choice"); `parameter_choices` (a JSON list of the labels that positions stand for, else empty).

Over `target` ("R0" or an output's name):

- `target_value`, `tolerance`.
- `achieved`, `achieved_low`, `achieved_high`: the check on fresh seeds at the fit, with its 95% interval (all equal
  for a formula). `check_replicates`: its size, 0 for a formula.
- coordinates `target_units`; `target_definition` (the R0 definition's name, else empty); `target_meaning`;
  `target_label` (its name in a sentence, such as "R_eff" or "size (median)"); `target_quantile` (else NaN);
  `target_output` (empty for R0); `target_per` (a pooled ratio's denominator, else empty).

Over `trial`, in Optuna's order:

- `trial_params` (trial, parameter); `trial_replicates`, which that trial added; the coordinate `trial_stage`
  ("scan", "search", "narrow", "refine" or "check").
- `trial_mean`, `trial_se` (trial, target): the estimate from all replicates so far at that trial's point. A point that
  is measured again appears again, so `trial_latest` is 1 for its last trial and 0 for earlier ones.

Attributes: `kind` ("calibration"), `converged` (1 or 0), `method` (sentences for a methods section), `replicates`,
`rounds`, `interval_meaning`, `notes` (one a line), `warnings` (those of the notes that were warned of), and
`r0_definition` where R0 is a target. A fit to observed series adds its own variables, and may have no
`target`.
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
from epitune.calibration.evaluation.estimates import Estimate, Estimator, Params, target_names
from epitune.calibration.evaluation.sampler import Result, latest
from epitune.platform.errors import show_value
from epitune.platform.model.space import Factor

MONTE_CARLO_ERROR = "95% interval of Monte Carlo error"
NUMERICAL_ERROR = "interval of numerical error (no simulation noise)"


@dataclass(frozen=True)
class Solution:
    """Where a search ended. `checks` has the fresh estimate of each scalar target there."""

    params: Params
    interval: Mapping[str, tuple[Any, Any]]
    checks: Sequence[Estimate]
    converged: bool
    notes: Sequence[str] = ()
    interval_meaning: str = MONTE_CARLO_ERROR


def fit_dataset(
    solution: Solution, factors: Sequence[Factor], estimators: Sequence[Estimator], results: Sequence[Result]
) -> xr.Dataset:
    parts = _parameters(solution, factors), _targets(solution, estimators), _trials(factors, estimators, results)
    dataset = xr.Dataset(
        {name: variable for variables, _ in parts for name, variable in variables.items()},
        {name: coordinate for _, coords in parts for name, coordinate in coords.items()},
        {
            "kind": "calibration",
            "converged": int(solution.converged),
            "replicates": sum(result.replicates for result in results),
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
        "parameter_kind": _text(
            "parameter",
            ["int" if _is_whole(factor) else "other" if _by_position(factor) else "float" for factor in factors],
        ),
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
        "achieved": column([check.shown for check in checks], "value at the fit, on fresh seeds"),
        "achieved_low": column([check.interval[0] for check in checks], "low end of its 95% interval"),
        "achieved_high": column([check.interval[1] for check in checks], "high end of its 95% interval"),
        "check_replicates": column([check.replicates for check in checks], "replicates in the check", int),
    }
    return variables, target_coordinates(estimators)


def target_coordinates(estimators: Sequence[Estimator]) -> dict[str, Any]:
    """What describes each target, in a fit's Dataset and in a posterior's."""
    return {
        "target": _text("target", target_names(estimators)),
        "target_label": _text("target", [estimator.label for estimator in estimators]),
        "target_quantile": ("target", np.array([each.quantile or np.nan for each in estimators], dtype=float)),
        "target_output": _text("target", [getattr(estimator.target, "output", "") for estimator in estimators]),
        "target_per": _text("target", [getattr(estimator.target, "per", None) or "" for estimator in estimators]),
        "target_units": _text("target", [estimator.units for estimator in estimators]),
        "target_definition": _text("target", [estimator.definition for estimator in estimators]),
        "target_meaning": _text("target", [estimator.meaning for estimator in estimators]),
    }


def _trials(factors: Sequence[Factor], estimators: Sequence[Estimator], results: Sequence[Result]) -> _Part:
    def table(rows: Sequence[Any], dim: str, width: int, meaning: str) -> Any:
        return ("trial", dim), np.array(rows, dtype=float).reshape(len(rows), width), {"long_name": meaning}

    last = [result.number for result in latest(results)]
    params = [[_number(factor, each.params[factor.name]) for factor in factors] for each in results]
    variables = {
        "trial_params": table(params, "parameter", len(factors), "parameter value"),
        "trial_mean": table([each.means for each in results], "target", len(estimators), "estimate"),
        "trial_se": table([each.errors for each in results], "target", len(estimators), "standard error"),
        "trial_replicates": ("trial", np.array([each.replicates for each in results], dtype=int)),
        "trial_latest": ("trial", np.isin(np.arange(len(results)), last).astype(np.int8)),
    }
    stages = _text("trial", [each.stage for each in results])
    return variables, {"trial": np.arange(len(results)), "trial_stage": stages}


def _text(dim: str, values: Sequence[str]) -> Any:
    return dim, np.array(values, dtype=str)


def _by_position(factor: Factor) -> bool:
    return any(isinstance(choice, bool) or not isinstance(choice, numbers.Real) for choice in factor.choices)


def _is_whole(factor: Factor) -> bool:
    whole_choices = all(isinstance(choice, numbers.Integral) for choice in factor.choices) and not _by_position(factor)
    return whole_choices if factor.choices else factor.integer


def _number(factor: Factor, value: Any) -> float:
    return float(choice_position(factor, value) if _by_position(factor) else value)


def _range(factor: Factor) -> tuple[Any, Any]:
    if factor.choices:
        ordered = factor.choices if _by_position(factor) else sorted(factor.choices)
        return ordered[0], ordered[-1]
    axis = Axis.of(factor)
    return axis.low, axis.high

"""`posterior.dataset`: all that a posterior found, in a form that netCDF keeps and that figures are drawn from.

Over `draw`, equally weighted and in shuffled order: one variable for each parameter, as in `posterior.samples`. A
parameter whose name is taken by something else here has "_parameter" added to it.

Over `parameter`:

- `draws` (draw, parameter) and `prior_draws` (prior_draw, parameter), the latter being evenly spaced quantiles of each
  parameter's prior. For a list of choices that are not all numbers, these hold positions in the list.
- `mean`, `sd`, `median`, `interval_low`, `interval_high` (the central 95%) of `draws`.
- coordinates `parameter_units`; `parameter_prior` (in words); `parameter_scale` ("linear", "integer" or "choice");
  `parameter_choices` (a JSON list of the labels that positions stand for, else empty).

Over `stage`, from the prior on: `stage_temperature` (the power of the likelihood, NaN with none), `stage_threshold`
(the largest relative distance of a particle, NaN where no series is compared by distance), `stage_acceptance`,
`stage_ess` and `stage_replicates` (spent so far).

Over `target`, only with R0 or Target: `target_value`, `tolerance`, and the mean and central 95% of the model's value
over the draws, `achieved`, `achieved_low` and `achieved_high`; coordinates `target_units`, `target_definition`.

With `Observed`, the variables of `observed_dataset`, from one run at each draw. With an exact likelihood these are
the particles' own runs, which follow the data; otherwise they are fresh.

Attributes: `kind` ("posterior"), `converged` (1 or 0), `replicates`, `ess`, `method` (in words), `notes` (one a line).
"""

from __future__ import annotations

import json
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from epitune.calibration.evaluation.estimates import Estimator
from epitune.calibration.posterior.smc import Stage
from epitune.platform.errors import show_value
from epitune.platform.model.outputs import Floats
from epitune.platform.model.simulator import Simulator
from epitune.platform.model.space import Factor

_PRIOR_DRAWS = 1000


def samples_dataset(model: Simulator, factors: Sequence[Factor], draws: Floats) -> xr.Dataset:
    """`draws` are numbers from `Factor.quantile`. Choices keep their values if all are numbers or all booleans."""
    variables = {}
    for factor, column in zip(factors, draws.T, strict=True):
        values = column.astype(int) if factor.integer or factor.choices else column
        if factor.choices:
            is_plain = _are_numbers(factor) or all(isinstance(choice, bool) for choice in factor.choices)
            values = np.array(factor.choices if is_plain else _labels(factor))[values]
        attrs = {"long_name": model.parameters[factor.name].meaning, "units": factor.units, "prior": str(factor)}
        name = "draw_parameter" if factor.name == "draw" else factor.name
        variables[name] = ("draw", values, {key: text for key, text in attrs.items() if text})
    return xr.Dataset(variables, {"draw": np.arange(len(draws))})


def parameters_dataset(factors: Sequence[Factor], draws: Floats) -> xr.Dataset:
    def numeric(table: Floats) -> Floats:
        pairs = zip(factors, table.T, strict=True)
        return np.column_stack([np.array(f.choices, float)[c.astype(int)] if _are_numbers(f) else c for f, c in pairs])

    evenly = (np.arange(_PRIOR_DRAWS) + 0.5) / _PRIOR_DRAWS
    draws, prior = numeric(draws), numeric(np.column_stack([factor.quantile(evenly) for factor in factors]))
    low, median, high = np.quantile(draws, [0.025, 0.5, 0.975], axis=0, method="inverted_cdf")
    variables = {
        "draws": (("draw", "parameter"), draws, {"long_name": "posterior draws"}),
        "prior_draws": (("prior_draw", "parameter"), prior, {"long_name": "evenly spaced quantiles of the prior"}),
        "mean": ("parameter", draws.mean(axis=0), {"long_name": "posterior mean"}),
        "sd": ("parameter", draws.std(axis=0, ddof=1), {"long_name": "posterior SD"}),
        "median": ("parameter", median, {"long_name": "posterior median"}),
        "interval_low": ("parameter", low, {"long_name": "2.5th percentile"}),
        "interval_high": ("parameter", high, {"long_name": "97.5th percentile"}),
    }
    text = {
        "parameter": [factor.name for factor in factors],
        "parameter_units": [factor.units for factor in factors],
        "parameter_prior": list(map(str, factors)),
        "parameter_scale": ["choice" if f.choices else "integer" if f.integer else "linear" for f in factors],
        "parameter_choices": [json.dumps(_labels(f)) if f.choices and not _are_numbers(f) else "" for f in factors],
    }
    return xr.Dataset(variables, {name: ("parameter", np.array(values, dtype=str)) for name, values in text.items()})


def stages_dataset(stages: Sequence[Stage], tempered: bool, spent_before: int, cost: int) -> xr.Dataset:
    columns: dict[str, tuple[list[Any], str]] = {
        "temperature": ([stage.temperature if tempered else math.nan for stage in stages], "power of the likelihood"),
        "threshold": ([stage.threshold for stage in stages], "largest relative distance from the data"),
        "acceptance": ([stage.acceptance for stage in stages], "share of moves accepted"),
        "ess": ([stage.ess for stage in stages], "effective sample size"),
        "replicates": ([spent_before + cost * stage.evaluations for stage in stages], "replicates so far"),
    }
    variables = {f"stage_{name}": ("stage", values, {"long_name": text}) for name, (values, text) in columns.items()}
    return xr.Dataset(variables, {"stage": np.arange(len(stages))})


def targets_dataset(estimators: Sequence[Estimator], means: Floats) -> xr.Dataset:
    low, high = np.quantile(means, [0.025, 0.975], axis=0)
    variables = {
        "target_value": ("target", [estimator.value for estimator in estimators], {"long_name": "target"}),
        "tolerance": ("target", [estimator.tolerance for estimator in estimators], {"long_name": "tolerance"}),
        "achieved": ("target", means.mean(axis=0), {"long_name": "mean over the draws"}),
        "achieved_low": ("target", low, {"long_name": "2.5th percentile over the draws"}),
        "achieved_high": ("target", high, {"long_name": "97.5th percentile over the draws"}),
    }
    names = [estimator.name for estimator in estimators]
    text = {
        "target": [e.name if names.count(e.name) == 1 else f"{e.name} ({e.definition})" for e in estimators],
        "target_units": [estimator.units for estimator in estimators],
        "target_definition": [estimator.definition for estimator in estimators],
    }
    return xr.Dataset(variables, {name: ("target", np.array(values, dtype=str)) for name, values in text.items()})


def joined(samples: xr.Dataset, parts: Sequence[xr.Dataset], attrs: dict[str, Any]) -> xr.Dataset:
    rest = xr.merge(parts, compat="equals", join="exact")
    taken = {name: f"{name}_parameter" for name in samples.data_vars if name in rest.variables or name in rest.dims}
    dataset = xr.merge([samples.rename(taken), rest], compat="equals", join="exact")
    dataset.attrs = {"kind": "posterior", **attrs}
    return dataset


def _are_numbers(factor: Factor) -> bool:
    return bool(factor.choices) and all(isinstance(c, numbers.Real) and not isinstance(c, bool) for c in factor.choices)


def _labels(factor: Factor) -> list[str]:
    return [choice if isinstance(choice, str) else show_value(choice) for choice in factor.choices]

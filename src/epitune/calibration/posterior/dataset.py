"""`posterior.dataset`: all that a posterior found, in a form that netCDF keeps and that figures are drawn from.

Over `draw`, equally weighted and in shuffled order: one variable for each parameter, as in `posterior.samples`. A
parameter whose name is taken by something else here has "_parameter" added to it.

Over `parameter`:

- `draws` (draw, parameter) and `prior_draws` (prior_draw, parameter), the latter being quantiles of each parameter's
  prior. For a list of choices that are not all numbers, these hold positions in the list.
- `mean`, `sd`, `median`, `interval_low`, `interval_high` (the central 95%) of `draws`.
- coordinates `parameter_units`; `parameter_prior` (in words); `parameter_scale` ("linear", "integer" or "choice");
  `parameter_choices` (a JSON list of the labels that positions stand for, else empty).

Over `stage`: `stage_temperature` (the power of the likelihood, NaN where it is not used), `stage_threshold` (the
largest relative distance of a kept run from the data, NaN where the likelihood is used), `stage_acceptance` (NaN with
no moves), `stage_ess` and `stage_replicates` (spent so far). For the sampler "smc" stage 0 is the prior; for the others
a stage is a round.

Over `target`, only with R0 or Target: `target_value`, `tolerance`, and the mean and central 95% of the model's value
over the draws, `achieved`, `achieved_low` and `achieved_high`; the coordinates are a fit's.

With `Observed`, the variables of `series_dataset`, from the runs behind the draws, which follow the data. If the
dispersion or SD of a series was estimated, `noise_draws` (draw, series) has it, with NaN for other series. `noise_size`
is then its median, `noise_low` and `noise_high` its central 95% (NaN if it was held at its best fit), and the
coordinate `series_estimated` its name.

With `forecast=`, a variable `forecast_OUTPUT` for each observed output, over `draw` and `forecast_day`, and then over
the output's other dimension if it has one, also with "forecast_" before its name. Its attribute `output` is OUTPUT.
These are the model's values, without noise of observation. The coordinate `forecast_date` is there if dates are known.

If coverage could be checked, over `level` (0.5, 0.8, 0.9, 0.95): `coverage` (parameter, level), the share of test runs
whose true value lay in their own central interval; and with a forecast `coverage_of_forecast`, its values' mean.

Attributes: `kind` ("posterior"), `converged` (1 or 0), `replicates`, `rounds`, `ess`, `sampler` ("smc", "importance",
"abc" or "emulator"), `method` (in words), `summarised` (1 if the draws rest on summaries of the data), `coverage_runs`
(the effective number of test runs, 0 with no check), `notes` (one a line), `warnings` (the notes that were warned of).
"""

from __future__ import annotations

import json
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from epitune.calibration.data.alignment import Panel
from epitune.calibration.evaluation.estimates import Estimator
from epitune.calibration.evaluation.fit_dataset import target_coordinates
from epitune.calibration.posterior.coverage import LEVELS, covered
from epitune.calibration.posterior.found import Ranks
from epitune.calibration.posterior.monte_carlo.smc import Stage
from epitune.calibration.posterior.prior import Prior
from epitune.platform.errors import show_value
from epitune.platform.model.outputs import Floats
from epitune.platform.model.simulator import Simulator
from epitune.platform.model.space import Factor

_PRIOR_DRAWS = 1000
_FORECAST = "forecast_"


def samples_dataset(model: Simulator, factors: Sequence[Factor], draws: Floats) -> xr.Dataset:
    """`draws` are numbers from `Factor.quantile`. Choices keep their values if all are numbers or all booleans."""
    variables = {}
    for factor, column in zip(factors, draws.T, strict=True):
        values = column.astype(int) if factor.integer or factor.choices else column
        if factor.choices:
            is_plain = _are_numbers(factor) or all(isinstance(choice, bool) for choice in factor.choices)
            values = np.array(factor.choices if is_plain else _labels(factor))[values]
        attrs = {**model.parameters[factor.name].attrs, "prior": str(factor)}
        name = "draw_parameter" if factor.name == "draw" else factor.name
        variables[name] = ("draw", values, {key: text for key, text in attrs.items() if text})
    return xr.Dataset(variables, {"draw": np.arange(len(draws))})


def prior_quantiles(prior: Prior, rng: np.random.Generator) -> Floats:
    if prior.constrained:
        return np.sort(prior.numbers(prior.sample(_PRIOR_DRAWS, rng)), axis=0)
    evenly = (np.arange(_PRIOR_DRAWS) + 0.5) / _PRIOR_DRAWS
    return np.column_stack([factor.quantile(evenly) for factor in prior.factors])


def parameters_dataset(factors: Sequence[Factor], draws: Floats, prior: Floats) -> xr.Dataset:
    def numeric(table: Floats) -> Floats:
        pairs = zip(factors, table.T, strict=True)
        return np.column_stack([np.array(f.choices, float)[c.astype(int)] if _are_numbers(f) else c for f, c in pairs])

    draws, prior = numeric(draws), numeric(prior)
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


def stages_dataset(stages: Sequence[Stage]) -> xr.Dataset:
    columns: dict[str, tuple[list[Any], str]] = {
        "temperature": ([stage.temperature for stage in stages], "power of the likelihood"),
        "threshold": ([stage.threshold for stage in stages], "largest relative distance from the data"),
        "acceptance": ([stage.acceptance for stage in stages], "share of moves accepted"),
        "ess": ([stage.ess for stage in stages], "effective sample size"),
        "replicates": ([stage.evaluations for stage in stages], "replicates so far"),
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
    return xr.Dataset(variables, target_coordinates(estimators))


def noise_dataset(panel: Panel, sizes: Floats) -> xr.Dataset:
    """`sizes` has a row for each draw and a column for each series."""
    likelihoods = [matched.likelihood for matched in panel.series]
    names = [each.size_name if each.size_range else "" for each in likelihoods]
    if not any(names):
        return xr.Dataset()
    draws = np.full(sizes.shape, math.nan)
    for at in np.flatnonzero(names):
        draws[:, at] = likelihoods[at].reported(sizes[:, at])
    low, high = np.where(np.ptp(draws, axis=0) > 0, np.quantile(draws, [0.025, 0.975], axis=0), math.nan)
    variables = {
        "noise_draws": (("draw", "series"), draws, {"long_name": "posterior draws of the dispersion or SD"}),
        "noise_low": ("series", low, {"long_name": "2.5th percentile of the dispersion or SD"}),
        "noise_high": ("series", high, {"long_name": "97.5th percentile of the dispersion or SD"}),
    }
    return xr.Dataset(variables, {"series_estimated": ("series", np.array(names, dtype=str))})


def coverage_dataset(ranks: Ranks) -> xr.Dataset:
    if not ranks.weights.size:
        return xr.Dataset()
    about = {"long_name": "share of test runs whose truth lay in the interval"}
    variables: dict[str, Any] = {"coverage": (("parameter", "level"), covered(ranks.parameters, ranks.weights), about)}
    if ranks.future.size:
        variables["coverage_of_forecast"] = "level", covered(ranks.future, ranks.weights).mean(axis=0), about
    return xr.Dataset(variables, {"level": ("level", LEVELS, {"long_name": "probability of the central interval"})})


def forecast_dataset(forecast: xr.Dataset) -> xr.Dataset:
    """With every name but `draw` marked, so that none meets another. `forecast_of` undoes that."""
    for name, variable in forecast.data_vars.items():
        variable.attrs["output"] = name
    names = {*forecast.variables, *forecast.dims} - {"draw"}
    return forecast.rename({name: f"{_FORECAST}{name}" for name in names})


def forecast_of(dataset: xr.Dataset) -> xr.Dataset | None:
    forecast = dataset[[name for name, variable in dataset.data_vars.items() if "output" in variable.attrs]]
    names = {str(name) for name in (*forecast.variables, *forecast.dims)} - {"draw"}
    forecast = forecast.rename({name: name.removeprefix(_FORECAST) for name in names})
    return forecast.drop_attrs(deep=False) if forecast.data_vars else None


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

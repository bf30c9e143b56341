"""`epitune.load`: a step's result out of its file, with no model."""

from __future__ import annotations

import ast
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import xarray as xr

from epitune.platform.errors import EpituneError
from epitune.platform.model.parameters import Parameter
from epitune.platform.storage import netcdf
from epitune.platform.storage.store import FORMAT

if TYPE_CHECKING:
    from epitune.calibration.fit import Fit
    from epitune.calibration.posterior.result import Posterior
    from epitune.sensitivity.result import Sensitivity


def load(path: str | os.PathLike[str]) -> Fit | Posterior | Sensitivity | xr.Dataset:
    """The fit, posterior, sensitivity result or Dataset in a step's file, of this release or any earlier one.

        fit = epitune.load("results/study/r0.nc")
        fitted = model.with_params(**fit.params)

    The result prints, plots and reports as it did when it was made. A file holds no code, so its `model` has only
    `name` and `params`, and a fit's `optuna` is None. A loaded posterior serves as `vary=`.
    """
    path = Path(path).expanduser()
    dataset = open_file(path)
    kind, found = dataset.attrs.get("kind"), dataset.attrs.get("epitune_format")
    if found is None:
        raise EpituneError(f"{path} is a netCDF file, but not the result of a step. Open it with xarray.open_dataset.")
    if found > FORMAT:
        raise EpituneError(f"{path} has store format {found}, and this Epitune reads up to {FORMAT}. Upgrade Epitune.")
    if kind == "calibration":
        return _fit(dataset)
    if kind == "posterior":
        return _posterior(dataset)
    if kind == "sensitivity":
        from epitune.sensitivity.result import Sensitivity

        # The indices stand without their runs, as when one file was sent to a colleague.
        runs = path.with_name(f"{path.stem}.runs.nc")
        return Sensitivity(dataset, open_file(runs) if runs.is_file() else xr.Dataset())
    return dataset


def open_file(path: Path) -> xr.Dataset:
    if not path.is_file():
        folder = path if path.is_dir() else path.parent
        steps = sorted(file.name for file in folder.glob("*.nc") if not file.name.endswith(".runs.nc"))
        there = f" The results in {folder} are: {', '.join(steps[:24])}." if steps else ""
        raise EpituneError(
            f"{path} is a folder, not a step's file.{there}" if folder == path else f"There is no file {path}.{there}"
        )
    try:
        return netcdf.open_result(path)
    except (OSError, ValueError) as error:
        raise EpituneError(
            f"{path} cannot be read as a netCDF-4 file. It is another kind, or damaged: {error}"
        ) from None


class LoadedModel:
    """What a file knows of its model."""

    def __init__(self, dataset: xr.Dataset, fitted: Mapping[str, Any]) -> None:
        self.name = str(dataset.attrs["model"])
        self.params = {**json.loads(dataset.attrs["parameters"]), **fitted}
        names, units = (dataset[name].values.tolist() for name in ("parameter", "parameter_units"))
        self.parameters = {name: Parameter(name, object, units=unit) for name, unit in zip(names, units, strict=True)}

    def __repr__(self) -> str:
        return f"<the model {self.name}, whose code is not in the file>"

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__") or name.startswith(("_repr", "_ipython")):
            raise AttributeError(name)
        raise NoModel


class NoModel(EpituneError, AttributeError):
    def __str__(self) -> str:
        return (
            "A loaded result has no model to run. Give your own: model.with_params(**fit.params) for a fit, or "
            "study.simulate(model, vary=posterior) for a posterior."
        )


def _fit(dataset: xr.Dataset) -> Fit:
    from epitune.calibration.fit import Fit

    params, interval = {}, {}
    for name in dataset["parameter"].values.tolist():
        row = dataset.sel(parameter=name)
        ends = np.array([row[part].item() for part in ("estimate", "interval_low", "interval_high")])
        is_whole = (np.append(row["trial_params"].values, ends) % 1 == 0).all()
        if "parameter_kind" in row.coords:
            is_whole = row["parameter_kind"].item() == "int"
        params[name], low, high = _values(row, ends, is_whole)
        interval[name] = (low, high)
    model: Any = LoadedModel(dataset, params)
    return Fit(params, interval, model, dataset, None)  # type: ignore[arg-type]


def _posterior(dataset: xr.Dataset) -> Posterior:
    from epitune.calibration.posterior.result import Posterior

    columns, samples = {}, {}
    for name in dataset["parameter"].values.tolist():
        row = dataset.sel(parameter=name)
        is_whole = row["parameter_scale"].item() != "linear" and bool((row["prior_draws"] % 1 == 0).all())
        columns[name] = _values(row, row["draws"].values, is_whole)
        stored = f"{name}_parameter" if f"{name}_parameter" in dataset else name
        samples[stored if name == "draw" else name] = dataset[stored]
    draws = [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]
    model: Any = LoadedModel(dataset, {})
    return Posterior(xr.Dataset(samples), draws, model, dataset)


def _values(row: xr.Dataset, numbers: np.ndarray, is_whole: bool) -> list[Any]:
    """One parameter's values as the model had them. Choices that are not all numbers are stored by position."""
    if labels := json.loads(row["parameter_choices"].item() or "[]"):
        is_text = isinstance(json.loads(row.attrs["parameters"]).get(row["parameter"].item()), str)
        choices = labels if is_text else list(map(_literal, labels))
        return [choices[int(position)] for position in numbers]
    return list(numbers.astype(int if is_whole else float).tolist())


def _literal(label: str) -> Any:
    try:
        return ast.literal_eval(label)
    except (ValueError, SyntaxError):
        return label

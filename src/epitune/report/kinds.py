"""The public tables and figures, for whichever kind of result they are given."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import pandas as pd
import xarray as xr

from epitune import EpituneError
from epitune.report import canvas, text
from epitune.report.calibration import Calibration
from epitune.report.calibration.several import Calibrations
from epitune.report.parts import Account, Chart
from epitune.report.posterior import Posterior
from epitune.report.sensitivity import Sensitivity
from epitune.report.simulation import Simulation, tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class View(Protocol):
    """One kind of result, as a reader sees it."""

    def summary(self) -> pd.DataFrame: ...

    def account(self) -> Account: ...

    def charts(self) -> Iterator[Chart]:
        """Each is drawn when it is asked for, the main one first."""


VIEWS: dict[str, Callable[[xr.Dataset], View]] = {
    "simulation": Simulation,
    "calibration": Calibration,
    "posterior": Posterior,
    "sensitivity": Sensitivity,
}


class HasDataset(Protocol):
    @property
    def dataset(self) -> xr.Dataset: ...


# A simulation, a stored file opened with xarray, a fit, a posterior or a sensitivity result.
Result = xr.Dataset | xr.DataArray | HasDataset


def _dataset(result: Any) -> Any:
    return result if isinstance(result, xr.Dataset | xr.DataArray) else getattr(result, "dataset", result)


def _one_or_several(ds: Result | Sequence[Result]) -> View | Calibrations:
    return Calibrations([_dataset(each) for each in ds]) if isinstance(ds, list | tuple) else view(ds)


def view(result: Any) -> View:
    dataset = _dataset(result)
    if isinstance(dataset, xr.DataArray):
        dataset = dataset.to_dataset(name=dataset.name or "value")
    if not isinstance(dataset, xr.Dataset):
        raise EpituneError(
            f"Expected a step's result, but got a {type(dataset).__name__}. Open a stored one with epitune.load."
        )
    # Arithmetic and picking one output can lose the attributes.
    has_runs = "replicate" in dataset.coords or "replicate" in dataset.dims
    kind = dataset.attrs.get("kind", "simulation" if has_runs else None)
    if kind not in VIEWS:
        raise EpituneError(
            f"This Dataset is not a result that Epitune knows: its attribute 'kind' is {kind!r}, "
            f"and the kinds are {text.listed(VIEWS)}."
        )
    return VIEWS[kind](dataset)


def summary(ds: Result | Sequence[Result]) -> pd.DataFrame:
    """A result's table. A simulation's has one row for each scenario or grid point and scalar output.

    Its columns are `mean` with its 95% interval (`mean_low`, `mean_high`), `median`, `lower_quartile`,
    `upper_quartile`, `p05` and `p95`; then the runs that gave a value (`count`), those among them that were
    `infinite`, and those that gave NaN (`undefined`) or `failed`. One infinite run makes the mean NaN.
    """
    return _one_or_several(ds).summary()


def differences(ds: xr.Dataset, baseline: str | Mapping[str, Any] | None = None) -> pd.DataFrame:
    """Each scenario less the baseline, paired by replicate, with 95% intervals. What is averted is negative.

    `baseline` is a scenario's label, or a place on the grid such as `{"delay": 0}`. By default it is the scenario
    called "baseline" or "base", else the first.
    """
    result = view(ds)
    if not isinstance(result, Simulation):
        raise EpituneError(
            f"Differences are taken between simulated scenarios, but this is a {_dataset(ds).attrs['kind']}."
        )
    return tables.differences(result.runs, baseline)


def figures(ds: Result | Sequence[Result]) -> dict[str, Figure]:
    """The report's figures of a result, by name, the main one first."""
    return {chart.name: chart.figure for chart in _one_or_several(ds).charts()}


def plot(ds: Result | Sequence[Result]) -> Figure:
    """The main figure of a result. With nothing to draw, the figure says why, so that a long script goes on."""
    for chart in _one_or_several(ds).charts():
        return chart.figure
    account = view(ds).account()
    return canvas.notice(" ".join([account.finding, *account.warnings, *account.notes]))

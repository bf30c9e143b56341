"""The public tables and figures, for whichever kind of result they are given."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from epitune import EpituneError
from epitune.report.calibration import Calibration
from epitune.report.calibration.several import Calibrations
from epitune.report.drawing import canvas
from epitune.report.parts import Account, Chart
from epitune.report.posterior import Posterior
from epitune.report.sensitivity import Sensitivity
from epitune.report.simulation import Simulation, tables
from epitune.report.wording import text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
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


def _one_or_several(ds: Result | Sequence[Result]) -> View:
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
    """A result as a table, from all of its replicates.

    A simulation has a row for each scenario or grid point and scalar output. Its columns are `mean` with its 95%
    confidence interval (`mean_low`, `mean_high`), `median`, `lower_quartile`, `upper_quartile`, `p05` and `p95`; then
    the runs that gave a value (`count`), those among them that were `infinite`, and those that gave NaN (`undefined`)
    or `failed`. One infinite run makes the mean NaN.

    An uncertainty analysis, from `simulate(vary=...)`, adds `uncertainty_low` and `uncertainty_high`, the 2.5th and
    97.5th percentiles of the outcome, and `monte_carlo_error`, the standard error of its mean. More replicates narrow
    the interval of the mean, but not the uncertainty interval.

    Args:
        ds: A simulation, a fit, a posterior, a sensitivity result, or a list of fits to several values of one target.

    Example:
        >>> report.summary(runs).query("output == 'deaths'")[["scenario", "mean", "mean_low", "mean_high"]]
    """
    return _one_or_several(ds).summary()


def differences(ds: xr.Dataset, baseline: str | Mapping[str, Any] | None = None) -> pd.DataFrame:
    """Each scenario less the baseline, paired by replicate. What a scenario averts is negative.

    The columns are `difference` and `percent`, each with its 95% confidence interval (`_low`, `_high`), and
    `median_difference`. An uncertainty analysis adds the central 95% of the paired differences (`uncertainty_low`,
    `uncertainty_high`), and `probability_lower` and `probability_higher`, each with its interval: the shares of draws
    in which the outcome is strictly lower, or strictly higher, than the baseline's. Where less is better,
    `probability_lower` is the probability that the scenario beats the baseline.

    Args:
        ds: A simulation of several scenarios or grid points.
        baseline: A scenario's label, or a place on the grid such as `{"delay": 0}`. By default it is the scenario
            called "baseline" or "base", else the first.

    Example:
        >>> report.differences(runs, baseline="no masks")[["scenario", "output", "difference", "percent"]]
    """
    result = view(ds)
    if not isinstance(result, Simulation):
        raise EpituneError(
            f"Differences are taken between simulated scenarios, but this is a {_dataset(ds).attrs['kind']}."
        )
    return tables.differences(result.runs, baseline)


def figures(ds: Result | Sequence[Result]) -> dict[str, Figure]:
    """All the report's figures of a result, as Matplotlib figures by name, the main one first.

    Args:
        ds: Any result that `summary` takes, or a part of one.

    Example:
        >>> report.figures(runs)["differences"].savefig("averted.pdf")
    """
    return {chart.name: chart.figure for chart in _one_or_several(ds).charts()}


def plot(ds: Result | Sequence[Result], *, ax: Axes | Sequence[Axes] | None = None) -> Figure:
    """The main figure of a result. With nothing to draw, the figure says why, so that a long script goes on.

    Args:
        ds: Any result that `summary` takes, or a part of one, such as `runs[["incidence"]]`.
        ax: Your own Matplotlib axes to draw on, or a list with one for each panel of the figure.

    Returns:
        The figure; with `ax`, the one that holds it.

    Example:
        >>> figure, (left, right) = plt.subplots(1, 2, layout="constrained")
        >>> report.plot(fit, ax=left)
        >>> report.plot(runs[["incidence"]], ax=right)
    """
    result = _one_or_several(ds)
    with canvas.drawing_on(_as_axes(ax)):
        for chart in result.charts():
            return chart.figure
        account = result.account()
        return canvas.notice(text.sentences(account.finding, *account.remarks.warnings, *account.remarks.notes))


def _as_axes(ax: Any) -> list[Axes]:
    from matplotlib.axes import Axes

    axes = [] if ax is None else np.ravel(np.array(ax, dtype=object)).tolist()
    if ax is not None and not (axes and all(isinstance(each, Axes) for each in axes)):
        raise EpituneError(f"ax= takes Matplotlib axes, or a list of them, but it is {ax!r:.80}.")
    return axes

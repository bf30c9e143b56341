"""Figures hold the numbers that their results do, on the user's own axes too."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

from epitune import EpituneError, report
from epitune.report.kinds import view
from epitune.report.posterior import forecast
from epitune.report.posterior.layout import Sample
from epitune.report.simulation.held import Held
from epitune.report.simulation.layout import Runs
from tests.report import made_up
from tests.report.legibility import all_text


def band_at(band, x):
    edge = band.get_paths()[0].vertices
    return np.unique(edge[np.isclose(edge[:, 0], x), 1])


def test_curves_by_region_have_bands_on_the_models_own_times():
    times = np.arange(0, 10, 0.5)
    values = np.random.default_rng(0).gamma(2, size=(30, 2, len(times))) * [[1], [3]]
    runs = xr.Dataset({"cases": (("replicate", "region", "t"), values)}, {"region": ["North", "South"], "t": times})
    figure = report.plot(runs)
    assert [axes.get_title("left") for axes in figure.axes] == ["North", "South"]
    for axes, own in zip(figure.axes, values.transpose(1, 0, 2), strict=True):
        np.testing.assert_allclose(axes.lines[0].get_data(), [times, np.median(own, axis=0)])
        assert band_at(axes.collections[0], 1.5) == pytest.approx(np.percentile(own[:, 3], [25, 75]))


def test_an_output_reported_less_often_than_another_is_one_line():
    runs = made_up.runs()[["incidence"]]
    weekly = runs.where(runs["day"] % 7 == 0)
    (line,) = report.plot(weekly).axes[0].lines
    assert (np.diff(line.get_xdata()) == 7).all()
    assert np.isfinite(line.get_ydata()).all()


def test_a_deterministic_curve_has_no_band(step):
    (axes,) = report.plot(step("ode")[["inc_d"]]).axes
    assert (len(axes.lines), len(axes.collections)) == (3, 0)


def test_a_held_parameter_and_its_miss_are_tabled_by_scenario_and_grid_point(step):
    runs = step("held")
    (table,) = Held(Runs(runs)).tables()
    assert len(table.data) == 6
    for row in table.data.itertuples():
        cell = runs.sel(scenario=row.scenario, R0=row.R0)
        assert [row.beta_t, row.R0_miss] == pytest.approx([cell["beta_t"].item(), cell["R0_miss"].item()], nan_ok=True)


def test_a_fan_has_the_forecasts_quantiles(step):
    posterior = step("forecast")
    (chart,) = forecast.charts(Sample(posterior))
    axes, draws = chart.figure.axes[0], posterior["forecast_inc_d"].values[:, -1]
    last = axes.convert_xunits(pd.Timestamp("2020-04-03"))
    for band, level in zip(axes.collections, (0.95, 0.8, 0.5), strict=True):
        low, high = band_at(band, last)
        assert np.mean((draws > low) & (draws < high)) <= level <= np.mean((draws >= low) & (draws <= high))
    assert axes.lines[0].get_ydata() == pytest.approx(posterior["observed"].values)


def test_rough_indices_get_no_bar_and_keep_the_order_given(step):
    rough = step("rough")
    given = ["Transmission rate", "Mask efficacy", "ICU admission risk"]
    older = rough.copy()
    del older.attrs["too_rough"]
    for dataset in (rough, older):
        (axes,) = report.plot(dataset).axes
        assert not axes.patches
        assert [label.get_text() for label in axes.get_yticklabels()] == given
        assert "largest influence" not in view(dataset).account().finding
    assert len(report.plot(rough.assign_attrs(too_rough="")).axes[0].patches) == 6


def test_an_emulators_poor_fit_is_shown(step):
    dataset = step("rough").assign_attrs(method="emulator", too_rough="", poor_fit="icu_pk")
    dataset["missed"] = ("effect_measure", [0.4, 0.1], dataset["indices_icu_pk"].attrs | {"role": "missed_share"})
    figure, account = report.plot(dataset), view(dataset).account()
    assert "emulator missed 40%" in all_text(figure)
    assert all(bar.get_hatch() for bar in figure.axes[0].patches)
    assert "The emulator is a poor fit" in account.finding
    assert "40 (30 to 50)\npoor fit" in account.tables[0].shown.values


@pytest.mark.parametrize(
    ("means", "said"),
    [([1, 5, 9], "rises with"), ([9, 5, 1], "falls with"), ([1, 9, 1], "not monotone"), ([5, 5.5, 5.2], None)],
)
def test_a_direction_is_stated_only_where_the_main_effect_shows_it(step, means, said):
    dataset = step("rough").isel(effect_level=[0, 0, 1]).assign_attrs(too_rough="").copy(deep=True)
    dataset["indices_icu_pk"].loc[["ST", "ST_conf"]] = [[0.9, 0.05, 0.05], [0.01] * 3]
    dataset["main_effect_icu_pk"][:, 0] = [means, [1] * 3]
    finding = view(dataset).account().finding
    assert f"{said} " in finding if said else "On average" not in finding


def test_a_plot_of_one_panel_goes_on_the_users_axes_and_leaves_the_rest_alone(step):
    figure = Figure(figsize=(9, 6))
    curves, fit, indices, own = figure.subplots(2, 2).flat
    title = own.set_title("$R_0$")
    runs = made_up.runs(["a", "b"])[["incidence"]]
    for result, axes in ((runs, curves), (step("r0"), fit), (step("rough"), indices)):
        assert report.plot(result, ax=axes) is figure
    assert curves.lines[1].get_ydata() == pytest.approx(report.plot(runs).axes[0].lines[1].get_ydata())
    assert [words.get_text() for words in curves.get_legend().get_texts()] == ["a", "b"]
    assert (fit.get_xlabel(), indices.get_xlabel()) == ("Transmission rate (per day)", "Index")
    assert (len(figure.axes), list(figure.get_size_inches()), figure.legends) == (4, [9, 6], [])
    assert title.get_parse_math()
    assert not own.has_data()


def test_a_plot_of_several_panels_needs_as_many_axes():
    runs, grid = made_up.runs()[["peak", "infections"]], Figure().subplots(1, 2)
    with pytest.raises(EpituneError, match="has 2 panels, but ax= has 1"):
        report.plot(runs, ax=grid[0])
    with pytest.raises(EpituneError, match="takes Matplotlib axes"):
        report.plot(runs, ax=grid[0].figure)
    assert not grid[0].has_data()
    report.plot(runs, ax=grid)
    assert [axes.get_xlabel() for axes in grid] == ["Peak (people/day)", "Infections (people)"]
    assert report.plot(runs) is not grid[0].figure

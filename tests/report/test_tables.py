import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from epitune import EpituneError, report
from epitune.report.simulation import layout
from epitune.report.wording import text
from tests.report import made_up


def runs_of(**scenarios):
    values = np.array(list(scenarios.values()), dtype=float)
    return xr.Dataset({"x": (("scenario", "replicate"), values)}, {"scenario": list(scenarios)})


def test_summary_agrees_with_numpy_and_scipy_at_every_point():
    runs = made_up.runs(["a", "b"], {"delay": [0, 2, 5], "masks": [True, False]})
    table = report.summary(runs)
    assert len(table) == 2 * 3 * 2 * 4
    for row in table[table["output"] == "peak"].itertuples():
        values = runs["peak"].sel(scenario=row.scenario, delay=row.delay, masks=row.masks).values
        assert (row.mean_low, row.mean_high) == pytest.approx(stats.ttest_1samp(values, 0).confidence_interval())
        quantiles = row.p05, row.lower_quartile, row.median, row.upper_quartile, row.p95
        assert quantiles == pytest.approx(np.percentile(values, [5, 25, 50, 75, 95]))
        assert (row.mean, row.count, row.units) == (pytest.approx(values.mean()), 40, "people/day")


@given(st.lists(st.floats(0, 1000) | st.just(np.inf) | st.just(np.nan), min_size=1, max_size=12))
def test_a_median_takes_infinity_as_later_than_any_time_and_a_mean_refuses_it(values):
    (row,) = report.summary(runs_of(only=values)).itertuples()
    known = np.array([value for value in values if not np.isnan(value)])
    assert (row.count, row.infinite, row.undefined) == (len(known), np.isinf(known).sum(), len(values) - len(known))
    assert np.isnan(row.mean) == (not len(known) or np.isinf(known).any())
    if len(known):
        expected = np.quantile(np.minimum(known, 1e30), [0.25, 0.5, 0.75])
        found = [row.lower_quartile, row.median, row.upper_quartile]
        assert found == pytest.approx(np.where(expected > 1e20, np.inf, expected))


def test_a_yes_or_no_output_gets_wilsons_interval_which_is_open_when_nothing_happened():
    table = report.summary(runs_of(never=[0] * 20, sometimes=[1] * 3 + [0] * 17))
    for row, events in zip(table.itertuples(), (0, 3), strict=True):
        assert (row.mean_low, row.mean_high) == pytest.approx(
            stats.binomtest(events, 20).proportion_ci(method="wilson")
        )


def test_failed_runs_are_counted_and_left_out_even_of_derived_outputs():
    runs = runs_of(a=[1, 2, np.nan, 6], b=[np.nan, 4, 5, np.nan])
    runs.coords["failed"] = (("scenario", "replicate"), [[0, 0, 1, 0], [1, 0, 0, 0]])
    runs["big"] = runs["x"] > 3
    table = report.summary(runs).set_index(["scenario", "output"])
    assert table.loc[("b", "x"), ["mean", "count", "failed", "undefined"]].tolist() == [4.5, 2, 1, 1]
    assert table.loc[("a", "big"), ["mean", "count", "failed"]].tolist() == [1 / 3, 3, 1]
    change = report.differences(runs).set_index("output").loc["x"]
    assert change[["difference", "count", "failed", "undefined"]].tolist() == [2, 1, 2, 1]


def test_differences_are_paired():
    runs = made_up.runs(["masks", "Baseline", "lockdown"], {"delay": [0, 3]})
    table = report.differences(runs)
    assert set(table["scenario"]) == {"masks", "lockdown"}
    assert set(table["baseline"]) == {"Baseline"}
    for row in table[table["output"] == "infections"].itertuples():
        pair = runs["infections"].sel(delay=row.delay, scenario=[row.scenario, "Baseline"]).values
        assert (row.difference_low, row.difference_high) == pytest.approx(stats.ttest_rel(*pair).confidence_interval())
        assert row.percent == pytest.approx(100 * (pair[0].mean() / pair[1].mean() - 1))
        assert row.median_difference == np.median(pair[0] - pair[1])


def test_intervals_of_changes_cover_the_truth():
    studies, rng = 2000, np.random.default_rng(0)
    shared = rng.gamma(10, 10, (studies, 100))
    values = [rng.poisson(shared), rng.poisson(0.4 * shared + 20)]
    runs = xr.Dataset({"x": (("scenario", "study", "replicate"), values)}, {"scenario": ["a", "b"]})
    table = report.differences(runs)
    for name in ("difference", "percent"):
        covered = ((table[f"{name}_low"] <= -40) & (table[f"{name}_high"] >= -40)).mean()
        assert abs(covered - 0.95) < 4 * np.sqrt(0.95 * 0.05 / studies)


def test_a_difference_of_times_not_reached_is_refused():
    table = report.differences(runs_of(a=[5, 6, np.inf], sooner=[1, 2, 3], neither=[1, 2, np.inf]))
    assert table["difference"].isna().all()
    assert table["infinite"].tolist() == [1, 1]
    np.testing.assert_array_equal(table["median_difference"], [-4, np.nan])


def test_the_baseline_can_be_a_label_or_a_place_on_the_grid():
    runs = made_up.runs(["a", "b"], {"delay": [0, 2, 5]})[["peak"]]
    means = runs["peak"].mean("replicate")
    assert report.differences(runs, "b")["difference"].values == pytest.approx(means[0] - means[1])
    from_two_days = (means - means.sel(delay=2)).sel(delay=[0, 5]).values.ravel()
    assert report.differences(runs, {"delay": 2})["difference"].values == pytest.approx(from_two_days)


@pytest.mark.parametrize("most", [1, 90, 300])
def test_tables_read_in_pieces_are_the_same(monkeypatch, most):
    runs = made_up.runs(["a", "b", "c"], {"delay": [0, 2, 5]})
    whole = report.summary(runs), report.differences(runs, "c")
    monkeypatch.setattr(layout, "MOST_VALUES_READ", most)
    pd.testing.assert_frame_equal(report.summary(runs), whole[0])
    pd.testing.assert_frame_equal(report.differences(runs, "c"), whole[1])


def test_a_slice_gives_the_rows_of_the_whole():
    runs = made_up.runs(["a", "b"], {"delay": [0, 2]})

    def means(selection):
        return report.summary(selection).query("output == 'peak'")["mean"].tolist()

    whole = means(runs)
    assert means(runs.sel(scenario="b")) == pytest.approx(whole[2:])
    assert means(runs.sel(scenario="b", delay=2)) == pytest.approx(whole[3:])
    for same in (runs["peak"], runs.transpose(), runs.mean("replicate", keep_attrs=True), runs.rename(delay="lag")):
        assert means(same) == pytest.approx(whole)
    on_one_day = report.summary(runs.sel(day=20)).query("output == 'incidence'")["mean"]
    assert on_one_day.values == pytest.approx(runs["incidence"].sel(day=20).mean("replicate").values.ravel())


def test_a_grid_parameter_named_like_a_column_keeps_its_values():
    table = report.summary(made_up.runs(grid={"mean": [3, 4]})[["peak"]])
    assert table["grid_mean"].tolist() == [3, 4]
    assert table["mean"].min() > 10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda runs: report.differences(runs, "bsae"), "no scenario 'bsae'. Choose from 'base' and 'b'"),
        (lambda runs: report.differences(runs.sel(scenario="b")), "baseline={'delay': 0}"),
        (lambda runs: report.differences(runs, {"lag": 0}), "which is scenario and delay"),
        (lambda runs: report.summary(runs[["incidence"]]), "runs.sum\\('day'\\)"),
        (lambda runs: report.summary(runs.isel(replicate=slice(0))), "nothing is left along replicate"),
        (lambda runs: report.summary("runs.nc"), "got a str"),
        (lambda runs: report.summary(xr.Dataset({"x": 1})), "not a result"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(EpituneError, match=message):
        call(made_up.runs(["base", "b"], {"delay": [0, 2]}))


@given(st.floats(-1e15, 1e15))
def test_a_printed_number_is_the_number_to_three_figures(value):
    assert float(text.number(value).replace(",", "").replace("−", "-")) == pytest.approx(value, rel=0.0051, abs=0)


def test_a_narrow_interval_gets_the_digits_that_tell_its_ends_apart():
    assert text.estimate(2.50012, 2.49991, 2.50033) == "2.50012 (2.49991 to 2.50033)"


@pytest.mark.parametrize(("up", "down"), [(0.02, 0.0), (0.3, 0.1), (0.05, 0.6)])
def test_the_interval_of_a_change_in_a_share_covers(up, down):
    trials, rng = 4000, np.random.default_rng(0)
    change = rng.choice([1, -1, 0], (trials, 30), p=[up, down, 1 - up - down])
    values = np.stack([change < 0, change > 0])
    runs = xr.Dataset({"x": (("scenario", "trial", "replicate"), values)}, {"scenario": ["base", "other"]})
    table = report.differences(runs)
    covered = (table["difference_low"] <= up - down) & (up - down <= table["difference_high"])
    assert covered.mean() > 0.95 - 3 * np.sqrt(0.95 * 0.05 / trials)
    assert (table["difference_high"] - table["difference_low"]).between(0.1, 0.75).all()


@given(st.floats(-1e9, 1e9), st.floats(1e-3, 10))
def test_a_printed_interval_reads_back_as_itself(value, width):
    low, high = value - width * (abs(value) + 1e-3), value + width * (abs(value) + 1e-3)
    words = text.estimate(value, low, high).translate({ord("−"): "-", ord(","): None, ord("("): None, ord(")"): None})
    printed = [float(word) for word in words.split() if word != "to"]
    assert printed == pytest.approx([value, low, high], abs=0.06 * (high - low))
    assert printed[1] < printed[2]


def test_a_value_and_its_interval_share_their_decimals():
    assert text.estimate(2.48, 2.4001, 2.553) == "2.48 (2.40 to 2.55)"
    assert text.estimate(63, 62, 64) == "63 (62 to 64)"
    assert text.estimate(np.inf, np.inf, np.inf) == "∞"

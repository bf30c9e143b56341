"""Spans of days, a model's own time steps, and labels."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import epitune as et
from epitune.calibration.data.alignment import Panel
from epitune.calibration.data.horizon import Horizon
from epitune.platform.runner import Point
from tests.support import ROOT, MemoryRunner

pytestmark = pytest.mark.filterwarnings("error::epitune.EpituneWarning")

FILES = ROOT / "tests" / "platform" / "tables" / "files"
DATES = pd.date_range("2021-01-04", periods=140)
AGES = ["0-19", "20-64", "65+"]
BY_AGE = xr.DataArray(np.add.outer([100.0, 200, 300], np.arange(14)), {"age": AGES, "day": range(14)}, name="cases")


def giving(result, start_date="2021-01-04", **declared):
    return et.simulator(lambda rng: {"cases": result}, start_date=start_date, outputs={"cases": et.Output(**declared)})


def pilot(model):
    return MemoryRunner().run(model, [Point({}, range(2))])


def compared(model, data, *likelihood, **options):
    """The values that are compared, having checked that the model gives just those."""
    runs = pilot(model)
    panel = Panel([et.Observed("cases", data, *likelihood, **options)], runs)
    assert panel.simulated(runs)[0] == pytest.approx(panel.values)
    return panel.values.tolist()


@pytest.mark.parametrize(
    ("name", "options", "start", "level", "slope"),
    [
        ("iso_weeks", {"counts": "weekly"}, "2021-01-04", 2, 1),
        ("monthly", {"counts": "monthly"}, "2021-01-01", 10, 0),
        ("cumulative_midway", {"counts": "cumulative"}, "2021-01-04", 10, 0),
    ],
)
def test_files_give_the_true_level(tmp_path, name, options, start, level, slope):
    @et.simulator(start_date=start, outputs={"cases": et.Output(pad="zero")}, deterministic=True)
    def line(level: float = 1.0):
        return {"cases": level + slope * np.arange(130.0)}

    observed = et.Observed("cases", FILES / f"{name}.csv", "poisson", **options)
    with et.Study(tmp_path, workers=0) as study, warnings.catch_warnings(action="ignore"):
        fit = study.calibrate(line, vary={"level": (0.5, 2000.0)}, target=observed)
    assert fit.params["level"] == pytest.approx(level, rel=0.01)


@given(ends=st.sets(st.integers(60, 119), min_size=2), pad=st.sampled_from(["zero", "last"]), by_date=st.booleans())
def test_intervals_sum_the_days_since_the_value_before(ends, pad, by_date):
    daily, ends = np.arange(140.0) ** 2, np.array(sorted(ends))
    sums = np.diff(daily.cumsum()[[2 * ends[0] - ends[1], *ends]])
    model = giving(daily if pad == "zero" else daily.cumsum(), pad=pad)
    assert compared(model, pd.Series(sums, DATES[ends] if by_date else ends), counts="interval") == sums.tolist()


@pytest.mark.parametrize("form", ["period", "first", "last", "read"])
def test_a_month_is_summed_whichever_day_stands_for_it(form):
    daily = pd.Series(np.arange(140.0), DATES)
    months = daily["2021-02":"2021-04"].resample("ME" if form == "last" else "MS").sum()
    data = {"period": months.to_period("M"), "read": et.read_series(months.to_period("M"))}.get(form, months)
    assert compared(giving(daily.to_numpy(), pad="zero"), data, counts="monthly") == months.tolist()


def test_a_series_remembers_that_its_dates_start_weeks():
    weeks = et.read_series(FILES / "iso_weeks.csv")
    assert compared(giving(2 + np.arange(40.0), pad="zero"), weeks, counts="weekly") == [84, 133, 182, 231]
    shown = "first 2021-01-11 to 2021-01-17, last 2021-02-01 to 2021-02-07"
    assert shown in repr(et.Observed("cases", weeks, counts="weekly"))


def test_a_running_total_may_or_may_not_hold_the_earlier_cases():
    for earlier in (0, 5000):
        model = giving(earlier + 10 * np.arange(1.0, 9), pad="last")
        assert compared(model, FILES / "cumulative_midway.csv", counts="cumulative") == [10] * 4


def test_a_first_total_that_holds_earlier_cases_is_left_out():
    with pytest.warns(et.EpituneWarning, match="first total, 5010"):
        assert compared(giving(np.full(9, 10.0)), [5010, 5020, 5030], counts="cumulative") == [10, 10]
    assert compared(giving([900.0, 10, 10], pad="zero"), [900, 910, 920], counts="cumulative") == [900, 10, 10]


HALVES = np.arange(0, 15, 0.5)


@pytest.mark.parametrize(
    ("result", "declared", "data", "options"),
    [
        (pd.Series(HALVES, HALVES), {}, [0, 1, 2, 3], {}),
        (pd.Series(HALVES, HALVES), {}, pd.Series([0.5, 4.0], [0.5, 4.0]), {}),
        (pd.Series(HALVES, HALVES), {}, pd.Series([2, 3], DATES[2:4]), {}),
        (pd.Series({10: 2.0, 20: 1.0}), {}, {20: 1}, {}),
        (pd.Series({10: 2.0, 20: 1.0}), {}, [2, 1], {}),
        (pd.Series(np.arange(5.0), DATES[3:8]), {}, pd.Series([1, 2], DATES[4:6]), {}),
        (pd.Series(3.0, HALVES), {"units": "cases/day"}, [21, 21], {"counts": "weekly"}),
        (pd.Series(3.0, HALVES), {"units": "cases/step"}, [42, 42], {"counts": "weekly"}),
        (pd.Series(3.0, HALVES), {"units": "cases per step"}, [6, 6], {}),
        (pd.Series(3 * (HALVES + 1), HALVES), {"pad": "last"}, [21, 21], {"counts": "weekly"}),
        (pd.Series([5.0, 9, 2], [0, 7, 14]), {"units": "cases/step"}, [5, 9, 2], {"counts": "weekly"}),
        (np.array([5.0, 9, 2]), {"dims": "week"}, [5, 9, 2], {"counts": "weekly"}),
        (np.arange(14.0), {"pad": "zero"}, pd.DataFrame({"week": [1, 2], "n": [21, 70]}), {"counts": "weekly"}),
    ],
)
def test_data_meet_the_models_own_times(result, declared, data, options):
    wanted = data["n"] if isinstance(data, pd.DataFrame) else pd.Series(data)
    assert compared(giving(result, **declared), data, **options) == wanted.tolist()


@pytest.mark.parametrize(
    ("result", "data", "options", "message"),
    [
        (pd.Series({10: 2.0, 20: 1.0}), {11: 2}, {}, "on day 11.*10 and 20"),
        (pd.Series(1.0, np.linspace(0, 9, 50)), [1, 1, 1], {}, "on day 1,"),
        (pd.Series(3.0, HALVES), [21, 21], {"counts": "weekly"}, "cases/step"),
        (np.ones(30), pd.DataFrame({"week": [1, 2], "n": [7, 7]}), {}, "counts='weekly'"),
        (np.ones(30), BY_AGE, {}, "several regions or groups.*where="),
        (BY_AGE, [1, 2, 3], {}, "do not say which part"),
        (BY_AGE, BY_AGE.assign_coords(age=["0-19", "20-59", "60+"]), {}, "'20-59', '60\\+', but the labels"),
        (BY_AGE, BY_AGE.isel(day=0).to_series(), {}, "has no times"),
        (BY_AGE.isel(day=0, drop=True), BY_AGE, {}, "has no time"),
    ],
)
def test_nothing_is_matched_to_a_neighbour(result, data, options, message):
    with pytest.raises(et.EpituneError, match=message):
        compared(giving(result), data, **options)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (FILES / "monthly.csv", {}, "a month apart.*counts='monthly'"),
        (FILES / "iso_weeks.csv", {}, "a row a week.*counts='weekly'"),
        (FILES / "cumulative_midway.csv", {"start": "2021-01-01"}, "counts='cumulative'"),
        (pd.Series([3, 4, 2], DATES[[3, 7, 9]]), {}, "counts='interval'"),
        (pd.Series([3, 4, None, 2], [3, 7, 9, 12]), {"counts": "interval"}, "follow a blank"),
        (pd.DataFrame({"calendar": DATES[[6, 13]], "n": 7}), {"counts": "weekly"}, "last day of its week"),
        (FILES / "suppressed.csv", {"suppressed": "*"}, "too high"),
    ],
)
def test_a_guess_names_its_option(data, options, message):
    with pytest.warns(et.EpituneWarning, match=message):
        Panel([et.Observed("cases", data, **options)], pilot(giving(np.ones(140))))


def layouts(folder):
    shuffled = BY_AGE.isel(age=[2, 0, 1])
    dated = shuffled.assign_coords(day=DATES[:14]).rename(day="date")
    long, wide = dated.to_dataframe().reset_index(), dated.to_pandas()
    long.rename(columns={"age": "Altersgruppe"}).sample(frac=1, random_state=1).to_csv(folder / "long.csv")
    wide.to_csv(folder / "across.csv")
    wide.T.to_csv(folder / "wide.csv")
    files = [folder / f"{name}.csv" for name in ("long", "across", "wide")]
    plain = {age: BY_AGE.sel(age=age).to_numpy() for age in AGES[::-1]}
    return [shuffled, shuffled.T, dated, long, wide, wide.T, shuffled.to_pandas(), shuffled.to_series(), plain, *files]


@pytest.mark.parametrize("output", [BY_AGE, BY_AGE.T])
def test_data_by_age_meet_their_own_labels_in_any_layout(tmp_path, output):
    for data in layouts(tmp_path):
        assert compared(giving(output), data) == BY_AGE.to_numpy().ravel().tolist()
        assert compared(giving(output), data, where={"age": "65+"} if "long" not in str(data) else None)[-1] == 313


def test_totals_by_age_meet_their_own_labels():
    totals = BY_AGE.isel(day=0, drop=True)
    for data in (totals[::-1], {"65+": 300, "0–19": 100, "20-64": 200}, totals[::-1].to_dataframe().reset_index()):
        assert compared(giving(totals), data) == [100, 200, 300]


def test_each_group_has_its_own_increments_and_strand():
    runs = pilot(giving(BY_AGE, pad="zero"))
    panel = Panel([et.Observed("cases", BY_AGE.cumsum("day"), "poisson", counts="cumulative")], runs)
    assert [panel.values[strand].tolist() for strand in panel.strands] == BY_AGE.to_numpy().tolist()


def test_a_horizon_has_the_next_days_of_every_group():
    runs = pilot(giving(BY_AGE))
    panel = Panel([et.Observed("cases", BY_AGE.isel(day=slice(10), age=[1, 2]))], runs)
    horizon = Horizon(panel, runs, 4)
    forecast = horizon.dataset(horizon.simulated(runs), "draw")["cases"].isel(draw=0)
    xr.testing.assert_equal(forecast.drop_vars("date").T, BY_AGE.isel(day=slice(10, None)))
    assert forecast["date"][0] == DATES[10]
    with pytest.raises(et.EpituneError, match="stops at day 13"):
        Horizon(panel, runs, 5)


def test_padding_extends_a_forecast_only_of_outbreaks_that_ended():
    ended, cut = (pilot(giving([3.0, 2, last], pad="zero")) for last in (0, 1))
    horizon = Horizon(Panel([et.Observed("cases", [3, 2])], ended), ended, 3)
    assert horizon.simulated(ended)[0].tolist() == [0, 0, 0]
    with pytest.raises(et.EpituneError, match="stops at day 2"):
        Horizon(Panel([et.Observed("cases", [3, 2])], cut), cut, 3)


def test_a_fit_by_age_keeps_each_values_span_and_label(tmp_path):
    @et.simulator(deterministic=True, outputs={"cases": et.Output(pad="zero")})
    def scaled(scale: float = 1.0):
        return {"cases": scale * BY_AGE}

    weekly = (2 * BY_AGE).coarsen(day=7).sum().assign_coords(day=[6, 13])[::-1]
    observed = et.Observed("cases", weekly, "poisson", counts="weekly", week="ending")
    with et.Study(tmp_path, workers=0) as study:
        fit = study.calibrate(scaled, vary={"scale": (0.5, 5.0)}, target=observed)
        assert "Cases (65+)" in study.report().read_text()
    assert fit.params["scale"] == pytest.approx(2, rel=0.01)
    assert fit.dataset["observation_group"].to_numpy().tolist() == np.repeat(AGES, 2).tolist()
    assert fit.dataset["observation_first_day"].to_numpy().tolist() == [0, 7] * 3
    assert set(fit.dataset["observation_span"].to_numpy()) == {7}


def test_steps_that_only_look_like_days_get_a_warning():
    with pytest.warns(et.EpituneWarning, match="one for each of those times"):
        compared(giving(pd.Series(1.0, np.linspace(0, 10, 10))), [1] * 10)
    weekly = giving(pd.Series(1.0, pd.Index(range(1, 9), name="week")))
    with pytest.warns(et.EpituneWarning, match="day 1 is compared with week 1"):
        compared(weekly, pd.DataFrame({"day": [1, 2, 3], "n": 1}))
    assert compared(weekly, pd.Series(1, [1, 2, 3])) == [1, 1, 1]


def test_new_cases_against_a_running_total_get_advice_that_gives_the_right_values():
    cases = pd.Series(np.round(50 * np.exp(-(((np.arange(40) - 15) / 6) ** 2))), DATES[:40])
    total = giving(cases.to_numpy().cumsum(), pad="last")
    with pytest.warns(et.EpituneWarning, match="never does.*counts='interval'"):
        Panel([et.Observed("cases", cases)], pilot(total))
    assert compared(total, cases, counts="interval") == cases.tolist()


def test_noisy_data_on_a_rise_are_not_taken_for_new_cases_or_earlier_ones():
    rng, means, alarms = np.random.default_rng(0), 20 * np.exp(0.05 * np.arange(28)), 0
    runs = {pad: pilot(giving(means, pad=pad)) for pad in (None, "zero")}
    for _ in range(30):
        counts = rng.negative_binomial(10, 10 / (10 + means))
        with warnings.catch_warnings(record=True, action="always") as caught:
            Panel([et.Observed("cases", counts)], runs[None])
            Panel([et.Observed("cases", counts.cumsum(), counts="cumulative")], runs["zero"])
        alarms += len(caught)
    assert alarms == 0


def test_a_few_days_of_earlier_cases_are_noticed():
    with pytest.warns(et.EpituneWarning, match="before the model's day 0"):
        assert compared(giving(np.full(9, 10.0), pad="zero"), [45, 55, 65, 75], counts="cumulative") == [10, 10, 10]


def test_weeks_by_number_and_quarters_by_period():
    ramp = giving(np.arange(300.0), pad="zero")
    assert compared(ramp, pd.Series([21, 70, 119], [1, 2, 3]), counts="weekly") == [21, 70, 119]
    quarters = pd.Series([92, 92], pd.period_range("2021-07", periods=2, freq="Q"))
    assert compared(giving(np.ones(400), pad="zero"), quarters, counts="interval") == [92, 92]


def test_times_of_day_are_not_dropped_in_silence_where_the_model_has_them():
    at_noon = pd.Series(1.0, DATES[:3] + pd.Timedelta(hours=12))
    assert compared(giving(np.ones(9)), at_noon) == [1, 1, 1]
    with pytest.warns(et.EpituneWarning, match="times of day"):
        compared(giving(pd.Series(1.0, np.arange(0, 9, 0.5))), at_noon)

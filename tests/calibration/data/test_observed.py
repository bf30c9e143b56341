"""Reading observed data, and lining them up with a model's days."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import epitune as et
from epitune.calibration.data.alignment import Panel
from epitune.platform.runner import Point
from tests.calibration.series_models import SIR_RANGES, fit_to, level, normal, ramp, smooth_sir
from tests.support import MemoryRunner

pytestmark = pytest.mark.filterwarnings("error::epitune.EpituneWarning")

DAILY = np.arange(1.0, 29.0)
DATES = pd.date_range("2021-03-01", periods=28)
WEEKLY = DAILY.reshape(4, 7).sum(axis=1)


def lined_up(observed, model=ramp):
    """The values that are compared, and what one run gives for them."""
    runs = MemoryRunner().run(model, [Point({}, range(2))])
    panel = Panel([observed], runs)
    return panel.values.tolist(), panel.simulated(runs)[0].tolist()


def saved(folder, text):
    (folder / "cases.csv").write_text(text)
    return folder / "cases.csv"


@pytest.mark.parametrize(
    ("data", "wanted"),
    [
        ([1, 2, 3], [1, 2, 3]),
        (np.array([1, np.nan, 3]), [1, 3]),
        ([None, 2, None, 4], [2, 4]),
        (np.ma.masked_equal([1, -9, 3], -9), [1, 3]),
        (pd.Series([1, 2, 3]), [1, 2, 3]),
        (pd.Series([5, 9], index=[4, 8]), [5, 9]),
        ({4: 5, 8: 9}, [5, 9]),
        (pd.Series([5, np.nan, 9], index=DATES[[4, 5, 8]]), [5, 9]),
        (pd.Series([9, 5], index=DATES[[8, 4]]), [5, 9]),
        (pd.DataFrame({"day": [4, 8], "cases": [5, 9]}), [5, 9]),
        (pd.DataFrame({"date": DATES[[4, 8]], "cases": [5, 9]}), [5, 9]),
        (xr.DataArray([5, 9], {"day": [4, 8]}), [5, 9]),
    ],
)
def test_each_form_of_data_meets_its_own_days(data, wanted):
    assert lined_up(et.Observed("y", data)) == (wanted, wanted)


@pytest.mark.parametrize(
    "text", ["date,cases\n2021-03-05,5\n2021-03-06,\n2021-03-20,20\n", "day;cases\n4;5\n19;20\n"], ids=["date", "day"]
)
def test_a_file_meets_its_own_days(tmp_path, text):
    assert lined_up(et.Observed("y", saved(tmp_path, text))) == ([5, 20], [5, 20])


def test_start_overrides_the_date_of_day_zero():
    assert lined_up(et.Observed("y", pd.Series([7, 8], DATES[:2]), start="2021-02-23")) == ([7, 8], [7, 8])


@pytest.mark.parametrize("output", ["y", "total"])
@pytest.mark.parametrize(
    ("data", "week"),
    [(WEEKLY, None), (pd.Series(WEEKLY, DATES[6::7]), "ending"), (pd.Series(WEEKLY, DATES[::7]), "starting")],
)
def test_weekly_counts_are_sums_of_seven_days(output, data, week):
    assert lined_up(et.Observed(output, data, counts="weekly", week=week)) == (WEEKLY.tolist(), WEEKLY.tolist())


@given(days=st.sets(st.integers(0, 27), min_size=2), output=st.sampled_from(["y", "total"]))
def test_cumulative_counts_become_increments_whichever_days_are_missing(days, output):
    totals = [total if day in days else None for day, total in enumerate(DAILY.cumsum())]
    values, simulated = lined_up(et.Observed(output, totals, "poisson", counts="cumulative"))
    assert values == simulated
    assert np.cumsum(values).tolist() == [total for total in totals if total]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("date,cases\n2021-03-01,1\n2021-03-02,-2\n", {}, r"cases\.csv, row 3, column 'cases'.*negative"),
        ("day,cases\n0,1\n1,-2\n", {"likelihood": "poisson"}, r"cases\.csv, row 3, column 'cases'.*negative"),
        ("date,cases\n2021-03-01,1\n2021-03-01,2\n", {}, r"cases\.csv.*row.*3.*'date'"),
        ("date,cases\n2021-03-01,1\n2021-03-02,many\n2021-03-03,4\n", {}, r"cases\.csv, row 3, column 'cases'.*many"),
        ("date,cases\n2020-03-01,1\n2020-03-02,2\n", {}, r"cases\.csv, row 2, column 'date'.*wholly outside"),
        ("date,cases\n03/04/2021,1\n03/05/2021,2\n", {}, r"(?s)cases\.csv.*date_order"),
        ("date,local,imported\n2021-03-01,1,2\n2021-03-02,2,3\n", {}, r"(?s)cases\.csv.*column="),
        ("day,cases\n0,5\n1,4\n", {"likelihood": "poisson", "counts": "cumulative"}, r"row 3.*falls from 5 to 4"),
        ("date,cases\n2021-03-07,5\n2021-03-09,4\n", {"counts": "weekly"}, r"row 3, column 'date'.*not weekly"),
    ],
)
def test_a_bad_file_is_refused_with_its_place(tmp_path, text, options, message):
    with pytest.raises(et.EpituneError, match=message):
        lined_up(et.Observed("y", saved(tmp_path, text), **options))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([1, 2], {"likelihood": "poison"}, "Did you mean 'poisson'"),
        ([1, 2], {"likelihood": "poisson", "sd": 1}, "belongs to likelihood='normal'"),
        ([1, 2], {"likelihood": "normal", "sd": 0}, "above 0"),
        ([1, 2], {"column": "cases"}, "plain numbers"),
        ([1, 2], {"start": "2021-03-01"}, "has no dates"),
        ([1, 2], {"week": "ending"}, "counts='weekly'"),
        ([1, "two"], {}, "at 1: 'two' is not a number"),
        ([1, np.inf], {}, "at 1: the value is infinite"),
        ([1, -2], {"likelihood": "poisson"}, "at 1: the count -2 is negative"),
        ([], {}, "no values"),
        ([[1, 2], [3, 4]], {}, "one series"),
    ],
)
def test_bad_arguments_are_refused_at_once(data, options, message):
    with pytest.raises(et.EpituneError, match=message):
        et.Observed("y", data, **options)


@pytest.mark.parametrize(
    ("model", "vary", "observed", "message"),
    [
        (smooth_sir, SIR_RANGES, et.Observed("y", pd.Series(DAILY, DATES)), "which date its day 0 is"),
        (smooth_sir, SIR_RANGES, et.Observed("why", DAILY), "no output 'why'"),
        (smooth_sir, SIR_RANGES, et.Observed("r0", DAILY), "is one number"),
        (normal, {"mu": (-1.0, 1.0)}, et.Observed("y", [1, 2], "poisson"), "needs counts of at least 0"),
    ],
)
def test_data_that_do_not_suit_the_model_are_refused(model, vary, observed, message):
    with pytest.raises(et.EpituneError, match=message):
        fit_to(model, vary, observed)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([4] * 30, {}, "2 of the 30 values.*left out"),
        (pd.Series(WEEKLY, DATES[6::7]), {}, "a week apart"),
        (pd.Series(WEEKLY, DATES[6::7]), {"counts": "weekly"}, "last day of its week"),
        (DAILY.cumsum(), {}, "counts='cumulative'"),
        ([1.5, 2], {"likelihood": "poisson"}, "not a whole number"),
    ],
)
def test_a_guess_is_never_silent(data, options, message):
    with pytest.warns(et.EpituneWarning, match=message):
        lined_up(et.Observed("y", data, **options), level)

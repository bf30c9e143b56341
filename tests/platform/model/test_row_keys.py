"""Tables that models return: which columns are their times and groups."""

import collections

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import epitune as et
from tests.platform.model.test_results import dimensions

pytestmark = pytest.mark.filterwarnings("error::epitune.EpituneWarning")
HALVES, CASES = [0, 0.5, 1], [4, 2, 7]
DATES = pd.date_range("2021-03-01", periods=3)


def table(**columns):
    return pd.DataFrame({**columns, "cases": CASES})


@pytest.mark.parametrize(
    ("result", "name", "labels"),
    [
        (table(times=HALVES), "times", HALVES),
        (table(**{"Time (days)": HALVES}), "time", HALVES),
        (table(t=HALVES, T=[1, 2, 3]), "t", HALVES),
        (table(S=[9, 8, 7], T=[1, 2, 4]), "day", [0, 1, 2]),
        (table(T=HALVES), "T", HALVES),
        (table(t=HALVES).rename_axis("Step"), "t", HALVES),
        (table(day=[5, 5, 2]).rename_axis("person"), "person", [0, 1, 2]),
        (table(week=[1, 2, 3]), "week", [1, 2, 3]),
        (table(week=[1, 1, 1], day=[3, 4, 5]), "day", [3, 4, 5]),
        (table(year=2021), "day", [0, 1, 2]),
        (table(week_ending=pd.date_range("2021-03-01", periods=3, freq="7D")), "day", [0, 7, 14]),
        (table(age_group=["young", "adult", "old"]), "age_group", ["young", "adult", "old"]),
        (table(t=HALVES).to_dict("records"), "t", HALVES),
        (table(t=HALVES).to_records(index=False), "t", HALVES),
        ({"cases": collections.Counter({3: 4, 5: 2, 6: 7})}, "day", [3, 5, 6]),
        ({"Time": HALVES, "cases": CASES}, "day", HALVES),
        (xr.DataArray(CASES, {"t": ("t", [0, 12, 24], {"units": "hours"})}, name="cases"), "t", HALVES),
    ],
)
def test_rows_keep_their_labels(result, name, labels):
    (found,), values = dimensions(result, "cases")
    assert (found.name, found.labels.tolist(), values.tolist()) == (name, labels, CASES)


def test_dates_beside_their_day_numbers_give_the_calendar(study):
    runs = study.simulate(et.simulator(lambda: table(t=range(3), date=DATES), deterministic=True))
    assert list(runs.data_vars) == ["cases"] and (runs.date == DATES).all()


@settings(max_examples=20)
@given(days=st.integers(1, 4), groups=st.sampled_from([["b", "a"], [65, 0, 20]]), random=st.randoms())
def test_a_long_table_in_any_order_puts_each_value_at_its_labels(days, groups, random):
    rows = [(day, group, place, random.random()) for day in range(days) for group in groups for place in "NS"]
    random.shuffle(rows)
    found, values = dimensions(pd.DataFrame(rows, columns=["day", "age", "area", "cases"]), "cases")
    array = xr.DataArray(values, [(each.name, each.labels) for each in found])
    assert [array.sel(day=day, age=age, area=area).item() for day, age, area, _ in rows] == [row[3] for row in rows]


def test_rows_that_a_long_table_lacks_are_padded_or_named(study):
    def counts(rng):
        cases = pd.DataFrame({"day": rng.integers(0, 4, 6), "age": rng.choice(["young", "old"], 6)})
        return {"cases": cases.groupby(["day", "age"]).size()}

    runs = study.simulate(et.simulator(counts, outputs={"cases": et.Output(pad="zero")}), 10)
    assert (runs.cases.sum(["day", "age"], skipna=False) == 6).all()
    lacking = pd.Series([1, 2, 3], pd.MultiIndex.from_tuples([(0, "a"), (0, "b"), (1, "b")], names=["t", "age"]))
    assert dimensions(lacking, "value", outputs={"value": et.Output(pad="last")})[1].tolist() == [[1, 2], [1, 3]]
    with pytest.warns(et.EpituneWarning, match="a combination of t and age.*pad='zero'"):
        study.simulate(et.simulator(lambda: lacking, deterministic=True))


def test_a_long_tables_own_nan_is_never_made_zero():
    index = pd.MultiIndex.from_tuples([(0, "a"), (0, "b"), (1, "b")], names=["t", "age"])
    values = dimensions(pd.Series([1, np.nan, 3], index), "value", outputs={"value": et.Output(pad="zero")})[1]
    assert np.isnan(values[0, 1])

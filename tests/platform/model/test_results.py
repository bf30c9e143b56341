"""What models return, and the labels on it, through the store to the result file."""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import epitune as et
from epitune.platform.model.results import unpack
from epitune.platform.runner import Point
from epitune.platform.storage import frames
from epitune.platform.storage.aligned import Aligned, MemoryRows
from epitune.platform.storage.run_log import RunLog
from epitune.platform.storage.selection import Selection
from tests.support import MemoryRunner

pytestmark = pytest.mark.filterwarnings("error::epitune.EpituneWarning")
HALF_DAYS = np.arange(0, 3.5, 0.5)


def returning(result, **declared):
    return et.simulator(lambda rng: result, deterministic=True, **declared)


def dimensions(result, output, **declared):
    runs = MemoryRunner().run(returning(result, **declared), [Point({}, range(1))])
    return runs.dimensions(output), runs.values[output][0]


class Pair(NamedTuple):
    size: int
    cases: list


@dataclasses.dataclass
class Record:
    size: int
    cases: list


@pytest.mark.parametrize(
    ("result", "expected"),
    [
        (Pair(3, [1, 2]), {"size": 3, "cases": [1, 2]}),
        (Record(3, [1, 2]), {"size": 3, "cases": [1, 2]}),
        (2.5, {"value": 2.5}),
        (np.array([1, 2]), {"value": [1, 2]}),
        (pd.Series([1, 2], name="cases"), {"cases": [1, 2]}),
        (pd.Series({"size": 3, "peak": 2}), {"size": 3, "peak": 2}),
        (pd.DataFrame({"t": [0, 1], "S": [9, 8], "I": [1, 2]}), {"S": [9, 8], "I": [1, 2]}),
        (
            pd.DataFrame({"I": pd.array([1, None], dtype="Int64"), "on": [True, False]}),
            {"I": [1, np.nan], "on": [1, 0]},
        ),
        (xr.Dataset({"cases": ("time", [1, 2]), "size": 3}), {"cases": [1, 2], "size": 3}),
        ({"large": 3**600}, {"large": float(3**600)}),
    ],
)
def test_kinds_of_result(study, result, expected):
    runs = study.simulate(returning(result), replicates=1)
    assert list(runs.data_vars) == list(returning(result).run()) == list(expected)
    for name, value in expected.items():
        np.testing.assert_array_equal(runs[name][0], value)
        assert runs[name].dims == ("replicate", "day")[: 1 + np.ndim(value)]


@pytest.mark.parametrize(
    ("result", "name", "days"),
    [
        ({"x": xr.DataArray(2 * HALF_DAYS, {"time": HALF_DAYS})}, "time", HALF_DAYS),
        (pd.DataFrame({"t": HALF_DAYS, "x": 2 * HALF_DAYS}), "t", HALF_DAYS),
        (pd.DataFrame({"x": 2 * HALF_DAYS}, pd.to_timedelta(HALF_DAYS, "D")), "day", HALF_DAYS),
        ({"t": HALF_DAYS, "x": 2 * HALF_DAYS}, "day", HALF_DAYS),
        ({"dates": pd.date_range("2021-01-05", periods=2, freq="7D"), "x": [2, 16]}, "day", [1, 8]),
        (pd.DataFrame({"date": pd.date_range("2021-01-05", periods=1, tz="Asia/Tokyo"), "x": [2]}), "day", [1]),
        ({"x": pd.Series({20: 40, 10: 20})}, "day", [10, 20]),
        ({"x": pd.Series([0, 2], pd.Index([0.0, 1.0], name="time"))}, "day", [0, 1]),
        (pd.DataFrame({"date": ["2021-01-05", "2021-01-12"], "x": [2, 16]}), "day", [1, 8]),
    ],
)
def test_times_are_kept(study, result, name, days):
    (time,), values = dimensions(result, "x", start_date="2021-01-04")
    assert (time.name, time.days.tolist(), values.tolist()) == (name, list(days), [2 * day for day in days])
    runs = study.simulate(returning(result, start_date="2021-01-04"), replicates=1)
    assert runs.x.sel({name: days[-1]}) == 2 * days[-1]
    assert runs.date.values[-1] == pd.Timestamp("2021-01-04") + pd.Timedelta(days=days[-1])


def test_dated_series_share_day_0(study):
    first, later = (pd.Series([1, 2], pd.date_range(start, periods=2)) for start in ("2021-03-01", "2021-03-02"))
    runs = study.simulate(returning({"later": later, "first": first}), replicates=1)
    np.testing.assert_array_equal([runs["first"][0], runs["later"][0]], [[1, 2, np.nan], [np.nan, 1, 2]])
    assert (runs.day.values.tolist(), runs.date.values[0]) == ([0, 1, 2], np.datetime64("2021-03-01"))


def test_counts_are_aligned_by_label_and_not_by_rank(study):
    chances, count = np.array([0.3, 0.4, 0.3]), 200

    @et.simulator(outputs={"people": et.Output(pad="zero")})
    def groups(rng):
        return {"people": pd.Series(rng.choice(list("abc"), 30, p=chances), name="group").value_counts()}

    means = study.simulate(groups, count).people.mean("replicate").sel(group=list("abc"))
    assert (abs(means - 30 * chances) < 4 * np.sqrt(30 * chances * (1 - chances) / count)).all()


def test_an_absent_label_gets_a_warning(study):
    model = et.simulator(lambda rng: {"people": pd.Series(rng.choice(list("abc"), 2)).value_counts()})
    with pytest.warns(et.EpituneWarning, match="no value of people at a label.*pad='zero'"):
        assert study.simulate(model, 20).people.isnull().any()


def test_a_dataset_keeps_its_names_and_labels_in_every_step(study, tmp_path):
    @et.simulator(deterministic=True)
    def by_age(rng, beta=1.0, other=1.0):
        labels = {"age": ["young", "old"], "time": [0, 7, 14]}
        incidence = xr.DataArray([[beta] * 3, [other] * 3], labels)
        return xr.Dataset({"incidence": incidence, "total": incidence.sum("age")})

    study.simulate(by_age, name="runs")
    with xr.open_dataset(tmp_path / "runs.nc") as runs:
        assert (runs.incidence.dims, runs.total.dims) == (("replicate", "age", "time"), ("replicate", "time"))
        assert (runs.age.values.tolist(), runs.time.values.tolist()) == (["young", "old"], [0, 7, 14])
    found = study.sensitivity(by_age, vary={"beta": (0.0, 1.0), "other": (0.0, 1.0)}, samples=16)
    assert found.indices.incidence.sel(measure="ST", parameter="beta", age="old", time=7) == 0
    assert found.runs.incidence.dims[-2:] == ("age", "time")


def test_declarations_win():
    grid = xr.DataArray([[1, 2, 3], [4, 5, 6]], {"age": ["old", "young"], "day": [0, 1, 2]})
    declared = {"outputs": {"x": et.Output(dims=["day", "age"])}, "coords": {"age": ["young", "old"]}}
    (day, age), values = dimensions({"x": grid}, "x", **declared)
    assert (day.name, age.labels.tolist(), values.tolist()) == ("day", ["young", "old"], [[4, 1], [5, 2], [6, 3]])
    (week,), _ = dimensions({"x": pd.Series({1: 5, 2: 6})}, "x", outputs={"x": et.Output(dims=["week"])})
    assert (week.name, week.labels.tolist(), week.days) == ("week", [1, 2], None)


def test_a_long_table_gets_a_dimension_for_each_key():
    table = pd.DataFrame({"t": [0, 0, 7, 7], "age": list("abab"), "x": [1, 2, 3, 4]})
    (time, age), values = dimensions(table.set_index(["t", "age"]), "x")
    assert (time.days.tolist(), age.labels.tolist(), values.tolist()) == ([0, 7], ["a", "b"], [[1, 2], [3, 4]])
    with pytest.raises(et.EpituneError, match=r"labels of the output 'x' repeat.*set_index"):
        dimensions(table[:3], "x")


def arrivals(rng):
    times = np.r_[0, np.sort(rng.uniform(0, 3, 50))]
    return {"t": times, "so_far": np.arange(51), "new": np.r_[0, np.ones(50)]}


@pytest.mark.parametrize("table", [False, True])
def test_event_times_are_refused_early_and_put_on_days_with_no_new_run(study, tmp_path, table):
    def function(rng):
        return pd.DataFrame(arrivals(rng)) if table else arrivals(rng)

    with pytest.raises(et.EpituneError, match=r"'so_far' is at other times in each replicate.*resample='last'"):
        study.simulate(et.simulator(function), 100_000)
    outputs = {"so_far": et.Output(resample="last"), "new": et.Output(resample="sum")}
    model, size = et.simulator(function, outputs=outputs), next(tmp_path.glob("runs/*.log")).stat().st_size
    runs = study.simulate(model, 2)
    assert next(tmp_path.glob("runs/*.log")).stat().st_size == size
    assert list(runs.data_vars) == ["so_far", "new"]
    times = arrivals(np.random.default_rng(int(runs.replicate_seed[1])))["t"][1:]
    assert runs.so_far[1].values.tolist() == [(times <= day).sum() for day in range(4)]
    assert runs.new[1].values.tolist() == [*np.bincount(times.astype(int)), 0]


def test_a_solvers_own_steps_are_interpolated():
    series = pd.Series([1.0, 2.4, 6.2], [0, 0.7, 2.6])
    assert dimensions({"x": series}, "x", outputs={"x": et.Output(resample="linear")})[1] == pytest.approx([1, 3, 5])


def test_resampling_needs_times():
    declared = {"outputs": {"x": et.Output(resample="last")}}
    assert dimensions({"t": [0.0], "x": [5]}, "x", **declared)[1].tolist() == [5]
    for result in ({"when": [0, 0.2, 0.7], "x": [1, 2, 3]}, {"t": [0, 0.2], "x": [1, 2, 3]}):
        with pytest.raises(et.EpituneError, match="needs a finite time for each value"):
            dimensions(result, "x", **declared)


def test_a_list_of_cases_stays_a_list(study):
    model = et.simulator(arrivals, outputs=dict.fromkeys(["so_far", "new"], et.Output(dims=["event"])))
    assert {variable.dims for variable in study.simulate(model, 3).values()} == {("replicate", "event")}


def test_text_is_left_out_with_a_note(study):
    model = returning({"size": 3, "variant": "delta"})
    with pytest.warns(et.EpituneWarning, match="text or dates as 'variant'"):
        runs = study.simulate(model)
    assert list(runs.data_vars) == ["size"] and "variant" in runs.attrs["notes"]
    study.simulate(model, outputs=["size"])
    with pytest.raises(et.EpituneError, match="'variant' of <lambda> is text"):
        study.simulate(model, outputs=["variant"])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda rng: {"size": 3**700}, "'size' is larger than a 64-bit float"),
        (lambda rng: {"sizes": [1, 3**700]}, "'sizes' is larger than a 64-bit float"),
        (lambda rng: (1, 2), "must return a dict"),
        (lambda rng: {"end": rng.choice(np.array([3, "never"], object))}, "'end' as a number in some"),
        (lambda rng: pd.DataFrame([[1, 2]], columns=["I", "I"]), "two columns called 'I'"),
        (lambda rng: {"x": pd.Series([1, 2], ["a", "a"])}, "labels of the output 'x' repeat: 'a'"),
        (lambda rng: {"x": pd.Series([1, 2], [0.5, np.nan])}, "label of the output 'x'.*missing"),
    ],
)
def test_bad_results_are_named(study, function, message):
    with pytest.raises(et.EpituneError, match=message):
        study.simulate(et.simulator(function), 30)


@pytest.mark.parametrize("units", ["days since first case", "days since 2020-01-01"])
def test_units_never_turn_numbers_into_dates(study, tmp_path, units):
    outputs = {"peak": et.Output(label="Peak day", units=units)}

    @et.simulator(outputs=outputs, deterministic=True)
    def model(rng, start: float = et.param(1.0, label="Start", units=units)):
        return {"peak": start + 10}

    study.simulate(model, grid={"start": [1.0, 2.0]}, name="runs")
    study.calibrate(model, target=et.Target("peak", 12, 0.1), vary={"start": (0.0, 5.0)}, name="fit")
    with xr.open_dataset(tmp_path / "runs.nc") as runs, xr.open_dataset(tmp_path / "fit.nc") as fit:
        assert runs.peak.isel(replicate=0).values.tolist() == [11, 12]
        assert (runs.peak.label, runs.start.label) == ("Peak day", "Start")
        assert not any(variable.dtype.kind in "Mm" for variable in fit.variables.values())


@pytest.mark.parametrize(
    ("dims", "coords", "grid", "expected"),
    [
        (["age"], {"age": [(0, 4), (5, 9)]}, {}, "age"),
        (["age"], {"age": pd.interval_range(0, 10, 2)}, {}, "age"),
        (["age/sex"], {}, {}, "age_sex"),
        (["replicate"], {}, {}, "replicate_dim"),
        (None, {}, {"day": [1, 2, 3]}, "day_dim"),
    ],
)
def test_awkward_dimensions_work(study, dims, coords, grid, expected):
    model = et.simulator(lambda rng, day=1: {"x": rng.random(2)}, outputs={"x": et.Output(dims=dims)}, coords=coords)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        runs = study.simulate(model, 3, grid=grid)
    assert (runs.x.dims[-1], runs.x.shape[-2:]) == (expected, (3, 2))
    assert any(expected in str(warning.message) for warning in caught) == (not coords)


def test_a_failed_replicate_is_not_padded(study):
    @et.simulator(outputs={"short": et.Output(pad="zero")})
    def model(rng):
        assert rng.random() > 0.05
        return {"short": [rng.random()], "long": [1, 2]}

    with pytest.warns(et.EpituneWarning, match="failed"):
        runs = study.simulate(model, 100, on_error="record")
    np.testing.assert_array_equal(runs.short.sel(day=1), np.where(runs.failed, np.nan, 0))


@settings(max_examples=30, derandomize=True, deadline=None)
@given(
    st.one_of(
        *(
            st.lists(st.dictionaries(labels, st.integers(1, 9), min_size=1, max_size=4), min_size=1, max_size=5)
            for labels in (st.sampled_from("abcde"), st.integers(0, 6), st.integers(0, 2).map(lambda n: n / 2))
        )
    ),
    st.integers(1, 3),
)
def test_every_value_stays_at_its_label_in_any_batches(tmp_path_factory, counts, size):
    rows = [unpack({"x": pd.Series(each)}, "model") for each in counts]
    log = RunLog(tmp_path_factory.mktemp("log") / "log")
    for start in range(0, len(rows), size):
        batch = [row["x"] for row in rows[start : start + size]]
        log.append(frames.encode([["0" * 32, start, len(batch)]], ["x"], {"x": batch}))
    stored = Selection("model", log, log.find(np.zeros(1, "V16"), np.array([0]), np.array([len(rows)]), None).pieces())
    for source in (stored, MemoryRows(rows)):
        outputs = Aligned(returning({}, outputs={"x": et.Output(pad="zero")}), source, None)
        labels = outputs.layout("x").dimensions[0].labels.tolist()
        assert set(labels) == set().union(*counts)
        assert outputs.read("x").tolist() == [[each.get(label, 0) for label in labels] for each in counts]
    log.close()

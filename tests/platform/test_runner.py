"""Designs, the tally of runs and failures, and reading in blocks."""

import json
import warnings

import numpy as np
import pytest

import epitune as et
from epitune.platform.errors import ModelError
from epitune.platform.runner import Design, Point
from epitune.platform.tally import TooManyFailures
from tests.support import MemoryRunner


@et.simulator
def fragile(rng, x=0.5, y=0.5, rate=0.0, above=2.0, corner=2.0, tag="a"):
    if rng.random() < rate or x > above or min(x, y) > corner:
        raise RuntimeError("no luck")
    return {"value": x + rng.normal(), "series": np.arange(6.0).reshape(2, 3) * y}


def scattered(seed, count=1000, shared=1):
    x, y = np.random.default_rng(seed).random((2, count))
    blocks = np.arange(count) // shared
    return Design({"x": x[blocks], "y": y}, 1, [f"{seed}/{block}" for block in range(count)], stream_of=blocks)


def concluded(model, design, **options):
    runner, attrs = MemoryRunner(on_error="record"), {"notes": "Earlier."}
    runner.run(model, design, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        runner.tally.conclude(attrs)
    assert len(caught) == ("failed_runs" in attrs)
    return attrs


@pytest.mark.parametrize("seed", range(5))
def test_a_design_is_its_points(seed):
    rng = np.random.default_rng(seed)
    values = [1, 1.0, True, "a", None, 2**70, (1, 2), 0.25]
    points = [
        Point(
            {name: values[rng.integers(len(values) if name == "a" else 1)] for name in "abc" if rng.random() < 0.8},
            range(start, start + rng.integers(4)),
            str(rng.integers(3)),
        )
        for start in rng.integers(9, size=20).tolist()
    ]
    design = Design.of(points)
    assert list(design) == points == [design[index] for index in range(20)]
    assert [[type(p.params.get(name)) for name in "abc"] for p in design[3:]] == [
        [type(p.params.get(name)) for name in "abc"] for p in points[3:]
    ]


def test_runs_and_rounds_count_what_is_distinct():
    runner = MemoryRunner()
    runner.run(fragile, [Point({"x": 1}, range(5)), Point({"x": 2.0, "tag": "b"}, range(5))])
    runner.run(fragile, Design({"x": np.array([1.0, 2.0])}, 8))
    runner.run(fragile, [Point({"tag": "b", "x": 2}, range(3))])
    assert (runner.tally.runs, runner.tally.rounds) == (10 + 3 + 8, 2)


def test_a_few_failures_are_marked_and_reported_once():
    runs = MemoryRunner(on_error="record").run(fragile.with_params(rate=0.02), scattered(0))
    assert runs.failed.any()
    assert np.array_equal(runs.failed, np.isnan(runs.values["value"]))
    runs.require_finite("value", except_failed=True)
    attrs = concluded(fragile.with_params(rate=0.02), scattered(0))
    assert (attrs["failed_runs"], attrs["attempted_runs"]) == (runs.failed.sum(), 1000)
    assert attrs["notes"].startswith(f"Earlier.\n{runs.failed.sum()} of 1,000 runs of fragile failed")
    assert "no luck" in json.loads(attrs["failures"])[0]["detail"]


@pytest.mark.parametrize("shared", [1, 10])
def test_failures_at_random_have_no_region(shared):
    for seed in range(4):
        assert not concluded(fragile.with_params(rate=0.03), scattered(seed, 600, shared)).get("failed_region")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"rate": 0.2}, "More than 10%"),
        ({"above": 0.94}, r"Where x is from 0\.94\d* to (0\.99\d*|1), (\d+) of \2 failed"),
        ({"corner": 0.77}, r"Where . is from 0\.7\d* to \S+ and . is from 0\.7"),
    ],
)
def test_too_many_failures_are_refused_unless_exploring(changes, words):
    with pytest.raises(TooManyFailures, match=words):
        concluded(fragile.with_params(**changes), scattered(1))
    assert concluded(fragile.with_params(**changes), scattered(1), exploring=True)["failed_runs"] > 25


def test_a_failing_sliver_is_named():
    assert concluded(fragile.with_params(above=0.99), scattered(2))["failed_region"].startswith("x is from 0.99")


def test_a_request_that_fails_whole_has_rows_of_nan():
    runner, model = MemoryRunner(on_error="record"), fragile.with_params(above=0.6)
    with pytest.raises(ModelError, match="no luck"):
        runner.run(model, [Point({"x": 0.9}, range(2))])
    runner.run(model, [Point({}, range(50))])
    runs = runner.run(model, [Point({"x": 0.9}, range(2))], ["series"])
    assert runs.failed.all()
    assert np.array_equal(runs.values["series"], np.full((2, 2, 3), np.nan), equal_nan=True)


def test_blocks_make_up_the_whole():
    runs = MemoryRunner().run(fragile, scattered(0, 11))
    whole = runs.values["series"]
    rows, columns = ([b for _, b in blocks("series", 200)] for blocks in (runs.row_blocks, runs.column_blocks))
    assert (len(rows), len(columns)) == (3, 3)
    assert np.array_equal(np.vstack(rows), whole)
    assert np.array_equal(np.hstack(columns), whole.reshape(11, 6))

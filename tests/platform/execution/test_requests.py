"""Requests to a study's runner: designs as arrays, failures that are left out, and the dry run."""

import contextlib
import re
import time
from typing import Literal

import numpy as np
import pydantic
import pytest

import epitune as et
from epitune.platform.design import UNCHANGED, rows_of
from epitune.platform.execution import overrides
from epitune.platform.execution.dry_run import DryRun
from epitune.platform.identity.design_keys import design_keys
from epitune.platform.identity.job import Job, run_key
from epitune.platform.runner import Design, Point
from epitune.platform.storage.run_index import keys_to_hex
from epitune.platform.tally import TooManyFailures
from tests.support import MemoryRunner

TABLES = [np.arange(3.0), np.ones(3)]


@et.simulator
def varied(
    rng, a: float = et.param(0.5, low=-1, high=1), n: int = 2, mode: Literal["x", "y"] = "x", free=1, table=None
):
    extra = 0 if table is None else table.sum()
    return {"v": rng.random() + a + n + (mode == "y") + extra + 10 * (free is True), "s": np.arange(6.0) * a}


class Linked(pydantic.BaseModel):
    a: float = 0.5
    n: int = 2
    twice: float = 0.0

    def model_post_init(self, _):
        self.twice = 2 * self.a * self.n


@et.simulator
def linked(rng, params: Linked):
    return {"v": rng.random() + params.twice + params.n, "s": np.zeros(6)}


def design_for(model, seed, count=120):
    rng = np.random.default_rng(seed)

    def some(values):
        return [values[index] for index in rng.integers(len(values), size=count)]

    columns = {"a": rng.choice([0.0, -0.0, *rng.uniform(-1, 1, 60)], count), "n": rng.integers(5, size=count)}
    if model is varied and seed % 2:
        columns |= {"mode": some("xy"), "free": some([1, True, 2.5, UNCHANGED]), "table": some([*TABLES, None])}
    return Design(columns, rng.integers(3, size=count), ["p", "q"], stream_of=some([0, 1]), first=some([0, 1, 5]))


@contextlib.contextmanager
def runner_of(folder, model, timeout=None, on_error="raise"):
    with et.Study(folder, workers=0, progress=False) as study:  # noqa: SIM117
        with study._step("calibrate", study._stored(model), "step", None, timeout, on_error) as step:
            yield step.runner


@pytest.mark.parametrize("model", [varied, linked])
@pytest.mark.parametrize("seed", range(4))
def test_a_design_has_the_keys_and_the_runs_of_its_points(tmp_path, model, seed):
    design, job = design_for(model, seed), Job(model)
    streams = design.stream_keys(0)
    keys, changes = design_keys(job, design, streams)
    points = [job.point(point.params) for point in design]
    assert keys_to_hex(keys) == [run_key(number, int(s)) for (number, _), s in zip(points, streams, strict=True)]
    assert list(rows_of(changes, len(design))) == [sent for _, sent in points]
    expected = MemoryRunner().run(model, list(design)).values
    with runner_of(tmp_path, model) as runner:
        runner.run(model, design.take(slice(seed, None, 3)), ["v"] if seed > 1 else None)
        runs = runner.run(model, design)
        assert np.array_equal(runs.read("s", slice(5, 50), slice(2, 4)), expected["s"][5:50, 2:4])
        assert all(np.array_equal(runs.values[name], expected[name]) for name in "vs")


@pytest.mark.parametrize(("value", "words"), [(1.5, "a = 1.5 is out of bounds"), (np.nan, "a is NaN")])
def test_one_bad_point_of_a_design_is_found(value, words):
    values = np.linspace(0, 1, 500)
    values[137] = value
    with pytest.raises(et.EpituneError, match=words):
        design_keys(Job(varied), Design({"a": values}), np.zeros(500, np.uint64))


def test_runs_that_were_left_out_are_not_waited_for_again(tmp_path, capsys):
    @et.simulator
    def slow(rng, x: float = 0.0):
        print("ran")
        time.sleep(0.2 * (x == 1))
        return {"v": 1 / (x - 2)}

    def outcome(timeout, on_error="record"):
        with runner_of(tmp_path, slow, timeout, on_error) as runner:
            for _ in range(2):
                runs = runner.run(slow, [Point({"x": x}, range(1)) for x in (0.0, 1.0, 2.0)])
            assert (runner.tally.runs, runner.tally.failed) == (3, len(runs.failures))
        return [(failure.point, failure.kind) for failure in runs.failures], capsys.readouterr().out.count("ran")

    assert outcome(0.1)[0] == [(1, "timeout"), (2, "error")]
    assert outcome(0.1) == ([(1, "timeout"), (2, "error")], 0)
    longer = outcome(5)
    assert longer[0] == [(2, "error")] and longer[1] > 0
    with pytest.raises(et.EpituneError, match="ZeroDivisionError"):
        outcome(5, "raise")


def test_a_round_stops_once_its_failures_are_surely_too_many(tmp_path, capsys):
    @et.simulator
    def broken(rng, x: float = 0.0):
        print("ran")
        time.sleep(0.0002)
        return {"v": 1 / int(rng.integers(2))}

    with (
        pytest.raises(TooManyFailures, match="have failed already"),
        runner_of(tmp_path, broken, None, "record") as run,
    ):
        run.run(broken, Design({"x": np.linspace(0, 1, 4000)}, first=np.arange(4000)))
    assert capsys.readouterr().out.count("ran") < 3000


def test_a_dry_run_sizes_each_step_from_a_few_runs(tmp_path, capsys):
    @et.simulator
    def model(rng, beta: float = 0.3, days: float = 7.0):
        return {"r0": rng.poisson(beta * days), "series": rng.random(100)}

    def script(study):
        fit = study.calibrate(model, vary={"beta": (0.1, 1.0)}, target=et.R0(2.5, 0.3), name="fit")
        print(study.simulate(fit, 1000, grid={"days": [4, 5]}, name="runs"))
        return study.sensitivity(model, vary={"beta": (0.1, 0.5), "days": (4.0, 9.0)}, samples=2**14, replicates=2)

    dry = DryRun()
    with overrides.forced(0, None, dry), dry, et.Study(tmp_path, progress=False) as study:
        script(study).table()
        pytest.fail("the script went on without its result")
    printed = capsys.readouterr().out
    assert "fit: run now" in printed and "no later step was sized" in printed
    assert re.findall(r"(\w+): ([\d,]+) runs to do", printed) == [("runs", "1,979"), ("sensitivity", "131,051")]
    assert sorted(file.name for file in tmp_path.glob("*.nc")) == ["fit.nc"]
    predicted = float(re.search(r"runs: .* and ([\d.]+) MB", printed)[1]) * 1e6
    before = sum(file.stat().st_size for file in tmp_path.rglob("*"))
    with et.Study(tmp_path, workers=0, progress=False) as study:
        study.simulate(model, 1000, grid={"days": [4, 5]})
    assert sum(file.stat().st_size for file in tmp_path.rglob("*")) - before == pytest.approx(predicted, rel=0.1)

"""`study.simulate`, in this process."""

import json
import re
import time

import numpy as np
import pytest

import epitune as et

OUTPUTS = {
    "incidence": et.Output(pad="zero"),
    "total": et.Output(pad="last"),
    "by_age": et.Output(dims="age"),
    "table": et.Output(dims=("day", "age"), pad="zero"),
}


@et.simulator(outputs=OUTPUTS, coords={"age": ["young", "old"]}, start_date="2020-02-01", scenarios={"0": {"beta": 0}})
def outbreak(rng, beta: float = et.param(1.0, units="1/day", low=0), shut: bool = False, mode: str = "a"):
    days = rng.integers(1, 6)
    incidence = np.full(days, 2)
    return {
        "draw": rng.random() + beta,
        "days": days,
        "ended": np.inf if days == 5 else days,
        "incidence": incidence,
        "total": incidence.cumsum(),
        "undeclared": list(incidence),
        "by_age": (1, 2),
        "table": np.ones((days, 2)),
    }


@pytest.fixture
def study(tmp_path):
    with et.Study(tmp_path, seed=1, workers=0) as opened:
        yield opened


def test_scenarios_and_grids_are_dimensions_that_share_streams(study):
    grid = {"shut": [False, True], "mode": ["a", "<b>"], "beta": np.array([1.0, 3.0])}
    runs = study.simulate(outbreak, replicates=5, scenarios={"one": {}, 2: {"shut": True}}, grid=grid)
    assert runs.draw.dims == ("scenario", "shut", "mode", "beta", "replicate")
    assert runs.table.dims[-3:] == ("replicate", "day", "age")
    assert runs.scenario.values.tolist() == ["one", "2"]
    assert runs.beta.attrs["units"] == "1/day"
    np.testing.assert_allclose(runs.draw.sel(beta=3, shut=True, mode="<b>") - runs.draw.sel(beta=1), 2)
    assert runs.draw.values[0, 0, 0, 0].tolist() == [outbreak.run(s)["draw"] for s in runs.replicate_seed.values]


def test_series_that_end_early_are_padded_as_declared(study):
    runs = study.simulate(outbreak, 40)
    assert runs.sizes == {"replicate": 40, "day": 5, "age": 2}
    assert str(runs.date.values[1]).startswith("2020-02-02")
    np.testing.assert_array_equal(runs.incidence.sum("day"), 2 * runs.days)
    np.testing.assert_array_equal(runs.total.isel(day=-1), 2 * runs.days)
    np.testing.assert_array_equal(runs.undeclared.count("day"), runs.days)
    np.testing.assert_array_equal(runs.table.sel(age="old").sum("day"), runs.days)
    assert np.isinf(runs.ended).any()


def test_a_models_own_scenarios_go_by_label(study):
    assert study.simulate(outbreak, 3, scenarios=[0]).draw.max() < 1


def test_a_model_may_change_its_arguments_and_reuse_its_buffer(study):
    @et.simulator
    def careless(rng, small=np.zeros(2), large=np.zeros(200_000), listed=[]):  # noqa: B006, B008
        small += 1
        large += 1
        listed.append(1)
        buffer[:] = rng.random()
        return {"touched": small[0] + large[0] + len(listed), "buffer": buffer}

    buffer = np.zeros(2)
    runs = study.simulate(careless, 6)
    assert runs.touched.values.tolist() == [3] * 6
    assert len(np.unique(runs.buffer)) == 6


def test_an_output_named_like_a_grid_parameter_is_kept(study):
    with pytest.warns(et.EpituneWarning, match="r0_output"):
        runs = study.simulate(et.simulator(lambda rng, r0=1.0: {"r0": 2 * r0}), 1, grid={"r0": [1.0, 2.0]})
    assert runs.r0_output.values.tolist() == [[2], [4]]


@et.simulator
def fragile(rng, limit: float = 0.8):
    draw = rng.random()
    if draw > limit:
        raise ValueError(f"too large: {draw}")
    return {"draw": draw}


def test_a_model_that_raises_shows_its_traceback_and_how_to_repeat_it(study):
    with pytest.raises(et.EpituneError) as caught:
        study.simulate(fragile, 100, scenarios={"tight": {"limit": 0.7}})
    message = str(caught.value)
    assert "limit=0.7" in message
    assert "raise ValueError" in message
    assert "epitune/platform" not in message
    with pytest.raises(ValueError, match=re.search(r"too large: 0\.\d+", message).group()):
        eval(re.search(r"in this process: (.*)", message).group(1))


def test_failures_can_be_recorded(study):
    with pytest.warns(et.EpituneWarning, match="runs failed"):
        runs = study.simulate(fragile, 50, grid={"limit": [0.5, 1.0]}, on_error="record")
    np.testing.assert_array_equal(runs.failed.sel(limit=0.5), runs.draw.sel(limit=1) > 0.5)
    np.testing.assert_array_equal(runs.failed, np.isnan(runs.draw))
    failures = json.loads(runs.attrs["failures"])
    assert len(failures) == runs.attrs["failed_runs"] == runs.failed.sum()
    assert failures[0]["seed"] == runs.replicate_seed[failures[0]["replicate"]]


def test_a_timeout_stops_a_replicate_in_this_process_too(study):
    @et.simulator
    def stuck(rng, hang: bool = False):
        time.sleep(600 * hang)
        return {"x": 1}

    with pytest.warns(et.EpituneWarning, match="timeout=0.5"):
        runs = study.simulate(stuck, 1, grid={"hang": [False, True]}, timeout=0.5, on_error="record")
    assert runs.failed.values.tolist() == [[False], [True]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"replicates": 0}, "replicates must be a whole number"),
        ({"outputs": ["incidense"]}, "Did you mean 'incidence'"),
        ({"scenarios": ["O"]}, "no scenario 'O'"),
        ({"scenarios": {"low": {"beta": -1}}}, "scenario 'low'.*out of bounds"),
        ({"scenarios": {"beta": 2}}, "maps each label to parameter changes"),
        ({"grid": {"bet": [1]}}, "Did you mean 'beta'"),
        ({"grid": {"beta": [1, -1]}}, "out of bounds"),
        ({"grid": {"beta": [1, 1.0]}}, "repeats"),
        ({"grid": {"beta": 1}}, "list of values"),
        ({"timeout": -1}, "positive"),
        ({"on_error": "recrod"}, "Did you mean 'record'"),
    ],
)
def test_bad_requests_are_named(study, arguments, message):
    with pytest.raises(et.EpituneError, match=message):
        study.simulate(outbreak, **arguments)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda rng: None, "must return a dict"),
        (lambda rng: {"x": None}, "'x' is None"),
        (lambda rng: {"x": "3"}, "must be numbers"),
        (lambda rng: {"x": [[1], [1, 2]]}, "must be numbers"),
        (lambda rng: {"per/day": 1}, "without '/'"),
        (lambda rng: {"x": 1} if rng.random() < 0.5 else {"x": 1, "y": 2}, "'y' in some replicates"),
        (lambda rng: {"x": 1 if rng.random() < 0.5 else [1, 2]}, "more dimensions"),
    ],
)
def test_bad_outputs_are_named(study, function, message):
    with pytest.raises(et.EpituneError, match=message):
        study.simulate(et.simulator(function), 30)


def test_a_plain_function_is_told_how_to_become_a_simulator(study):
    with pytest.raises(et.EpituneError, match=r"@epitune\.simulator"):
        study.simulate(lambda rng: {"x": 1})

import random
from typing import Annotated, Literal

import numpy as np
import pydantic
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import epitune as et
from epitune.platform.model.outputs import padded
from epitune.platform.model.seeds import replicate_seeds, stream_key
from epitune.platform.model.space import parse_vary


@et.simulator(scenarios={"quick": {"days": 3}}, r0={"product": et.ExactR0(lambda beta, days: beta * days)})
def model(
    rng,
    beta: float = et.param(0.3, "contacts that infect", units="1/day", low=0, high=5),
    days: Annotated[int, pydantic.Field(gt=0)] = 7,
    mode: Literal["open", "shut"] = "open",
    loose=7,
):
    return {"r0": rng.poisson(beta * days), "legacy": np.random.random(), "python": random.random()}


def test_parameters_are_described():
    beta = model.parameters["beta"]
    assert (beta.kind, beta.allowed, beta.units, beta.meaning) == (float, "0 to 5", "1/day", "contacts that infect")
    assert model.parameters["days"].allowed == "above 0"
    assert model.parameters["mode"].choices == ("open", "shut")
    assert model.params == {"beta": 0.3, "days": 7, "mode": "open", "loose": 7}
    assert model.exact_r0() == pytest.approx(2.1)


def test_a_simulator_is_immutable():
    changed = model.with_params(beta=np.float32(0.5), days=np.int64(4), loose=7.5)
    assert changed.params == {"beta": 0.5, "days": 4, "mode": "open", "loose": 7.5}
    assert model.params["beta"] == 0.3
    with pytest.raises(TypeError):
        model.params["beta"] = 1
    with pytest.raises(AttributeError):
        model.name = "other"
    model.scenarios["quick"]["days"] = 99
    assert model.scenarios == {"quick": {"days": 3}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bta": 1}, "Did you mean 'beta'"),
        ({"beta": 6}, "beta = 6 is out of bounds: it must be 0 to 5"),
        ({"beta": float("nan")}, "NaN"),
        ({"days": 2.5}, "days = 2.5 is not allowed"),
        ({"mode": "ajar"}, "'open' or 'shut'"),
    ],
)
def test_bad_values_are_named(changes, message):
    with pytest.raises(et.EpituneError, match=message):
        model.with_params(**changes)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: et.simulator(lambda rng, beta, /: {}), "by position only"),
        (lambda: et.simulator(output={}), "Did you mean 'outputs'"),
        (lambda: et.simulator(lambda rng: {}, outputs={"x": "zero"}), "Output"),
        (lambda: et.Output(pad="zeros"), "Did you mean 'zero'"),
        (lambda: et.simulator(lambda rng: None).run(), "must return a dict"),
        (lambda: et.simulator(lambda rng, beta: {"x": beta}).run(), "beta has no default"),
        (lambda: model.scenarios["quik"], "Did you mean 'quick'"),
    ],
)
def test_bad_declarations_are_named(make, message):
    with pytest.raises(et.EpituneError, match=message):
        make()


def test_a_seed_fixes_every_generator_and_leaves_the_callers_alone():
    np.random.seed(1)
    expected = np.random.random()
    np.random.seed(1)
    first = model.run(5)
    assert np.random.random() == expected
    assert first == model.run(5)
    assert first["r0"] == np.random.default_rng(5).poisson(2.1)
    assert len({first["legacy"], first["python"], model.run(6)["legacy"], model.run(6)["python"]}) == 4


def test_numbas_global_generator_is_seeded_too():
    import numba

    draw = numba.njit(lambda: np.random.random())
    compiled = et.simulator(lambda rng: {"x": draw()})
    assert compiled.run(1) == compiled.run(1) != compiled.run(2)


def test_validators_of_a_pydantic_model_act_once():
    class Parameters(pydantic.BaseModel):
        percent: Annotated[float, pydantic.AfterValidator(lambda value: value / 100)] = 0.0
        other: int = 1

    @et.simulator
    def typed(rng, params: Parameters):
        return {"share": params.percent}

    assert typed.with_params(percent=50).with_params(other=2).run() == {"share": 0.5}


@given(st.integers(0, 2**63 - 1), st.text(max_size=5), st.integers(0, 10**9), st.integers(1, 50))
def test_a_seed_depends_on_the_replicate_and_not_on_its_batch(seed, stream, start, size):
    key = stream_key(seed, stream)
    together = replicate_seeds(key, range(start, start + size)).tolist()
    assert together == [replicate_seeds(key, range(n, n + 1))[0] for n in range(start, start + size)]
    assert len(set(together)) == size


def test_streams_are_uniform_and_uncorrelated():
    count = 4000
    first, second = (
        np.array([np.random.default_rng(seed).random() for seed in replicate_seeds(stream_key(1, name), range(count))])
        for name in ("a", "b")
    )
    assert stats.kstest(first, "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(first, second)[0, 1]) < 4 / np.sqrt(count)
    assert abs(np.corrcoef(first[1:], first[:-1])[0, 1]) < 4 / np.sqrt(count)


@given(st.lists(st.floats(-9, 9), min_size=1, max_size=5), st.integers(0, 4))
def test_padding(values, more):
    for pad, filler in (("zero", 0.0), ("last", values[-1]), (None, np.nan)):
        np.testing.assert_array_equal(padded(np.array(values), [len(values) + more], pad), values + [filler] * more)


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"beta": (2, 1)}, r"reversed: \(2, 1\). Write \(1, 2\)"),
        ({"beta": (1, 9)}, "out of bounds"),
        ({"beta": stats.norm(1, 1)}, "truncnorm"),
        ({"beta": 0.3}, "tuple"),
        ({"days": (1.5, 3)}, "whole ends"),
        ({"mode": ("open", "shut")}, "list of choices"),
        ({"mode": ["open", "ajar"]}, "ajar"),
        ({"betta": (0, 1)}, "Did you mean 'beta'"),
    ],
)
def test_bad_ranges_are_named(vary, message):
    with pytest.raises(et.EpituneError, match=message):
        parse_vary(model, vary)


def test_two_floats_in_a_list_get_a_warning():
    with pytest.warns(et.EpituneWarning, match=r"write \(0.1, 0.2\)"):
        parse_vary(model, {"beta": [0.1, 0.2]})


def test_an_integer_range_gives_each_value_an_equal_share():
    (days,) = parse_vary(model, {"days": (2, 5)})
    values = [days.value(number) for number in days.quantile((np.arange(400) + 0.5) / 400)]
    assert [values.count(day) for day in (2, 3, 4, 5)] == [100] * 4
    assert all(type(value) is int for value in values)

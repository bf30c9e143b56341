"""Signatures as people write them, paths into their configs, and ranges that are easily misread."""

import copy
import dataclasses
import functools
import types
from typing import Annotated, NamedTuple

import numpy as np
import pydantic
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import epitune as et
from epitune.platform.model.space import accepted, may_refuse, parse_vary

pytestmark = pytest.mark.filterwarnings("error::epitune.EpituneWarning")
DRAW = np.random.default_rng(5).random()


def stored_bytes(study):
    return sum(log.stat().st_size for log in study.path.glob("runs/*.log"))


@dataclasses.dataclass
class Scaled:
    scale: float

    def __call__(self, rng):
        return self.scale * rng.random()


class Settings(pydantic.BaseModel):
    beta: float = 0.3
    seed: int = 1


def from_settings(settings: Settings):
    return settings.beta + settings.seed


@pytest.mark.parametrize(
    ("function", "declared", "expected"),
    [
        (lambda beta=0.3, gamma=0.2: beta / gamma, {}, 1.5),
        (lambda beta, gamma=0.2: beta / gamma, {"params": {"beta": et.param(0.3)}}, 1.5),
        (lambda beta=0.3, rng=None: rng.random(), {}, DRAW),
        (lambda beta=0.3, *, rng, seed=1: rng.random() + seed, {}, DRAW + 1),
        (lambda anything, seed=1: anything.random() + seed, {}, DRAW + 1),
        (lambda seed: seed.random(), {}, DRAW),
        (lambda seed: seed, {"seed": "seed"}, 5),
        (lambda rng, seed=1: rng.random() + seed, {"seed": "seed"}, DRAW + 5),
        (lambda config, seed=None: config["a"] + seed, {"params": {"config": {"a": 1}}}, 6),
        (lambda config={"a": 1}, random_state=None: config["a"] + random_state, {}, 6),
        (lambda beta=1, seed=0: seed, {"params": {"seed": 2}}, 2),
        (lambda **pars: pars["a"] + pars["rand_seed"], {"params": {"a": 1}, "seed": "rand_seed"}, 6),
        (lambda config: config["seed"], {"params": {"config": {"seed": 1}}, "seed": "config.seed"}, 5),
        (from_settings, {"seed": "settings.seed"}, 5.3),
        (functools.partial(lambda scale, rng, beta=0.3: scale * rng.random() * beta, 2, beta=1), {}, 2 * DRAW),
        (Scaled(2), {}, 2 * DRAW),
        (Scaled(3).__call__, {}, 3 * DRAW),
        (lambda rng, *more, **pars: rng.random() + len(pars), {"params": {"a": 1}}, DRAW + 1),
    ],
)
def test_signatures(function, declared, expected):
    assert et.simulator(function, **declared).run(5) == {"value": pytest.approx(expected)}


def test_integer_seeds_differ_fit_any_library_and_repeat(study):
    model = et.simulator(lambda level=0.0, seed=None: {"given": seed, "x": np.random.RandomState(seed).rand()})
    runs = study.simulate(model, 200)
    assert len(np.unique(runs.given)) == 200 and runs.given.max() < 2**31
    assert model.run(int(runs.replicate_seed[7]))["x"] == runs.x[7]
    assert model(np.random.default_rng(1)) == model(np.random.default_rng(1)) != model(np.random.default_rng(2))


def test_a_first_argument_that_was_no_generator_is_explained(study):
    model = et.simulator(lambda config, seed=None: config["beta"])
    for attempt in (model.run, lambda: study.simulate(model), lambda: parse_vary(model, {"config.beta": (0, 1)})):
        with pytest.raises(et.EpituneError, match=r"config, gets the random generator.*params=\{'config'"):
            attempt()


def test_a_first_argument_that_may_run_on_the_generator_gets_a_warning():
    def function(contacts=None, seed=None):
        return contacts is None

    with pytest.warns(et.EpituneWarning, match="contacts, gets the random generator"):
        et.simulator(function)
    assert et.simulator(function, params={"contacts": None}).run() == {"value": True}


def test_a_first_seed_that_must_be_an_integer_is_explained(study):
    with pytest.raises(et.EpituneError, match="seed='seed'"):
        study.simulate(et.simulator(lambda seed: np.random.RandomState(seed).rand()))


def test_a_seed_inside_a_config_differs_by_replicate_and_leaves_the_config_alone(study):
    config = {"run": {"seed": 1}, "beta": 1.0}

    def function(config):
        return {"seed": config["run"]["seed"], "beta": config["beta"]}

    model = et.simulator(function, params={"config": config}, seed="config.run.seed")
    runs = study.simulate(model, 20, grid={"config.beta": [2.0, 3.0]})
    assert len(np.unique(runs.seed)) == 20 and runs.beta[:, 0].values.tolist() == [2, 3] and config["run"]["seed"] == 1
    with pytest.raises(et.EpituneError, match=r"Did you mean 'config.run.seed'"):
        et.simulator(function, params={"config": config}, seed="config.run.sede")


def test_a_partial_has_the_name_and_description_of_its_function():
    def sir(rng, beta=0.3):
        """An SIR model."""

    model = et.simulator(functools.partial(sir, beta=0.5))
    assert (model.name, model.description, model.params["beta"]) == ("sir", "An SIR model.", 0.5)


def test_a_failure_at_a_fraction_suggests_an_integer(study):
    def function(rng, contacts=4, config={"n": 3}):  # noqa: B006
        return rng.random() + len(range(contacts)) + len(range(config["n"]))

    with pytest.raises(et.EpituneError, match="`contacts: int`"):
        study.sensitivity(et.simulator(function), vary={"contacts": (2, 8)}, samples=8)
    with pytest.raises(et.EpituneError, match=r"(?s)'config.n': \(int, 3\).*with_params\(\*\*\{'config.n'"):
        study.sensitivity(et.simulator(function), vary={"config.n": (2, 8)}, samples=8)
    assert parse_vary(et.simulator(function, params={"config.n": (int, 3)}), {"config.n": (2, 8)})[0].integer


def test_one_r0_definition_needs_no_dict():
    assert et.simulator(lambda beta=0.3: beta, r0=et.ExactR0(lambda beta: 5 * beta)).exact_r0() == 1.5


@dataclasses.dataclass(frozen=True)
class Disease:
    beta: float = 0.3
    latent: int = 2
    incubation: float = 5
    r0: float = dataclasses.field(init=False)

    def __post_init__(self):
        if self.latent > self.incubation:
            raise ValueError("latent must not exceed incubation")
        object.__setattr__(self, "r0", 5 * self.beta)


class Checked(pydantic.BaseModel):
    beta: float = et.param(0.3, "Transmission", label="Beta", units="1/day", low=0)
    latent: int = 2
    incubation: float = 5

    @pydantic.model_validator(mode="after")
    def in_order(self):
        assert self.latent <= self.incubation, "latent must not exceed incubation"
        return self


class Named(NamedTuple):
    beta: float = 0.3
    latent: int = 2


def run(config, seed):
    disease = config["disease"]
    disease = types.SimpleNamespace(**disease) if isinstance(disease, dict) else disease
    return {"y": disease.beta + disease.latent + config["sus"][1], "noise": np.random.default_rng(seed).random()}


def configured(disease=None):
    config = {"disease": disease or {"beta": 0.3, "latent": 2}, "sus": np.array([1, 0, 1]), "name": "flu"}
    return et.simulator(run, params={"config": config})


@pytest.mark.parametrize(
    "make",
    [
        lambda **v: {"beta": 0.3, "latent": 2} | v,
        Disease,
        Checked,
        Named,
        lambda **v: types.SimpleNamespace(**{"beta": 0.3, "latent": 2} | v),
    ],
)
def test_a_path_sets_one_value_in_a_copy_and_shares_runs_with_the_whole(study, make):
    disease = make()
    model = configured(disease)
    runs = study.simulate(
        model, 2, grid={"config.disease.beta": [0.1, 0.5]}, scenarios={"a": {}, "b": {"config.sus[1]": 0.25}}
    )
    np.testing.assert_allclose(runs.y[..., 0], [[2.1, 2.5], [2.35, 2.75]])
    assert runs.y.dims == ("scenario", "config.disease.beta", "replicate")
    assert disease == make() and model.params["config.sus"].tolist() == [1, 0, 1]
    before = stored_bytes(study)
    for same in (configured(make(beta=0.5)), model.with_params(**{"config.disease.beta": 0.5})):
        assert same.params["config.disease.beta"] == 0.5
        assert study.simulate(same, 2).noise.values.tolist() == runs.noise[0, 1].values.tolist()
    assert stored_bytes(study) == before


def test_paths_serve_in_calibration_and_sensitivity(study):
    model = configured(Checked())
    fit = study.calibrate(model, target=et.Target("y", 2.7, 0.001), vary={"config.disease.beta": (0.0, 2.0)})
    assert (
        fit.params["config.disease.beta"] == fit.model.params["config"]["disease"].beta == pytest.approx(0.7, abs=1e-3)
    )
    vary = {"config.disease.beta": (0.0, 1.0), "config.sus[1]": (0.0, 3.0)}
    found = study.sensitivity(model, vary=vary, outputs=["y"], samples=64)
    total = found.indices.y.sel(parameter="config.sus[1]")
    assert abs(total.sel(measure="ST") - 0.9) < 2 * total.sel(measure="ST_conf")
    assert found.runs["config.disease.beta"].attrs["units"] == "1/day"


def test_a_path_is_described_by_what_holds_it():
    beta = configured(Checked()).parameters["config.disease.beta"]
    assert (beta.kind, beta.allowed, beta.label, beta.name) == (float, "at least 0", "Beta", "config.disease.beta")
    found = configured(Disease()).parameters
    assert [found[f"config.disease.{name}"].kind for name in ("latent", "incubation")] == [int, float]
    assert list(found) == ["config"] and "config.sus[2]" in found and "config.sus[3]" not in found
    bounded = et.simulator(run, params={"config": {"p": 0.3}, "config.p": et.param(units="1/day", high=1)})
    assert bounded.parameters["config.p"].units == "1/day"
    with pytest.raises(et.EpituneError, match="at most 1"):
        bounded.with_params(config={"p": 2})


@pytest.mark.parametrize("kind", [Disease, Checked])
def test_validators_see_the_values_together(kind):
    model, names = configured(kind()), ["config.disease.latent", "config.disease.incubation"]
    combinations = [dict(zip(names, values, strict=True)) for values in ((7, 9), (1, 1.5), (3, 2))]
    assert accepted(model, combinations).tolist() == [True, True, False]
    assert not may_refuse(model, ["config.sus[0]"]) and not may_refuse(configured(), names[:1])
    assert len(parse_vary(model, {names[0]: [1, 3, 7], names[1]: (2, 9)})) == 2


def test_what_a_record_derives_follows_but_nothing_is_converted_twice():
    assert configured(Disease()).with_params(**{"config.disease.beta": 1}).params["config.disease"].r0 == 5

    @dataclasses.dataclass
    class Percent:
        beta: float = 0.3
        coverage: float = 80

        def __post_init__(self):
            self.coverage /= 100

    with pytest.raises(et.EpituneError, match="changes its coverage each time"):
        configured(Percent()).with_params(**{"config.disease.beta": 1})


def test_a_worker_gets_what_the_validators_made(study):
    class Outer(pydantic.BaseModel):
        disease: Checked = Checked()
        sus: list[float] = [1, 1]

    def typed(rng, config: Outer):
        return config.disease.beta + config.sus[0] + 0 * rng.random()

    def shares(mix: Annotated[list[float], pydantic.AfterValidator(lambda v: [x / sum(v) for x in v])] = [1, 1]):  # noqa: B006
        return mix[1]

    for function, changes, grid, expected in (
        (typed, {}, {"sus[0]": [2, 3]}, [2.3, 3.3]),
        (typed, {"disease": {"latent": 1}}, {"config.disease.beta": [2, 3]}, [3, 4]),
        (shares, {}, {"mix[0]": [0, 3]}, [1, 0.25]),
    ):
        runs = study.simulate(et.simulator(function).with_params(**changes), 1, grid=grid)
        assert runs["value"].values.ravel() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"config.disease.bta": (0, 1)}, "Did you mean 'config.disease.beta'"),
        ({"config.desease.beta": (0, 1)}, "Did you mean 'config.disease.beta'"),
        ({"beta": (0, 1)}, "Did you mean 'config.disease.beta'"),
        ({"config.sus[3]": (0, 1)}, "config.sus has 3 values"),
        ({"config.disease.beta.x": (0, 1)}, "has no parts"),
        ({"config..beta": (0, 1)}, "is no path"),
        ({"config.a/b": (0, 1)}, "netCDF forbids"),
        ({"config.name": (0, 1)}, "'flu', which is no number"),
        ({"config.disease": (0, 1)}, "no number.*'config.disease.beta'"),
        ({"config.disease": [0, 1, 2]}, "no number.*'config.disease.beta'"),
        ({"config.sus[0]": (0, 1), "config.sus[-3]": (0, 1)}, "set the same value"),
        ({"config.sus[0]": stats.norm([0.2, 0.3], 0.01)}, "arrays as its arguments"),
    ],
)
def test_bad_paths_and_ranges_are_named(vary, message):
    with pytest.raises(et.EpituneError, match=message):
        parse_vary(configured(), vary)


nested = st.recursive(
    st.integers(0, 9),
    lambda inner: (
        st.lists(inner, min_size=1, max_size=3)
        | st.dictionaries(st.sampled_from(["a", "b c", "0-4", "x.y", 65]), inner, min_size=1, max_size=3)
    ),
    max_leaves=6,
)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(nested, st.data())
def test_a_path_changes_its_value_and_no_other(inner, data):
    config = {"inner": inner}
    before, expected = copy.deepcopy(config), copy.deepcopy(config)
    holder, key, path = expected, "inner", "config.inner"
    while not isinstance(holder[key], int):
        holder = holder[key]
        key = data.draw(st.sampled_from(list(holder) if isinstance(holder, dict) else range(len(holder))))
        path += f"[{key!r}]"
    holder[key] = -1.5
    assert et.simulator(run, params={"config": config}).with_params(**{path: -1.5}).params["config"] == expected
    assert config == before


ranged = et.simulator(lambda delay=1.0, other=1.0, on=0, sus=(1, 1, 1): delay)


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"delay": [0, 0.5]}, r"write \(0, 0.5\)"),
        ({"delay": [24, 48]}, r"write \(24, 48\)"),
        ({"sus": [(0.2, 1), (0.8, 1.2), (1, 2)]}, r'"sus\[0\]": \(0.2, 1\)'),
        (dict(zip(["delay", "other"], np.random.default_rng(0).random((2, 50)), strict=True)), "joint draws"),
    ],
)
def test_lists_that_were_probably_not_meant_as_choices_get_a_warning(vary, message):
    with pytest.warns(et.EpituneWarning, match=message):
        assert all(factor.choices for factor in parse_vary(ranged, vary))


def test_sound_choices_get_none():
    grid = np.linspace(0, 1, 20)
    assert len(parse_vary(ranged, {"delay": grid, "other": grid, "on": [0, 1], "sus": [(1, 1, 1), (1, 2, 3)]})) == 4

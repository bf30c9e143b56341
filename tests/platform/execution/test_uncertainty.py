"""`simulate` with drawn inputs and with a precision."""

import json
import re

import numpy as np
import pandas as pd
import pydantic
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import epitune as et
from epitune.platform.model.draws import even_draws
from epitune.platform.model.space import Factor
from tests.support import sized

pytestmark = pytest.mark.filterwarnings("error::epitune.EpituneWarning")


@et.simulator
def linear(rng, a: float = 1.0, b: float = 1.0, seeds: int = 3, noise: float = 0.01):
    y = a + b + noise * rng.normal()
    return {"y": y, "seen_a": a, "seen_seeds": seeds, "event": rng.random() < a, "curve": y * np.arange(3)}


class Periods(pydantic.BaseModel, frozen=True):
    latent: float = 1.0
    incubation: float = 5.0

    @pydantic.model_validator(mode="after")
    def ordered(self):
        assert self.latent <= self.incubation, "latent must not exceed incubation"
        return self


@et.simulator
def constrained(rng, periods: Periods):
    return {"gap": periods.incubation - periods.latent + 0.01 * rng.normal()}


@pytest.fixture
def study(tmp_path):
    with et.Study(tmp_path, seed=1, workers=0) as study:
        yield study


def test_draws_are_even_paired_and_kept_when_replicates_are_added(study, capsys):
    vary = {"a": (0, 1), "b": stats.norm(5, 2), "seeds": (1, 4)}
    scenarios = {"base": {}, "noisy": {"noise": 1}}
    runs = study.simulate(linear, 64, scenarios=scenarios, vary=vary)
    assert runs.a.dims == ("replicate",)
    assert sorted((runs.a.values * 64).astype(int)) == list(range(64))
    assert sorted((stats.norm(5, 2).cdf(runs.b) * 64).astype(int)) == list(range(64))
    assert np.bincount(runs.seeds).tolist() == [0, 16, 16, 16, 16]
    assert (runs.seen_a == runs.a).all() and (runs.seen_seeds == runs.seeds).all()
    more = study.simulate(linear, 100, scenarios=scenarios, vary=dict(reversed(vary.items())))
    xr.testing.assert_equal(more.isel(replicate=slice(64)), runs)
    assert "128 reused" in capsys.readouterr().err


def test_a_scenario_that_sets_a_drawn_input_shows_in_the_coordinate(study):
    runs = study.simulate(linear, 8, scenarios={"base": {}, "none": {"a": 0}}, grid={"b": [1, 2]}, vary={"a": (1, 2)})
    assert (runs.seen_a == runs.a).all()
    assert (runs.a.sel(scenario="none") == 0).all() and (runs.a.sel(scenario="base") > 1).all()


@pytest.mark.parametrize("form", ["frame", "dataset", "chains"])
def test_joint_draws_keep_their_pairing(study, form):
    a, b = np.random.default_rng(1).multivariate_normal([0, 0], [[1, -0.982], [-0.982, 1]], 400).T
    draws = {
        "frame": pd.DataFrame({"a": a, "b": b}),
        "dataset": xr.Dataset({"a": ("draw", a), "b": ("draw", b)}),
        "chains": xr.Dataset(
            {"a": (("chain", "draw"), a.reshape(4, -1)), "b": (("draw", "chain"), b.reshape(4, -1).T)}
        ),
    }
    runs = study.simulate(linear, vary=draws[form])
    assert sorted(runs.a.values) == sorted(a)
    assert runs.y.std() == pytest.approx(0.19, abs=4 * 0.19 / np.sqrt(2 * 400))


def test_what_validators_refuse_is_outside_the_space(study):
    runs = study.simulate(constrained, 400, vary={"latent": (0, 6), "incubation": (0, 6)})
    assert (runs.latent <= runs.incubation).all() and runs.sizes["replicate"] == 400
    # Uniform on the triangle, the gap has mean 2 and variance 2.
    assert runs.gap.mean() == pytest.approx(2, abs=3 * np.sqrt(2 / 400))
    paired = study.simulate(constrained, 20, scenarios={"a": {}, "b": {"incubation": 2}}, vary={"latent": (0, 6)})
    assert paired.latent.max() <= 2
    with pytest.warns(et.EpituneWarning, match="refuses 1 of the 3 draws.*latent=9"):
        assert study.simulate(constrained, vary=pd.DataFrame({"latent": [1, 9, 2]})).latent.values.tolist() == [1, 2]
    with pytest.raises(et.EpituneError, match=r"(?s)accepts only 0 .*joint draws"):
        study.simulate(constrained, vary={"latent": (6, 9)})


def test_the_first_of_sorted_draws_are_no_sample(study):
    with pytest.warns(et.EpituneWarning, match="sorted by a"):
        study.simulate(linear, 10, vary=pd.DataFrame({"a": np.linspace(0, 1, 50)}))


@given(st.integers(1, 40), st.integers(1, 40), st.integers(0, 99))
def test_more_draws_begin_with_the_same_ones(first, more, seed):
    factors = [Factor("a", 0, 1), Factor("b", choices=("x", "y"))]
    fewer, longer = (
        even_draws(factors, n, seed, lambda row, _: "no" * (row["a"] > 0.7)) for n in (first, first + more)
    )
    assert longer.rows[:first] == fewer.rows and len(longer) == first + more
    assert max(longer.column("a")) <= 0.7


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"vary": pd.DataFrame({"a": [1.0], "sedes": [2]})}, "column 'sedes'.*Did you mean 'seeds'"),
        ({"vary": pd.DataFrame({"a": [1.0, np.nan]})}, "draws of a are NaN.*row 1"),
        ({"vary": pd.DataFrame({"seeds": pd.array([1, None], dtype="Int64")})}, "draws of seeds are NaN"),
        ({"vary": pd.DataFrame({"seeds": [1.5]})}, "refuses every one"),
        ({"vary": pd.DataFrame({"a": []})}, "empty"),
        ({"vary": xr.Dataset({"a": ("x", [1.0]), "b": ("y", [1.0])})}, "share no dimension"),
        ({"vary": {"a": (0, 1)}, "grid": {"a": [1, 2]}}, "both grid= and vary="),
        ({"vary": {"R0": (1, 2)}}, "hold=fit"),
        ({"vary": pd.DataFrame({"R0": [2.0]})}, "hold=fit"),
        ({"grid": {"R0": [1, 2]}}, "hold=fit"),
        ({"scenarios": {"high": {"R0": 3}}}, "hold=fit"),
        ({"precision": 0}, "positive number"),
        ({"precision": {"yy": 1}}, "Did you mean 'y'"),
        ({"precision": {"y": 1}, "outputs": ["event"]}, "outputs= leaves out"),
        ({"replicates": 50, "budget": 10}, "needs 50 runs"),
        ({"replicates": 10**11}, "too large|disk"),
        ({"replicates": 10**9, "vary": {"a": (0, 1)}}, "too large"),
        ({"grid": {"a": range(10**10)}}, "too large"),
        ({"grid": {"a": np.arange(1e5), "b": np.arange(1e5)}}, "too large"),
    ],
)
def test_bad_input_is_named(study, arguments, message):
    with pytest.raises(et.EpituneError, match=message):
        study.simulate(linear, **arguments)


def test_a_precision_is_reached_in_every_cell_at_about_the_known_cost(study):
    runs = study.simulate(linear, grid={"noise": [0.5, 2.0]}, precision={"y": 0.1})
    count = runs.sizes["replicate"]
    assert (stats.t.ppf(0.975, count - 1) * runs.y.std("replicate", ddof=1) / np.sqrt(count) <= 0.1).all()
    # The need is (1.96 × 2 / 0.1)², estimated from a variance of 800 runs, with a tenth to spare.
    assert count == pytest.approx(1.1 * 1537, rel=4 * np.sqrt(2 / 800))
    assert json.loads(runs.attrs["precision"])["y"]["reached"] <= 0.1 and runs.attrs["rounds"] <= 4
    xr.testing.assert_equal(runs, study.simulate(linear, count, grid={"noise": [0.5, 2.0]}))


def test_an_event_that_has_not_happened_is_not_taken_as_known(study):
    runs = study.simulate(linear.with_params(a=0), outputs=["event"], precision=0.005)
    assert runs.sizes["replicate"] > 3.84 / (2 * 0.005) - 4  # Wilson's interval at no events


def test_a_budget_ends_it_with_a_warning_also_on_a_rerun(study):
    for _ in range(2):
        with pytest.warns(et.EpituneWarning, match="precision was not reached.*curve.*Raise budget="):
            runs = study.simulate(linear, vary={"a": (0, 9)}, grid={"b": [1, 2]}, precision={"curve": 0.01}, budget=301)
        assert runs.sizes["replicate"] == 150


def test_means_that_stop_at_a_precision_are_that_close(tmp_path):
    skewed = et.simulator(lambda rng: {"size": rng.poisson(100) * (rng.random() < 0.2)})
    seeds, within = sized(12, 200), 0
    for seed in range(seeds):
        with et.Study(tmp_path / str(seed), seed, workers=0, progress=False) as study:
            within += abs(study.simulate(skewed, precision=4).size.mean() - 20) <= 4
    assert within >= stats.binom.ppf(0.001, seeds, 0.95)


def test_progress_counts_each_run_of_a_precision_once(tmp_path, capsys):
    with et.Study(tmp_path, workers=0) as study:
        first = study.simulate(linear.with_params(noise=1), precision={"y": 0.1}).sizes["replicate"]
        assert re.search(rf": {first} runs in [\d.]+ s\n$", capsys.readouterr().err)
        study.simulate(linear.with_params(noise=1), precision={"y": 0.08})
        assert capsys.readouterr().err.endswith(f", {first} reused\n")

"""`simulate(hold=)`: R0 as an input, on a model whose true R0 is known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import epitune as et
from tests.support import sized

pytestmark = pytest.mark.filterwarnings("error::epitune.EpituneWarning")
SCENARIOS = {"base": {}, "short": {"days": 3}, "crowded": {"contacts": 16}}
R0_VALUES = [1.5, 2, 3, 4, 5]
RANGE = {"beta": (0.002, 0.6)}


def true_r0(beta, days, contacts):
    return contacts * (1 - np.exp(-beta * days))


@et.simulator(r0={"counted": et.EstimatedR0("offspring", vary=RANGE), "formula": et.ExactR0(true_r0, vary=RANGE)})
def model(rng, beta: float = 0.05, days: float = 6.0, contacts: int = 10):
    chance = 1 - np.exp(-beta * days)
    return {"offspring": rng.binomial(contacts, chance, size=20).mean(), "true": true_r0(beta, days, contacts)}


@pytest.fixture
def study(tmp_path):
    with et.Study(tmp_path, seed=1, workers=0, progress=False) as study:
        yield study


@pytest.fixture
def exact(study):
    return study.calibrate(model, target=et.R0(2.5, definition="formula"))


def test_a_grid_of_r0_by_scenarios_is_within_tolerance_for_less_than_separate_fits(tmp_path):
    seeds, within, spent, separate = sized(2, 20), 0, 0, 0
    for seed in range(seeds):
        with et.Study(tmp_path / str(seed), seed, workers=0, progress=False) as study:
            fit = study.calibrate(model, target=et.R0(2.5, 0.05))
            runs = study.simulate(fit, 1, scenarios=SCENARIOS, grid={"R0": R0_VALUES}, hold=fit)
            assert runs.beta.dims == runs.R0_miss.dims == ("scenario", "R0")
            within += int((abs(runs["true"] - runs.R0) <= 0.05).sum())
            spent += runs.attrs["hold_replicates"]
            if seed < sized(1, 20):
                cells = [(model.with_params(**changes), r0) for changes in SCENARIOS.values() for r0 in R0_VALUES]
                separate += sum(study.calibrate(cell, target=et.R0(r0, 0.05)).replicates for cell, r0 in cells)
    print(f"{within} of {15 * seeds} within tolerance; {spent / seeds:.0f} against {separate / sized(1, 20):.0f} runs")
    assert within >= stats.binom.ppf(0.001, 15 * seeds, 0.95)
    assert spent / seeds <= separate / sized(1, 20)


def test_r0_can_be_held_set_by_a_scenario_or_drawn(study, exact):
    runs = study.simulate(exact, 2, scenarios=SCENARIOS | {"variant": {"R0": 4, "days": 3}}, hold=exact)
    assert runs.R0.values.tolist() == [2.5, 2.5, 2.5, 4]
    np.testing.assert_allclose(runs["true"].isel(replicate=0), runs.R0, rtol=1e-6)
    np.testing.assert_allclose(
        true_r0(runs.beta, np.array([6, 3, 6, 3]), np.array([10, 10, 16, 10])), runs.R0, rtol=1e-6
    )
    for vary in ({"R0": (2, 4), "days": (3, 9)}, pd.DataFrame({"R0": [2, 3.5], "days": [4, 5]})):
        drawn = study.simulate(exact, scenarios={"base": {}, "crowded": {"contacts": 16}}, vary=vary, hold=exact)
        assert drawn.beta.dims == ("scenario", "replicate")
        np.testing.assert_allclose(drawn["true"] / drawn.R0, 1, rtol=1e-6)
    assert study.simulate(exact.model.with_params(days=3), 1, hold=exact)["true"].item() == pytest.approx(2.5)


def test_replicates_added_for_a_precision_keep_r0_and_the_first_runs(study, exact):
    request = {"vary": {"R0": (2, 4)}, "scenarios": SCENARIOS, "hold": exact}
    runs = study.simulate(exact, precision={"offspring": 0.08}, **request)
    assert runs.sizes["replicate"] > 100
    np.testing.assert_allclose(runs["true"] / runs.R0, 1, rtol=1e-6)
    xr.testing.assert_equal(runs.isel(replicate=slice(100)), study.simulate(exact, **request))


def test_a_budget_covers_the_holding_too(study):
    fit = study.calibrate(model, target=et.R0(2.5, 0.05))
    with pytest.warns(et.EpituneWarning, match="budget"):
        runs = study.simulate(fit, scenarios=SCENARIOS, hold=fit, budget=200)
    assert runs.attrs["hold_replicates"] + runs["true"].size <= 200


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenarios": SCENARIOS, "grid": {"R0": [2, 12]}}, r"(?s)out of reach.*scenario 'base', R0=12"),
        ({"scenarios": {"low": {"beta": 0.01}}}, "scenario 'low' sets beta, which hold= solves for"),
        ({"grid": {"beta": [0.01]}}, "sets beta"),
        ({"vary": {"beta": (0.01, 0.1)}}, "beta"),
        ({"grid": {"r0": [2]}}, "Did you mean 'R0'"),
        ({"grid": {"R0": ["high"]}}, "R0.*number"),
        ({"hold": 2.5}, "takes the fit"),
    ],
)
def test_bad_input_is_named(study, exact, arguments, message):
    with pytest.raises(et.EpituneError, match=message):
        study.simulate(exact, **{"hold": exact} | arguments)


def test_a_parameter_called_r0_stays_a_parameter(study):
    own = et.simulator(lambda rng, R0=2.0, scale=1.0: {"r0": R0 * scale + 0.001 * rng.normal(), "seen": R0})
    assert study.simulate(own, 2, grid={"R0": [1, 3]}).seen.values[:, 0].tolist() == [1, 3]
    fit = study.calibrate(own, target=et.R0(3), vary={"scale": (0.1, 10)})
    runs = study.simulate(fit, 2, grid={"R0": [1, 3]}, hold=fit)
    np.testing.assert_allclose(runs.scale, [3, 1], rtol=0.02)

"""One target by one parameter, against roots that are known."""

import json

import numpy as np
import optuna
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import isotonic_regression

import epitune as et
from epitune.calibration.calibrate import calibrate
from epitune.calibration.evaluation.axes import Axis
from epitune.calibration.root.curve import isotonic
from tests.calibration.known_models import CURVED, HARD, VectorRunner, least_successes, model_of, negative_binomial
from tests.support import MemoryRunner, sized

OFFSPRING = CURVED["offspring"]
# A fit's standard error is about half its tolerance, so this is four of them.
SURELY = 2.0


@pytest.mark.parametrize("name", CURVED)
def test_fits_are_within_tolerance_and_intervals_cover_at_little_above_the_floor(name):
    case, count = CURVED[name], sized(12, 200)
    within, covered, cost = case.score([case.fit(seed) for seed in range(count)])
    print(f"\n{name}: {within:.1%} within tolerance, {covered:.1%} covered, median cost {cost:.2f} floors")
    assert round(min(within, covered) * count) >= least_successes(count, promised_at=200)
    assert cost <= 1.8 + 3 * 0.1 * np.sqrt(12 / count)  # the median of 12 costs has a standard error of 0.1


@pytest.mark.parametrize("name", HARD)
def test_awkward_responses_are_solved(name):
    case, count = HARD[name], sized(2, 30)
    fits = [case.fit(seed) for seed in range(count)]
    within, covered, cost = case.score(fits)
    print(f"\n{name}: {within:.0%} within tolerance, {covered:.0%} covered, median cost {cost:.3g} floors")
    assert all(fit.converged for fit in fits)
    assert np.abs(case.misses(fits)).max() < SURELY * case.tolerance
    assert round(min(within, covered) * count) >= least_successes(count, promised_at=200)


@pytest.mark.parametrize("seed", range(3))
def test_an_unlucky_point_of_the_scan_does_not_pin_the_search_to_it(seed):
    def unlucky(rng, x, size):
        is_first_look = x == 2 and size == 3
        return rng.normal(x + 3 * is_first_look, 1, size)

    fit = calibrate(VectorRunner(seed), model_of(unlucky), vary={"x": (0, 8)}, target=et.Target("y", 2.3, 0.05))
    assert fit.converged
    assert abs(fit.params["x"] - 2.3) < SURELY * 0.05
    assert fit.rounds <= 16


def test_the_check_is_on_fresh_seeds_and_every_replicate_is_counted():
    runner, target = VectorRunner(3), et.Target("y", 2.5, 0.05)
    fit = calibrate(runner, OFFSPRING.model, vary={"x": OFFSPRING.range}, target=target)
    assert runner.streams[-1] not in runner.streams[:-1]
    assert fit.replicates == runner.replicates == sum(trial.user_attrs["replicates"] for trial in fit.optuna.trials)
    (check,) = fit.to_dict()["targets"]
    se = OFFSPRING.sd / np.sqrt(check["check_replicates"])
    assert abs(check["achieved"] - OFFSPRING.mean(fit.params["x"])) < 4 * se
    assert np.ptp(check["achieved_interval"]) == pytest.approx(2 * 1.96 * se, rel=0.1)
    assert fit.model.params["x"] == fit.params["x"]


def test_a_fit_names_its_definition_and_says_what_its_interval_means():
    def outbreak(rng, beta=0.3, size=None):
        return {"offspring": rng.poisson(5 * beta, size)}

    rule = et.EstimatedR0("offspring", meaning="cases <caused> by one", vary={"beta": (0.01, 2)})
    fit = calibrate(VectorRunner(), et.simulator(outbreak, r0={"index_case": rule}), target=et.R0(2.5, 0.1))
    assert "95% interval of Monte Carlo error" in repr(fit)
    assert "R0 definition: index_case, cases <caused> by one" in repr(fit)
    assert "cases &lt;caused&gt; by one" in fit._repr_html_()
    assert json.loads(json.dumps(fit.to_dict()))["params"] == fit.params


def test_a_pooled_ratio_is_summed_before_it_is_divided():
    """Runs with more parents have more offspring each, so the mean of ratios would be lower, and often 0 / 0."""

    def generations(rng, beta=1.0, size=None):
        parents = rng.poisson(1.0, size)
        return {"parents": parents, "children": rng.poisson(beta * parents**2)}

    rules = {
        "ratio": et.EstimatedR0("children", per="parents"),
        "squared": et.EstimatedR0("children", per="parents", transform=lambda ratio: ratio**2),
    }
    model = et.simulator(generations, r0=rules)
    for definition, true_r0 in (("ratio", lambda beta: 2 * beta), ("squared", lambda beta: (2 * beta) ** 2)):
        fit = calibrate(VectorRunner(), model, vary={"beta": (0, 4)}, target=et.R0(3, 0.05, definition))
        assert abs(true_r0(fit.params["beta"]) - 3) < SURELY * 0.05


@given(st.floats(0.2, 3), st.floats(0.05, 30), st.booleans())
def test_an_exact_r0_is_solved_with_no_replicates(power, root, falling):
    def formula(x):
        return 2.5 * (x / root) ** (-power if falling else power)

    runner, model = VectorRunner(), et.simulator(OFFSPRING.model.function, r0={"formula": et.ExactR0(formula)})
    fit = calibrate(runner, model, vary={"x": (0.01, 50)}, target=et.R0(2.5))
    assert fit.params["x"] == pytest.approx(root, rel=1e-9)
    assert (fit.replicates, runner.requests) == (0, 0)


def test_a_model_with_no_noise_is_solved_in_a_few_runs():
    fit = calibrate(MemoryRunner(), model_of(lambda rng, x, _: x**3), vary={"x": (0, 9)}, target=et.Target("y", 2))
    assert fit.params["x"] == pytest.approx(2 ** (1 / 3), rel=1e-9)
    assert fit.replicates < 100


@et.simulator
def contacts(rng, count: int = 5, risk: float = 0.2, size=None):
    return {"r0": rng.binomial(count, risk, size)}


@pytest.mark.parametrize("seed", range(sized(3, 30)))
def test_an_integer_parameter_stays_an_integer(seed):
    fit = calibrate(VectorRunner(seed), contacts, vary={"count": (1, 200)}, target=et.R0(2.6, 0.05))
    assert fit.converged
    assert (fit.params["count"], type(fit.params["count"])) == (13, int)


def test_a_target_between_two_integers_is_out_of_reach():
    with pytest.raises(et.EpituneError, match=r"no whole count meets it.*count = 12 and .*count = 13"):
        calibrate(VectorRunner(), contacts, vary={"count": (1, 200)}, target=et.R0(2.5, 0.03))


def test_a_list_of_choices_gives_the_one_that_meets_the_target():
    vary = {"risk": [0.1, 0.3, 0.5, 0.7]}
    assert calibrate(VectorRunner(), contacts, vary=vary, target=et.R0(2.5, 0.1)).params == {"risk": 0.5}
    with pytest.raises(et.EpituneError, match=r"out of reach of every choice: risk=0\.[35] gives"):
        calibrate(VectorRunner(), contacts, vary=vary, target=et.R0(2.0, 0.1))


def test_a_distribution_stands_for_its_range():
    fit = calibrate(VectorRunner(), contacts, vary={"risk": stats.loguniform(1e-3, 1)}, target=et.R0(2.5, 0.05))
    assert abs(5 * fit.params["risk"] - 2.5) < SURELY * 0.05


@pytest.mark.parametrize("budget", [8, 100, 5000, 20000])
def test_a_budget_stops_the_search_with_what_was_reached(budget):
    with pytest.warns(et.EpituneWarning, match=r"not converged.*Raise budget="):
        fit = OFFSPRING.fit(0, budget=budget)
    assert not fit.converged
    assert fit.replicates <= budget
    assert "NOT converged" in repr(fit)
    low, high = fit.interval["x"]
    assert abs(fit.params["x"] - OFFSPRING.root) <= high - low


@pytest.mark.parametrize("sampler", [optuna.samplers.TPESampler, optuna.samplers.RandomSampler])
def test_any_sampler_may_search_and_the_tolerance_still_holds(sampler):
    fit, again = (OFFSPRING.fit(0, sampler=sampler()) for _ in range(2))
    assert (fit.dataset["trial_stage"] == "search").sum() == 32
    assert isinstance(fit.optuna.sampler, sampler)
    assert abs(OFFSPRING.misses([fit])) < SURELY * OFFSPRING.tolerance
    assert again.params == fit.params


def test_a_grid_sampler_searches_its_own_points():
    grid = [0.1, 0.3, 0.9]
    fit = OFFSPRING.fit(0, sampler=optuna.samplers.GridSampler({"x": grid}))
    assert set(fit.dataset["trial_params"][fit.dataset["trial_stage"] == "search"].values.ravel()) == set(grid)


def test_few_requests_are_made_one_after_another():
    """Workers wait between requests, so they must be few and large."""
    runner, model = VectorRunner(), model_of(lambda rng, x, size: negative_binomial(rng, 5 * x, size))
    calibrate(runner, model, vary={"x": (0.01, 2)}, target=et.Target("y", 2.5, 0.05))
    assert runner.requests <= 15


@given(st.lists(st.tuples(st.floats(-100, 100), st.floats(0.1, 100)), min_size=1, max_size=12))
def test_isotonic_regression_agrees_with_scipy(pairs):
    values, weights = np.array(pairs).T
    np.testing.assert_allclose(isotonic(values, weights), isotonic_regression(values, weights=weights).x, atol=1e-9)


@given(st.floats(1e-6, 1e3), st.floats(1.01, 1e6), st.floats(0, 1), st.booleans(), st.floats(0, 1))
def test_an_axis_maps_positions_to_its_range_and_back(low, ratio, position, log, shift):
    axis = Axis("x", low, low * ratio, log=log, shift=shift * low)
    assert axis.low <= axis.value(position) <= axis.high
    assert axis.position(axis.value(position)) == pytest.approx(position, abs=1e-9)

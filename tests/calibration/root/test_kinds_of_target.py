"""Ratios, quantiles, rare events and small budgets, against answers that are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import epitune as et
from epitune.calibration.calibrate import calibrate
from epitune.calibration.evaluation import quantiles
from tests.calibration.known_models import HARD, VectorRunner, least_successes, model_of
from tests.calibration.root.held_out import HELD_OUT
from tests.calibration.root.problems import RARE_LARGE_EVENT, SPARSE_RATIO, TUNED_ON
from tests.support import sized

# A fit's standard error is about half its tolerance, so this is four of them.
SURELY = 2.0


@pytest.mark.filterwarnings("error::epitune.EpituneWarning")
@pytest.mark.parametrize("name", TUNED_ON | HELD_OUT)
def test_the_true_value_at_the_fit_is_within_the_tolerance(name):
    problem, count = (TUNED_ON | HELD_OUT)[name], sized(2, 100)
    misses = np.abs([problem.miss(problem.fit(seed)) for seed in range(count)])
    print(f"\n{name}: {np.sum(misses <= 1)} of {count} within tolerance")
    assert np.sum(misses <= 1) >= least_successes(count, promised_at=100)
    # A fit takes 300 runs near its answer, and these can all lack an event of 1.5%.
    assert np.sum(misses > SURELY) <= stats.binom.ppf(0.975, count, 0.985**300)


@pytest.mark.parametrize(("problem", "seed"), [(SPARSE_RATIO, 11), (RARE_LARGE_EVENT, 8)])
def test_a_few_runs_that_miss_the_tail_do_not_end_the_search(problem, seed):
    """One replicate with a denominator looks noiseless, and so do a hundred that lack the large event."""
    fit = problem.fit(seed)
    assert abs(problem.miss(fit)) < SURELY
    assert fit.replicates > 1000


def test_a_fit_from_few_runs_says_how_rare_an_event_it_could_have_missed():
    assert "an event as rare as 1 run in 10" in HARD["nearly noiseless"].fit(0).notes[0]
    assert RARE_LARGE_EVENT.fit(0).notes == []


@pytest.mark.parametrize("name", TUNED_ON)
def test_a_budget_of_200_gives_a_labelled_answer(name):
    with pytest.warns(et.EpituneWarning, match="not converged.*budget of 200"):
        fit = TUNED_ON[name].fit(0, budget=200)
    assert (fit.converged, fit.dataset.attrs["warnings"]) == (False, fit.notes[0])
    assert fit.replicates <= 200
    assert fit.rounds == len({trial.user_attrs["batch"] for trial in fit.optuna.trials})


def test_a_quantile_that_jumps_over_the_target_is_refused():
    """Outbreaks are either a few cases or about a thousand, so the median is never 500."""
    model = model_of(lambda rng, x, size: np.where(rng.random(size) < x, rng.normal(1000, 50, size), 2))
    with pytest.raises(et.EpituneError, match="jumps over it"):
        calibrate(VectorRunner(), model, vary={"x": (0, 1)}, target=et.Target("y", 500, 20, quantile=0.5))


def test_a_time_that_is_often_never_reached_has_a_median():
    model = model_of(lambda rng, x, size: np.where(rng.random(size) < 0.8, rng.exponential(10 / x, size), np.inf))
    fit = calibrate(VectorRunner(), model, vary={"x": (0.1, 4)}, target=et.Target("y", 7, 0.5, quantile=0.5))
    assert abs(stats.expon.ppf(0.5 / 0.8, scale=10 / fit.params["x"]) - 7) < SURELY * 0.5


@given(st.lists(st.integers(0, 12), min_size=1, max_size=30), st.floats(0.01, 0.99), st.integers(0, 12))
def test_the_mean_score_is_within_its_window_exactly_when_the_quantile_is_within_tolerance(values, share, target):
    scores = quantiles.scores(np.array(values, dtype=float), target, 1.5)
    margin = np.mean(scores == 0.5) / 2 - abs(scores.mean() - (1 - share))
    if abs(margin) > 1e-9:
        assert (margin > 0) == (abs(np.quantile(values, share, method="inverted_cdf") - target) <= 1.5)

"""Runs, rounds and accuracy, on the problems that the search was tuned on and on others."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epitune as et
from tests.calibration.posterior.outbreaks import SCHOOL_PRIOR, TOWN_PRIOR, school, town
from tests.calibration.search.held_out import HELD_OUT
from tests.calibration.search.tuned_on import TUNED_ON
from tests.calibration.series_models import fit_to
from tests.support import sized, third_party_file

SEEDS = range(sized(1, 20))
both_sets = pytest.mark.parametrize(
    "problems", [TUNED_ON, pytest.param(HELD_OUT, marks=pytest.mark.validation)], ids=["tuned on", "held out"]
)


def fewest(count, rate):
    """What a true `rate` of success falls below once in 1,000 times."""
    return stats.binom.ppf(0.001, count, rate)


@both_sets
@pytest.mark.parametrize(
    ("name", "floors"), [("three targets", 6), pytest.param("five targets", 10, marks=pytest.mark.validation)]
)
def test_coupled_targets_are_met_in_a_few_floors_and_rounds(problems, name, floors):
    problem = problems[name]
    fits = [problem.fit(seed) for seed in SEEDS]
    assert all(fit.converged for fit in fits)
    assert sum(problem.met(fit.params) for fit in fits) >= fewest(len(fits), 0.95)
    # The search stops at a standard error of under 0.4 tolerances.
    assert max(np.abs(problem.misses(fit.params)).max() for fit in fits) < 4 * 0.4
    assert np.median([fit.replicates for fit in fits]) <= floors * problem.floor
    assert np.median([fit.rounds for fit in fits]) <= 10


@pytest.mark.validation
@both_sets
def test_intervals_hold_every_exact_solution_when_there_are_many(problems):
    problem = problems["spare parameters"]
    assert len(problem.solutions) > 20
    with pytest.warns(et.EpituneWarning, match="undetermined"):
        fits = [problem.fit(seed) for seed in SEEDS]
    assert sum(problem.covered(fit).all() for fit in fits) >= fewest(len(fits), 0.95)


@pytest.mark.validation
@both_sets
def test_a_fit_at_low_noise_is_near_the_exact_posterior(problems):
    problem = problems["low noise"]
    fits = [problem.fit(seed) for seed in SEEDS]
    off, sds = np.swapaxes([problem.against_exact(seed, fit) for seed, fit in enumerate(fits)], 0, 1)
    assert all(fit.converged and fit.replicates <= 1000 and fit.rounds <= 8 for fit in fits)
    assert np.all(np.median(np.abs(off), axis=0) < 0.3)
    assert np.all((np.median(sds, axis=0) > 0.8) & (np.median(sds, axis=0) < 1.25))


@pytest.mark.validation
@both_sets
def test_intervals_cover_at_high_noise(problems):
    problem = problems["high noise"]
    fits = [problem.fit(seed) for seed in SEEDS]
    assert np.all(np.sum([problem.covered(fit) for fit in fits], axis=0) >= fewest(len(fits), 0.95))
    assert np.median([fit.replicates for fit in fits]) <= 5000
    assert np.median([fit.rounds for fit in fits]) <= 12


@pytest.mark.parametrize("budget", [200, pytest.param(500, marks=pytest.mark.validation)])
def test_a_small_budget_gives_a_labelled_fit_to_data(budget):
    problem = TUNED_ON["high noise"]
    with pytest.warns(et.EpituneWarning, match=f"not converged. The budget of {budget}"):
        fit = problem.fit(0, budget=budget)
    assert not fit.converged
    assert fit.replicates <= budget
    assert fit.rounds == len({trial.user_attrs["batch"] for trial in fit.optuna.trials}) > 2
    for name, (low, high) in fit.interval.items():
        assert abs(fit.params[name] - problem.model.params[name]) < high - low


@pytest.mark.parametrize(
    ("file", "model", "vary", "options", "exact"),
    [
        pytest.param(
            "flu_1978.csv",
            school,
            SCHOOL_PRIOR,
            {"output": "in_bed", "likelihood": "poisson"},
            {"beta": (1.920, 0.128), "gamma": (0.512, 0.024)},
            id="influenza",
        ),
        pytest.param(
            "consett_1948.csv",
            town,
            TOWN_PRIOR,
            {"output": "reports", "likelihood": "negative_binomial", "dispersion": 10},
            {"beta": (3.763, 0.113), "rho": (0.0604, 0.0076)},
            id="measles",
        ),
    ],
)
@pytest.mark.validation
def test_outbreaks_that_often_die_out_agree_with_a_particle_filter(file, model, vary, options, exact):
    """`exact` has the filter's posterior means and SDs."""
    counts = pd.read_csv(third_party_file(file)).iloc[:, -1].to_numpy()
    fit = fit_to(model, vary, et.Observed(data=counts, **options))
    print(fit)
    assert fit.converged
    assert any("die out" in note for note in fit.notes)
    for name, (mean, sd) in exact.items():
        low, high = fit.interval[name]
        assert low < mean < high
        assert 2 / 3 < (high - low) / (2 * 1.96 * sd) < 3 / 2

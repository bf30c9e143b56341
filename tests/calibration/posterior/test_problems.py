"""Outbreaks and awkward posteriors with known answers, at the default budget and at small ones."""

import numpy as np
import pytest

import epitune as et
from tests.calibration.posterior import problems
from tests.support import sized

pytestmark = pytest.mark.filterwarnings("error::epitune.EpituneWarning")


def assert_right(problem, found, worst_error=0.3, ratios=(0.8, 1.25)):
    errors, widths = problem.errors(found.samples)
    print(f"{found.replicates} runs, {found.rounds} rounds: off by {errors.round(2)} SD, {widths.round(2)} as wide")
    assert found.converged
    assert np.abs(errors).max() < worst_error
    assert ratios[0] < widths.min() <= widths.max() < ratios[1]


@pytest.mark.validation
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_measles_whose_runs_mostly_die_out(seed):
    problem = problems.measles()
    assert_right(problem, problem.solve(seed), 0.5, (0.75, 1.5))


@pytest.mark.validation
def test_influenza():
    problem = problems.influenza()
    assert_right(problem, problem.solve())


def test_a_whole_number_is_not_biased():
    problem = problems.whole_number()
    means = [problem.solve(seed).samples["n"].mean() for seed in range(sized(2, 8))]
    print(np.round(means, 2), np.mean(means))
    assert problem.exact["n"][0] == pytest.approx(10.84, abs=0.005)
    assert np.mean(means) == pytest.approx(10.84, abs=4 * problem.exact["n"][1] / np.sqrt(1000 * len(means)))


@pytest.mark.parametrize("make", [problems.linked_series, problems.unknown_scatter])
def test_summaries_see_what_the_mean_does_not(make):
    problem = make()
    found = problem.solve(particles=sized(300, 1000))
    assert_right(problem, found)
    assert "given summaries" in found.notes[0]


@pytest.mark.parametrize("make", sized([problems.unknown_scatter], [problems.linked_series, problems.unknown_scatter]))
def test_an_emulator_that_is_blind_to_a_parameter_is_not_converged(make):
    with pytest.warns(et.EpituneWarning, match="not the posterior"):
        assert not make().solve(budget=300).converged


def test_a_synthetic_likelihood_is_warned_of():
    with pytest.warns(et.EpituneWarning, match="taken as normal about the emulated mean"):
        assert problems.whole_number().solve(budget=200).dataset.attrs["summarised"]


def test_a_spike_keeps_its_share():
    found = problems.spike().solve(particles=sized(400, 1000))
    near = np.hypot(*(found.samples.to_dataarray().values.T - problems.SPIKE_AT).T) < 0.3
    print(near.mean(), found.converged)
    assert near.mean() == pytest.approx(problems.SHARE_IN_THE_SPIKE, abs=3 * 0.5 / np.sqrt(found.ess))


@pytest.mark.parametrize("seed", sized([1], range(1, 11)))
def test_little_stochastic_variation_takes_hundreds_of_runs(seed):
    problem = problems.weekly_sir(seed)
    found = problem.solve(seed)
    assert_right(problem, found)
    assert found.replicates <= 1000
    assert found.rounds <= 8
    assert "emulator" in found.method
    assert "Coverage of 95% intervals" in repr(found)


@pytest.mark.parametrize("budget", sized([200], [200, 500]))
def test_a_small_budget_gives_an_answer_that_says_what_it_rests_on(budget):
    problem = problems.weekly_sir()
    found = problem.solve(budget=budget)
    assert_right(problem, found)
    assert found.replicates <= budget
    assert "rest on an emulator" in found.notes[0]

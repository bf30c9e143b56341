"""`RootSampler` in a plain Optuna study."""

import numpy as np
import optuna
import pytest
from optuna.distributions import FloatDistribution

import epitune as et

SPACE, TARGET = {"beta": FloatDistribution(0.01, 2.0)}, et.Target("cases", 2.5, 0.1)


def objective_for(sampler):
    def objective(trial):
        beta, rng = trial.suggest_float("beta", 0.01, 2.0), np.random.default_rng(trial.number)
        return sampler.report(trial, rng.poisson(7 * beta, sampler.replicates(trial)))

    return objective


def optimized(storage=None, n_trials=None, target=TARGET):
    sampler = et.RootSampler(SPACE, target)
    study = optuna.create_study(sampler=sampler, storage=storage, study_name="r0", load_if_exists=True)
    study.optimize(objective_for(sampler), n_trials=n_trials)
    return sampler, study


def test_it_stops_the_study_by_itself_at_the_root():
    sampler, study = optimized()
    solution = sampler.solution(study)
    assert solution.converged
    assert abs(7 * solution.params["beta"] - 2.5) < 2 * TARGET.tolerance


def test_a_new_sampler_goes_on_from_a_stored_study():
    storage = optuna.storages.InMemoryStorage()
    sampler, study = optimized(storage, n_trials=11)
    with pytest.raises(et.EpituneError, match="not over"):
        sampler.solution(study)
    (resumed, study), (whole, unbroken) = optimized(storage), optimized()
    assert [trial.params for trial in study.trials] == [trial.params for trial in unbroken.trials]
    assert resumed.solution(study) == whole.solution(unbroken)


def test_a_target_out_of_reach_is_refused():
    with pytest.raises(et.EpituneError, match="out of reach"):
        optimized(target=et.Target("cases", 40, 0.1))


@pytest.mark.parametrize(
    ("objective", "words"),
    [
        (lambda sampler, trial: trial.suggest_float("beta", 0.01, 2.0), "must return sampler.report"),
        (lambda sampler, trial: trial.suggest_float("beta", 0, 1), "Make the two agree"),
        (lambda sampler, trial: sampler.report(trial, [1.0]), "one finite number for each of 3 replicates"),
    ],
)
def test_an_objective_that_breaks_the_protocol_is_told_how(objective, words):
    sampler = et.RootSampler(SPACE, TARGET)
    with pytest.raises(et.EpituneError, match=words):
        optuna.create_study(sampler=sampler).optimize(lambda trial: objective(sampler, trial))

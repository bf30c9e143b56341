"""The loop of ask, run and tell, under a sampler that follows a script."""

import random

import numpy as np
import optuna
import pytest
from optuna.samplers import QMCSampler, RandomSampler, TPESampler
from optuna.storages.journal import JournalFileBackend, JournalStorage

import epitune as et
from epitune.calibration.evaluation.estimates import Estimator
from epitune.calibration.evaluation.evaluator import Evaluator, Series
from epitune.calibration.evaluation.loop import run_search
from epitune.calibration.evaluation.sampler import BatchSampler, Proposal, latest, spent
from epitune.platform.model.space import parse_vary
from tests.support import MemoryRunner


@et.simulator
def noisy(rng, x: float = 1.0):
    return {"y": rng.normal(x), "curve": rng.normal(x, size=3)}


class Scripted(BatchSampler):
    """Each step of the script makes a batch from the results so far."""

    def __init__(self, *script, explorer=None):
        super().__init__(parse_vary(noisy, {"x": (0, 9)}), seed=5, explorer=explorer)
        self.script = script

    def plan(self, results):
        batch = results[-1].batch + 1 if results else 0
        return self.script[batch](results) if batch < len(self.script) else []


def evaluator(runner=None, **options):
    return Evaluator(runner or MemoryRunner(), [Estimator(noisy, et.Target("y", 2.0, 0.1))], label="test", **options)


def test_a_batch_is_one_request_and_a_point_asked_again_gains_replicates(tmp_path):
    runner, series = MemoryRunner(), Series(noisy, ["curve"], lambda runs: runs.values["curve"])
    sampler = Scripted(
        lambda _: [Proposal({"x": 1.0}, 3, "scan"), Proposal({"x": 1.0}, 3, "scan")],
        lambda results: [results[0].more(4, "refine")],
    )
    search = run_search(sampler, evaluator(runner, series=series), storage=tmp_path / "fit", name="fit")
    assert (runner.requests, runner.replicates, spent(search.results)) == (2, 10, 10)
    assert [result.estimates[0].replicates for result in latest(search.results)] == [7, 3]
    assert search.results[0].means != search.results[1].means
    values = search.samples[2].columns[0][0]
    assert (len(set(values)), search.samples[2].series.shape) == (7, (7, 3))
    storage = JournalStorage(JournalFileBackend(str(tmp_path / "fit.optuna.log")))
    last = optuna.load_study(study_name="fit", storage=storage).trials[-1]
    assert last.user_attrs["mean"] == pytest.approx([values.mean()])
    assert last.user_attrs["se"] == pytest.approx([values.std(ddof=1) / np.sqrt(7)])
    assert last.value == pytest.approx(((values.mean() - 2) / 0.1) ** 2)


def explored(explorer):
    sampler = Scripted(*[lambda _: [Proposal(None, 1, "search")] * 4] * 4, explorer=explorer)
    return [result.params["x"] for result in run_search(sampler, evaluator()).results]


class OwnGenerator(RandomSampler):
    def __init__(self):
        self.generator, self.calls = np.random.default_rng(), 0

    def sample_independent(self, study, trial, name, distribution):
        self.calls += 1
        return self.generator.uniform(distribution.low, distribution.high)


@pytest.mark.parametrize(
    "make", [TPESampler, lambda: TPESampler(seed=3), lambda: QMCSampler(scramble=True), OwnGenerator]
)
def test_a_users_sampler_repeats_with_no_seed_and_when_it_is_used_twice(make):
    sampler = make()
    first = explored(sampler)
    assert len(set(first)) == 16
    assert first == explored(sampler) == explored(make())


def test_a_users_own_object_does_the_sampling_and_its_seed_counts():
    sampler = OwnGenerator()
    explored(sampler)
    assert sampler.calls == 16
    assert explored(QMCSampler(scramble=True, seed=1)) != explored(QMCSampler(scramble=True, seed=2))


def test_a_sampler_that_cannot_be_seeded_is_named():
    class Wild(RandomSampler):
        def sample_independent(self, study, trial, name, distribution):
            return random.SystemRandom().uniform(distribution.low, distribution.high)

    with pytest.warns(et.EpituneWarning, match="sampler=Wild chooses other trials each time"):
        explored(Wild())

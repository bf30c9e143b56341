"""The search is a function of its seed and its trials, so workers and crashes change nothing."""

import signal
import subprocess
import sys

import optuna
import pytest
import xarray as xr

import epitune as et
from epitune.calibration.evaluation.estimates import Estimate, Estimator
from epitune.calibration.evaluation.evaluator import Evaluator
from epitune.calibration.search.space import Space
from epitune.calibration.search.target_fit import TargetSampler
from epitune.platform.model.space import parse_vary
from tests.support import MemoryRunner


def test_the_sampler_decides_from_what_its_study_is_told():
    @et.simulator(deterministic=True)
    def never_run(a=1.0, b=1.0):
        raise AssertionError

    estimators = [Estimator(never_run, et.Target("product", 6)), Estimator(never_run, et.Target("ratio", 1.5))]
    space = Space(never_run, parse_vary(never_run, {"a": (0.5, 9), "b": (0.5, 9)}))
    sampler = TargetSampler(space, Evaluator(MemoryRunner(), estimators, label="told"), 500, None)
    study = optuna.create_study(sampler=sampler)
    while sampler.pending(study):
        trial = study.ask(sampler.distributions)
        a, b = trial.params.values()
        told = [Estimate(value, replicates=1, residual=value - aim) for value, aim in ((a * b, 6), (a / b, 1.5))]
        sampler.record(trial, 1, told)
        study.tell(trial, sum(each.residual**2 for each in told))
    assert study.trials[-1].params == pytest.approx({"a": 3, "b": 2}, rel=1e-4)


SCRIPT = """
import os, signal, sys
import numpy as np
import epitune as et
from epitune.calibration.evaluation.evaluator import Evaluator

@et.simulator
def model(rng, a: float = 1.0, b: float = 2.0):
    cases = rng.poisson(20 * a * np.exp(-np.arange(12) / b))
    return {"product": rng.normal(a * b, 0.2), "gap": rng.normal(b - a, 0.2), "cases": cases}

folder, workers, rounds_left, run = sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), Evaluator.run

def run_or_die(*arguments):
    global rounds_left
    run(*arguments)
    if (rounds_left := rounds_left - 1) == 0:
        os.kill(os.getpid(), signal.SIGKILL)

Evaluator.run = run_or_die
with et.Study(folder, seed=3, workers=workers, progress=False) as study:
    for name, target in {
        "targets": [et.Target("product", 2, 0.05), et.Target("gap", 1, 0.05)],
        "data": et.Observed("cases", [22, 11, 8, 4, 3, 1, 1, 1, 0, 0, 0, 0]),
    }.items():
        study.calibrate(model, vary={"a": (0.1, 5), "b": (0.1, 5)}, target=target, name=name)
"""


@pytest.mark.validation
def test_kills_and_workers_change_no_bit(tmp_path):
    (script := tmp_path / "fits.py").write_text(SCRIPT)

    def run(folder, workers, rounds):
        return subprocess.run([sys.executable, script, tmp_path / folder, str(workers), str(rounds)]).returncode

    def stored(folder, name):
        return xr.load_dataset(next((tmp_path / folder).rglob(f"{name}.nc")))

    assert run("calm", 0, 0) == 0
    rounds = stored("calm", "targets").attrs["rounds"]
    assert run("rough", 0, 2) == run("rough", 0, rounds + 2) == -signal.SIGKILL
    assert run("rough", 2, 0) == 0
    for name in ("targets", "data"):
        xr.testing.assert_equal(stored("calm", name), stored("rough", name))

"""Runs, rounds and accuracy for one target, beside Optuna's GP and TPE samplers on the same runs."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
import optuna
from optuna.samplers import BaseSampler, GPSampler, TPESampler

from benchmarks.measure import table
from epitune.calibration.evaluation.axes import Axis
from epitune.platform.model.space import Factor
from tests.calibration.known_models import CURVED
from tests.calibration.root.held_out import HELD_OUT
from tests.calibration.root.problems import RARE_LARGE_EVENT, SPARSE_RATIO, Problem, problem_of

PROBLEMS = {
    "Overdispersed offspring": problem_of(CURVED["offspring"]),
    "Sparse ratio": SPARSE_RATIO,
    "Rare large event": RARE_LARGE_EVENT,
    "90% quantile of peak beds": HELD_OUT["90% quantile of peak beds"],
}
SEEDS = 20
# The GP's own cost is seconds a study, so it gets fewer seeds.
PEERS: dict[str, tuple[type[BaseSampler], int]] = {"GP": (GPSampler, 5), "TPE": (TPESampler, SEEDS)}
TRIALS = 30


def by_peer(problem: Problem, sampler: BaseSampler, seed: int, runs: int) -> float:
    """The best trial by squared error, on the scale that Epitune searches. Trials share the runs equally."""
    rng, target, axis = np.random.default_rng(seed), problem.target, Axis.of(Factor("x", *problem.range))

    def squared_error(trial: optuna.Trial) -> float:
        drawn = problem.draw(rng, trial.suggest_float("x", axis.low, axis.high, log=axis.log), runs // TRIALS)
        if target.per:
            estimate = drawn[0].sum() / max(drawn[1].sum(), 1)
        else:
            estimate = np.quantile(drawn, target.quantile) if target.quantile else drawn.mean()
        return float((estimate - target.value) ** 2)

    study = optuna.create_study(sampler=sampler)
    study.optimize(squared_error, n_trials=TRIALS)
    return float(study.best_params["x"])


def accuracy(problem: Problem, fitted: Sequence[float]) -> list[str]:
    misses = (np.array([problem.truth(x) for x in fitted]) - problem.target.value) / problem.target.tolerance
    return [f"{np.sqrt(np.mean(misses**2)):.2f}", f"{np.sum(np.abs(misses) <= 1)} of {len(misses)}"]


def main() -> None:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
    rows = []
    for name, problem in PROBLEMS.items():
        fits = [problem.fit(seed) for seed in range(SEEDS)]
        runs, rounds = np.median([(fit.replicates, fit.rounds) for fit in fits], axis=0)
        fitted = [fit.params["x"] for fit in fits]
        rows.append([name, "Epitune", f"{runs:,.0f}", f"{rounds:.0f}", *accuracy(problem, fitted)])
        for peer, (sampler, seeds) in PEERS.items():
            fitted = [by_peer(problem, sampler(seed=seed), seed, fits[seed].replicates) for seed in range(seeds)]
            rows.append(["", peer, "The same", str(TRIALS), *accuracy(problem, fitted)])
    table(("Problem", "Method", "Median runs", "Rounds", "RMS miss, in tolerances", "Within tolerance"), rows)


if __name__ == "__main__":
    main()

"""Runs, rounds and accuracy of history matching, beside Optuna's GP sampler on the same runs.

`python -m benchmarks.several_targets 20` runs 20 seeds a problem.
"""

from __future__ import annotations

import importlib.util
import sys
import time
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import optuna
from scipy import special

import epitune as et
from benchmarks.measure import peak_bytes, table
from epitune.calibration.calibrate import calibrate
from tests.calibration.known_models import VectorRunner
from tests.calibration.search.held_out import HELD_OUT
from tests.calibration.search.problems import Counts, Means
from tests.calibration.search.tuned_on import TUNED_ON

SEEDS, PEER_SEEDS, PEER_TRIALS, PEER_FIRST_ROUND = 3, 3, 50, 10
PROBLEMS = {f"{name}, tuned on": each for name, each in TUNED_ON.items()}
PROBLEMS |= {f"{name}, held out": each for name, each in HELD_OUT.items()}
WITH_PEER = ("three targets, held out", "low noise, held out")
Record = dict[str, Any]


def measure(name: str, seed: int) -> Record:
    problem, began = PROBLEMS[name], time.process_time()
    try:
        fit = problem.fit(seed)
    except et.EpituneError:
        return {"refused": True}
    record = {"seconds": time.process_time() - began, "runs": fit.replicates, "rounds": fit.rounds}
    record |= {"converged": fit.converged, "covered": problem.covered(fit).tolist(), "params": dict(fit.params)}
    record |= {"warned": bool(fit.dataset.attrs["warnings"])}
    if isinstance(problem, Means):
        record["met"] = problem.met(fit.params)
    elif name.startswith("low noise"):
        record["off"], record["sds"] = (each.tolist() for each in problem.against_exact(seed, fit))
    return record


def row(name: str, records: Sequence[Record]) -> list[str]:
    problem, fits = PROBLEMS[name], [record for record in records if "refused" not in record]
    column = {key: np.array([record[key] for record in fits]) for key in fits[0]}
    runs, accuracy = f"{np.median(column['runs']):,.0f} ({column['runs'].max():,})", ""
    if isinstance(problem, Means):
        runs += f", {np.median(column['runs']) / problem.floor:.1f} floors"
        accuracy = f"{column['met'].sum()} met every target; {column['covered'].all(axis=1).sum()} held every solution"
    elif "off" in column:
        off, sds = np.abs(column["off"]), column["sds"]
        accuracy = (
            f"{np.sum(off <= 0.3)} of {off.size} within 0.3 SD (worst {off.max():.2f}); "
            f"SDs {sds.min():.2f} to {sds.max():.2f} times"
        )
    return [
        name,
        f"{column['converged'].sum()} of {len(records)}",
        str(column["warned"].sum()),
        runs,
        f"{np.median(column['rounds']):g} ({column['rounds'].max()})",
        f"{column['covered'].mean():.0%}",
        accuracy,
        f"{np.median(column['seconds']):.1f}",
    ]


def by_gp_sampler(problem: Means | Counts, seed: int, runs: int) -> dict[str, float]:
    """The best trial, where each has an equal share of the runs, on the logarithm of the misfit."""
    rng = np.random.default_rng([seed, 14])

    def misfit(trial: optuna.Trial) -> float:
        params = {name: trial.suggest_float(name, *ends, log=ends[0] > 0) for name, ends in problem.vary.items()}
        found = problem.model.function(rng, size=runs // PEER_TRIALS, **params)
        if isinstance(problem, Counts):
            return np.log(-special.logsumexp(problem.log_likelihoods(seed, found["cases"]), b=1 / len(found["cases"])))
        misses = [(found[name].mean() - problem.means()[name]) / each for name, each in problem.tolerances.items()]
        return np.log1p(np.sum(np.square(misses)))

    study = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=seed, n_startup_trials=PEER_FIRST_ROUND))
    study.optimize(misfit, n_trials=PEER_TRIALS)
    return study.best_params


def peer_row(name: str, records: Sequence[Record]) -> list[str]:
    """The worst miss in each seed: in tolerances for targets, and in exact SDs for data."""
    problem, ours, theirs = PROBLEMS[name], [], []
    for seed, record in enumerate(records[:PEER_SEEDS]):
        means, sds = problem.exact(seed) if isinstance(problem, Counts) else (None, None)
        for worst, params in ((ours, record["params"]), (theirs, by_gp_sampler(problem, seed, record["runs"]))):
            misses = problem.misses(params) if means is None else (list(params.values()) - means) / sds
            worst.append(f"{np.abs(misses).max():.2f}")
    rounds = np.median([record["rounds"] for record in records[:PEER_SEEDS]])
    return [name, ", ".join(ours), f"{rounds:g}", ", ".join(theirs), str(PEER_TRIALS - PEER_FIRST_ROUND + 1)]


def ten_inputs(rng: np.random.Generator, size: int | None = None, **params: float) -> dict[str, Any]:
    """Ten coupled means, and a series with a wave for each. It costs next to nothing, so the time is the search's."""
    values = np.array(list(params.values()))
    means = values * np.sqrt(np.roll(values, 1)) + 0.2 * values.mean()
    waves = 200 * np.exp(-0.5 * ((np.arange(60)[:, None] - 6 * np.arange(10) - 3) / 3) ** 2) @ means
    scalars = {f"y{index}": rng.normal(mean, 0.1, size) for index, mean in enumerate(means)}
    return scalars | {"cases": rng.poisson(waves * rng.gamma(50, 1 / 50, (size, 60) if size else 60))}


def own_work() -> None:
    truth, rows = {f"p{index}": 1.0 for index in range(10)}, []
    model, vary = et.simulator(ten_inputs, params=truth), dict.fromkeys(truth, (0.3, 3.0))
    for name, target in {
        "Ten targets": [et.Target(f"y{index}", 1.2, 0.012) for index in range(10)],
        "A series of 60": et.Observed("cases", ten_inputs(np.random.default_rng(0), **truth)["cases"], "poisson"),
    }.items():
        began = time.process_time()
        fit = calibrate(VectorRunner(), model, vary=vary, target=target, budget=2000)
        rows.append([name, fit.replicates, fit.rounds, f"{time.process_time() - began:.0f}", peak_bytes() // 10**6])
    table(("Ten parameters", "Runs", "Rounds", "CPU seconds", "Peak memory so far, MB"), rows)


def report(records: dict[str, list[Record]]) -> None:
    headers = "Problem", "Converged", "Warned", "Runs: median (most)", "Rounds", "Coverage", "Accuracy", "CPU seconds"
    table(headers, [row(name, each) for name, each in records.items()])


def main(seeds: int = SEEDS) -> None:
    warnings.simplefilter("ignore")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    own_work()
    report(records := {name: [measure(name, seed) for seed in range(seeds)] for name in PROBLEMS})
    if importlib.util.find_spec("torch") is None:
        print("Optuna's GP sampler needs torch, which is not installed.")
        return
    headers = "Problem", "Epitune's worst miss", "Rounds", "GP sampler's worst miss", "Rounds"
    table(headers, [peer_row(name, records[name]) for name in WITH_PEER])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""Time and replicates to calibrate a 1 ms model to R0, beside Optuna's samplers on squared error with joblib.

Errors are the true R0's at the fitted value. They come from many seeds, with the same distribution drawn in bulk.
"""

from __future__ import annotations

import math
import statistics
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import optuna
from joblib import Parallel, delayed

import epitune as et
from benchmarks import models
from benchmarks.measure import REPEATS, WORKERS, seconds, table, timed, warm_study
from epitune.calibration.calibrate import calibrate
from epitune.platform.runner import Point, Runner, Runs

R0, TOLERANCE, RANGE = 2.5, 0.04, (0.01, 2.0)
MODEL = et.simulator(models.sir_with_r0)
SEEDS = {"Epitune": 100, "TPE": 30, "GP": 10}
# (trials, replicates a trial), each about four times the cost of the last. GP's own cost grows fast with trials.
LADDERS = {
    "TPE": [(30, 200), (50, 500), (80, 1250), (130, 3000), (200, 8000)],
    "GP": [(15, 400), (20, 1250), (25, 4000), (30, 13000), (35, 45000)],
}
MOST_REPLICATES_TIMED = 8000


class Bulk(Runner):
    """A runner that draws a point's replicates at once."""

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self._rng = np.random.default_rng(seed)

    def execute(self, model: et.Simulator, points: Sequence[Point], outputs: Any, keep_going: bool) -> Runs:
        draws = [models.offspring(self._rng, point.params["beta"], len(point.replicates)) for point in points]
        return Runs(model, points, {"r0": np.concatenate(draws)}, self.seed)


def rms_error(betas: Sequence[float]) -> float:
    return math.sqrt(np.mean((models.true_r0(np.array(betas)) - R0) ** 2))


def search(name: str, seed: int, trials: int, mean_r0: Callable[[float], float]) -> float:
    study = optuna.create_study(sampler=getattr(optuna.samplers, f"{name}Sampler")(seed=seed))
    study.optimize(lambda trial: (mean_r0(trial.suggest_float("beta", *RANGE)) - R0) ** 2, n_trials=trials)
    return float(study.best_params["beta"])


def search_in_bulk(name: str, seed: int, trials: int, replicates: int) -> float:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    return search(name, seed, trials, lambda beta: models.offspring(rng, beta, replicates).mean())


def replicate(beta: float, seed: int) -> float:
    return float(models.sir_with_r0(np.random.default_rng(seed), beta)["r0"])


def peer_row(name: str, goal: float, parallel: Parallel) -> list[str]:
    """The first rung of the ladder that is as accurate as `goal`, or else the last."""
    for trials, replicates in LADDERS[name]:
        betas = parallel(delayed(search_in_bulk)(name, seed, trials, replicates) for seed in range(SEEDS[name]))
        if (error := rms_error(betas)) <= goal:
            break
    choosing = seconds(partial(search_in_bulk, name, 0, trials, 1))
    count = min(trials * replicates, MOST_REPLICATES_TIMED)
    each = seconds(lambda: parallel(delayed(replicate)(betas[0], seed) for seed in range(count))) / count
    label = f"{name}, {trials} trials" + ("" if error <= goal else " (not yet as accurate)")
    wall = f"{choosing + trials * replicates * each:.0f} (from {count:,} replicates)"
    return [label, str(SEEDS[name]), f"{error:.3f}", f"{trials * replicates:,}", wall, ""]


def main() -> None:
    request: dict[str, Any] = {"vary": {"beta": RANGE}, "target": et.R0(R0, tolerance=TOLERANCE)}
    timings = []
    for _ in range(REPEATS):
        with warm_study() as study, timed() as timing:
            study.calibrate(MODEL, **request)
        timings.append(timing)
    fits = [calibrate(Bulk(seed), MODEL, **request) for seed in range(SEEDS["Epitune"])]
    error = rms_error([fit.params["beta"] for fit in fits])
    replicates = statistics.median(fit.replicates for fit in fits)
    wall, busy = (statistics.median(getattr(timing, name) for timing in timings) for name in ("wall", "busy_share"))
    rows = [["Epitune", str(len(fits)), f"{error:.3f}", f"{replicates:,.0f}", f"{wall:.1f}", f"{busy:.0%}"]]
    search_in_bulk("GP", 0, 11, 1)  # its imports are not timed
    with Parallel(WORKERS) as parallel:
        rows += [peer_row(name, error, parallel) for name in LADDERS]
    table(("Method", "Seeds", "RMS error of R0", "Replicates", "Seconds", "Workers busy"), rows)


if __name__ == "__main__":
    main()

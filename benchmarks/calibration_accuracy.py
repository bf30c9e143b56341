"""Epitune's search against Optuna's TPE on squared error, at equal replicates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import optuna

import epitune as et
from epitune.calibration.calibrate import calibrate
from epitune.platform.model.seeds import stream_key
from epitune.platform.runner import Point, Runner, Runs

SEEDS = 40
TPE_TRIALS = (30, 100)
R0, TOLERANCE, DISPERSION = 2.5, 0.025, 0.5
FLOOR = (1.96 / TOLERANCE) ** 2 * (R0 + R0**2 / DISPERSION)


class Problem(NamedTuple):
    r0: Callable[[float], float]
    beta: tuple[float, float]


PROBLEMS = {
    "10 (1 − exp(−β))": Problem(lambda beta: -10 * np.expm1(-beta), (0.01, 2.0)),
    "β²": Problem(lambda beta: beta**2, (0.2, 5.0)),
}


def offspring(rng: np.random.Generator, mean: float, size: int | None) -> Any:
    return rng.negative_binomial(DISPERSION, DISPERSION / (DISPERSION + mean), size)


class DrawnAtOnce(Runner):
    """A runner that draws all of a point's replicates in one call, so that many seeds are quick."""

    def __init__(self, seed: int, problem: Problem) -> None:
        super().__init__(seed)
        self.problem = problem

    def execute(self, model: Any, points: Sequence[Point], outputs: Any, keep_going: bool) -> Runs:
        draws = []
        for point in points:
            rng = np.random.default_rng([stream_key(self.seed, point.stream), point.replicates.start])
            draws.append(offspring(rng, self.problem.r0(point.params["beta"]), len(point.replicates)))
        return Runs(model, points, {"r0": np.concatenate(draws).astype(float)})


def by_epitune(problem: Problem, seed: int) -> tuple[float, int]:
    """The fitted value, and the replicates spent, the fresh check included."""

    @et.simulator
    def index_case(rng: np.random.Generator, beta: float = 1.0) -> dict[str, float]:
        return {"r0": offspring(rng, problem.r0(beta), None)}

    fit = calibrate(DrawnAtOnce(seed, problem), index_case, vary={"beta": problem.beta}, target=et.R0(R0, TOLERANCE))
    return fit.params["beta"], fit.replicates


def by_tpe(problem: Problem, seed: int, trials: int, replicates: int) -> float:
    """The best trial, where each has an equal share of the replicates."""
    rng = np.random.default_rng([seed, trials])

    def squared_error(trial: optuna.Trial) -> float:
        mean = problem.r0(trial.suggest_float("beta", *problem.beta))
        return float((offspring(rng, mean, replicates // trials).mean() - R0) ** 2)

    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(squared_error, n_trials=trials)
    return float(study.best_params["beta"])


def main() -> None:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    print(f"Negative-binomial offspring (k = {DISPERSION}), R0 = {R0} ± {TOLERANCE}, {SEEDS} seeds a row.")
    print(f"On each seed, TPE gets the replicates that Epitune spent. The floor is {FLOOR:,.0f} replicates.\n")
    print(
        "| True R0 | Method | Median replicates / floor | RMS error of R0 | Within tolerance | Epitune's RMS / this |"
    )
    print("|---|---|---|---|---|---|")
    for name, problem in PROBLEMS.items():
        fitted, spent = zip(*(by_epitune(problem, seed) for seed in range(SEEDS)), strict=True)
        methods = {"Epitune": list(fitted)}
        for trials in TPE_TRIALS:
            methods[f"TPE, {trials} trials"] = [by_tpe(problem, seed, trials, spent[seed]) for seed in range(SEEDS)]
        errors = {method: np.array([problem.r0(beta) - R0 for beta in betas]) for method, betas in methods.items()}
        rms = {method: float(np.sqrt(np.mean(each**2))) for method, each in errors.items()}
        for method, each in errors.items():
            print(
                f"| {name} | {method} | {np.median(spent) / FLOOR:.2f} | {rms[method]:.4f} "
                f"| {np.mean(np.abs(each) <= TOLERANCE):.0%} | {rms['Epitune'] / rms[method]:.2f} |"
            )


if __name__ == "__main__":
    main()

"""The runs, rounds and accuracy of posteriors, beside pyABC's on the same budgets.

With the argument `held-out`, Epitune alone on the problems that were written after it was tuned, which takes minutes.

pyABC gets a population of a tenth of the budget, up to 400. It stops after the generation in which it passes the
budget, so it spends more. Each generation counts as one round, as does its first sample of the prior.
"""

from __future__ import annotations

import logging
import sys
import tempfile
import warnings
from typing import Any

import numpy as np

import epitune as et
from benchmarks.measure import table
from tests.calibration.posterior import held_out, problems
from tests.calibration.posterior.problems import Problem

HEADERS = "Problem", "Budget", "Method", "Runs", "Rounds", "Worst mean, in exact SDs", "SD over exact SD", "Converged"


def accuracy(problem: Problem, draws: Any) -> tuple[str, str]:
    errors, ratios = problem.errors(draws)
    return f"{np.abs(errors).max():.2f}", f"{ratios.min():.2f} to {ratios.max():.2f}"


def by_epitune(problem: Problem, budget: int | None) -> list[Any]:
    found = problem.solve(budget=budget)
    method, state = f"Epitune, {found.dataset.attrs['sampler']}", "Yes" if found.converged else "No"
    return [method, f"{found.replicates:,}", found.rounds, *accuracy(problem, found.samples), state]


def by_pyabc(problem: Problem, budget: int) -> list[Any]:
    import pyabc

    logging.getLogger("ABC").setLevel(logging.ERROR)
    np.random.seed(1)
    rng, observed = np.random.default_rng(1), problem.target

    def log_likelihood(x: Any, x_0: Any, **_: Any) -> float:
        return float(problems.negative_binomial(x_0["y"], x["y"], observed.dispersion))

    options = {"distance_function": pyabc.AdaptivePNormDistance(p=1)}
    if observed.likelihood:
        kernel = pyabc.distance.FunctionKernel(log_likelihood, ret_scale=pyabc.distance.SCALE_LOG)
        options = {"distance_function": kernel, "acceptor": pyabc.StochasticAcceptor(), "eps": pyabc.Temperature()}
    sampler = pyabc.ABCSMC(
        lambda params: {"y": np.array(problem.model.function(rng, **params)[observed.output], dtype=float)},
        pyabc.Distribution({name: pyabc.RV("uniform", low, high - low) for name, (low, high) in problem.vary.items()}),
        population_size=min(budget // 10, 400),
        sampler=pyabc.SingleCoreSampler(),
        **options,
    )
    with tempfile.TemporaryDirectory() as folder:
        sampler.new(f"sqlite:///{folder}/runs.db", {"y": np.array(observed.values)})
        sampler.history.stores_sum_stats = False
        history = sampler.run(max_total_nr_simulations=budget)
        draws, weights = history.get_distribution()
        cost = f"{history.total_nr_simulations:,}", history.n_populations + 1
    method = "pyABC, stochastic acceptor" if observed.likelihood else "pyABC, adaptive distance"
    return [method, *cost, *accuracy(problem, draws.iloc[rng.choice(len(draws), 10_000, p=weights)]), ""]


def beside_pyabc() -> list[list[Any]]:
    cases = (problems.weekly_sir, (200, 1000)), (held_out.chain_binomial, (1000, 10_000))
    return [
        [make.__name__, f"{budget:,}", *solver(make(), budget)]
        for make, budgets in cases
        for budget in budgets
        for solver in (by_epitune, by_pyabc)
    ]


def on_held_out_problems() -> list[list[Any]]:
    return [
        [make.__name__, budget or "Default", *by_epitune(make(), budget)]
        for make in held_out.PROBLEMS
        for budget in (None, 500)
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", et.EpituneWarning)  # the table says what did not converge
    table(HEADERS, on_held_out_problems() if sys.argv[1:] == ["held-out"] else beside_pyabc())

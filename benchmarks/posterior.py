"""Accuracy and simulations spent on two conjugate models, beside pyABC's.

pyABC has no rule of its own for when a distance is small enough. On the whole series it gets as many simulations as
Epitune spent. Given the sufficient statistic by hand, it stops at half that statistic's standard error.
"""

from __future__ import annotations

import logging
import tempfile
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyabc
from scipy import stats

import epitune as et
from epitune.platform.model.outputs import Floats

PARTICLES, SEEDS, DAYS = 400, (1, 2), 20


class Result(NamedTuple):
    mean: float
    sd: float
    simulations: int


@et.simulator
def steady(rng: np.random.Generator, rate: float = 1.0) -> dict[str, Any]:
    return {"y": np.full(DAYS, rate)}


@et.simulator
def counts(rng: np.random.Generator, rate: float = 1.0) -> dict[str, Any]:
    return {"y": rng.poisson(rate, DAYS)}


def by_epitune(model: et.Simulator, observed: et.Observed, seed: int) -> Result:
    with tempfile.TemporaryDirectory() as folder, et.Study(folder, seed, workers=0, progress=False) as study:
        found = study.posterior(model, vary={"rate": stats.gamma(2)}, target=observed, particles=PARTICLES)
    return Result(float(found.samples["rate"].mean()), float(found.samples["rate"].std()), found.replicates)


def by_pyabc(simulate: Callable[[float], Any], data: Any, seed: int, stop: dict[str, Any], **options: Any) -> Result:
    np.random.seed(seed)
    sampler = pyabc.ABCSMC(
        lambda params: {"y": simulate(params["rate"])},
        pyabc.Distribution(rate=pyabc.RV("gamma", 2)),
        population_size=PARTICLES,
        sampler=pyabc.SingleCoreSampler(),
        **{"distance_function": pyabc.PNormDistance(p=2), **options},
    )
    with tempfile.TemporaryDirectory() as folder:
        sampler.new(f"sqlite:///{folder}/runs.db", {"y": data})
        sampler.history.stores_sum_stats = False
        history = sampler.run(**stop)
        draws, weights = history.get_distribution()
        mean = weights @ draws["rate"]
        return Result(mean, (weights @ (draws["rate"] - mean) ** 2) ** 0.5, history.total_nr_simulations)


def compare(data: Floats, seed: int) -> dict[tuple[str, str], Result]:
    def draw(rate: float) -> Floats:
        return np.random.poisson(rate, DAYS).astype(float)

    def log_likelihood(x: Any, x_0: Any, **_: Any) -> float:
        return float((x_0["y"] * np.log(x["y"]) - x["y"]).sum())

    # pyABC's PoissonKernel cuts the simulated rates to whole numbers, which would be unfair to it here.
    exact = {
        "distance_function": pyabc.distance.FunctionKernel(log_likelihood, ret_scale=pyabc.distance.SCALE_LOG),
        "acceptor": pyabc.StochasticAcceptor(),
        "eps": pyabc.Temperature(),
    }
    noise, chance = "Poisson likelihood", "Poisson model, no likelihood"
    ours = by_epitune(counts, et.Observed("y", data), seed)
    return {
        (noise, "Epitune"): by_epitune(steady, et.Observed("y", data, "poisson"), seed),
        (noise, "pyABC, stochastic acceptor"): by_pyabc(lambda rate: np.full(DAYS, rate), data, seed, {}, **exact),
        (chance, "Epitune"): ours,
        (chance, "pyABC, Euclidean distance"): by_pyabc(
            draw, data, seed, {"max_total_nr_simulations": ours.simulations}
        ),
        (chance, "pyABC, given the sufficient statistic"): by_pyabc(
            lambda rate: draw(rate).mean(), data.mean(), seed, {"minimum_epsilon": (data.mean() / DAYS) ** 0.5 / 2}
        ),
    }


def main() -> None:
    logging.getLogger("ABC").setLevel(logging.ERROR)
    rows: dict[tuple[str, str], list[tuple[float, float, int]]] = {}
    for seed in SEEDS:
        data = np.random.default_rng(seed).poisson(4.0, DAYS).astype(float)
        exact = stats.gamma(2 + data.sum(), scale=1 / (1 + DAYS))
        for row, found in compare(data, seed).items():
            error = abs(found.mean - exact.mean()) / exact.std()
            rows.setdefault(row, []).append((error, found.sd / exact.std(), found.simulations))
    print(f"A gamma prior on the rate of {DAYS} counts; {PARTICLES} particles; {len(SEEDS)} data sets.\n")
    print("| Problem | Method | Worst error of the mean, in exact SDs | SD over exact SD | Mean simulations |")
    print("|---|---|---|---|---|")
    for (problem, method), results in rows.items():
        errors, ratios, simulations = np.array(results).T
        spread = f"{ratios.min():.2f} to {ratios.max():.2f}"
        print(f"| {problem} | {method} | {errors.max():.2f} | {spread} | {simulations.mean():,.0f} |")


if __name__ == "__main__":
    main()

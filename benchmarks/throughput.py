"""Replicates a second of a 1 ms model with a 400-day series, on two workers that have started already."""

from __future__ import annotations

import contextlib
import io
import logging
import os
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import epitune as et
from benchmarks import models
from benchmarks.measure import REPEATS, WORKERS, seconds, table, warm_study
from epitune.platform.cluster import ray_session

REPLICATES = 20_000


def replicate(seed: int) -> dict[str, Any]:
    return models.sir(np.random.default_rng(int(seed)))


def with_epitune(count: int) -> float:
    with warm_study() as study:
        return seconds(partial(study.simulate, et.simulator(models.sir), count))


def with_joblib(count: int) -> float:
    from joblib import Parallel, delayed

    def work(count: int) -> np.ndarray:
        results = Parallel(WORKERS)(delayed(replicate)(seed) for seed in range(count))
        return np.array([result["incidence"] for result in results])

    work(500)
    return seconds(partial(work, count))


def with_ema_workbench(count: int) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import ema_workbench as ema

    model = ema.Model("sir", function=replicate)
    model.uncertainties = [ema.IntegerParameter("seed", 0, 2**30)]
    model.outcomes = [ema.ArrayOutcome("incidence"), ema.ScalarOutcome("final_size")]
    with contextlib.redirect_stderr(io.StringIO()), ema.MultiprocessingEvaluator(model, WORKERS) as evaluator:
        evaluator.perform_experiments(100)
        return seconds(partial(evaluator.perform_experiments, count))


def with_ray_tasks(count: int) -> float:
    import ray

    task = ray.remote(replicate)

    def work(count: int) -> np.ndarray:
        return np.array([result["incidence"] for result in ray.get([task.remote(seed) for seed in range(count)])])

    work(500)
    return seconds(partial(work, count))


def with_ray_tune(count: int, reuse_actors: bool) -> float:
    from ray import tune

    def trial(config: dict[str, int]) -> dict[str, Any]:
        return replicate(config["seed"]) | {"ended": time.time()}

    os.environ["TUNE_DISABLE_AUTO_CALLBACK_LOGGERS"] = "1"
    logging.getLogger("ray").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        tuner = tune.Tuner(
            trial,
            param_space={"seed": tune.randint(0, 2**30)},
            tune_config=tune.TuneConfig(num_samples=count, reuse_actors=reuse_actors),
            run_config=tune.RunConfig(storage_path=folder, verbose=0),
        )
        results = tuner.fit()
    if results.errors:
        raise results.errors[0]
    # From the first result to the last, which leaves out the start of its first actors.
    ends = sorted(result.metrics["ended"] for result in results)
    return float(ends[-1] - ends[0]) * count / (count - 1)


CONTESTANTS: dict[str, tuple[Callable[[int], float], int]] = {
    "Epitune, stored and written to netCDF": (with_epitune, REPLICATES),
    "joblib, nothing stored": (with_joblib, REPLICATES),
    "EMA Workbench": (with_ema_workbench, 5000),
    "One Ray task a replicate": (with_ray_tasks, 4000),
    "Ray Tune, actors reused": (partial(with_ray_tune, reuse_actors=True), 150),
    "Ray Tune, a new actor a trial (its default)": (partial(with_ray_tune, reuse_actors=False), 7),
}


def rounded(value: float) -> str:
    return f"{value:,.{0 if value >= 10 else 2}f}"


def main() -> None:
    rates: dict[str, list[float]] = {name: [] for name in CONTESTANTS}
    for _ in range(REPEATS):  # in turns, so that a drifting machine treats all alike
        for name, (run, count) in CONTESTANTS.items():
            with contextlib.ExitStack() as stop:
                if "Ray" in name:
                    stop.callback(ray_session.acquire("local", WORKERS).release)
                rates[name].append(count / run(count))
    medians = {name: statistics.median(found) for name, found in rates.items()}
    ours = next(iter(medians.values()))
    table(
        ("Runner", "Replicates measured", "Replicates a second", "Range", "Epitune's speed-up"),
        (
            (
                name,
                f"{count:,}",
                rounded(medians[name]),
                f"{rounded(min(found))}–{rounded(max(found))}",
                rounded(ours / medians[name]),
            )
            for (name, (_, count)), found in zip(CONTESTANTS.items(), rates.values(), strict=True)
        ),
    )
    each = seconds(lambda: [replicate(seed) for seed in range(1000)])
    print(f"One replicate alone takes {each:.2f} ms.")


if __name__ == "__main__":
    main()

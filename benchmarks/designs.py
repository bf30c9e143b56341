"""What a large design or a posterior costs beyond its runs. Name parts to run only those: cpu, million, series."""

from __future__ import annotations

import json
import statistics
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import epitune as et
from benchmarks import models
from benchmarks.measure import REPEATS, WORKERS, in_a_new_process, peak_bytes, table, timed

POINTS_A_SAMPLE = len(models.SIX_RANGES) + 2


def counts(rng: np.random.Generator, rate: float = 5.0, growth: float = 0.0) -> dict[str, Any]:
    return {"cases": rng.poisson(rate * np.exp(growth * np.arange(20)))}


def cpu_a_run(step: Callable[[et.Study], Any]) -> float:
    """In µs, with the runs made in this process."""
    with tempfile.TemporaryDirectory() as folder, et.Study(folder, workers=0, progress=False) as study:
        with timed() as timing:
            step(study)
        return timing.driver / timing.runs * 1e6


def cpu() -> None:
    empty, poisson = et.simulator(models.six_inputs), et.simulator(counts)
    data = et.Observed("cases", poisson.with_params(growth=0.05).run(1)["cases"])
    prior = {"rate": (1.0, 10.0), "growth": (-0.1, 0.1)}
    steps: dict[str, Callable[[et.Study], Any]] = {
        "point": lambda study: study.simulate(empty, 4096 * POINTS_A_SAMPLE),
        "four": lambda study: study.sensitivity(empty, vary=models.SIX_RANGES, samples=1024, replicates=4),
        "sobol": lambda study: study.sensitivity(empty, vary=models.SIX_RANGES, samples=4096, replicates=1),
        "posterior": lambda study: study.posterior(poisson, vary=prior, target=data, budget=20_000),
    }
    turns = [{name: cpu_a_run(step) for name, step in steps.items()} for _ in range(REPEATS + 1)][1:]
    point, four, sobol, posterior = (statistics.median(turn[name] for turn in turns) for name in steps)
    rng, began = np.random.default_rng(0), time.process_time()
    for _ in range(20_000):
        counts(rng)
    own = (time.process_time() - began) / 20_000 * 1e6
    rows = [
        ("Replicates of one point, of an empty model", f"{point:.1f}"),
        ("A Sobol design of it with four replicates, analysis included", f"{four:.1f}, or {four / point:.2f} times"),
        ("The same with one replicate", f"{sobol:.1f}, or {sobol / point:.2f} times"),
        ("A posterior, less the model's own time", f"{posterior - own:.1f}"),
    ]
    table(("Work", "CPU a run, µs"), rows)


def sobol_here(folder: str, function: str, samples: str, replicates: str) -> None:
    model = et.simulator(getattr(models, function))
    with timed() as timing, et.Study(folder, workers=WORKERS, progress=False) as study:
        study.sensitivity(model, vary=models.SIX_RANGES, samples=int(samples), replicates=int(replicates))
    print(json.dumps([f"{timing.wall:.1f}", f"{timing.driver:.1f}", f"{peak_bytes() / 1e6:,.0f}"]))


def sobol_twice(function: str, samples: int, replicates: int) -> list[Any]:
    """Each time in a new process, imports and Ray's start included."""
    with tempfile.TemporaryDirectory() as folder:
        first, again = (
            in_a_new_process("benchmarks.designs", "here", folder, function, samples, replicates) for _ in "12"
        )
    return [f"{samples * POINTS_A_SAMPLE:,}", replicates, *first, *again]


HEADERS = ("Points", "Replicates", "Seconds", "Driver's CPU", "Peak MB", "Rerun: seconds", "CPU", "Peak MB")


def million() -> None:
    table(HEADERS, [sobol_twice("six_inputs", samples, 1) for samples in (2**14, 2**17)])


def series() -> None:
    table(HEADERS, [sobol_twice("six_inputs_series", 2**13, 3)])


if __name__ == "__main__":
    warnings.simplefilter("ignore", et.EpituneWarning)
    if sys.argv[1:2] == ["here"]:
        sobol_here(*sys.argv[2:])
    else:
        for part in sys.argv[1:] or ("cpu", "million", "series"):
            {"cpu": cpu, "million": million, "series": series}[part]()

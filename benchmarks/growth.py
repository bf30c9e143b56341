"""How the platform's CPU time grows at ten times the size, with an empty model in this process."""

from __future__ import annotations

import tempfile
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import epitune as et
from benchmarks import models
from benchmarks.measure import table

MODEL, RANGES = et.simulator(models.six_inputs), models.SIX_RANGES
RUNS = 16_384
STEPS: dict[str, Callable[[et.Study, int], Any]] = {
    "Replicates of one point": lambda study, runs: study.simulate(MODEL, runs),
    "Points of a grid": lambda study, runs: study.simulate(
        MODEL, 2, grid={"a": np.linspace(0, 1, runs // 128), "b": np.linspace(0, 1, 64)}
    ),
    "Replicates of a Sobol design": lambda study, runs: study.sensitivity(
        MODEL, vary=RANGES, samples=1024, replicates=runs // (1024 * (len(RANGES) + 2))
    ),
    "Points of a PRCC design": lambda study, runs: study.sensitivity(
        MODEL, vary=RANGES, method="prcc", samples=runs, replicates=1
    ),
}


def first_and_again(step: Callable[[et.Study, int], Any], runs: int) -> list[float]:
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(2):
            began = time.process_time()
            with et.Study(folder, workers=0, progress=False, verify=False) as study:
                step(study, runs)
            seconds.append(time.process_time() - began)
    return seconds


def main() -> None:
    warnings.simplefilter("ignore", et.EpituneWarning)
    rows = []
    for name, step in STEPS.items():
        _, small, large = (first_and_again(step, runs) for runs in (RUNS, RUNS, 10 * RUNS))  # the first imports
        rows.append([name, *(f"{a:.2f} → {b:.2f}, {b / a:.1f} times" for a, b in zip(small, large, strict=True))])
    table((f"From {RUNS:,} to {10 * RUNS:,} runs", "CPU seconds", "Of a rerun"), rows)


if __name__ == "__main__":
    main()

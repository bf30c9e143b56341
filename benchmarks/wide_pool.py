"""How busy 96 real actors are kept, and how many one driver could feed. The replicates sleep, so two cores will do."""

from __future__ import annotations

import sys
import time
from typing import Any

import numpy as np

import epitune as et
from benchmarks.measure import Timing, table, timed, warm_study
from epitune.platform.cluster import ray_session

WORKERS = 96
SLOW, QUICK = 0.25, 0.001
SECONDS_OF_SLOW_WORK, SECONDS_OF_QUICK_WORK = 30, 5
RANGES = dict.fromkeys("abc", (0.0, 1.0))


def sleeper(rng: np.random.Generator, a: float = 0, b: float = 0, c: float = 0, pause: float = SLOW) -> dict[str, Any]:
    time.sleep(pause)
    return {"x": a + b * c + rng.random()}


def by_tasks(workers: int, runs: int) -> Timing:
    """One Ray task a replicate, with nothing stored."""
    import ray

    @ray.remote
    def task(seed: int) -> tuple[int, Any]:
        import os

        return os.getpid(), sleeper(np.random.default_rng(seed))

    while len({process for process, _ in ray.get([task.remote(seed) for seed in range(4 * workers)])}) < workers:
        pass
    with timed() as timing:
        ray.get([task.remote(seed) for seed in range(runs)])
    return timing


def row(name: str, timing: Timing, runs: int, pause: float, workers: int) -> list[str]:
    """A worker is busy while it sleeps. A driver with a whole core could feed as many as its CPU goes into their time.

    Quick replicates are slowed by sharing two cores, so their time is as the workers measured it.
    """
    served = runs * pause if pause == SLOW else timing.busy
    busy = f"{runs * pause / (workers * timing.wall):.1%}" if pause == SLOW else ""
    calls = f"{timing.calls or runs:,}"
    return [
        name,
        f"{runs:,}",
        calls,
        busy,
        f"{timing.driver / runs * 1e6:,.1f}",
        f"{served / timing.driver:,.0f}",
    ]


def main(workers: int) -> None:
    session, model = ray_session.acquire(None, workers), et.simulator(sleeper)
    try:
        slow_runs = round(workers * SECONDS_OF_SLOW_WORK / SLOW)
        rows = [row("One Ray task a replicate, 0.25 s", by_tasks(workers, slow_runs), slow_runs, SLOW, workers)]
        with warm_study(workers) as study:
            study.sensitivity(model.with_params(pause=0), vary=RANGES, samples=64, replicates=2)  # loads the analysis
            samples, replicates = 256, round(slow_runs / (256 * (len(RANGES) + 2)))
            with timed() as timing:
                study.sensitivity(model, vary=RANGES, samples=samples, replicates=replicates)
            rows.append(row("A Sobol step, 0.25 s", timing, samples * (len(RANGES) + 2) * replicates, SLOW, workers))
            quick_runs = round(workers * SECONDS_OF_QUICK_WORK / QUICK)
            with timed() as timing:
                study.simulate(model.with_params(pause=QUICK), quick_runs)
            rows.append(row("`simulate`, 1 ms", timing, quick_runs, QUICK, workers))
    finally:
        session.release()
    headers = (f"On {workers} workers", "Runs", "Calls", "Busy", "Driver's CPU a run, µs", "Workers fed (an estimate)")
    table(headers, rows)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else WORKERS)

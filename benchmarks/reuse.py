"""What it costs to know that stored runs are still the model's."""

from __future__ import annotations

import functools
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import networkx
import numpy as np

import epitune as et
from benchmarks.measure import REPEATS, table
from epitune.platform.identity.watch import Watch

NODES = 50_000
GRAPH = networkx.barabasi_albert_graph(NODES, 5, seed=1)


def on_graph(rng: np.random.Generator) -> dict[str, float]:
    return {"contacts": len(GRAPH[int(rng.integers(NODES))])}


def plain(rng: np.random.Generator) -> dict[str, float]:
    return {"x": rng.random()}


def median_seconds(work: Callable[[], Any]) -> tuple[float, float]:
    """On the clock, and of this process's CPU."""
    timings = []
    for _ in range(REPEATS):
        wall, own = time.perf_counter(), time.process_time()
        work()
        timings.append((time.perf_counter() - wall, time.process_time() - own))
    return statistics.median_low(timings)


def step(folder: str, function: Callable[..., Any], verify: bool | None) -> None:
    with et.Study(folder, workers=0, progress=False, verify=verify) as study:
        study.simulate(et.simulator(function), 20)


def batches(file: Path, count: int, reads: int, watch: Watch | None) -> None:
    for _ in range(count):
        if watch is None:
            read(file, reads)
            continue
        with watch.watching():
            read(file, reads)
        watch.used()


def read(file: Path, times: int) -> None:
    for _ in range(times):
        file.read_bytes()


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for label, function, verify in (
            (f"A step with nothing to run, on a global graph of {NODES:,} nodes", on_graph, None),
            ("The same on a plain function", plain, None),
            ("The same with verify=False", plain, False),
        ):
            step(folder, function, verify)
            wall, own = median_seconds(functools.partial(step, folder, function, verify))
            rows.append((label, f"{wall:.3f} s", f"{own:.3f} s"))
        file, watch = Path(folder, "study.json"), Watch([], ["numpy"])
        for label, count, reads in (("Watching a batch", 10_000, 0), ("Watching a file being opened", 1, 10_000)):
            bare, watched = (median_seconds(functools.partial(batches, file, count, reads, w)) for w in (None, watch))
            rows.append((label, *(f"{(b - a) / 10_000 * 1e6:.1f} µs" for a, b in zip(bare, watched, strict=True))))
    table(("Work", "Time", "Driver's CPU"), rows)


if __name__ == "__main__":
    main()

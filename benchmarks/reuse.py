"""What it costs to know that stored runs are still the model's."""

from __future__ import annotations

import functools
import json
import resource
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import epitune as et
from benchmarks.measure import REPEATS, in_a_new_process, seconds, table
from epitune.platform.identity.watch import Watch

NODES = 50_000
GRAPH: Any = None


def on_graph(rng: np.random.Generator) -> dict[str, float]:
    return {"contacts": len(GRAPH[int(rng.integers(len(GRAPH)))])}


def plain(rng: np.random.Generator) -> dict[str, float]:
    return {"x": rng.random()}


def outbreak(rng: np.random.Generator, beta: float = 0.3, days: float = 7.0) -> dict[str, Any]:
    return {"r0": rng.poisson(beta * days), "incidence": rng.poisson(beta, size=200)}


def whole_study(folder: str) -> None:
    model = et.simulator(outbreak)
    with et.Study(folder, progress=False) as study:
        fit = study.calibrate(model, vary={"beta": (0.01, 2.0)}, target=et.R0(2.5))
        study.simulate(fit.model, 1000, scenarios={"base": {}, "short": {"days": 4}})
        study.sensitivity(model, vary={"beta": (0.2, 0.5), "days": (4.0, 10.0)}, outputs=["r0"])
    cpu = sum(sum(resource.getrusage(who)[:2]) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    print(json.dumps([cpu, "ray" in sys.modules]))


def rerun(folder: str) -> tuple[str, str, str]:
    """In a new process, imports included."""
    told: list[Any] = []
    waits = [seconds(lambda: told.append(in_a_new_process("benchmarks.reuse", folder))) for _ in range(REPEATS + 1)]
    cpu, loaded_ray = zip(*told[1:], strict=True)
    label = "Rerunning a calibration, a simulation and Sobol indices" + (
        ", with Ray" if any(loaded_ray) else ", no Ray"
    )
    return label, f"{statistics.median(waits[1:]):.2f} s", f"{statistics.median(cpu):.2f} s"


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
    import networkx

    global GRAPH
    with tempfile.TemporaryDirectory() as folder:
        rows = [rerun(folder)]
        for label, function, verify, nodes in (
            ("A step with nothing to run", plain, None, 0),
            ("The same with verify=False", plain, False, 0),
            (f"The same on a global graph of {NODES // 10:,} nodes", on_graph, None, NODES // 10),
            (f"The same on a global graph of {NODES:,} nodes", on_graph, None, NODES),
        ):
            GRAPH = nodes and networkx.barabasi_albert_graph(nodes, 5, seed=1)
            step(folder, function, verify)
            wall, own = median_seconds(functools.partial(step, folder, function, verify))
            rows.append((label, f"{wall:.3f} s", f"{own:.3f} s"))
        file, watch = Path(folder, "study.json"), Watch([], ["numpy"])
        for label, count, reads in (("Watching a batch", 10_000, 0), ("Watching a file being opened", 1, 10_000)):
            bare, watched = (median_seconds(functools.partial(batches, file, count, reads, w)) for w in (None, watch))
            rows.append((label, *(f"{(b - a) / 10_000 * 1e6:.1f} µs" for a, b in zip(bare, watched, strict=True))))
    table(("Work", "Time", "Driver's CPU"), rows)


if __name__ == "__main__":
    whole_study(sys.argv[1]) if sys.argv[1:] else main()

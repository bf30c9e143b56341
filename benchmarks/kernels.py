"""The built-in models' CPU time a replicate, on one core."""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import epitune as et
from benchmarks.measure import REPEATS, table
from epitune import simulators
from tests.simulators import literal_alert_levels, literal_traffic_lights


class Case(NamedTuple):
    model: str
    scenario: str | None
    replicates: int
    infections: str
    ten_times: dict[str, Any]


TEN_NEW_ZEALANDS = {
    **{"population": 51_122_800, "community_seeds": 20_000, "border_cases": 50_000},
    **{"tracing_capacity": 1000, "trigger_scale": 10, "max_infections": None},
}
CASES = [
    Case("remote_community", "0", 300, "final_size", {"population": 10_000}),
    Case("remote_community", "11", 200, "final_size", {"population": 10_000}),
    Case("bidirectional_tracing", None, 300, "total_cases", {"case_cap": 100_000}),
    Case("alert_levels", "0", 1000, "total_infections", {"generated_imports": 5760, "population": 50_000_000}),
    Case("traffic_lights", "baseline/medium", 15, "infections", TEN_NEW_ZEALANDS),
    Case("victoria_lockdown", "2", 100, "total_infections", {"initial_cases": 10_000, "seeding_rate": 55.4}),
]
LITERAL = {"alert_levels": literal_alert_levels.run, "traffic_lights": literal_traffic_lights.run}
COMPILE = """
import time
from epitune.simulators import {name} as model
began = time.process_time()
model.run(0)
print(time.process_time() - began)
"""


def milliseconds(run: Callable[[int], Any], replicates: int) -> float:
    run(0)
    found = []
    for _ in range(REPEATS):
        began = time.process_time()
        for seed in range(replicates):
            run(seed)
        found.append((time.process_time() - began) / replicates * 1e3)
    return statistics.median(found)


def in_a_worker(model: et.Simulator, replicates: int, infections: str) -> tuple[float, float]:
    """Milliseconds a replicate, seeding included, and mean infections."""
    run = model._replicator({})
    return milliseconds(run, replicates), statistics.mean(float(run(seed)[infections]) for seed in range(replicates))


def row(case: Case) -> list[str]:
    model = getattr(simulators, case.model)
    model = model.with_params(**model.scenarios[case.scenario]) if case.scenario else model
    usual, infections = in_a_worker(model, case.replicates, case.infections)
    large, more = in_a_worker(model.with_params(**case.ten_times), max(case.replicates // 10, 2), case.infections)
    literal = LITERAL.get(case.model)
    return [
        f"`{case.model}` {case.scenario or 'default'}",
        f"{usual:.3g}",
        f"{milliseconds(model.run, case.replicates):.3g}",
        f"{milliseconds(lambda seed: literal(model, seed), max(case.replicates // 50, 1)):.0f}" if literal else "",
        f"{infections:,.0f} → {more:,.0f}",
        f"{usual / infections * 1e3:.2g} → {large / more * 1e3:.2g}",
    ]


def first_compilation(name: str) -> str:
    with tempfile.TemporaryDirectory() as empty:
        command, environment = (
            [sys.executable, "-c", COMPILE.format(name=name)],
            os.environ | {"NUMBA_CACHE_DIR": empty},
        )
        return f"{float(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout):.1f}"


def main() -> None:
    gamma = milliseconds(lambda seed: np.random.default_rng(seed).gamma(0.5, size=1_000_000), 3)
    print(f"NumPy draws a million gamma(0.5) variates in {gamma:.0f} ms here.\n")
    times = ("ms in a worker", "ms by `model.run`", "ms, literal NumPy")
    table(("Model and scenario", *times, "Infections, at 1× and 10× the size", "µs an infection"), map(row, CASES))
    table(("Model", "First compilation, s (one run)"), ((f"`{n}`", first_compilation(n)) for n in simulators.__all__))


if __name__ == "__main__":
    main()

"""Time and the driver's peak memory, at a usual size and at ten times that. Ray's start is left out."""

from __future__ import annotations

import json
import statistics
import sys

import epitune as et
from benchmarks import models
from benchmarks.measure import REPEATS, in_a_new_process, peak_bytes, seconds, table, warm_study

SIZES = {"scalar": 100_000, "series": 20_000}


def measure_here(name: str, replicates: int) -> None:
    model = et.simulator(getattr(models, name))
    with warm_study() as study:
        taken = [
            seconds(lambda run=run: study.simulate(model.with_params(run=run), replicates)) for run in range(REPEATS)
        ]
    print(json.dumps([statistics.median(taken), peak_bytes()]))


def main() -> None:
    rows = []
    for name, usual in SIZES.items():
        found = {count: in_a_new_process("benchmarks.size", name, count) for count in (usual, 10 * usual)}
        for count, (taken, peak) in found.items():
            output = "one number" if name == "scalar" else "365 days"
            rows.append((output, f"{count:,}", f"{taken:.1f}", f"{taken / found[usual][0]:.1f}", f"{peak / 1e6:.0f}"))
    table(("Output", "Replicates", "Seconds", "Growth", "Driver's peak memory, MB"), rows)


if __name__ == "__main__":
    measure_here(sys.argv[1], int(sys.argv[2])) if sys.argv[1:] else main()

"""What the platform itself costs, and how busy it keeps two workers."""

from __future__ import annotations

import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import epitune as et
from benchmarks import models
from benchmarks.measure import REPEATS, Timing, table, timed, warm_study
from epitune.platform.execution import work_queue

EMPTY_REPLICATES = 200_000


def repeated(study: et.Study, function: Callable[..., Any], replicates: int, **options: Any) -> Timing:
    """The run of median length, storing and the result file included."""
    timings = []
    for _ in range(REPEATS):
        with timed() as timing:
            study.simulate(et.simulator(function).with_params(run=time.time_ns()), replicates, **options)
        timings.append(timing)
    return statistics.median_low((timing.wall, index, timing) for index, timing in enumerate(timings))[2]


def main() -> None:
    warnings.filterwarnings("ignore", "The replicates of .* are identical")
    with warm_study() as study:
        empty = repeated(study, models.nothing, EMPTY_REPLICATES)
        with mock.patch.object(work_queue, "_LARGEST_BATCH", 1):
            single = repeated(study, models.nothing, 2000)
        scattered = repeated(study, models.uneven, 1000)
        ordered = repeated(study, models.uneven, 60, grid={"times": [1, 100]})
    each, call = empty.driver / EMPTY_REPLICATES, single.driver / single.calls
    table(
        ("Work", "Measured"),
        [
            ("A model that does nothing: wall time a replicate", f"{empty.wall / EMPTY_REPLICATES * 1e6:.1f} µs"),
            (
                "The same: a worker's time a replicate, seeding included",
                f"{empty.busy / EMPTY_REPLICATES * 1e6:.1f} µs",
            ),
            ("The driver's CPU a scalar replicate", f"{each * 1e6:.2f} µs"),
            ("The driver's CPU a call", f"{call * 1e3:.2f} ms, or {1 / call:,.0f} calls a second"),
            ("Workers busy when one replicate in twenty costs 100 times more", f"{scattered.busy_share:.1%}"),
            ("Workers busy when the last scenario costs 100 times more", f"{ordered.busy_share:.1%}"),
        ],
    )


if __name__ == "__main__":
    main()

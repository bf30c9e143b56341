"""Clocks, scratch studies and tables for the benchmarks."""

from __future__ import annotations

import contextlib
import itertools
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any
from unittest import mock

import epitune as et
from epitune.platform.execution.batch import BatchResult
from epitune.platform.execution.work_queue import Batch, WorkQueue

WORKERS = 2
REPEATS = 3
_seeds = itertools.count(1)


@dataclass
class Timing:
    """`driver` is this process's CPU time, in all its threads; `busy` is the workers' time inside batches."""

    wall: float = 0.0
    driver: float = 0.0
    busy: float = 0.0
    calls: int = 0
    runs: int = 0

    @property
    def busy_share(self) -> float:
        return self.busy / (WORKERS * self.wall)


@contextlib.contextmanager
def timed() -> Iterator[Timing]:
    timing, finish = Timing(), WorkQueue.finish

    def counted(queue: WorkQueue, batch: Batch, result: BatchResult) -> None:
        timing.busy += result.seconds
        timing.calls += 1
        timing.runs += result.attempted
        finish(queue, batch, result)

    with mock.patch.object(WorkQueue, "finish", counted):
        wall, driver = time.perf_counter(), time.process_time()
        yield timing
        timing.wall, timing.driver = time.perf_counter() - wall, time.process_time() - driver


def seconds(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


@contextlib.contextmanager
def warm_study(workers: int = WORKERS) -> Iterator[et.Study]:
    """An empty study with a seed of its own, whose actors have started."""

    def nap(rng: Any) -> dict[str, int]:
        import os

        time.sleep(0.01 * workers)
        return {"process": os.getpid()}

    warnings.filterwarnings("ignore", "nap (does|did) not give the same numbers")

    with (
        tempfile.TemporaryDirectory() as folder,
        et.Study(folder, next(_seeds), workers=workers, progress=False) as study,
    ):
        for count in itertools.count(5 * workers, 5 * workers):
            if len(set(study.simulate(et.simulator(nap), count).process.values[-5 * workers :].tolist())) == workers:
                break
        yield study


def peak_bytes() -> int:
    """Of this process's memory."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def in_a_new_process(module: str, *arguments: Any) -> Any:
    """The JSON that the module prints."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def table(headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    for row in (headers, ["---"] * len(headers), *rows):
        print(f"| {' | '.join(map(str, row))} |")
    print(flush=True)

"""One flat queue of a request's missing replicates, cut into batches by their measured cost."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass

from epitune.platform.execution.batch import BatchResult, Segments

# A call costs the driver one or two milliseconds, so batches lengthen with the pool and calls stay at 20 a second.
# They stop short of the five seconds of a worker's work that a kill may lose.
_BATCH_SECONDS_A_WORKER = 0.05
_USUAL_BATCH_SECONDS = 0.25
_LONGEST_BATCH_SECONDS = 4.0
_LATEST_END = 4.8
# Towards the end they shrink, but not below the time in which the driver gets round every worker.
_SHORTEST_BATCH_SECONDS, _SHORTEST_BATCH_SECONDS_A_WORKER = 0.01, 0.002
_LARGEST_BATCH = 50_000
_PARTS_OF_A_CRASHED_BATCH = 16


def batch_seconds(workers: int) -> float:
    return min(max(workers * _BATCH_SECONDS_A_WORKER, _USUAL_BATCH_SECONDS), _LONGEST_BATCH_SECONDS)


@dataclass
class Cost:
    """Seconds a replicate: a mean that favours each worker's latest batches. It outlives a request."""

    seconds: float = 0.0
    replicates: float = 0.0
    batches: int = 0

    def add(self, seconds: float, replicates: int, workers: int) -> None:
        # The very first replicate also paid for imports and compiling, so the next batch replaces it.
        memory = 1 - 1 / max(workers, 2) if self.batches > 1 else 0.0
        self.seconds = self.seconds * memory + seconds
        self.replicates = self.replicates * memory + replicates
        self.batches += 1

    @property
    def each(self) -> float | None:
        return max(self.seconds / self.replicates, 1e-7) if self.replicates else None


@dataclass
class Batch:
    """Some of the queue's replicates, by their positions in it.

    `allowance` is when its worker should hand back what it has; `crashes` counts those it has had alone.
    """

    rows: range
    allowance: float = 2 * _USUAL_BATCH_SECONDS
    crashes: int = 0

    @property
    def size(self) -> int:
        return len(self.rows)


class WorkQueue:
    def __init__(self, segments: Segments, cost: Cost) -> None:
        self.cost = cost
        self.waiting = int(segments.sizes.sum())
        self._segments, self._ends = segments, segments.sizes.cumsum()
        self._rows = deque([range(self.waiting)])
        self._suspects: deque[Batch] = deque()
        self._workers = 1

    @property
    def seconds_waiting(self) -> float:
        return self.waiting * (self.cost.each or 0.0)

    def segments(self, batch: Batch) -> Segments:
        return self._segments.cut(batch.rows, self._ends)

    def is_deep(self, workers: int) -> bool:
        """Whether a second batch may wait behind each worker's first without leaving another idle at the end."""
        quick = (self.cost.each or math.inf) < batch_seconds(workers)
        return quick and not self._suspects and self.seconds_waiting > 2 * workers * batch_seconds(workers)

    def take(self, workers: int) -> Batch:
        self._workers = workers
        if self._suspects:
            batch = self._suspects.popleft()
        elif (each := self.cost.each) is None:
            batch = Batch(self._cut(1))
        else:
            # Batches shrink towards the end, so that the workers finish together.
            shortest = max(_SHORTEST_BATCH_SECONDS, workers * _SHORTEST_BATCH_SECONDS_A_WORKER)
            share = max(self.waiting / (2 * workers), min(shortest / each, self.waiting / workers))
            rows = self._cut(min(math.ceil(share), max(int(batch_seconds(workers) / each), 1), _LARGEST_BATCH))
            # The worker looks at the clock between replicates, so the last may begin just inside the allowance.
            batch = Batch(rows, min(2 * len(rows) * each + shortest, max(_LATEST_END - each, 0.0)))
        self.waiting -= batch.size
        return batch

    def finish(self, batch: Batch, result: BatchResult) -> None:
        self.cost.add(result.seconds, result.attempted, self._workers)
        self.put_back(batch, result.attempted)

    def put_back(self, batch: Batch, attempted: int = 0) -> None:
        """Queue again, at the front, all but the first `attempted` replicates."""
        if rest := batch.rows[attempted:]:
            self.waiting += len(rest)
            if self._rows and self._rows[0].start == rest.stop:
                rest = range(rest.start, self._rows.popleft().stop)
            self._rows.appendleft(rest)

    def put_back_crashed(self, batch: Batch) -> None:
        """Queue it again in smaller parts, which soon leaves a replicate that always crashes on its own."""
        step = math.ceil(batch.size / _PARTS_OF_A_CRASHED_BATCH)
        parts = [Batch(batch.rows[start : start + step]) for start in range(0, batch.size, step)]
        self._suspects.extendleft(reversed([batch] if batch.size == 1 else parts))
        self.waiting += batch.size

    def _cut(self, size: int) -> range:
        """Up to `size` replicates off the front."""
        rows = self._rows.popleft()
        if rows[size:]:
            self._rows.appendleft(rows[size:])
        return rows[:size]

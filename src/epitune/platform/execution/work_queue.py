"""One flat queue of a request's missing replicates, cut into batches by their measured cost."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

from epitune.platform.execution.batch import BatchResult, Segment

# Long enough to make a call's millisecond negligible, short enough that little is in flight when something dies.
_BATCH_SECONDS = 0.25
_SHORTEST_BATCH_SECONDS = 0.01
_LARGEST_BATCH = 10_000
_PARTS_OF_A_CRASHED_BATCH = 16


@dataclass
class Cost:
    """Seconds a replicate: a mean that favours recent batches. It outlives a request."""

    seconds: float = 0.0
    replicates: float = 0.0
    batches: int = 0

    def add(self, seconds: float, replicates: int) -> None:
        # The very first replicate also paid for imports and compiling, so the next batch replaces it.
        memory = 0.5 if self.batches > 1 else 0.0
        self.seconds = self.seconds * memory + seconds
        self.replicates = self.replicates * memory + replicates
        self.batches += 1

    @property
    def each(self) -> float | None:
        return max(self.seconds / self.replicates, 1e-7) if self.replicates else None


@dataclass
class Batch:
    """`allowance` is when its worker should hand back what it has; `crashes` counts those it has had alone."""

    segments: list[Segment]
    size: int
    allowance: float = 2 * _BATCH_SECONDS
    crashes: int = 0


class WorkQueue:
    def __init__(self, segments: Iterable[Segment], cost: Cost) -> None:
        self.cost = cost
        self._segments = deque(segments)
        self._suspects: deque[Batch] = deque()
        self.waiting = sum(segment.size for segment in self._segments)

    @property
    def seconds_waiting(self) -> float:
        return self.waiting * (self.cost.each or 0.0)

    def is_deep(self, workers: int) -> bool:
        """Whether a second batch may wait behind each worker's first without leaving another idle at the end."""
        quick = (self.cost.each or math.inf) < _BATCH_SECONDS
        return quick and not self._suspects and self.seconds_waiting > 2 * workers * _BATCH_SECONDS

    def take(self, workers: int) -> Batch:
        if self._suspects:
            batch = self._suspects.popleft()
        elif (each := self.cost.each) is None:
            batch = _cut(self._segments, 1)
        else:
            # Batches shrink towards the end, so that the workers finish together.
            share = max(self.waiting / (2 * workers), min(_SHORTEST_BATCH_SECONDS / each, self.waiting / workers))
            batch = _cut(self._segments, math.ceil(min(share, _BATCH_SECONDS / each, _LARGEST_BATCH)))
            batch.allowance = min(2 * batch.size * each + _SHORTEST_BATCH_SECONDS, batch.allowance)
        self.waiting -= batch.size
        return batch

    def finish(self, batch: Batch, result: BatchResult) -> None:
        self.cost.add(result.seconds, result.attempted)
        self.put_back(batch, result.attempted)

    def put_back(self, batch: Batch, attempted: int = 0) -> None:
        """Queue again, at the front, all but the first `attempted` replicates."""
        if attempted < batch.size:
            rest = deque(batch.segments)
            _cut(rest, attempted)
            self._segments.extendleft(reversed(rest))
            self.waiting += batch.size - attempted

    def put_back_crashed(self, batch: Batch) -> None:
        """Queue it again in smaller parts, which soon leaves a replicate that always crashes on its own."""
        rest, parts = deque(batch.segments), []
        while rest:
            parts.append(_cut(rest, math.ceil(batch.size / _PARTS_OF_A_CRASHED_BATCH)))
        self._suspects.extendleft(reversed([batch] if batch.size == 1 else parts))
        self.waiting += batch.size


def _cut(segments: deque[Segment], size: int) -> Batch:
    """Take up to `size` replicates off the front."""
    taken, count = [], 0
    while segments and count < size:
        segment = segments.popleft()
        if segment.size > size - count:
            segment, rest = segment.split(size - count)
            segments.appendleft(rest)
        taken.append(segment)
        count += segment.size
    return Batch(taken, count)

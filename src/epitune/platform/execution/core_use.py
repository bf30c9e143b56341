"""Notices that a step leaves most of its cores idle, and says why."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator

# Fewer idle cores, or a shorter time, is not worth a user's attention.
_FEWEST_IDLE_WORKERS = 3
_SECONDS_WATCHED = 30.0
_LEAST_BUSY_SHARE = 0.5


class CoreUse:
    """Compares the workers' time in batches, `busy_seconds`, with the time that they had, half a minute at a time."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.busy_seconds = 0.0
        self._clock = clock
        self._has_spoken = False
        self._since = self._ended = self._busy_before = self._between = 0.0
        self._capacity = self._runs = self._largest = 0

    @contextlib.contextmanager
    def request(self, runs: int) -> Iterator[None]:
        self._between += self._clock() - self._ended
        self._runs, self._largest = runs, max(self._largest, runs)
        yield
        self._ended = self._clock()

    def check(self, capacity: int, unfinished_seconds: float) -> str:
        """Advice, at most once a step. `capacity` is the number of workers that there are cores for."""
        busy, watched = self.busy_seconds + unfinished_seconds, self._clock() - self._since
        if capacity and self._capacity and watched < _SECONDS_WATCHED:
            self._capacity = min(capacity, self._capacity)
            return ""
        advice, held = "", min(capacity, self._capacity)
        if held and not self._has_spoken:
            used = (busy - self._busy_before) / watched
            if used < _LEAST_BUSY_SHARE * held and held - used >= _FEWEST_IDLE_WORKERS:
                self._has_spoken = True
                advice = (
                    f"on average only {used:,.1f} of {held:,} workers were busy in the last {watched:.0f} s, "
                    f"{self._cause(held, watched)}."
                )
        self._since, self._busy_before, self._between = self._clock(), busy, 0.0
        self._capacity, self._largest = capacity, self._runs
        return advice

    def _cause(self, workers: int, watched: float) -> str:
        if self._between > watched / 2:
            return "since the method itself computes for most of the time, between rounds. Fewer cores would do"
        if self._largest < workers:
            return f"since the step asks for no more than {self._largest:,} runs at a time. Fewer cores would do"
        return "while the others waited to start, for the slowest runs of a round, or for the driver"

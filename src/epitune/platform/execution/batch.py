"""What the driver and a worker say to each other."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from epitune.platform.runner import Failure


class Segment(NamedTuple):
    """Consecutive replicates of one point. `point` is its position in the request, `key` its name in the store."""

    point: int
    key: str
    changes: Mapping[str, Any]
    stream: int
    start: int
    size: int

    def split(self, size: int) -> tuple[Segment, Segment]:
        return self._replace(size=size), self._replace(start=self.start + size, size=self.size - size)


class Terms(NamedTuple):
    """How to run a request. Scalars are always kept; arrays only if `outputs` is None or names them."""

    outputs: tuple[str, ...] | None = None
    timeout: float | None = None
    keep_going: bool = False


class BatchResult(NamedTuple):
    """The first `attempted` replicates of a batch: a frame for the store, if any succeeded, and the failures."""

    frame: bytes
    attempted: int
    failures: list[Failure]
    seconds: float

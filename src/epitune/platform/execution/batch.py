"""What the driver and a worker say to each other."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epitune.platform.design import Integers, spread
from epitune.platform.identity.inputs import Used
from epitune.platform.runner import Failure


class Segments(NamedTuple):
    """Stretches of consecutive replicates, each at one point, as arrays with an entry for each.

    `points` are positions in the request and `keys` their names in the store, of 16 bytes. `changes` has a column for
    each parameter, as a `Design` does.
    """

    points: Integers
    keys: NDArray[np.void]
    streams: NDArray[np.uint64]
    changes: Mapping[str, NDArray[Any]]
    starts: Integers
    sizes: Integers

    def take(self, which: Any) -> Segments:
        changes = {name: values[which] for name, values in self.changes.items()}
        return Segments(
            self.points[which], self.keys[which], self.streams[which], changes, self.starts[which], self.sizes[which]
        )

    def cut(self, rows: range, ends: Integers) -> Segments:
        """The replicates at these positions. `ends` is the running total of the sizes."""
        if not rows:
            return self.take(slice(0))
        first, last = ends.searchsorted((rows.start, rows.stop - 1), side="right").tolist()
        part = self.take(slice(first, last + 1))
        starts, sizes = part.starts.copy(), part.sizes.copy()
        skipped = rows.start - (ends[first] - sizes[0])
        starts[0] += skipped
        sizes[0] -= skipped
        sizes[-1] -= ends[last] - rows.stop
        return part._replace(starts=starts, sizes=sizes)

    def within(self, firsts: Integers, stops: Integers) -> Segments:
        """As `cut`, for many stretches of positions at once."""
        ends = self.sizes.cumsum()
        if len(firsts) == 1 and stops[0] - firsts[0] == ends[-1] and self.sizes.all():
            return self
        first = ends.searchsorted(firsts, side="right")
        counts = ends.searchsorted(stops - 1, side="right") + 1 - first
        which = spread(first, counts)
        begins = (ends - self.sizes)[which]
        skipped = np.maximum(firsts.repeat(counts) - begins, 0)
        sizes = np.minimum(stops.repeat(counts), ends[which]) - begins - skipped
        kept = sizes > 0
        return self.take(which[kept])._replace(starts=(self.starts[which] + skipped)[kept], sizes=sizes[kept])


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
    used: Used = Used()
    drew_unseeded: bool = False  # from a generator that the model holds

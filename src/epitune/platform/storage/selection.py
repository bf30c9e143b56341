"""Reads a request's replicates back from the run log, one output and one block of rows at a time."""

from __future__ import annotations

import bisect
import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from epitune.platform.errors import EpituneError, unknown_name
from epitune.platform.model.outputs import Floats, padded
from epitune.platform.storage import frames
from epitune.platform.storage.run_log import Frame, Piece, RunLog


def require_outputs(owner: str, frame: Frame, wanted: Iterable[str] | None, earlier: Frame | None) -> None:
    """Refuse a misspelt output, and a model whose outputs come and go."""
    if earlier is not None and earlier.outputs != frame.outputs and set(earlier.outputs) != set(frame.outputs):
        raise EpituneError(different_outputs(owner, earlier.outputs, frame.outputs))
    for name in wanted or ():
        if name not in frame.outputs:
            raise unknown_name("output", name, frame.outputs, owner)


def different_outputs(owner: str, first: Iterable[str], second: Iterable[str]) -> str:
    names = ", ".join(map(repr, sorted(set(first) ^ set(second))))
    return (
        f"{owner} returns {names} in some replicates but not in others. Return every output every time: "
        "NaN where it is undefined, infinity for a time that was not reached."
    )


def different_dimensions(owner: str, name: str) -> str:
    return f"{owner} returns {name!r} with more dimensions in some replicates than in others. Keep them the same."


class Selection:
    """Rows in the order of `pieces`. Those that are not stored (failed replicates) read as NaN."""

    def __init__(self, owner: str, log: RunLog, pieces: Sequence[Piece], outputs: Sequence[str] | None) -> None:
        self._owner, self._log, self._pieces = owner, log, pieces
        self._starts = [0, *itertools.accumulate(piece.size for piece in pieces)]
        self.rows = self._starts[-1]
        self._used = self._by_frame(0, self.rows)
        used = [log.frames[number] for number in self._used]
        for frame in used:
            require_outputs(owner, frame, outputs, used[0])
        self.outputs: tuple[str, ...] = () if not used else used[0].outputs if outputs is None else tuple(outputs)

    def shapes(self, name: str) -> set[tuple[int, ...]]:
        """The shapes that the output takes in the selected rows."""
        found: set[tuple[int, ...]] = set()
        for number, spans in self._used.items():
            frame = self._log.frames[number]
            column = next(column for column in frame.columns if column.name == name)
            if column.ragged:
                shapes = frames.decode_shapes(*self._log.read(number, name), frame.rows)
                found.update(map(tuple, shapes[_indices(spans)[0]].tolist()))
            else:
                found.add(column.shape)
        if len({len(shape) for shape in found}) > 1:
            raise EpituneError(different_dimensions(self._owner, name))
        return found

    def read(self, name: str, shape: tuple[int, ...], pad: str | None, start: int = 0, stop: int = -1) -> Floats:
        stop = self.rows if stop < 0 else stop
        block = np.full((stop - start, *shape), np.nan)
        for number, spans in (self._used if stop - start == self.rows else self._by_frame(start, stop)).items():
            stored = frames.decode_rows(*self._log.read(number, name), self._log.frames[number].rows)
            sources, targets = _indices(spans)
            if isinstance(stored, list):
                for source, target in zip(sources.tolist(), targets.tolist(), strict=True):
                    block[target] = padded(stored[source], shape, pad)
            else:
                block[targets] = padded(stored[sources], (len(sources), *shape), pad)
        return block

    def _by_frame(self, start: int, stop: int) -> dict[int, list[tuple[int, int, int]]]:
        """For each frame, (row there, row in the block, count) of what lies between these rows."""
        spans = defaultdict(list)
        for index in range(bisect.bisect_right(self._starts, start) - 1, bisect.bisect_left(self._starts, stop)):
            piece, begins = self._pieces[index], self._starts[index]
            if piece.frame >= 0:
                first, last = max(begins, start), min(begins + piece.size, stop)
                spans[piece.frame].append((piece.row + first - begins, first - start, last - first))
        return spans


def largest(shapes: Iterable[tuple[int, ...]]) -> tuple[int, ...]:
    return tuple(map(max, zip(*shapes, strict=True)))


def _indices(spans: list[tuple[int, int, int]]) -> tuple[np.ndarray, np.ndarray]:
    sources, targets, counts = np.array(spans).T
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.repeat(sources, counts) + within, np.repeat(targets, counts) + within

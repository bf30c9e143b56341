"""Reads a request's replicates back from the run log, one output and one block of rows at a time."""

from __future__ import annotations

import bisect
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from epitune.platform.design import spread
from epitune.platform.errors import EpituneError
from epitune.platform.model.derived import NotKept
from epitune.platform.model.results import Form
from epitune.platform.storage import frames
from epitune.platform.storage.aligned import Group
from epitune.platform.storage.run_index import Piece
from epitune.platform.storage.run_log import Frame, RunLog


def require_same_outputs(owner: str, frame: Frame, earlier: Frame | None) -> None:
    """Refuse a model whose outputs come and go."""
    if earlier is None or (earlier.outputs is frame.outputs and earlier.columns is frame.columns):
        return
    if set(earlier.outputs) != set(frame.outputs):
        raise EpituneError(different_outputs(owner, earlier.outputs, frame.outputs))
    if changed := set(text_outputs(earlier)) ^ set(text_outputs(frame)):
        raise EpituneError(sometimes_text(owner, min(changed)))


def text_outputs(frame: Frame) -> tuple[str, ...]:
    return tuple(column.name for column in frame.columns if column.dtype == frames.TEXT_DTYPE)


def sometimes_text(owner: str, name: str) -> str:
    return (
        f"{owner} returns {name!r} as a number in some replicates and as text in others. Return a number every time: "
        "NaN where it is undefined, infinity for a time that was not reached."
    )


def different_outputs(owner: str, first: Iterable[str], second: Iterable[str]) -> str:
    names = ", ".join(map(repr, sorted(set(first) ^ set(second))))
    return (
        f"{owner} returns {names} in some replicates but not in others. Return every output every time: "
        "NaN where it is undefined, infinity for a time that was not reached."
    )


def different_dimensions(owner: str, name: str) -> str:
    return (
        f"{owner} returns {name!r} with more dimensions in some replicates than in others. Keep them the same. If it "
        "is a column of a table, index that by its keys, as in set_index(['t', 'age']), or set_index('t') for events."
    )


class Selection:
    """Rows in the order of `pieces`, as `aligned.Rows` describes them. Those that are not stored have failed."""

    def __init__(self, owner: str, log: RunLog, pieces: Sequence[Piece]) -> None:
        self._owner, self._log, self._pieces = owner, log, pieces
        self._starts = [0, *itertools.accumulate(piece.size for piece in pieces)]
        self.rows = self._starts[-1]
        self._used = self._by_frame(0, self.rows)
        used = [log.frames[number] for number in self._used]
        for frame in used:
            require_same_outputs(owner, frame, used[0])
        self.text = text_outputs(used[0]) if used else ()
        self.outputs = tuple(name for name in used[0].outputs if name not in self.text) if used else ()
        self.drew = any(frame.drew for frame in used)

    @property
    def kept(self) -> list[str]:
        """The outputs that every finished row holds, with single numbers first."""
        used = [self._log.frames[number] for number in self._used]
        held = [name for name in self.outputs if all(frame.holds((name,)) for frame in used)]
        return sorted(held, key=lambda name: len(_column(used[0], name).shape))

    def forms(self, name: str) -> Iterator[Form]:
        for number, spans in self._used.items():
            frame = self._log.frames[number]
            column = _column(frame, name)
            if column.ragged or column.labels:
                forms, which = frames.decode_forms(*self._log.read(number, name), frame.rows)
                yield from (forms[index] for index in dict.fromkeys(which[_indices(spans)[0]].tolist()))
            else:
                yield Form(column.shape)

    def groups(self, name: str, start: int, stop: int) -> Iterator[Group]:
        for number, spans in (self._used if stop - start == self.rows else self._by_frame(start, stop)).items():
            frame = self._log.frames[number]
            column, data = _column(frame, name), self._log.read(number, name)[1]
            stored, (sources, targets) = frames.decode_rows(column, data, frame.rows), _indices(spans)
            if not (isinstance(stored, list) or column.labels):
                yield targets, Form(column.shape), stored[sources]
                continue
            forms, which = frames.decode_forms(column, data, frame.rows)
            order = np.argsort(which[sources], kind="stable")
            for alike in np.split(order, np.flatnonzero(np.diff(which[sources][order])) + 1):
                rows = sources[alike]
                values = np.array([stored[row] for row in rows]) if isinstance(stored, list) else stored[rows]
                yield targets[alike], forms[which[rows[0]]], values

    def finished(self, start: int, stop: int) -> np.ndarray:
        found = np.zeros(stop - start, dtype=bool)
        for spans in (self._used if stop - start == self.rows else self._by_frame(start, stop)).values():
            found[_indices(spans)[1]] = True
        return found

    def _by_frame(self, start: int, stop: int) -> dict[int, list[tuple[int, int, int]]]:
        """For each frame, (row there, row in the block, count) of what lies between these rows."""
        spans = defaultdict(list)
        for index in range(bisect.bisect_right(self._starts, start) - 1, bisect.bisect_left(self._starts, stop)):
            piece, begins = self._pieces[index], self._starts[index]
            if piece.frame >= 0:
                first, last = max(begins, start), min(begins + piece.size, stop)
                spans[piece.frame].append((piece.row + first - begins, first - start, last - first))
        return spans


def _column(frame: Frame, name: str) -> frames.Column:
    for column in frame.columns:
        if column.name == name:
            return column
    raise NotKept(name)


def _indices(spans: list[tuple[int, int, int]]) -> tuple[np.ndarray, np.ndarray]:
    sources, targets, counts = np.array(spans).T
    return spread(sources, counts), spread(targets, counts)

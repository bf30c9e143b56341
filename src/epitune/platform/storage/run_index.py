"""Where each stored replicate is, as sorted arrays, so that a million points are found in a few array operations."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epitune.platform.design import Integers, spread

Keys = NDArray[np.void]  # of 16 bytes each
# A search makes some 40 arrays as long as its keys.
_KEYS_AT_A_TIME = 1 << 16


def keys_from_hex(keys: Sequence[str]) -> Keys:
    return np.frombuffer(bytes.fromhex("".join(keys)), "V16")


def keys_to_hex(keys: Keys) -> list[str]:
    return keys.tobytes().hex(" ", keys.itemsize).split()


class Piece(NamedTuple):
    """`size` rows of a request from row `start`, stored from `row` of `frame`; or not stored, if `frame` is -1."""

    start: int
    size: int
    frame: int
    row: int


class Found(NamedTuple):
    """The stored pieces of a request of `total` rows, in order, with an entry for each. They do not overlap."""

    starts: Integers
    sizes: Integers
    frames: Integers
    rows: Integers
    total: int

    def gaps(self) -> tuple[Integers, Integers]:
        """The first row, and the row after the last, of each stretch that is not stored."""
        starts, stops = np.append(0, self.starts + self.sizes), np.append(self.starts, self.total)
        return starts[stops > starts], stops[stops > starts]

    def pieces(self) -> list[Piece]:
        """Pieces that cover the request in order, stored or not."""
        stored = itertools.starmap(Piece, np.column_stack(self[:4]).tolist())
        gaps = (Piece(start, stop - start, -1, 0) for start, stop in np.column_stack(self.gaps()).tolist())
        return sorted([*stored, *gaps])


class _Entries(NamedTuple):
    """Consecutive replicates of a key in a frame. `high` and `low` are the halves of the key."""

    high: NDArray[np.uint64]
    low: NDArray[np.uint64]
    starts: Integers
    sizes: NDArray[np.int32]
    frames: NDArray[np.int32]
    rows: NDArray[np.int32]


class _Block:
    """Entries by key and replicate. Each key's replicates are laid on one line, after those of the key before."""

    def __init__(self, parts: Sequence[_Entries]) -> None:
        high, starts = (np.concatenate([getattr(part, name) for part in parts]) for name in ("high", "starts"))
        order = np.lexsort((starts, high))
        self.entries = entries = _Entries(*(np.concatenate(columns)[order] for columns in zip(*parts, strict=True)))
        firsts = np.flatnonzero(np.append(True, entries.high[1:] != entries.high[:-1]))
        lengths = np.maximum.reduceat(entries.starts + entries.sizes, firsts)
        self._places = np.repeat(lengths.cumsum() - lengths, np.diff(firsts, append=len(order))) + entries.starts
        self._reach = np.maximum.accumulate(self._places + entries.sizes)

    def __len__(self) -> int:
        return len(self._places)

    def candidates(self, high: NDArray[np.uint64], starts: Integers, stops: Integers) -> tuple[Integers, _Entries]:
        """Every entry that may overlap a query, with that query's position."""
        left, right = self.entries.high.searchsorted(high), self.entries.high.searchsorted(high, side="right")
        asked = np.flatnonzero(right > left)
        origins = self._places[left[asked]] - self.entries.starts[left[asked]]
        first = self._reach.searchsorted(origins + starts[asked], side="right")
        counts = np.maximum(np.minimum(self._places.searchsorted(origins + stops[asked]), right[asked]) - first, 0)
        positions = spread(first, counts)
        return asked.repeat(counts), _Entries._make(column[positions] for column in self.entries)


class RunIndex:
    """New entries are sorted into a block, and blocks of like size are merged, so there are only ever a few."""

    def __init__(self) -> None:
        self._blocks: list[_Block] = []
        self._new: list[_Entries] = []

    def add(self, keys: Keys, starts: Sequence[int], sizes: Sequence[int], frame: int) -> None:
        """A frame's stretches of replicates, in the order of its rows."""
        high, low = keys.view(np.uint64).reshape(-1, 2).T
        counts = np.array(sizes, np.int32)
        rows = counts.cumsum(dtype=np.int32) - counts
        self._new.append(_Entries(high, low, np.array(starts, np.int64), counts, np.full_like(rows, frame), rows))

    def find(self, keys: Keys, starts: Integers, sizes: Integers, usable: NDArray[np.bool_] | None = None) -> Found:
        """The request's rows are `sizes` replicates from `starts`, key after key. `usable` marks frames."""
        self._sort_new()
        shifts = sizes.cumsum() - sizes - starts
        pieces = [np.zeros((4, 0), np.int64)]
        for first in range(0, len(keys), _KEYS_AT_A_TIME):
            part = slice(first, first + _KEYS_AT_A_TIME)
            pieces.append(_tidied(self._matches(keys[part], starts[part], sizes[part], shifts[part], usable)))
        joined = pieces[1] if len(pieces) == 2 else _tidied(np.concatenate(pieces, axis=1))
        return Found(joined[0], joined[1], joined[2], joined[3], int(sizes.sum()))

    def _matches(
        self, keys: Keys, starts: Integers, sizes: Integers, shifts: Integers, usable: NDArray[np.bool_] | None
    ) -> Integers:
        """The columns of a `Found`, for pieces that may overlap. `shifts` take replicates to the request's rows."""
        high, low = np.ascontiguousarray(keys).view(np.uint64).reshape(-1, 2).T
        order, stops = high.argsort(), starts + sizes  # searches in order stay within the processor's cache
        matches: list[Any] = [np.zeros((4, 0), np.int64)]
        for block in self._blocks:
            queries, entries = block.candidates(high[order], starts[order], stops[order])
            points = order[queries]
            first = np.maximum(entries.starts, starts[points])
            last = np.minimum(entries.starts + entries.sizes, stops[points])
            kept = (entries.low == low[points]) & (last > first) & (usable is None or usable[entries.frames])
            columns = (first + shifts[points], last - first, entries.frames, entries.rows + first - entries.starts)
            matches.append(np.array([column[kept] for column in columns]))
        return np.concatenate(matches, axis=1)

    def _sort_new(self) -> None:
        parts, self._new = self._new, []
        count = sum(len(part.high) for part in parts)
        while count and self._blocks and len(self._blocks[-1]) < 4 * count:
            count += len(self._blocks[-1])
            parts.insert(0, self._blocks.pop().entries)
        if count:
            self._blocks.append(_Block(parts))


def _tidied(matches: Integers) -> Integers:
    """Cut off what an earlier piece covers already, and join pieces that follow on in the same frame."""
    order = matches[0].argsort(kind="stable")
    starts, sizes, frames, rows = matches[:, order]
    covered = np.maximum(np.maximum.accumulate(np.append(0, starts + sizes))[:-1] - starts, 0)
    kept = sizes > covered
    starts, sizes, frames, rows = (
        column[kept] for column in (starts + covered, sizes - covered, frames, rows + covered)
    )
    if not len(starts):
        return matches[:, :0]
    follows = (np.diff(starts) == sizes[:-1]) & (np.diff(rows) == sizes[:-1]) & (np.diff(frames) == 0)
    firsts = np.flatnonzero(np.append(True, ~follows))
    return np.array([starts[firsts], np.add.reduceat(sizes, firsts), frames[firsts], rows[firsts]])

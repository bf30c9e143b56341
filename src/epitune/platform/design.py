"""The shape of a request: parameter points and the replicates wanted at each, one by one or as arrays."""

from __future__ import annotations

import enum
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from epitune.platform.model.seeds import replicate_seeds, stream_key

Integers = NDArray[np.int64]


class _Absent(enum.Enum):
    UNCHANGED = "unchanged"


# In a column of objects: this point leaves the parameter as the model has it.
UNCHANGED: Any = _Absent.UNCHANGED
_POINTS_AT_A_TIME = 4096


@dataclass(frozen=True)
class Point:
    """Changes to a model's parameters, and the replicates wanted there.

    Replicates with the same `stream` and number draw the same random numbers, whatever the parameters. Any others
    are independent.
    """

    params: Mapping[str, Any]
    replicates: range
    stream: str = ""


class Design(Sequence[Point]):
    """Points as arrays. It gives the same runs as the list of its `Point`s, with no object for each.

    `columns` maps each parameter to its value at each point: an array of floats, integers or booleans, or a list of
    anything. `replicates` and `first` (the number of the first replicate) are one number, or one for each point.
    `streams` is one label, or one for each point; or, with `stream_of`, the labels that it indexes for each point.

        Design({"beta": betas, "days": days}, replicates=2, streams=[f"block/{i}" for i in range(n)], stream_of=blocks)
    """

    def __init__(
        self,
        columns: Mapping[str, Any],
        replicates: ArrayLike = 1,
        streams: str | Sequence[str] = "",
        *,
        stream_of: ArrayLike | None = None,
        first: ArrayLike = 0,
    ) -> None:
        self.columns = {name: _column(values) for name, values in columns.items()}
        self.streams: Sequence[str] = [streams] if isinstance(streams, str) else streams
        if stream_of is None:
            stream_of = 0 if isinstance(streams, str) else np.arange(len(streams))
        given = [np.asarray(each, dtype=np.int64) for each in (replicates, first, stream_of)]
        lengths = {len(each) for each in (*self.columns.values(), *given) if each.ndim} or {1}
        if len(lengths) > 1:
            raise ValueError(f"The arrays of a design must be equally long, but their lengths are {sorted(lengths)}.")
        length = lengths.pop()
        self.replicates, self.first, self.stream_of = (np.broadcast_to(each, length) for each in given)

    @classmethod
    def of(cls, points: Sequence[Point]) -> Design:
        if isinstance(points, Design):
            return points
        streams: dict[str, int] = {}
        stream_of = [streams.setdefault(point.stream, len(streams)) for point in points]
        return cls(
            columns_of([point.params for point in points]),
            [len(point.replicates) for point in points],
            list(streams),
            stream_of=stream_of,
            first=[point.replicates.start for point in points],
        )

    @property
    def runs(self) -> int:
        return int(self.replicates.sum())

    @property
    def ends(self) -> Integers:
        """The row after each point's last."""
        return np.cumsum(self.replicates)

    def stream_keys(self, seed: int) -> NDArray[np.uint64]:
        """For each point."""
        keys = np.fromiter((stream_key(seed, label) for label in self.streams), np.uint64, len(self.streams))
        return keys[self.stream_of]

    def seeds(self, seed: int) -> Integers:
        """For each run."""
        return replicate_seeds(np.repeat(self.stream_keys(seed), self.replicates), spread(self.first, self.replicates))

    def take(self, points: Any) -> Design:
        """The design at a slice, a mask or an array of positions."""
        columns = {name: values[points] for name, values in self.columns.items()}
        return Design(
            columns, self.replicates[points], self.streams, stream_of=self.stream_of[points], first=self.first[points]
        )

    def __len__(self) -> int:
        return len(self.replicates)

    @overload
    def __getitem__(self, index: int) -> Point: ...
    @overload
    def __getitem__(self, index: slice) -> Design: ...
    def __getitem__(self, index: int | slice) -> Point | Design:
        return self.take(index) if isinstance(index, slice) else next(iter(self.take([index])))

    def __iter__(self) -> Iterator[Point]:
        for start in range(0, len(self), _POINTS_AT_A_TIME):
            part = slice(start, start + _POINTS_AT_A_TIME)
            firsts, counts, streams = (array[part].tolist() for array in (self.first, self.replicates, self.stream_of))
            rows = rows_of({name: values[part] for name, values in self.columns.items()}, len(counts))
            for params, first, count, stream in zip(rows, firsts, counts, streams, strict=True):
                yield Point(params, range(first, first + count), self.streams[stream])


def rows_of(columns: Mapping[str, NDArray[Any]], length: int) -> Iterator[dict[str, Any]]:
    """Each point's changes, as plain Python values."""
    names = list(columns)
    rows = zip(*(values.tolist() for values in columns.values()), strict=True) if columns else [()] * length
    if any(values.dtype == object for values in columns.values()):
        return ({name: v for name, v in zip(names, row, strict=True) if v is not UNCHANGED} for row in rows)
    return map(dict, map(zip, itertools.repeat(names), rows))


def columns_of(rows: Sequence[Mapping[str, Any]]) -> dict[str, NDArray[Any]]:
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: _column([row.get(name, UNCHANGED) for row in rows]) for name in names}


def joined_columns(parts: Sequence[tuple[Mapping[str, NDArray[Any]], int]]) -> dict[str, NDArray[Any]]:
    """The columns of several (columns, length), end to end."""
    joined = {}
    for name in dict.fromkeys(name for columns, _ in parts for name in columns):
        pieces = [columns[name] if name in columns else np.full(length, UNCHANGED) for columns, length in parts]
        joined[name] = np.concatenate(pieces, dtype=object if len({piece.dtype for piece in pieces}) > 1 else None)
    return joined


def spread(starts: NDArray[Any], counts: NDArray[Any]) -> Integers:
    """The ranges of these lengths from these starts, end to end."""
    return np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)


def _column(values: Any) -> NDArray[Any]:
    """Numbers of one type become a plain array. Anything else is kept as it is, so that 1 does not become 1.0."""
    if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "biufO":
        return values.astype(float, copy=False) if values.dtype.kind == "f" else values
    kinds = set(map(type, values))
    if kinds <= {float, np.float64} or kinds <= {bool, np.bool_}:
        return np.array(values)
    if kinds <= {int, np.int64} and min(values) >= -(2**63) and max(values) < 2**63:
        return np.array(values, dtype=np.int64)
    return np.fromiter(values, object, len(values))

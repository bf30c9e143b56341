"""`Job.point` for a whole design: checks every point, and gives the keys that it would, column by column."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epitune.platform.design import UNCHANGED, Design, columns_of, joined_columns, rows_of
from epitune.platform.identity.job import Job, number_terms, run_key

Columns = Mapping[str, NDArray[Any]]

_POINTS_AT_A_TIME = 1 << 14
# Besides those with a column's least and greatest values, this many of each stretch go through `Job.point` too.
_POINTS_COMPARED = 8


class Keyed(NamedTuple):
    """Each point's name in the store, of 16 bytes, and its changes as a batch holds them."""

    keys: NDArray[np.void]
    changes: Columns


def design_keys(job: Job, design: Design, streams: NDArray[np.uint64]) -> Keyed:
    keys, changes = bytearray(), []
    for part, numbers, portable in _stretches(job, design):
        keys += bytes.fromhex("".join(map(run_key, numbers, streams[part].tolist())))
        changes.append((portable, len(numbers)))
    return Keyed(np.frombuffer(keys, "V16"), joined_columns(changes))


def design_numbers(job: Job, design: Design) -> list[int]:
    return [number for _, numbers, _ in _stretches(job, design) for number in numbers]


def _stretches(job: Job, design: Design) -> Iterator[tuple[slice, list[int], Columns]]:
    by_column = _ByColumn(job) if len(design) > _POINTS_COMPARED and _are_separate(job, design) else None
    for start in range(0, len(design), _POINTS_AT_A_TIME):
        part = slice(start, start + _POINTS_AT_A_TIME)
        columns, length = {name: values[part] for name, values in design.columns.items()}, len(design.first[part])
        yield part, *((by_column and by_column.points(columns, length)) or _one_by_one(job, columns, length))


def _one_by_one(job: Job, columns: Columns, length: int) -> tuple[list[int], Columns]:
    points = list(map(job.point, rows_of(columns, length)))
    return [number for number, _ in points], columns_of([changes for _, changes in points])


def _are_separate(job: Job, design: Design) -> bool:
    """Whether each column is a whole parameter, which is checked with no regard to the others."""
    names = set(design.columns)
    return names <= set(job.model.parameters) and not job.model._schema.has_validators(names)


class _ByColumn:
    """A point's number is a sum over its parameters, so each distinct value of a column is worked out only once."""

    def __init__(self, job: Job) -> None:
        self._job = job

    def points(self, columns: Columns, length: int) -> tuple[list[int], Columns] | None:
        """None if it would be no quicker than one by one, or disagrees with that."""
        plain = [name for name, values in columns.items() if self._is_plain(name, values)]
        if length <= _POINTS_COMPARED + 2 * len(plain):
            return None
        distinct = {name: _distinct(values) for name, values in columns.items()}
        if sum(len(values) for name, (values, _) in distinct.items() if name not in plain) > length:
            return None
        anchor = next(rows_of({name: values[:1] for name, values in columns.items()}, 1))
        origin = self._job.point(anchor)[0]
        numbers, changes = np.full(length, origin, dtype=object), dict(columns)
        for name, (values, positions) in distinct.items():
            if name in plain:
                terms = number_terms(name, values)
            else:
                others = {other: value for other, value in anchor.items() if other != name}
                found = [self._job.point(others if v is UNCHANGED else {**others, name: v}) for v in values]
                terms, portable = [term for term, _ in found], columns_of([changed for _, changed in found])
                changes[name] = portable.get(name, np.array([UNCHANGED]))[positions]
            numbers += (np.array(terms, dtype=object) - terms[positions[0]])[positions]
        # The extremes stand for a plain column's bounds, and NaN counts as both.
        extremes: list[Callable[..., Any]] = [np.argmin, np.argmax]
        compared = [int(extreme(columns[name])) for name in plain for extreme in extremes]
        compared += np.linspace(0, length - 1, _POINTS_COMPARED, dtype=int).tolist()
        sample = {name: values[compared] for name, values in columns.items()}
        if _one_by_one(self._job, sample, len(compared))[0] != numbers[compared].tolist():
            return None
        return numbers.tolist(), changes

    def _is_plain(self, name: str, values: NDArray[Any]) -> bool:
        """Whether these are floats for a parameter that takes any float within its bounds, as it is."""
        parameter = self._job.model.parameters[name]
        return values.dtype == float and parameter.kind is float and not parameter.choices


def _distinct(values: NDArray[Any]) -> tuple[list[Any], NDArray[np.intp]]:
    """The distinct values, and each entry's position among them. 0.0 and -0.0 differ, as do 1 and 1.0."""
    if values.dtype != object:
        bits, positions = np.unique(values.view(f"u{values.itemsize}"), return_inverse=True)
        return bits.view(values.dtype).tolist(), positions
    known: dict[Hashable, tuple[int, Any]] = {}
    positions = np.array([known.setdefault(id(value), (len(known), value))[0] for value in values])
    return [value for _, value in known.values()], positions

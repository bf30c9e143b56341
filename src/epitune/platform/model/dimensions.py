"""The dimensions of array outputs: their names, their labels, and which of them is time."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epitune.platform.errors import EpituneError
from epitune.platform.model.outputs import Floats, Output, padded
from epitune.platform.model.results import TIME_NAMES, labels_of

_DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64(0, "ns")
# Times such as 0.1 + 0.2 and 0.3 are one label.
_DECIMALS = 9


class Dimension(NamedTuple):
    """One dimension of an output, with a label for each position along it.

    If it is time, `days` gives each position in days from day 0. They need not be whole or evenly spaced.
    `start_date` is then the date of day 0, if that is known.
    """

    name: str
    labels: np.ndarray
    days: Floats | None = None
    start_date: str | None = None


def is_time(name: str) -> bool:
    return name.lower().removesuffix("s") in TIME_NAMES


def keys_of(labels: np.ndarray) -> np.ndarray:
    """What labels are matched by. Dates are days since 1970."""
    if labels.dtype.kind == "M":
        labels = (labels - _EPOCH) / _DAY
    return np.round(labels, _DECIMALS) if labels.dtype.kind == "f" and np.all(np.abs(labels) < 1e6) else labels


def dates_of(days: np.ndarray, origin: Any = _EPOCH) -> np.ndarray:
    return np.datetime64(origin, "ns") + np.round(days * 86_400e3).astype("m8[ms]")


def dimension(name: str, labels: np.ndarray, start_date: str | None) -> Dimension:
    """With no `start_date`, day 0 of dated labels is the first of them."""
    if labels.dtype.kind == "M" and labels.size:
        start_date = start_date or str(labels.min().astype("M8[D]"))
        days = keys_of((labels - np.datetime64(start_date)) / _DAY)
        return Dimension(name, tidy(days) if name == "day" else labels, days, start_date)
    if is_time(name) and labels.dtype.kind in "if":
        return Dimension(name, labels, keys_of(labels.astype(float)), start_date)
    return Dimension(name, labels)


def tidy(labels: np.ndarray) -> np.ndarray:
    """Whole numbers as integers."""
    is_whole = labels.dtype.kind == "f" and np.all(np.abs(labels) < 2**53) and np.all(labels % 1 == 0)
    return labels.astype(np.int64) if is_whole else labels


def declared_dimension(dim: str, size: int, coords: Mapping[str, Sequence[Any]], start_date: str | None) -> Dimension:
    if dim in coords and len(coords[dim]) < size:
        raise EpituneError(f"coords gives {len(coords[dim])} labels for {dim!r}, but an output has {size} values.")
    labels = labels_of(coords[dim][:size]) if dim in coords else np.arange(size)
    return dimension(dim, labels, start_date)._replace(labels=labels)


def declared_dimensions(
    name: str, shape: Sequence[int], output: Output, coords: Mapping[str, Sequence[Any]], start_date: str | None
) -> tuple[Dimension, ...]:
    """The dimensions of an output that came with no labels of its own."""
    dims = output.dimensions(name, len(shape))
    return tuple(declared_dimension(dim, size, coords, start_date) for dim, size in zip(dims, shape, strict=True))


def are_prefixes(labels: Sequence[np.ndarray]) -> bool:
    """Whether each is the beginning of the longest."""
    longest = max(labels, key=len)
    return all(np.array_equal(each, longest[: len(each)]) for each in labels if len(each))


def positions_in(keys: np.ndarray, wanted: np.ndarray) -> NDArray[np.int64]:
    """Where each of `wanted` is among `keys`, which holds them all."""
    if np.array_equal(keys[: len(wanted)], wanted):
        return np.arange(len(wanted))
    order = np.argsort(keys)
    return order[np.searchsorted(keys, wanted, sorter=order)]


class SharedDimensions:
    """The dimensions of several outputs in one Dataset, where those of one name share the union of their labels.

    `of` gives each output's names. One that is `taken`, that netCDF forbids or that cannot be shared is changed, and
    `renamed` says from what.
    """

    def __init__(self, dimensions: Mapping[str, Sequence[Dimension]], taken: Collection[str] = ()) -> None:
        self.of: dict[str, tuple[str, ...]] = {}
        self.renamed: dict[str, str] = {}
        dates = [each.start_date for own in dimensions.values() for each in own if each.start_date]
        self._start_date = min(dates, default=None)
        self._own = {output: [self._from_day_0(each) for each in own] for output, own in dimensions.items()}
        members: dict[str, list[np.ndarray]] = {}
        for output, own in self._own.items():
            names: list[str] = []
            for given, labels in own:
                name = given.replace("/", "_").strip() or "dim"
                while name in taken or name in names or not _can_share(labels, members.get(name, ())):
                    name += "_dim"
                if name != given:
                    self.renamed[name] = given
                names.append(name)
                members.setdefault(name, []).append(labels)
            self.of[output] = tuple(names)
        self.labels = {name: _union(labels) for name, labels in members.items()}
        self.sizes = {name: len(labels) for name, labels in self.labels.items()}
        self._taken = taken

    @property
    def coords(self) -> dict[str, Any]:
        """For xarray, with dates beside days."""
        coords: dict[str, Any] = dict(self.labels)
        times = [name for name, labels in self.labels.items() if is_time(name) and labels.dtype.kind in "if"]
        if self._start_date and times and "date" not in coords and "date" not in self._taken:
            name = "day" if "day" in times else times[0]
            coords["date"] = (name, dates_of(self.labels[name], self._start_date))
        return coords

    def shape(self, output: str) -> tuple[int, ...]:
        return tuple(self.sizes[name] for name in self.of[output])

    def widened(self, output: str, values: Floats, pad: str | None = None) -> Floats:
        """`values`, whose last axes are the output's own, on the shared labels: padded after its end, else NaN."""
        first = values.ndim - len(self.of[output])
        for axis, (name, (_, labels)) in enumerate(zip(self.of[output], self._own[output], strict=True), first):
            positions = positions_in(keys_of(self.labels[name]), keys_of(labels))
            if not np.array_equal(positions, np.arange(len(positions))):
                grown = np.full((*values.shape[:axis], positions.max() + 1, *values.shape[axis + 1 :]), np.nan)
                np.moveaxis(grown, axis, 0)[positions] = np.moveaxis(values, axis, 0)
                values = grown
            values = padded(values, (*values.shape[:axis], self.sizes[name], *values.shape[axis + 1 :]), pad)
        return values

    def _from_day_0(self, each: Dimension) -> tuple[str, np.ndarray]:
        if each.start_date in (None, self._start_date) or each.labels.dtype.kind == "M":
            return each.name, each.labels
        return each.name, tidy(each.labels + (np.datetime64(each.start_date) - np.datetime64(self._start_date)) / _DAY)


def _can_share(labels: np.ndarray, others: Sequence[np.ndarray]) -> bool:
    kinds = {each.dtype.kind.replace("i", "f") for each in (labels, *others) if each.size}
    return len(kinds) <= 1


def _union(labels: Sequence[np.ndarray]) -> np.ndarray:
    if are_prefixes(labels):
        return max(labels, key=len)
    joined = np.concatenate([each for each in labels if each.size])
    first = np.unique(keys_of(joined), return_index=True)[1]
    return joined[np.sort(first) if joined.dtype.kind == "U" else first]

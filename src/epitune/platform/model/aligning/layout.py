"""Puts the replicates of one output on common labels, from the labels that each returned and what is declared."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from epitune.platform.errors import EpituneError, show_value
from epitune.platform.model.aligning.resampling import resampled
from epitune.platform.model.dimensions import (
    Dimension,
    are_prefixes,
    declared_dimension,
    dimension,
    is_time,
    keys_of,
    positions_in,
    tidy,
)
from epitune.platform.model.outputs import Floats, Output, padded
from epitune.platform.model.results import FROM_A_CLOCK, Form, labels_of

# A series along one of these, labelled 0, 1, 2, ..., is on `day` as a plain array is.
_COUNTERS = ("", "step", "tick", "timestep", "index")
_PADDING_OF_RESAMPLED = {"last": "last", "sum": "zero"}
# In steps of the grid. Any times at all lie on a grid that is fine enough.
_WIDEST_GAP_OF_A_GRID = 1000


class _Placement(NamedTuple):
    """`keys` is what a replicate's labels are looked up in; None if its values go by position."""

    dimension: Dimension
    keys: np.ndarray | None = None


class Layout:
    """`ragged` says that some replicates are filled with NaN for want of a declaration; `gap` is a label that one of
    them lacks other than by ending early.
    """

    def __init__(
        self,
        name: str,
        forms: Iterable[Form],
        output: Output,
        coords: Mapping[str, Sequence[Any]],
        start_date: str | None,
    ) -> None:
        self._name, self._output, self._coords, self._start_date = name, output, coords, start_date
        self.pad = output.pad or _PADDING_OF_RESAMPLED.get(output.resample or "")
        self.gap: str | None = None
        found = list(dict.fromkeys(self._prepared(form)[0] for form in forms))
        if len({len(form.shape) for form in found}) > 1:
            raise EpituneError(
                f"The output {name!r} has more dimensions in some replicates than in others. Keep them the same."
            )
        dims = output.dimensions(name, len(found[0].shape))
        self._placements = [self._placement(dim, axis, found) for axis, dim in enumerate(dims)]
        self.dimensions = tuple(placement.dimension for placement in self._placements)
        self.shape = tuple(len(each.labels) for each in self.dimensions)
        self.ragged = self.pad is None and any(form.shape != self.shape or form.source == "sparse" for form in found)
        if self.pad is None and any(form.source == "sparse" for form in found):
            self.gap = self.gap or f"a combination of {' and '.join(each.name for each in self.dimensions)}"

    def place(self, form: Form, rows: Floats) -> Floats:
        """Replicates of one form, along the first axis, on the common labels."""
        if form.source == "sparse" and self.pad:
            rows = _filled(form, rows, self.pad)
        form, rows = self._prepared(form, rows)
        for axis, (each, keys) in enumerate(self._placements):
            if keys is None:
                continue
            positions = positions_in(keys, keys_of(form.labels(axis)))
            if rows.shape[axis + 1] < len(keys) or not np.array_equal(positions, np.arange(len(keys))):
                pad = None if self.pad == "last" and each.labels.dtype.kind in "Ub" else self.pad
                along = _scattered(np.moveaxis(rows, axis + 1, 0), positions, len(keys), pad)
                rows = np.moveaxis(along, 0, axis + 1)
        return padded(rows, (len(rows), *self.shape), self.pad)

    def _prepared(self, form: Form, rows: Any = None) -> tuple[Form, Any]:
        """In the declared order of dimensions, and on whole days if that is declared."""
        names, declared = [axis.name if axis else "" for axis in form.axes], list(self._output.dims or ())
        if names != declared and len(set(names)) == len(names) > 1 and sorted(names) == sorted(declared):
            order = [names.index(name) for name in declared]
            form = Form(tuple(form.shape[i] for i in order), tuple(form.axes[i] for i in order), form.source)
            rows = None if rows is None else rows.transpose(0, *(i + 1 for i in order))
        return resampled(self._name, self._output, form, rows) if self._output.resample else (form, rows)

    def _placement(self, dim: str, axis: int, forms: Sequence[Form]) -> _Placement:
        """`dim` is the name that is declared, or that a plain array would have."""
        size = max(form.shape[axis] for form in forms)
        if not any(form.axes and form.axes[axis] for form in forms):
            return _Placement(declared_dimension(dim, size, self._coords, self._start_date))
        labels = self._distinct_labels(axis, forms)
        if not any(form.source in FROM_A_CLOCK for form in forms):
            dim = dim if self._output.dims else self._returned_name(dim, axis, forms, labels)
        elif not is_time(dim) or dim in self._coords or not _advance(labels):
            return _Placement(declared_dimension(dim, size, self._coords, self._start_date))
        elif any(form.source == "clock" for form in forms) and (_repeated(labels) or _are_irregular(labels)):
            return _Placement(Dimension("event", np.arange(size)))
        if all(map(_counts_from_0, labels)):
            return _Placement(declared_dimension(dim, size, self._coords, self._start_date))
        if dim in self._coords and labels[0].dtype.kind != "M":
            return self._on_declared(dim, labels, size)
        return self._on_union(dim, labels)

    def _distinct_labels(self, axis: int, forms: Sequence[Form]) -> list[np.ndarray]:
        labels = [form.labels(axis) for form in forms if form.shape[axis]] or [np.arange(0)]
        if len({each.dtype.kind.replace("i", "f") for each in labels}) > 1:
            raise EpituneError(
                f"The output {self._name!r} has labels of one kind (numbers, dates, text or none) in some replicates "
                "and of another in others. Keep them the same."
            )
        return labels

    def _returned_name(self, plain: str, axis: int, forms: Sequence[Form], labels: Sequence[np.ndarray]) -> str:
        names = {own.name for form in forms if form.axes and form.shape[axis] and (own := form.axes[axis])} - {""}
        if len(names) > 1:
            raise EpituneError(
                f"A dimension of the output {self._name!r} has different names in different replicates: "
                f"{', '.join(sorted(names))}. Return them in the same order every time."
            )
        name, kind = names.pop() if names else "", labels[0].dtype.kind
        if len(forms[0].shape) > 1 or forms[0].source == "dataset":
            return name or plain
        is_counter = is_time(name) or name.lower().removesuffix("s") in _COUNTERS
        if kind == "M" or (is_counter and all(map(_counts_from_0, labels))):
            return "day"
        return name or ("day" if kind in "if" else f"{self._name}_dim_0")

    def _on_declared(self, dim: str, labels: Sequence[np.ndarray], size: int) -> _Placement:
        declared = labels_of(self._coords[dim])
        is_text = declared.dtype.kind == "U"
        keys = np.arange(len(declared)) if is_text and labels[0].dtype.kind == "i" else keys_of(declared)
        own = [keys_of(each) for each in labels]
        if (keys.dtype.kind == "U") == (own[0].dtype.kind == "U") and all(np.isin(each, keys).all() for each in own):
            self._require_distinct(dim, labels)
            used = len(keys) if is_text else max(positions_in(keys, each).max() for each in own) + 1
            self._note_gap(declared[:used], keys[:used], own)
            return _Placement(dimension(dim, declared[:used], self._start_date), keys[:used])
        if not are_prefixes(own) or set(declared.tolist()) & set(labels[0].tolist() if is_text else ()):
            raise EpituneError(
                f"The output {self._name!r} has the labels {show_value(labels[0].tolist())} along {dim!r}, but coords "
                f"gives {show_value(declared.tolist())}. List every label in coords, or leave {dim!r} out of it."
            )
        return _Placement(declared_dimension(dim, size, self._coords, self._start_date))

    def _on_union(self, dim: str, labels: Sequence[np.ndarray]) -> _Placement:
        is_dated = labels[0].dtype.kind == "M"
        if _are_irregular(labels):
            raise EpituneError(
                f"The output {self._name!r} is at other {'times' if is_dated or is_time(dim) else 'labels'} in each "
                f"replicate, such as {show_value(max(labels, key=len)[:3].tolist())}, so replicates cannot be "
                f"compared. {self._resampling_advice()}"
            )
        self._require_distinct(dim, labels)
        own = [keys_of(each) for each in labels]
        if are_prefixes(own) and not (is_dated or is_time(dim)):
            union = max(labels, key=len)
        else:
            union = np.concatenate(labels)[np.unique(np.concatenate(own), return_index=True)[1]]
        self._note_gap(union, keys_of(union), own)
        return _Placement(dimension(dim, tidy(union), self._start_date), keys_of(union))

    def _require_distinct(self, dim: str, labels: Sequence[np.ndarray]) -> None:
        if any((each != each).any() for each in labels):
            raise EpituneError(f"A label of the output {self._name!r} along {dim!r} is missing (NaN). Label every row.")
        if repeated := _repeated(labels):
            advice = f" {self._resampling_advice()}" if is_time(dim) else ""
            raise EpituneError(
                f"The labels of the output {self._name!r} repeat: {repeated} comes more than once along {dim!r}. Index "
                f"a long table by all of its keys, as in set_index(['t', 'age']), or return a plain array.{advice}"
            )

    def _resampling_advice(self) -> str:
        return (
            f"To put events on whole days, declare outputs={{{self._name!r}: epitune.Output(resample='last')}} for a "
            "state such as prevalence, 'sum' for counts, or 'linear' for a solver's own steps. If it is no time "
            "series, return a plain array and declare dims=['event']."
        )

    def _note_gap(self, labels: np.ndarray, keys: np.ndarray, own: Sequence[np.ndarray]) -> None:
        for each in own if self.pad is None else ():
            lacking = np.flatnonzero(~np.isin(keys, each))
            if lacking.size and (lacking[0] < len(each) or labels.dtype.kind in "Ub"):
                self.gap = repr(str(labels[lacking[0]]))
                return


def _counts_from_0(labels: np.ndarray) -> bool:
    return labels.dtype.kind in "if" and np.array_equal(labels, np.arange(len(labels)))


def _advance(labels: Sequence[np.ndarray]) -> bool:
    """Whether an output that is named like a time behaves as a clock does."""
    moves = any(len(each) < 2 or each[-1] > each[0] for each in labels)
    return moves and all((each[1:] >= each[:-1]).all() for each in labels)


def _repeated(labels: Sequence[np.ndarray]) -> str:
    for each in labels:
        _, first, counts = np.unique(keys_of(each), return_index=True, return_counts=True)
        if len(first) < len(each):
            return repr(str(each[first[counts.argmax()]]))
    return ""


def _are_irregular(labels: Sequence[np.ndarray]) -> bool:
    """Whether replicates have fractional labels of their own, not taken from one list or one evenly spaced grid."""
    keys = [np.unique(keys_of(each)) for each in labels if each.dtype.kind in "fM"]
    if len(keys) < 2 or len(union := np.unique(np.concatenate(keys))) == max(map(len, keys)):
        return False
    if not np.isfinite(union).all() or not (union % 1).any():
        return False
    steps = np.diff(union) / np.diff(union).min()
    return bool(steps.max() > _WIDEST_GAP_OF_A_GRID or not np.allclose(steps, np.round(steps), rtol=0, atol=1e-4))


def _filled(form: Form, rows: Floats, pad: str) -> Floats:
    """With the rows that a long table lacks. With pad="last", a value holds until the next time."""
    if pad == "zero":
        return np.where(np.isnan(rows), 0.0, rows)
    times = [axis for axis, own in enumerate(form.axes, 1) if own and (is_time(own.name) or "M8" in own.dtype)]
    for axis in times[:1]:
        along = np.moveaxis(rows, axis, -1)
        latest = np.maximum.accumulate(np.where(np.isnan(along), 0, np.arange(along.shape[-1])), axis=-1)
        rows = np.moveaxis(np.take_along_axis(along, latest, axis=-1), -1, axis)
    return rows


def _scattered(values: Floats, positions: np.ndarray, size: int, pad: str | None) -> Floats:
    """Along the first axis. With pad="last", a value holds until the next."""
    grown = np.full((size, *values.shape[1:]), 0.0 if pad == "zero" else np.nan)
    grown[positions] = values
    if pad != "last":
        return grown
    latest = np.zeros(size, dtype=np.int64)
    latest[positions] = positions
    return grown[np.maximum.accumulate(latest)]

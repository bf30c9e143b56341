"""A request's outputs as the statistics see them: derived ones added, and replicates on common labels."""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from epitune.platform.errors import EpituneError, unknown_name
from epitune.platform.model.aligning.layout import Layout
from epitune.platform.model.aligning.resampling import no_times
from epitune.platform.model.derived import NotKept, Run, derived_value
from epitune.platform.model.outputs import Floats, Output
from epitune.platform.model.results import CLOCKS, TEXT, Form, Labelled
from epitune.platform.runner import Failure, Point, Runs, StoredValues

if TYPE_CHECKING:
    from epitune.platform.model.simulator import Simulator

# Rows of a block, their one form, and their values along the first axis.
Group = tuple[np.ndarray, Form, Floats]

_ROWS_DERIVED_AT_A_TIME = 256


class Rows(Protocol):
    """Replicates as they were returned. `outputs` are numbers, `text` are not; a failed replicate is in no group."""

    rows: int
    outputs: tuple[str, ...]
    text: tuple[str, ...]

    def forms(self, name: str) -> Iterable[Form]: ...

    def groups(self, name: str, start: int, stop: int) -> Iterable[Group]:
        """Raises `NotKept` if a row lacks the output."""

    def finished(self, start: int, stop: int) -> np.ndarray:
        """For each row, whether it has a result."""


class MemoryRows:
    """From `results.unpack` of each replicate, or None for one that failed."""

    def __init__(self, results: Sequence[Mapping[str, Any] | None]) -> None:
        self._results, self.rows = results, len(results)
        first = next(filter(None, results), {})
        self.outputs = tuple(name for name, value in first.items() if value is not TEXT)
        self.text = tuple(name for name, value in first.items() if value is TEXT)

    def forms(self, name: str) -> Iterable[Form]:
        return dict.fromkeys(_form(result[name]) for result in self._results if result)

    def groups(self, name: str, start: int, stop: int) -> Iterator[Group]:
        by_form: dict[Form, dict[int, Any]] = {}
        for row, result in enumerate(self._results[start:stop]):
            if result:
                value = result[name]
                by_form.setdefault(_form(value), {})[row] = value.values if type(value) is Labelled else value
        for form, values in by_form.items():
            yield np.array(list(values)), form, np.array(list(values.values()), dtype=float)

    def finished(self, start: int, stop: int) -> np.ndarray:
        return np.array([bool(result) for result in self._results[start:stop]], dtype=bool)


class Aligned:
    """The `wanted` outputs, by default all. Derived ones are computed here, which may raise `NotKept`."""

    def __init__(self, model: Simulator, stored: Rows, wanted: Sequence[str] | None) -> None:
        self._model, self.stored, self.rows = model, stored, stored.rows
        self._layouts: dict[str, Layout] = {}
        self.notes: list[str] = []
        if stored.text and wanted is None:
            self.notes.append(
                f"{model.name} returns text or dates as {', '.join(map(repr, stored.text))}, which the results leave "
                "out: only numbers are kept."
            )
        self.outputs: tuple[str, ...] = ()
        if stored.outputs or stored.text:
            self.outputs = self._all_outputs() if wanted is None else tuple(wanted)
            require_known(model, self.outputs, stored.outputs, stored.text)
        self._derived = _derive(model, stored, [name for name in self.outputs if name in model._derived])

    def layout(self, name: str) -> Layout:
        if name not in self._layouts:
            model, forms = self._model, self._source(name).forms(name)
            declared = model.outputs.get(name, Output())
            if declared.resample and not self._has_times(name):
                raise no_times(name)
            self._layouts[name] = Layout(name, forms, declared, model.coords, model.start_date)
        return self._layouts[name]

    def read(self, name: str, start: int = 0, stop: int | None = None, columns: slice | None = None) -> Floats:
        """These rows, in the layout's shape, or some `columns` of that flattened. A failed replicate's row is NaN."""
        layout, stop = self.layout(name), self.rows if stop is None else stop
        shape = layout.shape if columns is None else (len(range(math.prod(layout.shape))[columns]),)
        block = np.full((stop - start, *shape), math.nan)
        for rows, form, values in self._source(name).groups(name, start, stop):
            placed = layout.place(form, values) if form.shape else values
            block[rows] = placed if columns is None else placed.reshape(len(rows), -1)[:, columns]
        return block

    def _source(self, name: str) -> Rows:
        return self._derived if name in self._model._derived else self.stored

    def _has_times(self, name: str) -> bool:
        """A plain array has them only if it is as long as a dict's times, which were then 0, 1, 2, ..."""
        plain = {form.shape for form in self._source(name).forms(name) if not form.axes} - {(0,)}
        clock = next((each for each in CLOCKS if each in self.stored.outputs), None)
        if not plain or clock is None:
            return not plain
        try:
            return plain <= {form.shape for form in self.stored.forms(clock) if not form.axes}
        except NotKept:
            return True

    def _all_outputs(self) -> tuple[str, ...]:
        """Without a dict's own event times, once its series are put on days."""
        names = self.stored.outputs
        if not names:
            raise EpituneError(
                f"Outputs must be numbers, but {self._model.name} returns only text: {self.stored.text}."
            )
        if any(output.resample for output in self._model.outputs.values()):
            names = tuple(name for name in names if all(form.source != "clock" for form in self.stored.forms(name)))
        return (*names, *self._model._derived)


class _Values(StoredValues):
    def __init__(self, aligned: Aligned) -> None:
        self._aligned = aligned
        self._whole: dict[str, Floats] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self._aligned.outputs)

    def __len__(self) -> int:
        return len(self._aligned.outputs)

    def __contains__(self, output: object) -> bool:
        return output in self._aligned.outputs

    def __getitem__(self, output: str) -> Floats:
        if output not in self:
            raise KeyError(output)
        if output not in self._whole:
            self._whole[output] = self._aligned.read(output)
        return self._whole[output]

    def shape(self, output: str) -> tuple[int, ...]:
        return (self._aligned.rows, *self._aligned.layout(output).shape)

    def read(self, output: str, rows: slice, columns: slice | None) -> Floats:
        start, stop, _ = rows.indices(self._aligned.rows)
        if output not in self._whole:
            return self._aligned.read(output, start, max(stop, start), columns)
        values = self._whole[output][rows]
        return values if columns is None else values.reshape(len(values), -1)[:, columns]


def runs_of(
    model: Simulator, points: Sequence[Point], aligned: Aligned, seed: int, failures: Sequence[Failure]
) -> Runs:
    layouts = {name: aligned.layout(name) for name in aligned.outputs}
    ragged = frozenset(name for name, layout in layouts.items() if layout.ragged)
    dimensions = {name: layout.dimensions for name, layout in layouts.items()}
    return Runs(model, points, _Values(aligned), seed, failures, ragged, dimensions)


def require_known(model: Simulator, wanted: Iterable[str], outputs: Collection[str], text: Collection[str]) -> None:
    for name in wanted:
        if name in text and name not in model._derived:
            raise EpituneError(f"The output {name!r} of {model.name} is text or dates, but only numbers are kept.")
        if name not in outputs and name not in model._derived:
            raise unknown_name("output", name, [*outputs, *model._derived], model.name)


def _form(value: Any) -> Form:
    return value.form if type(value) is Labelled else Form(getattr(value, "shape", ()))


def _derive(model: Simulator, stored: Rows, names: Sequence[str]) -> MemoryRows:
    results: list[dict[str, Any] | None] = []
    for start in range(0, stored.rows if names else 0, _ROWS_DERIVED_AT_A_TIME):
        block = _Block(stored, start, min(start + _ROWS_DERIVED_AT_A_TIME, stored.rows))
        for row, finished in enumerate(block.finished.tolist()):
            run = Run(stored.outputs, functools.partial(block.value, row), model._derived)
            try:
                results.append({name: derived_value(run, name) for name in names} if finished else None)
            except EpituneError as error:
                raise EpituneError(f"{error}\nFinished runs are kept: mending the function costs no run.") from None
    return MemoryRows(results)


class _Block:
    """Consecutive rows, each output of which is read when a derived output first asks for it."""

    def __init__(self, stored: Rows, start: int, stop: int) -> None:
        self._stored, self._span = stored, (start, stop)
        self._values: dict[str, dict[int, Any]] = {}
        self.finished = stored.finished(start, stop)

    def value(self, row: int, name: str) -> Any:
        if name not in self._values:
            self._values[name] = {
                index: Labelled(value, form) if form.axes else value if form.shape else float(value)
                for rows, form, values in self._stored.groups(name, *self._span)
                for index, value in zip(rows.tolist(), values, strict=True)
            }
        return self._values[name][row]

"""The one capability that the statistics see: run these parameter points for these replicates."""

from __future__ import annotations

import abc
import dataclasses
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from epitune.platform.design import Design, Point
from epitune.platform.errors import EpituneError, ModelError, show_params, unknown_name
from epitune.platform.failures import VERBS, Failure, Mask
from epitune.platform.model.dimensions import Dimension, declared_dimensions
from epitune.platform.model.outputs import Floats, Output
from epitune.platform.model.seeds import replicate_seeds, stream_key
from epitune.platform.sizes import require_room
from epitune.platform.tally import Tally, failed_rows

if TYPE_CHECKING:
    from epitune.platform.model.simulator import Simulator

__all__ = ["Design", "Failure", "OnError", "Point", "Runner", "Runs"]

OnError = Literal["raise", "record"]

_BLOCK_BYTES = 32 << 20
# When a model's first runs all fail, this many more are tried, to learn what its outputs look like.
_RUNS_TO_LEARN_THE_OUTPUTS = 4


class StoredValues(Mapping[str, Floats]):
    """Outputs that stay where they are until they are asked for, whole or in part."""

    @abc.abstractmethod
    def shape(self, output: str) -> tuple[int, ...]:
        """Rows, then the output's own axes."""

    @abc.abstractmethod
    def read(self, output: str, rows: slice, columns: slice | None) -> Floats:
        """As `Runs.read`."""


@dataclass(frozen=True)
class Runs:
    """The outputs of a request, one row a replicate, in the order asked. A failed replicate's row is NaN.

    Series are padded to the longest of the request. `ragged` names those that were padded with NaN for want of a
    declaration. `values[output]` reads all of an output and keeps it; `shape`, `read` and the blocks do neither.
    """

    model: Simulator
    points: Sequence[Point]
    values: Mapping[str, Floats]
    seed: int = 0
    failures: Sequence[Failure] = ()
    ragged: frozenset[str] = frozenset()
    labelled: Mapping[str, tuple[Dimension, ...]] = field(default_factory=dict)

    def dimensions(self, output: str) -> tuple[Dimension, ...]:
        """The name and labels of each axis of `values[output]` after the first: the model's own, else as declared."""
        if output in self.labelled:
            return self.labelled[output]
        model, shape = self.model, self.shape(output)[1:]
        return declared_dimensions(output, shape, model.outputs.get(output, Output()), model.coords, model.start_date)

    @property
    def ends(self) -> NDArray[np.int64]:
        """The row after each point's last."""
        if isinstance(self.points, Design):
            return self.points.ends
        return np.cumsum([len(point.replicates) for point in self.points])

    @property
    def failed(self) -> Mask:
        """For each row, whether its replicate failed."""
        failed = np.zeros(self.ends[-1], dtype=bool)
        if self.failures:
            failed[failed_rows(Design.of(self.points), self.failures)] = True
        return failed

    def shape(self, output: str) -> tuple[int, ...]:
        """Rows, then the output's own axes."""
        return self.values.shape(output) if isinstance(self.values, StoredValues) else self.values[output].shape

    def read(self, output: str, rows: slice = slice(None), columns: slice | None = None) -> Floats:
        """Consecutive rows. With `columns`, the output's own axes are flattened into one, and that is sliced."""
        if isinstance(self.values, StoredValues):
            return self.values.read(output, rows, columns)
        values = self.values[output][rows]
        return values if columns is None else values.reshape(len(values), -1)[:, columns]

    def row_blocks(self, output: str, most_bytes: int = _BLOCK_BYTES) -> Iterator[tuple[slice, Floats]]:
        """(rows, their values), through all the rows."""
        rows, *own = self.shape(output)
        for block in _slices(rows, most_bytes // (8 * max(math.prod(own), 1))):
            yield block, self.read(output, block)

    def column_blocks(self, output: str, most_bytes: int = _BLOCK_BYTES) -> Iterator[tuple[slice, Floats]]:
        """(columns, their values in every row), through the flattened own axes. Each block is a pass over the store."""
        rows, *own = self.shape(output)
        for block in _slices(math.prod(own), most_bytes // (8 * max(rows, 1))):
            yield block, self.read(output, columns=block)

    def by_point(self, output: str) -> list[Floats]:
        return np.split(self.values[output], self.ends[:-1])

    def require_finite(self, output: str, *, except_failed: bool = False) -> None:
        """Refuse an output that a mean or an index cannot use, and say where and why."""
        unusable, has_nan = np.zeros((2, self.shape(output)[0]), dtype=bool)
        for block, values in self.row_blocks(output):
            own = tuple(range(1, values.ndim))
            unusable[block], has_nan[block] = ~np.isfinite(values).all(axis=own), np.isnan(values).any(axis=own)
        rows = np.flatnonzero(unusable & ~self.failed if except_failed and self.failures else unusable)
        if not rows.size:
            return
        if self.failures and not except_failed:
            cause, mend = "failed", f"The first failure:\n{self.failures[0].detail}"
        elif output in self.ragged:
            cause = f"ended early, so {output!r} is padded with NaN"
            mend = (
                f"Declare how it goes on: @epitune.simulator(outputs={{{output!r}: epitune.Output(pad='zero')}}) "
                "for incidence, or pad='last' for a total."
            )
        elif has_nan[rows].any():
            cause, mend = f"gave NaN for {output!r}", "Make the model return a number there, or avoid those values."
        else:
            cause = f"gave infinity for {output!r}, as for a time that was not reached, so it has no mean"
            mend = "Use a bounded output instead, such as whether it happened by a given day."
        ends = self.ends
        affected = np.searchsorted(ends, rows, side="right")
        places = "; ".join(filter(None, (show_params(self.points[index].params) for index in np.unique(affected)[:3])))
        first = self.points[affected[0]]
        number = first.replicates[rows[0] - ends[affected[0]]]
        seed = int(replicate_seeds(stream_key(self.seed, first.stream), range(number, number + 1))[0])
        where = f", for instance at {places}" if places else ""
        raise EpituneError(
            f"{rows.size:,} of {len(unusable):,} runs of {self.model.name} {cause}{where}.\n"
            f"{mend}\nTo repeat one: {repeat_command(self.model, first.params, seed)}"
        )


def repeat_command(model: Simulator, changes: Mapping[str, Any], seed: int) -> str:
    """Python that runs one replicate again in the user's process."""
    initial = model._schema.initial
    given = {name: value for name, value in model._given.items() if name not in initial or initial[name] is not value}
    exact = {name: v.item() if isinstance(v, np.generic) else v for name, v in {**given, **changes}.items()}
    texts = {name: "..." if hasattr(value, "shape") else repr(value) for name, value in exact.items()}
    arguments = ", ".join(
        f"{name}={text}" if name.isidentifier() else f"**{{{name!r}: {text}}}" for name, text in texts.items()
    )
    with_params = f".with_params({arguments})" if arguments else ""
    for name, definition in model.r0_definitions.items():
        if getattr(definition, "probe", None) is model.function:
            return f"{model.name}{with_params}.run(seed={seed}, probe={name!r})"
    return f"{model.name}{with_params}.run(seed={seed})"


def failure_error(model: Simulator, points: Sequence[Point], failure: Failure) -> ModelError:
    changes = points[failure.point].params
    shown = model.params if len(model.params) <= 12 else {name: model.params[name] for name in model._given}
    advice = model._schema.failure_advice(model._values, changes) if failure.kind == "error" else ""
    detail = f"{failure.detail}\n\n{advice}" if advice else failure.detail
    return ModelError(
        f"{model.name} {VERBS[failure.kind]} in replicate {failure.replicate} (seed {failure.seed}), "
        f"with {show_params({**shown, **changes}) or 'its default parameters'}.\n\n{detail}\n\n"
        f"To repeat it in this process: {repeat_command(model, changes, failure.seed)}\n"
        "Finished runs are kept."
    )


def check_failure_settings(timeout: Any, on_error: Any) -> None:
    is_number = isinstance(timeout, numbers.Real) and not isinstance(timeout, bool)
    if timeout is not None and not (is_number and 0 < timeout < math.inf):
        raise EpituneError(f"timeout must be a positive number of seconds, but it is {timeout!r}.")
    if on_error not in ("raise", "record"):
        raise unknown_name("on_error setting", on_error, ("raise", "record"))


class Runner(abc.ABC):
    """Gives the same numbers for the same request, so a method that draws only from `seed` resumes by replay.

    A method derives its own draws from `seed` through `stream_key`. Every request obeys `timeout` and `on_error`, and
    is counted in `tally`.
    """

    folder: Path | None = None  # where runs are stored

    def __init__(self, seed: int = 0, *, timeout: float | None = None, on_error: OnError = "raise") -> None:
        check_failure_settings(timeout, on_error)
        self.seed, self.timeout, self.on_error = seed, timeout, on_error
        self.tally = Tally(seed)
        self._is_judged = False  # whether the request in hand is refused if too many of its runs fail
        self._finished: dict[tuple[int, str], tuple[Simulator, Point]] = {}  # for each model, a run that finished

    def run(
        self,
        model: Simulator,
        points: Sequence[Point],
        outputs: Sequence[str] | None = None,
        *,
        on_error: OnError | None = None,
        exploring: bool = False,
    ) -> Runs:
        """Run a list of points or a `Design` at once, for the named outputs (by default all), reusing what is stored.

        With `exploring`, failures are reported but are never too many: the result must not rest on these runs, as
        those of a search do not when a later check decides. `on_error` takes the place of the runner's, for a caller
        that refuses failures in its own words.
        """
        keep_going = (on_error or self.on_error) == "record"
        design, self._is_judged = Design.of(points), self.on_error == "record" and not exploring
        try:
            runs = self.execute(model, points, outputs, keep_going)
        finally:
            is_judged, self._is_judged = self._is_judged, False
        failures = runs.failures
        if failures and len(failures) == design.runs:
            runs = self._all_failed(runs, outputs)
        elif self.on_error == "record" and _kind(model) not in self._finished and design.runs:
            row = int(np.argmin(runs.failed))
            index = int(np.searchsorted(design.ends, row, side="right"))
            number = design[index].replicates[row - design.ends[index]]
            point = dataclasses.replace(design[index], replicates=range(number, number + 1))
            self._finished[_kind(model)] = (model, point)
        repeat = repeat_command(model, points[failures[0].point].params, failures[0].seed) if failures else ""
        self.tally.add(model, design, failures, not is_judged, repeat)
        return runs

    @abc.abstractmethod
    def execute(
        self, model: Simulator, points: Sequence[Point], outputs: Sequence[str] | None, keep_going: bool
    ) -> Runs:
        """Get the runs, without counting them. Unless `keep_going`, a failure raises."""

    def require_room(self, subject: str, **counts: Any) -> None:
        """`sizes.require_room`, with the disk that these runs would go to."""
        require_room(subject, folder=self.folder, **counts)

    def _all_failed(self, runs: Runs, outputs: Sequence[str] | None) -> Runs:
        """Rows of NaN, in the shapes that another run of the model has."""
        unseen = Point(runs.points[0].params, range(_RUNS_TO_LEARN_THE_OUTPUTS), "outputs")
        model, point = self._finished.get(_kind(runs.model), (runs.model, unseen))
        if point is unseen and (len(runs.failures) > _RUNS_TO_LEARN_THE_OUTPUTS or self.on_error == "raise"):
            raise failure_error(runs.model, runs.points, runs.failures[0])
        other = self.execute(model, [point], outputs, keep_going=True)
        if len(other.failures) == len(point.replicates):
            raise failure_error(runs.model, runs.points, runs.failures[0])
        values = {name: np.full((len(runs.failures), *other.shape(name)[1:]), np.nan) for name in other.values}
        return dataclasses.replace(other, model=runs.model, points=runs.points, values=values, failures=runs.failures)


def _kind(model: Simulator) -> tuple[int, str]:
    return id(model.function), model.name


def _slices(length: int, step: int) -> Iterator[slice]:
    step = max(step, 1)
    return (slice(start, min(start + step, length)) for start in range(0, length, step))

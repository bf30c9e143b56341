"""Runs a batch of replicates and packs their outputs. The same code serves a Ray actor and `workers=0`."""

from __future__ import annotations

import itertools
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from epitune.platform.design import rows_of, spread
from epitune.platform.errors import EpituneError, Terminated
from epitune.platform.execution.batch import BatchResult, Segments, Terms
from epitune.platform.execution.time_limit import TimeLimit, TimeUp
from epitune.platform.identity.fingerprint import digest
from epitune.platform.identity.watch import Watch
from epitune.platform.model.calling import Convention, Replicator, Shipped
from epitune.platform.model.results import TEXT, Labelled, plain_numbers, unpack
from epitune.platform.model.seeds import replicate_seeds
from epitune.platform.runner import Failure
from epitune.platform.storage import frames
from epitune.platform.storage.run_index import keys_to_hex
from epitune.platform.storage.selection import different_dimensions, different_outputs, sometimes_text

if TYPE_CHECKING:
    from epitune.platform.identity.job import Job

_LARGEST_BATCH_BYTES = 16 << 20
_TEXT_DIMENSIONS = -1
# Every agent may hold one. The repeat check stands behind the rest.
_GENERATORS_WATCHED = 16


class Program(NamedTuple):
    """All of a model that running it takes."""

    name: str
    function: Callable[..., Any]
    convention: Convention
    base: Mapping[str, Any]
    shipped: Sequence[Any]
    named_files: Sequence[str]
    packages: Sequence[str]
    generators: Sequence[Any]
    files_sent: int


def program_of(job: Job) -> Program:
    model, inputs = job.model, job.dependencies
    files, generators = sorted({*inputs.named, *inputs.keyed} - inputs.outputs), job.survey.generators
    watched = (files, sorted(job.survey.packages), generators[:_GENERATORS_WATCHED], len(inputs.files))
    return Program(model.name, model.function, model._schema.convention, job.base, job.shipped, *watched)


class Worker:
    """With `may_exit`, a replicate that overruns in compiled code is stopped by ending the process."""

    def __init__(self, program: Program, may_exit: bool, mirror: str = "") -> None:
        self._watch = Watch(program.named_files, program.packages, mirror, program.files_sent)
        self._program = program
        self._generators = self._generators_now()
        self._limit = TimeLimit(may_exit)
        self._latest: tuple[Mapping[str, Any], Replicator] | None = None

    def run(self, segments: Segments, terms: Terms, allowance: float, printed: Callable[[], str] = str) -> BatchResult:
        """Stops early once `allowance` seconds have passed, so that finished work never waits long to be stored.

        `printed` gives what the model has printed lately, to go with a failure.
        """
        with self._watch.watching():
            result = self._run(segments, terms, allowance, printed)
        if not result.attempted:
            return result
        return result._replace(used=self._watch.used(), drew_unseeded=self._generators_now() != self._generators)

    def watched(self, work: Callable[[], None]) -> None:
        """What `work` reads counts among the inputs of the next batch."""
        with self._watch.watching():
            work()

    def _generators_now(self) -> list[bytes]:
        return [digest(generator) for generator in self._program.generators]

    def _run(self, segments: Segments, terms: Terms, allowance: float, printed: Callable[[], str]) -> BatchResult:
        rows, failures, attempted = _Rows(self._program.name, terms.outputs), [], 0
        are_numbers = all(values.dtype != object for values in segments.changes.values())
        started, current, move = time.perf_counter(), None, None
        for (point, key, changes), number, seed in _replicates(segments):
            attempted += 1
            try:
                if changes is not current and move is not None:
                    move(changes)
                    self._latest = None
                elif changes is not current:
                    replicator = self._replicator(changes)
                    move = replicator.number_setter(changes) if are_numbers else None
                current = changes
                result = replicator(seed) if terms.timeout is None else self._limit.run(replicator, seed, terms.timeout)
                rows.add(key, number, result)
                if attempted == 1:
                    rows.drew = replicator.drew()
            except Terminated:
                raise
            except TimeUp:
                failures.append(Failure(point, number, seed, "timeout", printed() + overran(terms.timeout)))
            except (Exception, SystemExit) as error:
                failures.append(Failure(point, number, seed, "error", printed() + _describe(error)))
            full = time.perf_counter() - started > allowance or rows.bytes > _LARGEST_BATCH_BYTES
            if full or (failures and not terms.keep_going):
                break
        return BatchResult(rows.frame(), attempted, failures, time.perf_counter() - started)

    def _replicator(self, changes: Mapping[str, Any]) -> Replicator:
        # Compared as text too, since 1 equals True.
        if self._latest is None or self._latest[0] != changes or repr(self._latest[0]) != repr(changes):
            _, function, convention, base, shipped, *_ = self._program
            values = {name: shipped[v.position] if type(v) is Shipped else v for name, v in changes.items()}
            self._latest = (changes, Replicator(function, convention, {**base, **values}))
        return self._latest[1]


def overran(timeout: float | None) -> str:
    return f"It was still running after timeout={timeout:g} seconds."


def _replicates(segments: Segments) -> Iterator[tuple[tuple[int, str, dict[str, Any]], int, int]]:
    """((point, key, changes), number, seed) of each replicate."""
    numbers = spread(segments.starts, segments.sizes)
    seeds = replicate_seeds(np.repeat(segments.streams, segments.sizes), numbers)
    keys = keys_to_hex(segments.keys)
    points = zip(segments.points.tolist(), keys, rows_of(segments.changes, len(keys)), strict=True)
    owners = itertools.chain.from_iterable(map(itertools.repeat, points, segments.sizes.tolist()))
    return zip(owners, numbers.tolist(), seeds.tolist(), strict=True)


def _describe(error: BaseException) -> str:
    """The traceback from the user's own code on."""
    trace = error.__traceback__
    while trace and trace.tb_frame.f_globals.get("__name__", "").startswith("epitune.platform."):
        trace = trace.tb_next
    if trace is None and isinstance(error, EpituneError):
        return str(error)
    return "".join(traceback.format_exception(type(error), error, trace)).rstrip()


class _Rows:
    """A batch's results so far, by output."""

    def __init__(self, owner: str, wanted: tuple[str, ...] | None) -> None:
        self._owner, self._wanted = owner, wanted
        self._dimensions: dict[str, int] = {}
        self._rows: list[dict[str, Any]] = []
        self._segments: list[list[Any]] = []
        self.bytes = 0
        self.drew = self._all_numbers = False

    def add(self, key: str, number: int, result: Any) -> None:
        row = plain_numbers(result) if self._all_numbers else None
        if row is None or row.keys() != self._dimensions.keys():
            row = self._checked(unpack(result, self._owner))
        self._rows.append(row)
        last = self._segments[-1] if self._segments else None
        if last and last[0] == key and last[1] + last[2] == number:
            last[2] += 1
        else:
            self._segments.append([key, number, 1])

    def frame(self) -> bytes:
        if not self._rows:
            return b""
        by_output = {name: [row[name] for row in self._rows] for name in self._rows[0]}
        return frames.encode(self._segments, list(self._dimensions), by_output, self.drew)

    def _checked(self, row: dict[str, Any]) -> dict[str, Any]:
        """Without the arrays that are not wanted."""
        dimensions, kept = {}, {}
        for name, value in row.items():
            array = value.values if type(value) is Labelled else value
            if type(array) is not np.ndarray:
                dimensions[name], kept[name] = _TEXT_DIMENSIONS if value is TEXT else 0, value
                continue
            dimensions[name] = array.ndim
            if self._wanted is None or name in self._wanted:
                kept[name] = value
                self.bytes += array.nbytes
        if dimensions != self._dimensions:
            self._adopt(dimensions)
        return kept

    def _adopt(self, dimensions: dict[str, int]) -> None:
        if self._dimensions.keys() == dimensions.keys():
            name = next(name for name in dimensions if dimensions[name] != self._dimensions[name])
            is_text = _TEXT_DIMENSIONS in (dimensions[name], self._dimensions[name])
            raise EpituneError((sometimes_text if is_text else different_dimensions)(self._owner, name))
        if self._dimensions:
            raise EpituneError(different_outputs(self._owner, self._dimensions, dimensions))
        for name in dimensions:
            if not isinstance(name, str) or not name.strip() or "/" in name:
                raise EpituneError(f"An output's name must be text without '/', which netCDF forbids, not {name!r}.")
        self._dimensions, self._all_numbers = dimensions, not any(dimensions.values())

"""The Runner of a study's step: it takes what the store has, and has the pool run the rest into the store."""

from __future__ import annotations

import dataclasses
import math
import threading
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epitune.platform.design import Design, columns_of
from epitune.platform.errors import warn
from epitune.platform.execution.batch import BatchResult, Segments, Terms
from epitune.platform.execution.pool import Pool
from epitune.platform.execution.progress import Progress
from epitune.platform.execution.replicates import ReplicateCheck
from epitune.platform.execution.status import StatusFile
from epitune.platform.execution.work_queue import Cost, WorkQueue
from epitune.platform.identity.job import Job, run_key
from epitune.platform.identity.numba_cache import may_compile
from epitune.platform.model.derived import NotKept
from epitune.platform.model.simulator import Simulator
from epitune.platform.runner import Failure, OnError, Point, Runner, Runs, failure_error
from epitune.platform.sizes import require_disk, size
from epitune.platform.storage.aligned import Aligned, require_known, runs_of
from epitune.platform.storage.run_log import Frame, Piece, RunLog
from epitune.platform.storage.selection import Selection, require_same_outputs, text_outputs
from epitune.platform.storage.store import Store

# A design whose first points all fail will not get better.
_FAILED_POINTS_TO_GIVE_UP = 100
_SECONDS_BEFORE_EXPLAINING = 2.0
_SECONDS_BETWEEN_DISK_CHECKS = 5.0


class Context(NamedTuple):
    """What a step works with."""

    seed: int
    store: Store
    pool: Pool
    progress: Progress
    status: StatusFile


class StoredRunner(Runner):
    def __init__(self, context: Context, job: Job, timeout: float | None, on_error: OnError) -> None:
        super().__init__(context.seed, timeout=timeout, on_error=on_error)
        self.folder = context.store.path
        self._context = context
        self._jobs = {job.model: job}
        self._costs: dict[str, Cost] = {}
        self._sources: dict[str, list[str]] = {}
        self._checks: dict[tuple[int, str], ReplicateCheck] = {}
        self.notes: dict[str, None] = {}

    def execute(
        self, model: Simulator, points: Sequence[Point], outputs: Sequence[str] | None, keep_going: bool
    ) -> Runs:
        terms = Terms(None if outputs is None else tuple(outputs), self.timeout, keep_going)
        points = list(points)
        selection, failures = self.select(model, points, terms, gives_up=True)
        return runs_of(model, points, selection, self.seed, failures)

    def select(
        self, model: Simulator, points: Sequence[Point], terms: Terms, gives_up: bool = False
    ) -> tuple[Aligned, list[Failure]]:
        """Run what is missing. Every point is validated before any runs."""
        # Only computing a derived output shows which series it reads. So new runs keep them all, and stored runs serve
        # until one turns out to lack a series.
        derives = terms.outputs is not None and not model._derived.keys().isdisjoint(terms.outputs)
        sources = self._sources.setdefault(model.name, []) if derives else []
        while True:
            needed = None if terms.outputs is None else (*terms.outputs, *sources)
            selection, failures = self._stored(model, points, terms, needed, derives, gives_up)
            try:
                aligned = Aligned(model, selection, terms.outputs)
            except NotKept as missing:
                sources.append(missing.args[0])
                continue
            check = self._checks.setdefault((id(model.function), model.name), ReplicateCheck(model))
            check.add(selection, Design.of(points).replicates)
            self.notes |= dict.fromkeys(aligned.notes)
            return aligned, failures

    def conclude(self) -> None:
        """Give the step's warnings about the model, once each."""
        for note in self.notes:
            warn(note)
        for check in self._checks.values():
            check.conclude()

    def _stored(
        self,
        model: Simulator,
        points: Sequence[Point],
        terms: Terms,
        needed: tuple[str, ...] | None,
        keeps_all: bool,
        gives_up: bool,
    ) -> tuple[Selection, list[Failure]]:
        """A stored run serves if it holds the `needed` outputs."""
        if not model.deterministic:
            return self._run(model, points, terms, needed, keeps_all, gives_up)
        # One run stands for every replicate, in any stream, of all the points that have its values.
        job, distinct = self._job(model), dict[int, tuple[int, Point]]()
        which = [
            distinct.setdefault(job.point(point.params)[0], (len(distinct), Point(point.params, range(1))))[0]
            for point in points
        ]
        once = [point for _, point in distinct.values()]
        selection, failed = self._run(model, once, terms, needed, keeps_all, gives_up)
        failure_at = {failure.point: failure for failure in failed}
        failures = [
            dataclasses.replace(failure_at[run], point=index, replicate=number)
            for index, run in enumerate(which)
            if run in failure_at
            for number in points[index].replicates
        ]
        return selection.take(np.repeat(which, Design.of(points).replicates)), failures

    def _run(
        self,
        model: Simulator,
        points: Sequence[Point],
        terms: Terms,
        needed: tuple[str, ...] | None,
        keeps_all: bool,
        gives_up: bool,
    ) -> tuple[Selection, list[Failure]]:
        job = self._job(model)
        design = Design.of(points)
        checked = [job.point(point.params) for point in points]
        numbers, changes = [number for number, _ in checked], [changes for _, changes in checked]
        streams = design.stream_keys(self.seed)
        keys = list(map(run_key, numbers, streams.tolist()))
        named = np.frombuffer(bytes.fromhex("".join(keys)), "V16")
        wanted = Segments(np.arange(len(keys)), named, streams, columns_of(changes), design.first, design.replicates)
        log = self._context.store.log(job.fingerprint)
        pieces = [list(log.find(key, point.replicates, needed)) for key, point in zip(keys, points, strict=True)]
        gaps = [(index, *piece[:2]) for index, found in enumerate(pieces) for piece in found if piece.frame < 0]
        which, starts, sizes = np.array(gaps, dtype=np.int64).reshape(-1, 3).T
        missing = wanted.take(which)._replace(starts=starts, sizes=sizes)
        stored = next((log.frames[piece.frame] for found in pieces for piece in found if piece.frame >= 0), None)
        if stored is not None:
            _require_wanted(model, stored, terms)
        queue = WorkQueue(missing, self._costs.setdefault(job.fingerprint, Cost()))
        total = sum(len(point.replicates) for point in points)
        self._context.progress.expect(total, reused=total - queue.waiting)
        failures: list[Failure] = []
        if gaps:
            receiver = _Receiver(self._context, job, model, log, points, terms, stored, total, gives_up)
            self._context.status.refresh()
            try:
                with self._context.progress.core_use.request(queue.waiting):
                    self._context.pool.drain(job, queue, terms._replace(outputs=None) if keeps_all else terms, receiver)
            finally:
                receiver.stop_explaining()
            failures = sorted(receiver.failures, key=lambda failure: (failure.point, failure.replicate))
            for index in set(which.tolist()):
                pieces[index] = list(log.find(keys[index], points[index].replicates, needed))
        return Selection(model.name, log, [piece for found in pieces for piece in found]), failures

    def close(self) -> None:
        for job in self._jobs.values():
            job.note_own_changes()

    def _job(self, model: Simulator) -> Job:
        if model not in self._jobs:
            for known in self._jobs:  # a probe is made anew for each request
                if known.function is model.function and known._given is model._given:
                    return self._jobs[known]
            self._jobs[model] = Job(model)
        return self._jobs[model]


def _require_wanted(model: Simulator, frame: Frame, terms: Terms) -> None:
    text = text_outputs(frame)
    require_known(model, terms.outputs or (), [name for name in frame.outputs if name not in text], text)


def require_disk_space(store: Store, needed: float, subject: str) -> None:
    advice = "Keep fewer series with outputs=[...], run fewer replicates, or use a larger disk."
    require_disk(subject, needed, store.path, advice)


class _Receiver:
    """Stores results as they arrive, and stops a request as soon as it is plain that it cannot succeed."""

    def __init__(
        self,
        context: Context,
        job: Job,
        model: Simulator,
        log: RunLog,
        points: Sequence[Point],
        terms: Terms,
        example: Frame | None,
        total: int,
        gives_up: bool,
    ) -> None:
        self.failures: list[Failure] = []
        self._context, self._job, self._log, self._points, self._terms = context, job, log, points, terms
        self._example, self._total, self._gives_up = example, total, gives_up
        self._model, self._first_pieces = model, list[Piece]()
        self._failed_points: set[int] = set()
        self._rows = self._bytes = 0
        self._checked_disk_at = -math.inf
        self._without_workers_since: float | None = time.monotonic()
        self._explaining: threading.Timer | None = None

    def started(self) -> None:
        progress = self._context.progress
        if not progress.done and may_compile(self._job.survey.kernels):
            message = "compiling the model; later runs load the compiled code from disk"
            self._explaining = threading.Timer(_SECONDS_BEFORE_EXPLAINING, progress.say, [message])
            self._explaining.start()

    def stop_explaining(self) -> None:
        if self._explaining is not None:
            self._explaining.cancel()

    def ran_out_of_memory(self, host: str) -> None:
        progress, model = self._context.progress, self._job.model
        if not progress.ran_out_of_memory:
            progress.ran_out_of_memory = True
            declared = f"more than memory={model.memory:,}" if model.memory else "what one needs"
            warn(
                f"Ray ended a worker of {model.name} on {host}, which was running out of memory. Its runs are done "
                f"again, but that wastes time. To run fewer replicates at once, declare {declared}, in bytes: "
                "@epitune.simulator(memory=...)."
            )

    def waiting(self, workers: int, capacity: int, unfinished_seconds: float) -> None:
        if advice := self._context.progress.core_use.check(capacity if workers else 0, unfinished_seconds):
            self._context.progress.say(advice)
        if workers:
            self._without_workers_since = None
        elif self._without_workers_since and time.monotonic() - self._without_workers_since > 30:
            self._without_workers_since = None
            model = self._job.model
            memory = f" and {size(model.memory)} of memory" if model.memory else ""
            self._context.progress.say(f"waiting for a node that has {model.cores} free core(s){memory}")
        self._context.progress.refresh()
        self._context.status.refresh()

    def receive(self, result: BatchResult) -> None:
        self.stop_explaining()
        context, model = self._context, self._model
        frame = None
        if result.frame:
            with context.store.writing():
                frame = self._log.append(result.frame)
            context.status.run_bytes += len(result.frame)
        context.progress.core_use.busy_seconds += result.seconds
        context.progress.advance(result.attempted - len(result.failures), len(result.failures))
        if frame is not None:
            require_same_outputs(model.name, frame, self._example)
            self._check_outputs(frame)
            self._example = frame
            self._check_disk(frame)
        if result.failures:
            first = result.failures[0]
            context.status.first_failure = context.status.first_failure or first.detail.splitlines()[-1]
            self.failures += result.failures
            self._failed_points.update(failure.point for failure in result.failures)
            hopeless = self._gives_up and not self._example and len(self._failed_points) >= _FAILED_POINTS_TO_GIVE_UP
            if hopeless or not self._terms.keep_going:
                raise failure_error(model, self._points, first)

    def _check_outputs(self, frame: Frame) -> None:
        """A misspelt name, labels that cannot be aligned or a faulty derived output shows in the first two runs."""
        if room := 2 - sum(piece.size for piece in self._first_pieces):
            self._first_pieces.append(Piece(0, min(frame.rows, room), len(self._log.frames) - 1, 0))
            first = Aligned(
                self._model, Selection(self._model.name, self._log, self._first_pieces), self._terms.outputs
            )
            for name in first.outputs:
                first.layout(name)

    def _check_disk(self, frame: Frame) -> None:
        """From the first replicate on, since only a replicate shows how large the outputs are."""
        self._rows += frame.rows
        self._bytes += sum(column.size for column in frame.columns)
        if time.monotonic() - self._checked_disk_at > _SECONDS_BETWEEN_DISK_CHECKS:
            self._checked_disk_at = time.monotonic()
            wanted = self._terms.outputs
            values = sum(math.prod(c.shape) for c in frame.columns if wanted is None or c.name in wanted)
            needed = self._context.progress.left * self._bytes / self._rows + self._total * 8 * values
            require_disk_space(self._context.store, needed, f"{self._total:,} runs of {self._job.model.name}")

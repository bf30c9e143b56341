"""The driver's side of a request that is running: it stores each batch, and stops what cannot succeed."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from epitune.platform.design import Design
from epitune.platform.errors import warn
from epitune.platform.execution.batch import BatchResult, Terms
from epitune.platform.execution.pool import Pool
from epitune.platform.execution.progress import Progress
from epitune.platform.execution.reuse.stored_model import Reuse, StoredModel
from epitune.platform.execution.status import StatusFile
from epitune.platform.failures import value_range
from epitune.platform.identity.numba_cache import may_compile
from epitune.platform.model.simulator import Simulator
from epitune.platform.runner import Failure, Point, failure_error
from epitune.platform.sizes import require_disk, size
from epitune.platform.storage.aligned import Aligned, require_known
from epitune.platform.storage.run_index import Piece
from epitune.platform.storage.run_log import Frame, RunLog
from epitune.platform.storage.selection import Selection, require_same_outputs, text_outputs
from epitune.platform.storage.store import Store
from epitune.platform.tally import MOST_FAILED_SHARE, TooManyFailures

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
    reuse: Reuse


class Asked(NamedTuple):
    """A request. `keeps_all` stores every output, whichever are wanted.

    `record` is told of failures as they come, and says whether they are too many. Without it, no number is.
    """

    model: Simulator
    points: Sequence[Point]
    terms: Terms
    keeps_all: bool
    record: Callable[[Sequence[Failure]], bool] | None = None


def require_wanted(model: Simulator, frame: Frame, terms: Terms) -> None:
    text = text_outputs(frame)
    require_known(model, terms.outputs or (), [name for name in frame.outputs if name not in text], text)


def require_disk_space(store: Store, needed: float, subject: str) -> None:
    advice = "Keep fewer series with outputs=[...], run fewer replicates, or use a larger disk."
    require_disk(subject, needed, store.path, advice)


class Receiver:
    """Stores results as they arrive, and stops a request as soon as it is plain that it cannot succeed."""

    def __init__(
        self, context: Context, stored: StoredModel, log: RunLog, asked: Asked, example: Frame | None, total: int
    ) -> None:
        self.failures: list[Failure] = []
        self.seconds, self.cores = 0.0, asked.model.cores  # the workers' time, and the cores of each
        self._context, self._stored, self._job = context, stored, stored.job
        self._log, self._example, self._total = log, example, total
        self._model, self._points, self._terms, _, self._record = asked
        self._first_pieces: list[Piece] = []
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
        if result.frame or self._terms.keep_going:  # failures that are left out are kept too
            self._stored.before_storing(result)
        if result.frame:
            with context.store.writing():
                frame = self._log.append(result.frame)
            context.status.run_bytes += len(result.frame)
        self.seconds += result.seconds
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
            hopeless = self._record and not self._example and len(self._failed_points) >= _FAILED_POINTS_TO_GIVE_UP
            if hopeless or not self._terms.keep_going:
                raise failure_error(model, self._points, first)
            if self._record and self._record(result.failures):
                raise TooManyFailures(self._too_many())

    def _too_many(self) -> str:
        columns = Design.of(self._points).take(sorted(self._failed_points)).columns
        ranges = ", ".join(value_range(name, values) for name, values in list(columns.items())[:6])
        where = f", where {ranges}" if ranges else ""
        return (
            f"{len(self.failures):,} of a round of {self._total:,} runs have failed already"
            f"{where}. That is over {MOST_FAILED_SHARE:.0%}, and too many to leave out "
            "without bias. Mend the model, raise timeout= if they timed out, or narrow vary=. The first failure:\n\n"
            f"{failure_error(self._model, self._points, self.failures[0])}"
        )

    @property
    def bytes_a_run(self) -> tuple[float, int]:
        """Of its outputs: in the run log, and in a result file."""
        wanted, columns = self._terms.outputs, self._example.columns if self._example else ()
        values = sum(math.prod(column.shape) for column in columns if wanted is None or column.name in wanted)
        return self._bytes / max(self._rows, 1), 8 * values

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
            stored, written = self.bytes_a_run
            needed = self._context.progress.left * stored + self._total * written
            require_disk_space(self._context.store, needed, f"{self._total:,} runs of {self._job.model.name}")

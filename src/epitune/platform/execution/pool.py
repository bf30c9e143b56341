"""What a pool does, and the pool of `workers=0`."""

from __future__ import annotations

from typing import Protocol

from epitune.platform.execution.batch import BatchResult, Terms
from epitune.platform.execution.work_queue import WorkQueue
from epitune.platform.execution.worker import Worker, program_of
from epitune.platform.identity.job import Job
from epitune.platform.identity.numba_cache import share_compilation
from epitune.platform.model.seeds import global_generators_restored


class Listener(Protocol):
    def started(self) -> None:
        """The first batch has gone to a worker."""

    def receive(self, result: BatchResult) -> None:
        """A batch is done. Raising stops the work."""

    def waiting(self, workers: int, capacity: int, unfinished_seconds: float) -> None:
        """Called every second or so: the workers at hand, how many would fit, and their time on present batches."""

    def ran_out_of_memory(self, host: str) -> None:
        """A worker was ended for that. Its work is done again."""


class Pool(Protocol):
    def drain(self, job: Job, queue: WorkQueue, terms: Terms, listener: Listener) -> None:
        """Return once every replicate of the queue has been received, as a result or as a failure."""

    def close(self) -> None: ...


class InProcessPool:
    def drain(self, job: Job, queue: WorkQueue, terms: Terms, listener: Listener) -> None:
        worker = Worker(program_of(job), may_exit=False)
        share_compilation()
        worker.watched(job.memory.before_running_here)
        listener.started()
        with global_generators_restored():
            while queue.waiting:
                batch = queue.take(workers=1)
                result = worker.run(queue.segments(batch), terms, batch.allowance)
                if not job.dependencies.admit(result.used, on_cluster=False):
                    queue.put_back(batch)
                    continue
                queue.finish(batch, result)
                listener.receive(result)
                listener.waiting(workers=1, capacity=1, unfinished_seconds=0.0)

    def close(self) -> None:
        """There is nothing to release."""

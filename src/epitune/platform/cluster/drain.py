"""One pass of a group of actors through a queue. What it does for each call does not grow with the group."""

from __future__ import annotations

import pickle
import time
from collections.abc import Callable
from typing import Any

from epitune.platform.cluster.actor_group import Actor, ActorGroup
from epitune.platform.errors import EpituneError
from epitune.platform.execution.batch import BatchResult, Terms
from epitune.platform.execution.pool import Listener
from epitune.platform.execution.work_queue import Batch, WorkQueue
from epitune.platform.execution.worker import overran
from epitune.platform.identity.job import Job
from epitune.platform.model.seeds import replicate_seeds
from epitune.platform.runner import Failure

_CRASHES_TO_BLAME_A_REPLICATE = 3
_FAILED_STARTS_TO_GIVE_UP = 10
_SECONDS_BETWEEN_SCALINGS = 0.5
IDLE_SECONDS = 5.0


class Drain:
    """Each actor has at most two batches in flight: one that it runs, and one to go on with."""

    def __init__(
        self,
        group: ActorGroup,
        job: Job,
        parcel: Callable[[], tuple[int, Any]],
        queue: WorkQueue,
        terms: Terms,
        listener: Listener,
    ) -> None:
        self._group, self._queue, self._terms, self._listener = group, queue, terms, listener
        self._job, self._owner, self._latest_parcel = job, job.model.name, parcel
        self._parcel_number, self._parcel = parcel()
        self._failed_starts = self._in_flight = 0
        self._next_scaling = 0.0
        self._has_started = False

    def run(self) -> None:
        group = self._group
        while self._queue.waiting or self._in_flight:
            self._feed()
            if time.monotonic() >= self._next_scaling:
                self._scale()
            group.start_a_few()
            actor = group.answered(wait=0 if group.vacancies else max(self._next_scaling - time.monotonic(), 0))
            while actor is not None and actor.calls and actor.calls[0].future.done():
                if (error := actor.calls[0].future.exception()) is not None:
                    self._lose(actor, error)
                else:
                    self._accept(actor)

    def _scale(self) -> None:
        group, now = self._group, time.monotonic()
        self._next_scaling = now + _SECONDS_BETWEEN_SCALINGS
        group.scale_up(self._queue)
        if group.on_cluster and not self._queue.waiting:  # the last batches may take long: free the other cores
            group.kill([actor for actor in group.with_calls[0] if now - actor.since > IDLE_SECONDS])
        unfinished = sum(now - actor.since for actor in group.actors if actor.batches)
        self._listener.waiting(group.ready, group.capacity, unfinished)

    def _feed(self) -> None:
        group, queue = self._group, self._queue
        idle, working = group.with_calls
        while queue.waiting and (idle or (working and queue.is_deep(group.ready))):
            actor = next(iter(idle or working))
            if actor.parcel != self._parcel_number and group.proven_parcel == self._parcel_number:
                # A newcomer loads the model with no work in hand, since the others may finish it sooner.
                self._send(actor, Batch(range(0)))
            else:
                self._send(actor, queue.take(group.ready))

    def _send(self, actor: Actor, batch: Batch) -> None:
        # Ray takes half as long again over a call whose arguments it has to serialise itself.
        message = pickle.dumps((self._parcel_number, self._queue.segments(batch), self._terms, batch.allowance))
        parcel = () if actor.parcel == self._parcel_number else ([self._parcel],)
        actor.parcel = self._parcel_number
        self._group.call(actor, actor.handle.run.remote(message, *parcel), batch if batch.size else None)
        self._in_flight += bool(batch.size)
        if not self._has_started:
            self._has_started = True
            self._listener.started()

    def _accept(self, actor: Actor) -> None:
        future, batch = self._group.finish_call(actor)
        if not actor.is_ready:
            self._group.go_on_starting(actor, future.result())
            return
        answer = pickle.loads(future.result())
        if isinstance(answer, str) and actor.parcel == self._parcel_number:
            self._group.kill([actor])
            raise EpituneError(
                f"{self._owner} could not be loaded by a worker on {actor.host}: {answer}\n"
                "If a package is missing, install it on every node. workers=0 runs the model in this process."
            )
        if isinstance(answer, str):  # of an earlier step's model
            actor.parcel = -1
        elif batch is not None:
            self._in_flight, self._failed_starts = self._in_flight - 1, 0
            self._group.proven_parcel = self._parcel_number
            if not self._job.dependencies.admit(answer.used, self._group.on_cluster):
                self._parcel_number, self._parcel = self._latest_parcel()
                self._queue.put_back(batch)
                return
            self._queue.finish(batch, answer)
            try:
                self._feed()  # before the disk is touched, so that no worker waits for it
            finally:
                self._listener.receive(answer)

    def _lose(self, actor: Actor, error: BaseException) -> None:
        """Only the oldest batch in flight was running. It is suspected unless the whole node went."""
        group, batches = self._group, actor.batches
        group.kill([actor])
        self._in_flight -= len(batches)
        self._next_scaling = 0.0
        if lacked_memory := _lacked_memory(error):
            self._listener.ran_out_of_memory(actor.host)
        if not batches:
            self._failed_starts += 1
            if self._failed_starts >= _FAILED_STARTS_TO_GIVE_UP + len(group.actors):
                raise EpituneError(f"Ray's workers keep failing to start: {error}")
            return
        running, *others = batches
        for batch in others:
            self._queue.put_back(batch)
        if getattr(error, "preempted", False) or group.has_lost_its_node(actor):
            self._queue.put_back(running)
            return
        running.crashes += 1
        timeout = self._terms.timeout
        overdue = timeout is not None and time.monotonic() - actor.since > timeout + 1
        if running.size == 1 and overdue and running.crashes > 1:
            self._blame(actor, running, "timeout", overran(timeout))
        elif running.size == 1 and running.crashes >= _CRASHES_TO_BLAME_A_REPLICATE:
            cause = (
                "the last time for lack of memory. Declare what a replicate needs, with @simulator(memory=)."
                if lacked_memory
                else "as from a segmentation fault, os._exit or a lack of memory."
            )
            self._blame(
                actor, running, "crash", f"Its worker process died each of the {running.crashes} times, {cause}"
            )
        else:
            self._queue.put_back_crashed(running)

    def _blame(self, actor: Actor, batch: Batch, kind: Any, cause: str) -> None:
        one = self._queue.segments(batch)
        seed = int(replicate_seeds(one.streams, one.starts)[0])
        failure = Failure(int(one.points[0]), int(one.starts[0]), seed, kind, self._group.last_printed(actor) + cause)
        self._listener.receive(BatchResult(b"", 1, [failure], 0.0))


def _lacked_memory(error: BaseException) -> bool:
    """Whether Ray's memory monitor ended the worker. Its report of any other death lists memory among its guesses."""
    return "OutOfMemory" in type(error).__name__ or "running low on memory" in str(error)

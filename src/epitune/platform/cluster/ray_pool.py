"""Feeds long-lived Ray actors from a work queue, and deals with those that die."""

from __future__ import annotations

import itertools
import threading
import time
import weakref
from pathlib import Path
from typing import Any, ClassVar

from epitune.platform.cluster import ray_session, shipping
from epitune.platform.cluster.actor_group import Actor, ActorGroup, Needs, live_nodes
from epitune.platform.errors import EpituneError
from epitune.platform.execution.batch import BatchResult, Terms
from epitune.platform.execution.pool import Listener
from epitune.platform.execution.work_queue import Batch, WorkQueue
from epitune.platform.execution.worker import overran
from epitune.platform.identity.input_files import file_digest
from epitune.platform.identity.job import Job
from epitune.platform.model.seeds import replicate_seeds
from epitune.platform.runner import Failure

_CRASHES_TO_BLAME_A_REPLICATE = 3
_FAILED_STARTS_TO_GIVE_UP = 10
_SECONDS_BETWEEN_SCALINGS = 0.5
_IDLE_SECONDS = 5.0


class RayPool:
    """Connects on first use. On a cluster, actors that have been idle for a few seconds give their cores back."""

    _open: ClassVar[weakref.WeakSet[RayPool]] = weakref.WeakSet()
    _parcel_numbers = itertools.count()

    def __init__(self, workers: int | None, address: str | None) -> None:
        self._workers, self._address = workers, address
        self._connection: tuple[ray_session.Session, ActorGroup] | None = None
        self._parcels: weakref.WeakKeyDictionary[Job, tuple[Any, int, Any]] = weakref.WeakKeyDictionary()
        self._sent_files: dict[Path, shipping.SentFile] = {}
        self._in_use = threading.Lock()
        self._idle_timer: threading.Timer | None = None

    def drain(self, job: Job, queue: WorkQueue, terms: Terms, listener: Listener) -> None:
        with self._in_use:
            self._cancel_idle_timer()
            if self._connection is None:
                shipping.pack(job, send_file=None)  # refuse a model that cannot be sent before paying for Ray's start
            session, group = self._connect()
            for other in list(self._open):
                if other is not self:
                    other._release_cores()
            group.require(Needs(job.model.cores, job.model.memory), job.model.name)
            on_cluster = session.private_cores is None
            try:
                _Drain(group, self._parcel(job, on_cluster), queue, terms, listener, job.model.name, on_cluster).run()
            finally:
                group.kill([actor for actor in group.actors if actor.in_flight])
                if on_cluster:
                    self._idle_timer = threading.Timer(_IDLE_SECONDS, self._release_cores)
                    self._idle_timer.daemon = True
                    self._idle_timer.start()

    def close(self) -> None:
        with self._in_use:
            self._cancel_idle_timer()
            if self._connection is not None:
                (session, group), self._connection = self._connection, None
                self._parcels.clear()
                self._sent_files.clear()
                try:
                    group.close()
                finally:
                    session.release()

    def _connect(self) -> tuple[ray_session.Session, ActorGroup]:
        if self._connection is None:
            session = ray_session.acquire(self._address, self._workers)
            try:
                self._connection = session, ActorGroup(self._workers, session.private_cores)
            except BaseException:
                session.release()
                raise
            self._open.add(self)
        return self._connection

    def _parcel(self, job: Job, on_cluster: bool) -> tuple[int, Any]:
        """The job's parcel in Ray's object store, packed again if its points have added values or files."""
        import ray

        contents = (len(job.shipped), len(job.files))
        if job not in self._parcels or self._parcels[job][0] != contents:
            parcel = shipping.pack(job, self._send_file if on_cluster else None)
            self._parcels[job] = (contents, next(self._parcel_numbers), ray.put(parcel))
        return self._parcels[job][1:]

    def _send_file(self, path: Path) -> shipping.SentFile:
        import ray

        if path not in self._sent_files or self._sent_files[path].digest != file_digest(path):
            self._sent_files[path] = shipping.in_chunks(path, ray.put)
        return self._sent_files[path]

    def _release_cores(self) -> None:
        if self._in_use.acquire(blocking=False):
            try:
                if self._connection is not None:
                    self._connection[1].kill(self._connection[1].actors)
            finally:
                self._in_use.release()

    def _cancel_idle_timer(self) -> None:
        if self._idle_timer is not None:
            self._idle_timer.cancel()


class _Drain:
    """One pass through a queue. Each actor has at most two batches in flight."""

    def __init__(
        self,
        group: ActorGroup,
        parcel: tuple[int, Any],
        queue: WorkQueue,
        terms: Terms,
        listener: Listener,
        owner: str,
        on_cluster: bool,
    ) -> None:
        self._group, self._queue, self._terms, self._listener = group, queue, terms, listener
        self._parcel_number, self._parcel = parcel
        self._owner, self._on_cluster = owner, on_cluster
        self._failed_starts = 0
        self._has_started = False

    def run(self) -> None:
        import ray

        actors, next_scaling = self._group.actors, 0.0
        while self._queue.waiting or any(actor.in_flight for actor in actors):
            self._feed()
            if time.monotonic() >= next_scaling:
                self._scale()
                next_scaling = time.monotonic() + _SECONDS_BETWEEN_SCALINGS
            awaited = {a.handshake or a.in_flight[0][0]: a for a in actors if a.handshake or a.in_flight}
            done = ray.wait(list(awaited), timeout=_SECONDS_BETWEEN_SCALINGS)[0] if awaited else []
            if done and len(awaited) > 4:  # with many actors, take all that are done in one turn
                done = ray.wait(list(awaited), num_returns=len(awaited), timeout=0)[0]
            for reference in done:
                try:
                    answer = ray.get(reference)
                except ray.exceptions.RayError as error:
                    self._lose(awaited[reference], error)
                    next_scaling = 0.0
                else:
                    self._accept(awaited[reference], answer)
            if not awaited:
                next_scaling = 0.0

    def _scale(self) -> None:
        group = self._group
        group.scale_up(self._queue)
        if self._on_cluster and not self._queue.waiting:  # the last batches may take long: free the other cores
            idle = [a for a in group.actors if not a.in_flight and time.monotonic() - a.since > _IDLE_SECONDS]
            group.kill(idle)
        self._listener.waiting(len(group.ready))

    def _feed(self) -> None:
        ready = self._group.ready
        for depth in (0, 1):
            for actor in ready:
                if len(actor.in_flight) == depth and self._queue.waiting:
                    if depth and not self._queue.is_deep(len(ready)):
                        return
                    self._send(actor, self._queue.take(len(ready)))

    def _send(self, actor: Actor, batch: Batch) -> None:
        parcel = [] if actor.parcel == self._parcel_number else [self._parcel]
        actor.parcel = self._parcel_number
        if not actor.in_flight:
            actor.since = time.monotonic()
        call = actor.handle.run.remote(self._parcel_number, parcel, batch.segments, self._terms, batch.allowance)
        actor.in_flight.append((call, batch))
        if not self._has_started:
            self._has_started = True
            self._listener.started()

    def _accept(self, actor: Actor, answer: Any) -> None:
        actor.since = time.monotonic()
        if actor.handshake is not None:
            self._group.register(actor, answer)
            self._failed_starts = 0
        elif isinstance(answer, str):
            raise EpituneError(
                f"{self._owner} could not be loaded by a worker on {actor.host}: {answer}\n"
                "Install what it imports on every node, or run in this process with workers=0."
            )
        else:
            self._queue.finish(actor.in_flight.popleft()[1], answer)
            try:
                self._feed()  # before the disk is touched, so that no worker waits for it
            finally:
                self._listener.receive(answer)

    def _lose(self, actor: Actor, error: Exception) -> None:
        """Only the oldest batch in flight was running. It is suspected unless the whole node went."""
        self._group.kill([actor])
        if actor.handshake is not None:
            self._failed_starts += 1
            if self._failed_starts >= _FAILED_STARTS_TO_GIVE_UP + len(self._group.actors):
                raise EpituneError(f"Ray's workers keep failing to start: {error}")
            return
        running, *others = (batch for _, batch in actor.in_flight)
        for batch in others:
            self._queue.put_back(batch)
        if self._on_cluster and (getattr(error, "preempted", False) or actor.node not in live_nodes()):
            self._queue.put_back(running)
            return
        running.crashes += 1
        timeout = self._terms.timeout
        overdue = timeout is not None and time.monotonic() - actor.since > timeout + 1
        if running.size == 1 and overdue and running.crashes > 1:
            self._blame(running, "timeout", overran(timeout))
        elif running.size == 1 and running.crashes >= _CRASHES_TO_BLAME_A_REPLICATE:
            cause = "ran out of memory" if "OutOfMemory" in type(error).__name__ else "died"
            hint = "as from a segmentation fault, os._exit or a lack of memory"
            self._blame(running, "crash", f"Its worker process {cause} each of the {running.crashes} times, {hint}.")
        else:
            self._queue.put_back_crashed(running)

    def _blame(self, batch: Batch, kind: Any, detail: str) -> None:
        point, _, _, stream, number, _ = batch.segments[0]
        seed = int(replicate_seeds(stream, range(number, number + 1))[0])
        self._listener.receive(BatchResult(b"", 1, [Failure(point, number, seed, kind, detail)], 0.0))

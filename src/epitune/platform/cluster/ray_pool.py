"""The pool of long-lived Ray actors: its connection, and the models that it has sent."""

from __future__ import annotations

import itertools
import threading
import weakref
from pathlib import Path
from typing import Any, ClassVar

from epitune.platform.cluster import ray_session, shipping
from epitune.platform.cluster.actor_group import ActorGroup, Needs
from epitune.platform.cluster.drain import IDLE_SECONDS, Drain
from epitune.platform.execution.batch import Terms
from epitune.platform.execution.pool import Listener
from epitune.platform.execution.work_queue import WorkQueue
from epitune.platform.identity.input_files import file_digest
from epitune.platform.identity.inputs import Input, holds
from epitune.platform.identity.job import Job


class RayPool:
    """Connects on first use. On a cluster, actors that have been idle for a few seconds give their cores back."""

    _open: ClassVar[weakref.WeakSet[RayPool]] = weakref.WeakSet()
    _parcel_numbers = itertools.count()

    def __init__(self, workers: int | None, address: str | None) -> None:
        self._workers, self._address = workers, address
        self._connection: tuple[ray_session.Session, ActorGroup] | None = None
        self._parcels: weakref.WeakKeyDictionary[Job, tuple[Any, int, Any]] = weakref.WeakKeyDictionary()
        self._sent_files: dict[Path, shipping.SentFile] = {}
        self._libraries: dict[Input, str] = {}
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
            if not all(holds(library, state) for library, state in self._libraries.items()):
                group.kill(group.actors)  # a process cannot load a rebuilt library
                self._libraries.clear()
            try:
                Drain(group, job, lambda: self._parcel(job, on_cluster), queue, terms, listener).run()
            finally:
                self._libraries |= {i: state for i, state in job.dependencies.states.items() if i.kind == "library"}
                group.kill([actor for actor in group.actors if actor.batches])
                if on_cluster:
                    self._idle_timer = threading.Timer(IDLE_SECONDS, self._release_cores)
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

        contents = (len(job.shipped), len(job.dependencies.files))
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

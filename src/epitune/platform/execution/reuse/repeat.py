"""Runs single replicates again in another process, without Ray. Nothing that it gives is stored."""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection, Pipe

from epitune.platform.execution.batch import BatchResult, Segments, Terms
from epitune.platform.execution.worker import Program, Worker, program_of
from epitune.platform.identity import copying, rebuilding
from epitune.platform.identity.job import Job

_START = "import sys; sys.path[:] = sys.argv[2:]; from epitune.platform.execution.reuse.repeat import serve; serve()"
_SECONDS_TO_START_PYTHON = 20.0
# A package that calls Ray must not start one, which would not be private.
_NO_RAY = {"RAY_ENABLE_AUTO_CONNECT": "0"}


def repeat(job: Job, replicates: Sequence[Segments], seconds: float | None, fresh: bool) -> list[BatchResult]:
    """Results for as many as finish within `seconds`.

    The process is a fork of this one, which has the model exactly as it stands here. Or it is `fresh`: a new Python
    with a copy of the model, which shares no accident of this process, such as the order of its sets.
    """
    pickled = b""
    if fresh:
        with contextlib.suppress(copying.Uncopyable):
            pickled = job.pickled(program_of(job))
    ours, theirs = Pipe()
    results: list[BatchResult] = []
    started = None
    with ours, theirs:
        try:
            started = _start_python(theirs) if pickled else None
            process = started.pid if started else _fork(job, replicates, theirs)
        except OSError:  # no memory for another process
            return results
        try:
            theirs.close()
            if pickled:
                ours.send((pickled, replicates))
            if ours.poll(None if seconds is None else _SECONDS_TO_START_PYTHON) and ours.recv():
                deadline = None if seconds is None else time.monotonic() + seconds
                while len(results) < len(replicates) and ours.poll(deadline and max(deadline - time.monotonic(), 0)):
                    results.append(ours.recv())
        except (EOFError, OSError):  # it died, which shows nothing about the stored runs
            pass
        finally:
            for end in (os.killpg, os.kill):
                with contextlib.suppress(OSError):
                    end(process, signal.SIGKILL)
            with contextlib.suppress(ChildProcessError):
                started.wait() if started else os.waitpid(process, 0)
    return results


def _start_python(connection: Connection) -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-c", _START, str(connection.fileno()), *sys.path],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        pass_fds=[connection.fileno()],
        env=os.environ | _NO_RAY,
        process_group=0,
    )


def serve() -> None:
    connection = Connection(int(sys.argv[1]))
    pickled, replicates = connection.recv()
    _run(rebuilding.loads(pickled), replicates, connection)


def _fork(job: Job, replicates: Sequence[Segments], connection: Connection) -> int:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # a child that deadlocks is ended, and shows nothing
        if process := os.fork():
            return process
    try:
        os.setpgid(0, 0)
        os.environ.update(_NO_RAY)
        nowhere = os.open(os.devnull, os.O_RDWR)
        for stream in (0, 1, 2):
            os.dup2(nowhere, stream)
        sys.stdout = sys.stderr = os.fdopen(nowhere, "w")
        _run(program_of(job), replicates, connection, job.memory.before_running_here)
    finally:
        os._exit(0)


def _run(
    program: Program, replicates: Sequence[Segments], connection: Connection, prepare: Callable[[], None] | None = None
) -> None:
    threading.Thread(target=_end_with, args=[os.getppid()], daemon=True).start()
    worker = Worker(program, may_exit=False)
    if prepare is not None:
        worker.watched(prepare)
    connection.send(True)
    for replicate in replicates:
        connection.send(worker.run(replicate, Terms(), allowance=0.0))


def _end_with(parent: int) -> None:
    """A fork shares the study's lock, so it must not outlive a driver that is killed."""
    while os.getppid() == parent:
        time.sleep(0.1)
    os.killpg(0, signal.SIGKILL)

"""One step of a study, from its name to its last status."""

from __future__ import annotations

import contextlib
import re
import signal
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from epitune.platform.errors import Terminated
from epitune.platform.execution.pool import Pool
from epitune.platform.execution.progress import Progress
from epitune.platform.execution.receiver import Context
from epitune.platform.execution.reuse.stored_model import Reuse, StoredModel
from epitune.platform.execution.status import StatusFile
from epitune.platform.execution.stored_runner import StoredRunner
from epitune.platform.identity.fingerprint import digest
from epitune.platform.identity.job import Job
from epitune.platform.model.simulator import Simulator
from epitune.platform.runner import OnError
from epitune.platform.storage.store import Store, check_step_name


class Setting(NamedTuple):
    """What all of a study's steps share."""

    seed: int
    store: Store
    pool: Pool
    shows_progress: bool
    reuse: Reuse


class Step(NamedTuple):
    name: str
    request: str
    path: Path
    job: Job
    runner: StoredRunner
    stored: StoredModel

    @property
    def key(self) -> str:
        """Stands for the request and the log that it draws on."""
        return self.request + self.job.fingerprint


@contextlib.contextmanager
def open_step(
    setting: Setting,
    kind: str,
    stored: StoredModel,
    name: str | None,
    request: Any,
    timeout: float | None,
    on_error: OnError,
) -> Iterator[Step]:
    """An unnamed step is named after its key, so different steps never overwrite each other."""
    seed, store, pool, shows_progress, reuse = setting
    job, model = stored.job, stored.job.model
    key = digest([kind, seed, job.identity, _declarations(model, kind), request]).hex()
    label = f"{kind} {model.name}" if name is None else check_step_name(name)
    name = name or f"{kind}-{re.sub(r'[^A-Za-z0-9_]+', '_', model.name)[:60]}-{key[:10]}"
    progress = Progress(label, shows_progress)
    status = StatusFile(store, name, kind, model.name, progress)
    runner = StoredRunner(Context(seed, store, pool, progress, status, reuse), stored, name, timeout, on_error)
    state, problem = "interrupted", ""
    try:
        with _exiting_on_sigterm():
            yield Step(name, key, store.path / f"{name}.nc", job, runner, stored)
        state = "done"
    except Exception as error:
        runner.failure_log.forget()  # the user will mend something, and expect them to be tried again
        state, problem = "failed", (str(error) or type(error).__name__).splitlines()[0]
        raise
    finally:
        progress.close(finished=state == "done")
        if progress.total or state == "done":  # a request refused before any run is no step
            status.write(state, problem)
        runner.close()


def _declarations(model: Simulator, kind: str) -> list[Any]:
    """What shapes a result but not the runs behind it."""
    # A label counts only where there is one, so that steps from before labels keep their names.
    described = [(p.units, p.meaning, *filter(None, [p.label])) for p in model.parameters.values()]
    r0_definitions = {} if kind == "simulate" else model.r0_definitions
    return [
        model.name,
        model.outputs,
        model.coords,
        model.start_date,
        described,
        r0_definitions,
        *model._further_declarations(),
    ]


@contextlib.contextmanager
def _exiting_on_sigterm() -> Iterator[None]:
    """Unwind as for Ctrl-C, so that Ray stops and the status is right. The user's own handler is left alone."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, _terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _terminate(number: int, _frame: Any) -> None:
    raise Terminated(128 + number)

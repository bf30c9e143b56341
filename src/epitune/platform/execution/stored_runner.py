"""The Runner of a study's step: it takes what the store has, and has the pool run the rest into the store."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, MutableMapping, Sequence
from typing import Any

import numpy as np

from epitune.platform.design import Design
from epitune.platform.errors import warn
from epitune.platform.execution import overrides
from epitune.platform.execution.batch import Segments, Terms
from epitune.platform.execution.receiver import Asked, Context, Receiver, require_wanted
from epitune.platform.execution.replicates import ReplicateCheck
from epitune.platform.execution.reuse.stored_model import StoredModel
from epitune.platform.execution.work_queue import Cost, WorkQueue
from epitune.platform.identity.design_keys import design_keys
from epitune.platform.identity.job import Job
from epitune.platform.model.derived import NotKept
from epitune.platform.model.seeds import stream_key
from epitune.platform.model.simulator import Simulator
from epitune.platform.runner import Failure, OnError, Point, Runner, Runs
from epitune.platform.storage.aligned import Aligned, runs_of
from epitune.platform.storage.failure_log import FailureLog
from epitune.platform.storage.run_index import Found, Keys
from epitune.platform.storage.run_log import RunLog
from epitune.platform.storage.selection import Selection

Needed = tuple[str, ...] | None


class StoredRunner(Runner):
    def __init__(
        self, context: Context, stored: StoredModel, name: str, timeout: float | None, on_error: OnError
    ) -> None:
        super().__init__(context.seed, timeout=timeout, on_error=on_error)
        self.folder = context.store.path
        self._context = context
        self._main = stored.job
        self._models = {stored.job.model: stored}
        self.failure_log = FailureLog(context.store, name, timeout)
        self._costs: dict[str, Cost] = {}
        self._sources: dict[str, list[str]] = {}
        self._checks: dict[tuple[int, str], ReplicateCheck] = {}
        self._notes: dict[str, None] = {}
        self.asked_again = 0  # runs in the next request that this step has counted already
        self._last_request: int | None = None

    def execute(
        self, model: Simulator, points: Sequence[Point], outputs: Sequence[str] | None, keep_going: bool
    ) -> Runs:
        terms = Terms(None if outputs is None else tuple(outputs), self.timeout, keep_going)
        selection, failures = self.select(model, points, terms, leaves_out=True)
        return runs_of(model, points, selection, self.seed, failures)

    def select(
        self, model: Simulator, points: Sequence[Point], terms: Terms, leaves_out: bool = False
    ) -> tuple[Aligned, list[Failure]]:
        """Run what is missing. Every point is validated before any runs.

        With `leaves_out`, the caller goes on without the runs that fail, so they are not tried again in this step.
        """
        design = Design.of(points)
        # Only computing a derived output shows which series it reads. So new runs keep them all, and stored runs serve
        # until one turns out to lack a series.
        derives = terms.outputs is not None and not model._derived.keys().isdisjoint(terms.outputs)
        sources = self._sources.setdefault(model.name, []) if derives else []
        while True:
            needed = None if terms.outputs is None else (*terms.outputs, *sources)
            selection, failures = self._stored(Asked(model, design, terms, derives), needed, leaves_out)
            try:
                aligned = Aligned(model, selection, terms.outputs)
            except NotKept as missing:
                sources.append(missing.args[0])
                continue
            check = self._checks.setdefault((id(model.function), model.name), ReplicateCheck(model))
            check.add(selection, design.replicates)
            self._notes |= dict.fromkeys(aligned.notes)
            return aligned, failures

    @property
    def model_warnings(self) -> list[str]:
        """What the step's runs have shown about the model, once each."""
        return [*self._notes, *filter(None, (check.warning for check in self._checks.values()))]

    def conclude(self, attrs: MutableMapping[Any, Any]) -> None:
        """As `Tally.conclude`, and give the warnings about the model, which the result keeps too."""
        self.tally.conclude(attrs)
        for warning in self.model_warnings:
            for key in ("notes", "warnings"):
                attrs[key] = f"{warning}\n{attrs.get(key, '')}".strip()
            warn(warning)

    def _stored(self, asked: Asked, needed: Needed, leaves_out: bool) -> tuple[Selection, list[Failure]]:
        """A stored run serves if it holds the `needed` outputs."""
        model, design = asked.model, Design.of(asked.points)
        self.check_stored(model, design)
        job = self._stored_model(model).job
        log = self._context.store.log(job.fingerprint)
        streams = design.stream_keys(self.seed)
        if model.deterministic:
            streams[:] = stream_key(self.seed, "")
        keys, changes = design_keys(job, design, streams)
        wanted = Segments(np.arange(len(design)), keys, streams, changes, design.first, design.replicates)
        if leaves_out:
            asked = asked._replace(record=self._recorder(job, keys, design.runs))
        if not model.deterministic:
            found, failures = self._run(job, log, asked, wanted, needed)
            return Selection(model.name, log, found.pieces()), failures
        # One run stands for every replicate, in any stream, of all the points that have its values.
        _, firsts, same_as = np.unique(keys, return_index=True, return_inverse=True)
        ones = np.ones(max(design.runs, len(firsts)), dtype=np.int64)
        once = wanted.take(np.sort(firsts))._replace(starts=ones[: len(firsts)] - 1, sizes=ones[: len(firsts)])
        failure_at = {failure.point: failure for failure in self._run(job, log, asked, once, needed)[1]}
        failures = [
            dataclasses.replace(failure_at[firsts[same_as[point]]], point=point, replicate=number)
            for point in np.flatnonzero(np.isin(firsts[same_as], list(failure_at))).tolist()
            for number in design[point].replicates
        ]
        found = log.find(keys.repeat(design.replicates), ones[: design.runs] - 1, ones[: design.runs], needed)
        return Selection(model.name, log, found.pieces()), failures

    def _recorder(self, job: Job, keys: Keys, runs: int) -> Callable[[Sequence[Failure]], bool]:
        seeds: set[int] = set()

        def record(failures: Sequence[Failure]) -> bool:
            seeds.update(failure.seed for failure in failures)
            if self.on_error == "record":
                self.failure_log.add(job.fingerprint, keys, failures)
            return self._is_judged and self.tally.will_be_too_many(len(seeds), runs)

        return record

    def _run(
        self, job: Job, log: RunLog, asked: Asked, wanted: Segments, needed: Needed
    ) -> tuple[Found, list[Failure]]:
        context = self._context
        found = log.find(wanted.keys, wanted.starts, wanted.sizes, needed)
        example = log.frames[found.frames[0]] if len(found.frames) else None
        if example is not None:
            require_wanted(asked.model, example, asked.terms)
        missing, failures = wanted.within(*found.gaps()), list[Failure]()
        if asked.record and self.on_error == "record" and job.fingerprint in self.failure_log:
            failed, failures = self.failure_log.find(job.fingerprint, missing.points, missing.keys, *missing[-2:])
            missing = missing.within(*failed.gaps())
        stored_already = int(found.sizes.sum())
        request = hash((job.fingerprint, wanted.keys.tobytes(), wanted.starts.tobytes(), wanted.sizes.tobytes()))
        own = stored_already if request == self._last_request else min(self.asked_again, stored_already)
        self.asked_again, self._last_request = 0, request
        context.progress.expect(found.total - own, reused=stored_already - own, failed=len(failures))
        if len(missing.sizes):
            stored = self._stored_model(asked.model)
            stored.announce(context.progress.say)
            receiver = Receiver(context, stored, log, asked, example, found.total)
            if dry_run := overrides.dry_run():
                missing = dry_run.size(
                    missing, found.total, receiver, lambda one: self._drain(job, asked, one, receiver)
                )
            self._drain(job, asked, missing, receiver)
            stored.check_new(asked.points)
            failures += receiver.failures
            found = log.find(wanted.keys, wanted.starts, wanted.sizes, needed)
        return found, sorted(failures, key=lambda failure: (failure.point, failure.replicate))

    def _drain(self, job: Job, asked: Asked, segments: Segments, receiver: Receiver) -> None:
        queue = WorkQueue(segments, self._costs.setdefault(job.fingerprint, Cost()))
        terms = asked.terms._replace(outputs=None) if asked.keeps_all else asked.terms
        self._context.status.refresh()
        try:
            with self._context.progress.core_use.request(queue.waiting):
                self._context.pool.drain(job, queue, terms, receiver)
        finally:
            receiver.stop_explaining()

    def require_room(self, subject: str, **counts: Any) -> None:
        super().require_room(subject, **counts)
        if dry_run := overrides.dry_run():
            dry_run.planned = max(dry_run.planned, counts.get("runs") or counts["points"])

    def check_stored(self, model: Simulator, points: Sequence[Point]) -> None:
        """Make sure that these points' stored runs are still the model's, as is done before any are reused."""
        self._stored_model(model).check_stored(points, self._context.progress.say)

    def close(self) -> None:
        for stored in self._models.values():
            stored.job.memory.after_step(stored.job.dependencies.states)

    def _stored_model(self, model: Simulator) -> StoredModel:
        if model not in self._models:
            for known in self._models:  # a probe is made anew for each request
                if known.function is model.function and known._given is model._given:
                    return self._models[known]
            self._models[model] = StoredModel(self._context.reuse, model)
            self._main.companions.append(self._models[model].job)
        return self._models[model]

"""Decides which stored runs are the model's: by the record of what they depend on, and then by repeating one."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence

from epitune.platform.design import Point
from epitune.platform.errors import EpituneError, warn
from epitune.platform.execution.batch import BatchResult
from epitune.platform.execution.reuse import backstop, first_release
from epitune.platform.identity.fingerprint import digest
from epitune.platform.identity.inputs import MIXED, Input, places
from epitune.platform.identity.job import Job
from epitune.platform.identity.surroundings import changed_surroundings, surroundings
from epitune.platform.model.simulator import Simulator
from epitune.platform.storage.records import Record, read_records, write_record
from epitune.platform.storage.store import Store

_SETTINGS = {"always": True, "never": False, "auto": None}
# A repeat is cheap: before reuse, up to the first; for a new model, up to the second or that share of the step so far.
_SECONDS_FOR_STORED = 1.0
_SECONDS_FOR_NEW = 5.0
_SHARE_OF_A_STEP = 0.1
# A model that repeats more slowly than this is checked once in a Study, not in each of its steps.
_SECONDS_FOR_EVERY_STEP = 0.1
# When something beside the model has changed, a repeat is worth this long.
_SECONDS_IF_IN_DOUBT = 600.0
# A repeat is given up after this many times what it was allowed.
_PATIENCE = 3
_CAUSES = (
    "The usual causes: a generator with no seed, such as default_rng() inside the model or a package; a global that "
    "the model changes; a loop over a set of strings; the clock; a setting that this script changes in an installed "
    "package. Draw from the function's rng, and pass it, or a seed from it, to what the model calls."
)
_OWN_GENERATOR = (
    "{} draws from a random generator of its own, which Epitune cannot seed, so its results will not repeat unless it "
    "seeds that generator in each replicate. Draw from the function's rng."
)


def verify_setting(verify: bool | None) -> bool | None:
    """The environment's EPITUNE_VERIFY wins over the script."""
    if verify is not None and not isinstance(verify, bool):
        raise EpituneError(f"verify must be True, False or None, but it is {verify!r}.")
    if not (forced := os.environ.get("EPITUNE_VERIFY")):
        return verify
    if forced not in _SETTINGS:
        raise EpituneError(f"EPITUNE_VERIFY must be always, never or auto, but it is {forced!r}.")
    return _SETTINGS[forced]


@contextlib.contextmanager
def _saying_if_slow(say: Callable[[str], None], text: str) -> Iterator[None]:
    timer = threading.Timer(_SECONDS_FOR_NEW, say, [text])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


class Reuse:
    """One for a Study. `in_process` is whether its replicates run in this process."""

    def __init__(self, store: Store, seed: int, verify: bool | None, in_process: bool) -> None:
        self.store, self.seed, self.verify, self.in_process = store, seed, verify, in_process
        self.confirmed: set[str] = set()


class StoredModel:
    """A model's job in one step, with the log that holds its runs."""

    def __init__(self, reuse: Reuse, model: Simulator) -> None:
        self.job = job = Job(model)
        self._reuse, self._store = reuse, reuse.store
        self._name = f"{model.name}:{getattr(model.function, '__name__', '')}"
        self._records = list(read_records(self._store.path))
        self._refuted: list[Record] = []
        self._news: str | None = None
        self._doubts: list[str] = []
        self._is_checked = self._has_added = False
        self._began = time.time()
        self._choose()
        if self.record.own_generator:
            warn(_OWN_GENERATOR.format(model.name))
        elif self.record.repeats is False:
            warn(f"{model.name} did not give the same numbers for the same seed when its runs were stored. {_CAUSES}")
        # A built-in model is the same in any process. A model that calls Ray runs only in a worker.
        self._is_built_in = str(getattr(model.function, "__module__", "")).startswith("epitune.simulators.")
        self._is_exempt = self._is_built_in and not reuse.verify
        self._cannot_repeat = reuse.verify is False or "ray" in job.survey.packages

    def has_given(self, request: str) -> bool:
        """Whether a result file was written from this log, and not from a deleted one that had its name."""
        return request in self.record.results

    def note_given(self, request: str) -> None:
        if not self.has_given(request) and self._has_runs(self.record.log):
            self.record.results.append(request)
            self._save()

    def announce(self, say: Callable[[str], None]) -> None:
        """Call before new runs: says once why earlier ones do not serve."""
        seen, now = self.record.parameter_files, self.job.dependencies.keyed
        if edited := [str(Input("file", path)) for path in now if seen.get(path, now[path]) != now[path]]:
            self._news = self._news or f"{', '.join(edited[:3])} has changed"
        if self._news:
            say(f"earlier runs are not reused: {self._news}")
        self._news = None
        self.record.parameter_files = seen | now

    def before_storing(self, result: BatchResult) -> None:
        """The record goes to disk first, so no stored run has an input that is not recorded."""
        is_first, self._has_added = not self._has_added, True
        if result.frame and not self.record.seconds:  # the first also paid for imports and compiling, as a repeat would
            self.record.seconds = result.seconds / result.attempted
        if result.drew_unseeded:
            self._has_own_generator()
        if is_first:
            self.record.surroundings = self._surroundings(self.record.surroundings)
        if is_first or self.job.dependencies.states != self._saved:
            self._save()

    def check_stored(self, points: Sequence[Point], say: Callable[[str], None]) -> None:
        """Before the step first reuses runs or adds to them. If one does not repeat, the job moves to another log."""
        if self._is_built_in and not self._is_checked and not self._has_runs(self.record.log):
            self._inherit(points, say)
        while not self._is_checked and not self._cannot_repeat and self.record.repeats is not False:
            record, reuse = self.record, self._reuse
            is_thorough = reuse.verify or record.unwatched
            seconds = _SECONDS_FOR_EVERY_STEP if record.log in reuse.confirmed else _SECONDS_FOR_STORED
            is_slow = not is_thorough and record.seconds > seconds
            if (self._is_exempt and not is_thorough) or (is_slow and not self._is_in_doubt(say)):
                return
            if not (samples := self._samples(points, backstop.MOST_POINTS if is_thorough else 1) or self._witness()):
                return
            if record.unwatched:
                results = self._repeat_unwatched(samples, say)
            else:
                each = max(record.seconds, _SECONDS_FOR_NEW) if is_thorough or is_slow else _SECONDS_FOR_STORED
                results = self._timed_repeat(samples, len(samples) * each, fresh=False)
            if is_slow and not any(result.frame for result in results):
                say(f"{self._doubts[0]} has changed, and a run could not be repeated to see whether that matters")
            if any(result.drew_unseeded for result in results):
                self._has_own_generator()
            elif (found := self._first_difference(samples, results)) is None:
                self._confirm(results)
            elif record.repeats is None and self._differs_by_itself(*found[:2]):
                self._does_not_repeat(found[2])
            else:
                self._start_afresh(found[2])

    def check_new(self, points: Sequence[Point]) -> None:
        """After runs were added: whether a new model gives the same numbers in another process."""
        record, reuse = self.record, self._reuse
        if record.repeats is not None or record.unwatched or self._cannot_repeat or self._is_exempt:
            return
        allowed = max(_SECONDS_FOR_NEW, _SHARE_OF_A_STEP * (time.time() - self._began))
        if (record.seconds > allowed and not reuse.verify) or not (samples := self._samples(points, 1)):
            return
        results = self._timed_repeat(samples, max(allowed, record.seconds), fresh=reuse.in_process)
        if (found := self._first_difference(samples, results)) is not None:
            self._does_not_repeat(found[2])
        elif results and results[0].frame:
            record.repeats, record.witness = True, samples[0].address
            self._confirm(results)
            self._save()
        else:
            self._cannot_repeat = True

    def _is_in_doubt(self, say: Callable[[str], None]) -> bool:
        """For a slow model: whether something that it may use unseen has changed, and a repeat is worth its cost."""
        record, self._doubts = self.record, changed_surroundings(self.record.surroundings, self.job.memory.project)
        is_affordable = record.seconds <= _SECONDS_IF_IN_DOUBT
        if self._doubts and not is_affordable:
            say(f"{self._doubts[0]} has changed. If the model uses it, rerun with verify=True, which repeats runs")
        elif self._doubts and record.seconds > _SECONDS_FOR_NEW:
            say(f"{self._doubts[0]} has changed: repeating one run, of {record.seconds:,.0f} s, in case it matters")
        self._is_checked = not (self._doubts and is_affordable)
        return not self._is_checked

    def _surroundings(self, earlier: dict[str, str]) -> dict[str, str]:
        """Each keeps the state that `earlier` has for it. A quick model needs none, as it is always repeated."""
        if self._is_built_in or self.record.seconds <= _SECONDS_FOR_EVERY_STEP:
            return {}
        inputs = self.job.dependencies
        known = {*inputs.outputs, *inputs.keyed, *(item.path for item in inputs.states)}
        now = surroundings(self.job.survey, self.job.memory.project, known, self._began)
        return {name: earlier.get(name, state) for name, state in now.items()}

    def _inherit(self, points: Sequence[Point], say: Callable[[str], None]) -> None:
        """A built-in model's code has changed since the first release, so its old runs are known by their numbers."""
        self._is_checked = True
        for log in [] if self._cannot_repeat else first_release.logs(self._store.path, self._records):
            stored = (self.job, self._store.log(log), self._reuse.seed, points, backstop.MOST_POINTS)
            if samples := backstop.stored_samples(*stored):
                results = self._repeat_unwatched(samples, say)
                if results and all(result.frame for result in results) and not self._first_difference(samples, results):
                    self._use(dataclasses.replace(self.record, log=log, unwatched=True))
                    self._news = None
                    self._confirm(results)
                    return

    def _choose(self) -> None:
        job, description, project = self.job, self.job.memory.description, self.job.memory.project
        job.dependencies.states.clear()
        job.dependencies.adopt(job.memory.earlier_inputs)
        for record in self._records:
            if record not in self._refuted and record.is_of(description, project):
                unchanged, changes = record.inputs_now(project)
                if not changes:
                    job.dependencies.adopt(unchanged)
                    job.dependencies.outputs.update(*(places(path, record.project, project) for path in record.outputs))
                    self._use(record)
                    self._news = None
                    return
        unrecorded = [] if self._refuted else first_release.logs(self._store.path, self._records)
        if log := first_release.log_of(job.model, unrecorded):
            self._use(self._new_record(log, unwatched=True))
            return
        if latest := next(
            (record for record in self._records if record.model == self._name and self._has_runs(record.log)), None
        ):
            self._news = self._news or latest.changes(description, project)
        elif unrecorded and first_release.has_run(self._store.path, job.model):
            self._news = "the model, a file or a package has changed since an earlier Epitune stored them"
        names = (digest([description.code, number]).hex() for number in itertools.count())
        taken = {record.log for record in (*self._records, *self._refuted)}
        self._use(self._new_record(next(name for name in names if name not in taken and not self._has_runs(name))))

    def _new_record(self, log: str, unwatched: bool = False) -> Record:
        code, outside_paths, parts = self.job.memory.description
        lineage = self._refuted[0].lineage if self._refuted else log
        about = (self._name, code, parts, self.job.memory.project, list(outside_paths))
        return Record(log, lineage, *about, unwatched=unwatched)

    def _use(self, record: Record) -> None:
        self.record, self._has_added = record, False
        self._saved = dict(self.job.dependencies.states)
        self.job.fingerprint, self.job.lineage = record.log, record.lineage

    def _has_runs(self, log: str) -> bool:
        path = self._store.path / "runs" / f"{log}.log"
        return path.is_file() and path.stat().st_size > 0

    def _save(self) -> None:
        record, dependencies, project = self.record, self.job.dependencies, self.job.memory.project
        record.inputs = [[*item, state, project] for item, state in dependencies.states.items()]
        record.project, record.outside_paths = project, list(self.job.memory.description.outside_paths)
        record.outputs = sorted(dependencies.outputs & self.job.parameter_paths)
        write_record(self._store, record)
        self._saved = dict(dependencies.states)

    def _samples(self, points: Sequence[Point], most: int) -> list[backstop.Sample]:
        if not self._has_runs(self.record.log):
            return []
        return backstop.stored_samples(self.job, self._store.log(self.record.log), self._reuse.seed, points, most)

    def _witness(self) -> list[backstop.Sample]:
        """For a request that has no stored runs, so that its runs do not join those of a model that has changed."""
        if not self.record.witness or not self._has_runs(self.record.log):
            return []
        return backstop.sample_at(self.job, self._store.log(self.record.log), self.record.witness)

    def _repeat_unwatched(self, samples: Sequence[backstop.Sample], say: Callable[[str], None]) -> list[BatchResult]:
        """Their cost is unknown, so the first has no limit; and a fork, unlike a new Python, could hang."""
        with _saying_if_slow(say, "repeating a run that an earlier Epitune stored, to see what it depends on"):
            results = self._repeat(samples[:1], None, fresh=True)
        if results and samples[1:] and results[0].seconds < _SECONDS_FOR_NEW:
            results += self._repeat(samples[1:], _SECONDS_FOR_NEW, fresh=True)
        return results

    def _timed_repeat(self, samples: Sequence[backstop.Sample], allowed: float, fresh: bool) -> list[BatchResult]:
        began = time.monotonic()
        results = self._repeat(samples, _PATIENCE * allowed, fresh)
        if not results and (waited := time.monotonic() - began) > _PATIENCE * allowed:
            self.record.seconds = max(self.record.seconds, waited)  # so that no later step waits as long
            self._save()
        return results

    def _repeat(self, samples: Sequence[backstop.Sample], seconds: float | None, fresh: bool) -> list[BatchResult]:
        from epitune.platform.execution.reuse.repeat import repeat

        return repeat(self.job, [sample.replicate for sample in samples], seconds, fresh)

    def _first_difference(
        self, samples: Sequence[backstop.Sample], results: Sequence[BatchResult]
    ) -> tuple[backstop.Sample, BatchResult, str] | None:
        for sample, result in zip(samples, results, strict=False):
            if words := backstop.difference(sample.outputs, backstop.outputs_of(result), self.record.unwatched):
                return sample, result, f"replicate {sample.replicate.starts[0]}, run again, gave {words}"
        return None

    def _differs_by_itself(self, sample: backstop.Sample, result: BatchResult) -> bool:
        """For runs that were never checked: whether the model is one that never repeats, whose runs are good."""
        again, first = self._repeat([sample], None, fresh=True), backstop.outputs_of(result)
        return bool(again and first and backstop.difference(first, backstop.outputs_of(again[0])))

    def _confirm(self, results: Sequence[BatchResult]) -> None:
        record, self._is_checked = self.record, True
        self._reuse.confirmed.add(record.log)
        if finished := [result for result in results if result.frame]:
            for result in finished:
                self.job.dependencies.learn(result.used)
            is_news = record.unwatched or self.job.dependencies.states != self._saved
            record.seconds, record.unwatched = finished[0].seconds, False
            then, record.surroundings = record.surroundings, self._surroundings({})
            if is_news or record.surroundings != then:
                self._save()

    def _has_own_generator(self) -> None:
        if not self.record.own_generator:
            self.record.own_generator, self.record.repeats, self.record.unwatched = True, False, False
            self._save()
            warn(_OWN_GENERATOR.format(self.job.model.name))

    def _does_not_repeat(self, evidence: str) -> None:
        self.record.repeats, self.record.unwatched = False, False
        self._save()
        warn(
            f"{self.job.model.name} does not give the same numbers for the same seed: in another process, {evidence}. "
            f"Its runs are kept, but cannot be reproduced. {_CAUSES}"
        )

    def _start_afresh(self, evidence: str) -> None:
        if self._has_added:  # the log now holds runs of both
            self.job.dependencies.states[Input("program", "something that Epitune cannot see")] = MIXED
            self._save()
        self._refuted.append(self.record)
        likely = " or ".join(self._doubts[:3]) or "an environment variable or a file that another program reads"
        self._news = f"{evidence}, so something has changed that Epitune cannot see, such as {likely}"
        self._choose()

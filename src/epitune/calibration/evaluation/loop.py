"""The one loop: ask Optuna for a batch, run it, and tell the results with their standard errors."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import optuna
from optuna.storages.journal import BaseJournalBackend, JournalStorage
from optuna.trial import FrozenTrial, Trial, TrialState

from epitune.calibration.evaluation.evaluator import Evaluator, Sample
from epitune.calibration.evaluation.sampler import BatchSampler, Result
from epitune.calibration.evaluation.user_sampler import repeatable

JOURNAL_SUFFIX = ".optuna.log"

# A trial's value, and further attributes for its sampler to read, which must suit JSON.
Score = Callable[[Sample], tuple[float, Mapping[str, Any]]]


@dataclass(frozen=True)
class Search:
    """A finished search. `samples` has the replicates behind each of `results`, by its number."""

    study: optuna.Study
    results: Sequence[Result]
    samples: Sequence[Sample]


def run_search(
    sampler: BatchSampler,
    evaluator: Evaluator,
    *,
    score: Score | None = None,
    storage: Path | None = None,
    name: str = "calibration",
) -> Search:
    """Run the batches that `sampler` plans until it plans none. By default a trial's value is its squared miss.

    The study starts empty, so a replay rebuilds it with no duplicates. `storage` is its file's path, with no suffix.
    """
    score = score or (lambda sample: (_squared_miss(evaluator, sample), {}))
    known: dict[tuple[str | None, str], Sample] = {}
    samples: list[Sample] = []
    with _quiet(), repeatable(sampler.explorer, sampler.seed, sampler.distributions):
        study = optuna.create_study(sampler=sampler, study_name=name)
        journal = None if storage is None else _Journal(storage.with_name(storage.name + JOURNAL_SUFFIX), name)
        while count := sampler.pending(study):
            trials = [study.ask(sampler.distributions) for _ in range(count)]
            proposals, batch = list(map(sampler.proposal, trials)), []
            for trial, proposal in zip(trials, proposals, strict=True):
                assert proposal.params is not None
                key = proposal.stream, sampler.point(trial)
                if key not in known:
                    known[key] = evaluator.sample(proposal.params, proposal.stream)
                batch.append(known[key])
            before = {sample: sample.cost for sample in batch}
            evaluator.exploring = all(proposal.stage in sampler.exploring for proposal in proposals)
            evaluator.run(batch, [proposal.replicates for proposal in proposals])
            for trial, sample in zip(trials, batch, strict=True):
                loss, attributes = score(sample) if sample.valid else (math.nan, {"valid": False})
                sampler.record(trial, sample.cost - before[sample], sample.estimates, **attributes)
                before[sample] = sample.cost
                _tell(study, trial, loss)
            samples += batch
            if journal:
                journal.save(study.get_trials(deepcopy=False)[-count:])
    results = sampler.results(study)
    study.sampler = sampler.explorer or optuna.samplers.RandomSampler(sampler.seed)
    return Search(study, results, samples)


def _squared_miss(evaluator: Evaluator, sample: Sample) -> float:
    with np.errstate(over="ignore"):
        return float(np.sum(evaluator.misses(sample) ** 2))


def _tell(study: optuna.Study, trial: Trial, loss: float) -> None:
    try:
        if math.isnan(loss):
            study.tell(trial, state=TrialState.FAIL)
        else:
            study.tell(trial, float(loss))
    except RuntimeError as error:
        # A sampler that is done calls Study.stop, which ask and tell does not allow. The trial is recorded.
        if "Study.stop" not in str(error):
            raise


class _Journal(BaseJournalBackend):
    """Optuna's journal format, written a batch at a time: its own file backend locks and syncs for every line."""

    def __init__(self, path: Path, name: str) -> None:
        self._path, self._saved = path, 0
        self._logs: list[dict[str, Any]] = []
        self._study = optuna.create_study(storage=JournalStorage(self), study_name=name)
        path.parent.mkdir(parents=True, exist_ok=True)
        self.save([])

    def read_logs(self, log_number_from: int) -> list[dict[str, Any]]:
        return self._logs[log_number_from:]

    def append_logs(self, logs: list[dict[str, Any]]) -> None:
        self._logs += logs

    def save(self, trials: Sequence[FrozenTrial]) -> None:
        self._study.add_trials(trials)
        with self._path.open("a" if self._saved else "w", encoding="utf-8", newline="\n") as file:
            file.write("".join(json.dumps(log, separators=(",", ":")) + "\n" for log in self._logs[self._saved :]))
        self._saved = len(self._logs)


@contextmanager
def _quiet() -> Iterator[None]:
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        yield
    finally:
        optuna.logging.set_verbosity(verbosity)

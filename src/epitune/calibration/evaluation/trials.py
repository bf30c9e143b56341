"""The Optuna study in which every evaluation is a trial, driven by ask and tell and kept as a journal file."""

from __future__ import annotations

import json
import math
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.storages.journal import BaseJournalBackend, JournalStorage
from optuna.trial import FrozenTrial, Trial, TrialState

from epitune.calibration.evaluation.axes import Axis, choice_position
from epitune.platform.errors import EpituneError, show_value
from epitune.platform.model.seeds import stream_key
from epitune.platform.model.space import Factor

JOURNAL_SUFFIX = ".optuna.log"


class NoiseAwareSampler(BaseSampler):
    """Hands Optuna the batches that Epitune's searches plan from the standard errors of the trials so far.

    Asked for a trial outside such a batch, as by `fit.optuna.optimize`, it samples at random.
    """

    def __init__(self, seed: int) -> None:
        self.planned: deque[dict[str, Any]] = deque()
        self._current: dict[str, Any] = {}
        self._unplanned = RandomSampler(seed)

    def before_trial(self, study: optuna.Study, trial: FrozenTrial) -> None:
        self._current = self.planned.popleft() if self.planned else {}

    def infer_relative_search_space(self, study: optuna.Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        return {}

    def sample_relative(self, study: optuna.Study, trial: FrozenTrial, search_space: Any) -> dict[str, Any]:
        return {}

    def sample_independent(self, study: optuna.Study, trial: FrozenTrial, name: str, distribution: Any) -> Any:
        if name in self._current:
            return self._current[name]
        return self._unplanned.sample_independent(study, trial, name, distribution)


class TrialLog:
    """Use as a context manager. `ask` a batch, run it, `tell` each trial; the file is written between batches.

    The study starts empty every time, so a replay rebuilds it with no duplicates. `storage` is a path with no suffix.
    """

    def __init__(
        self,
        factors: Sequence[Factor],
        *,
        seed: int,
        sampler: BaseSampler | None = None,
        storage: Path | None = None,
        name: str = "calibration",
    ) -> None:
        if not isinstance(sampler, BaseSampler | None):
            raise EpituneError(
                f"sampler= must be an Optuna sampler, such as optuna.samplers.TPESampler(), but it is {sampler!r:.80}."
            )
        self.seed = stream_key(seed, "calibration/sampler") % 2**32
        self.factors, self.sampler = list(factors), sampler
        self._planner = NoiseAwareSampler(self.seed)
        self._distributions = {factor.name: _distribution(factor) for factor in factors}
        self._journal = _Journal(None if storage is None else storage.with_name(storage.name + JOURNAL_SUFFIX))
        self._running: dict[int, Trial] = {}
        if sampler is not None:
            _seed_if_unseeded(sampler, self.seed)
        with _quiet():
            self.study = optuna.create_study(storage=JournalStorage(self._journal), study_name=name)
        self.study.sampler = self._planner

    def __enter__(self) -> TrialLog:
        return self

    def __exit__(self, *error: object) -> None:
        for trial in list(self._running.values()):
            self.tell(trial, math.nan)
        self.study.sampler = self.sampler or self._planner
        self._journal.save()

    def ask_at(self, points: Sequence[Mapping[str, Any]]) -> list[Trial]:
        """A trial at each of these parameter values."""
        self._planner.planned = deque({f.name: _recorded(f, point[f.name]) for f in self.factors} for point in points)
        return self.ask(len(points), self._planner)

    def ask(self, count: int, sampler: BaseSampler) -> list[Trial]:
        """Trials where `sampler` chooses. Tell them all before asking another sampler."""
        self._journal.save()
        self.study.sampler = sampler
        trials = []
        with _quiet():
            for _ in range(count):
                trials.append(self.study.ask(self._distributions))
                self._running[trials[-1].number] = trials[-1]
        return trials

    def params(self, trial: Trial) -> dict[str, Any]:
        """What the model receives in this trial."""
        values = trial.params
        for factor in self.factors:
            if factor.choices:
                recorded = [_recorded(factor, choice) for choice in factor.choices]
                values[factor.name] = factor.choices[recorded.index(values[factor.name])]
        return values

    def tell(self, trial: Trial, loss: float, **attributes: Any) -> None:
        """Finish a trial, as failed if `loss` is NaN. The attributes must suit JSON."""
        for key, value in attributes.items():
            trial.set_user_attr(key, value)
        del self._running[trial.number]
        try:
            with _quiet():
                if math.isnan(loss):
                    self.study.tell(trial, state=TrialState.FAIL)
                else:
                    self.study.tell(trial, float(loss))
        except RuntimeError as error:
            # A grid that is used up calls Study.stop, which ask and tell does not allow. The trial is recorded.
            if "Study.stop" not in str(error):
                raise


class _Journal(BaseJournalBackend):
    """Optuna's journal format, written a batch at a time: its own file backend locks and syncs for every line."""

    def __init__(self, path: Path | None) -> None:
        self._path, self._saved = path, 0
        self._lines: list[str] = []

    def read_logs(self, log_number_from: int) -> list[dict[str, Any]]:
        return [json.loads(line) for line in self._lines[log_number_from:]]

    def append_logs(self, logs: list[dict[str, Any]]) -> None:
        self._lines += [json.dumps(log, separators=(",", ":")) + "\n" for log in logs]

    def save(self) -> None:
        if self._path is None:
            return
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("a" if self._saved else "w", encoding="utf-8", newline="\n") as file:
            file.write("".join(self._lines[self._saved :]))
        self._saved = len(self._lines)


@contextmanager
def _quiet() -> Iterator[None]:
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        yield
    finally:
        optuna.logging.set_verbosity(verbosity)


def _distribution(factor: Factor) -> BaseDistribution:
    if factor.choices:
        return CategoricalDistribution([_recorded(factor, choice) for choice in factor.choices])
    axis = Axis.of(factor)
    if factor.integer:
        return IntDistribution(round(axis.low), round(axis.high), log=axis.log)
    return FloatDistribution(axis.low, axis.high, log=axis.log)


def _recorded(factor: Factor, value: Any) -> Any:
    """A value as Optuna can keep it. A choice that JSON cannot hold goes by its position and its text."""
    if not factor.choices or value is None or type(value) in (bool, int, float, str):
        return value
    return f"{choice_position(factor, value)}: {show_value(value)}"


def _seed_if_unseeded(sampler: BaseSampler, seed: int) -> None:
    """A sampler made with no seed would search differently in each replay, and Optuna has no public way to seed it."""
    for part in vars(sampler).values():
        if isinstance(part, BaseSampler):
            _seed_if_unseeded(part, seed)
        elif type(part).__name__ == "LazyRandomState" and getattr(part, "_rng", True) is None:
            part.rng.seed(seed)

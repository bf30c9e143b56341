"""A step's one count of its runs, rounds and failures, and its judgement of whether the failures are harmless."""

from __future__ import annotations

import collections
import math
import numbers
from collections.abc import Hashable, MutableMapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epitune.platform.design import UNCHANGED, Design, joined_columns
from epitune.platform.errors import ModelError, warn
from epitune.platform.failures import VERBS, Failure, Mask, Region, failure_region, value_range
from epitune.platform.model.seeds import replicate_seeds
from epitune.platform.plain import to_json

if TYPE_CHECKING:  # a worker imports this, and has no need of pydantic
    from epitune.platform.model.simulator import Simulator

# Runs may fail because of what they would have shown, as when large outbreaks time out. Leaving out a tenth can then
# move a probability by a tenth, and a mean by a third of an SD, which no interval allows for.
MOST_FAILED_SHARE = 0.1
# Where most runs fail the result knows nothing of the model. That may be so of a sliver of the space, but not of more
# than a 95% interval leaves out on one side.
MOST_FAILED_SHARE_IN_A_REGION, LARGEST_LOST_REGION = 0.5, 0.025
# One or two failures among a handful of runs say little of the rate.
_FEWEST_FAILURES_REFUSED = 3
# A step stops early only when the share is this many standard errors over the limit.
_STANDARD_ERRORS_TO_STOP_EARLY = 4
_FAILURES_DESCRIBED = 100


class TooManyFailures(ModelError):
    """So many runs failed that leaving them out could bias the result."""


class _Request(NamedTuple):
    """`new` marks the runs that no earlier request had, and `failures` are among those."""

    design: Design
    new: Mask
    failures: list[Failure]
    exploring: bool


class Tally:
    """`runs` and `failed` count distinct runs, whether stored or new, so they are the same on a rerun.

    So is `rounds`, the number of requests that asked for any.
    """

    def __init__(self, seed: int) -> None:
        self.runs = self.rounds = self.failed = 0
        self._seed, self._name = seed, ""
        self._requests: list[_Request] = []
        self._marks: list[NDArray[np.uint64]] = []  # sorted, each under half as long as the one before
        self._codes: dict[Hashable, tuple[int, Any]] = {}
        self._judged = collections.Counter[str]()
        self._repeat = ""

    def add(self, model: Simulator, design: Design, failures: Sequence[Failure], exploring: bool, repeat: str) -> None:
        """`repeat` is Python that repeats the first of the failures."""
        new = self._mark(model, design)
        rows = failed_rows(design, failures)
        failures = [failure for failure, row in zip(failures, rows, strict=True) if new[row]]
        count = int(np.count_nonzero(new))
        if not count:
            return
        self._name, self._repeat = model.name, self._repeat or repeat
        self._requests.append(_Request(design, new, failures, exploring))
        self.rounds += 1
        self.runs += count
        self.failed += len(failures)
        if not exploring:
            # Runs that share a seed can fail together, and are then one piece of evidence.
            self._judged.update(runs=count, failed=len(failures), seeds=len({failure.seed for failure in failures}))
            if failures and _is_surely_too_many(self._judged["seeds"], self._judged["runs"]):
                self.require_harmless()

    def will_be_too_many(self, failed_seeds: int, runs: int) -> bool:
        """Whether a request of `runs` is sure to be refused once this many of its seeds have failed."""
        return _is_surely_too_many(failed_seeds, self._judged["runs"] + runs)

    def require_harmless(self) -> None:
        """Refuse if too many runs failed, overall or in one region. Those of exploring requests do not count."""
        runs, failed = self._judged["runs"], self._judged["failed"]
        if failed < _FEWEST_FAILURES_REFUSED:
            return
        region = self._region([request for request in self._requests if not request.exploring])
        if failed > MOST_FAILED_SHARE * runs:
            reason = f"More than {MOST_FAILED_SHARE:.0%} of the runs that the result rests on failed"
        elif (
            region
            and region.failed > MOST_FAILED_SHARE_IN_A_REGION * region.runs
            and region.runs > LARGEST_LOST_REGION * runs
        ):
            reason = f"Most runs fail in a region that holds over {LARGEST_LOST_REGION:.1%} of them"
        else:
            return
        raise TooManyFailures(
            f"{self._account(region)}\n{reason}, which is too many to leave out without bias. Mend the model, raise "
            f"timeout= if they timed out, or narrow vary=. The first failure:\n\n{self._failures()[0][1].detail}\n\n"
            f"To repeat it in this process: {self._repeat}\nFinished runs are kept."
        )

    def conclude(self, attrs: MutableMapping[Any, Any]) -> None:
        """Refuse, or put the count in a result's attributes: `rounds`, and after failures a note, with one warning,
        `failed_runs`, `attempted_runs`, `failed_region` (in words) and `failures` (the first hundred, as JSON)."""
        self.require_harmless()
        attrs.setdefault("rounds", self.rounds)
        if not self.failed:
            return
        failures, region = self._failures(), self._region(self._requests)
        described = [
            {"params": design[f.point].params, "replicate": f.replicate, "seed": f.seed}
            | {"kind": f.kind, "detail": f.detail}
            for design, f in failures[:_FAILURES_DESCRIBED]
        ]
        note = (
            f"{self._account(region)} They were left out, so the result describes the runs that finish. "
            f"The first: {failures[0][1].detail.splitlines()[-1]}"
        )
        attrs.update(failed_runs=self.failed, attempted_runs=self.runs, failures=to_json(described))
        attrs.update(failed_region=region.words if region else "", notes=f"{attrs.get('notes', '')}\n{note}".strip())
        retry = "A rerun leaves the same runs out, unless it has a longer timeout=, on_error='raise' or another name=."
        warn(f"{note}\nTo repeat it: {self._repeat}\n{retry}")

    def _failures(self) -> list[tuple[Design, Failure]]:
        return [(request.design, failure) for request in self._requests for failure in request.failures]

    def _account(self, region: Region | None) -> str:
        kinds = collections.Counter(failure.kind for _, failure in self._failures())
        causes = ", ".join(f"{count:,} {VERBS[kind]}" for kind, count in kinds.items())
        count = (
            f"{self.failed:,} of {self.runs:,} runs of {self._name} failed ({self.failed / self.runs:.1%}: {causes})"
        )
        if region:
            return f"{count}. Where {region.words}, {region.failed:,} of {region.runs:,} failed."
        columns = _columns([r.design.take([f.point for f in r.failures]) for r in self._requests if r.failures])
        ranges = ", ".join(value_range(name, values) for name, values in list(columns.items())[:6])
        return f"{count}, in no evident region" + (f": {ranges}." if ranges else ".")

    def _region(self, requests: Sequence[_Request]) -> Region | None:
        runs, failed, finished = [], [], []
        for design, new, failures, _ in requests:
            runs.append(np.bincount(np.repeat(np.arange(len(design)), design.replicates)[new], minlength=len(design)))
            failed.append(np.bincount([failure.point for failure in failures], minlength=len(design)))
            finished.append(np.delete(design.seeds(self._seed), failed_rows(design, failures)))
        # A seed that fails at every point that it is tried at is one event, however many points share it.
        seeds = np.array([failure.seed for request in requests for failure in request.failures])
        always = ~np.isin(seeds, np.concatenate(finished))
        events = len(np.unique(seeds[always])) + np.count_nonzero(~always)
        columns = _columns([request.design for request in requests])
        return failure_region(columns, np.concatenate(runs), np.concatenate(failed), events / len(seeds))

    def _mark(self, model: Simulator, design: Design) -> Mask:
        """Which runs are new, by a 64-bit hash of the function, the parameters and the seed."""
        points = np.full(len(design), self._code(model.function) << 32 | self._code(model._given), dtype=np.uint64)
        for name, values in design.columns.items():
            if values.dtype == object:
                bits = np.fromiter(map(self._bits, values), np.int64, len(values))
            else:
                bits = values.astype(float).view(np.int64)
            points += _mixed(_mixed(bits.view(np.uint64), self._code(name)), 0) * (bits != self._bits(UNCHANGED))
        marks = np.repeat(_mixed(points, 0), design.replicates) + design.seeds(self._seed).view(np.uint64)
        marks, rows = np.unique(marks, return_index=True)
        for known in self._marks:
            unseen = known[np.minimum(np.searchsorted(known, marks), len(known) - 1)] != marks
            marks, rows = marks[unseen], rows[unseen]
        while self._marks and len(self._marks[-1]) < 2 * len(marks):
            marks = np.sort(np.concatenate([self._marks.pop(), marks]), kind="stable")
        if len(marks):
            self._marks.append(marks)
        new = np.zeros(design.runs, dtype=bool)
        new[rows] = True
        return new

    def _bits(self, value: Any) -> int:
        is_number = isinstance(value, numbers.Real) and abs(value) < 2**53  # type: ignore[operator]
        return int(np.float64(value).view(np.int64)) if is_number else self._code(value)

    def _code(self, value: Any) -> int:
        """A small number for each thing. The thing is kept, so that no other takes its address."""
        key = value if isinstance(value, str) else id(value)
        return self._codes.setdefault(key, (len(self._codes) + 1, value))[0]


def _is_surely_too_many(failed: int, runs: int) -> bool:
    expected = MOST_FAILED_SHARE * runs
    return failed > expected + _STANDARD_ERRORS_TO_STOP_EARLY * math.sqrt(expected) + _FEWEST_FAILURES_REFUSED


def failed_rows(design: Design, failures: Sequence[Failure]) -> NDArray[np.int64]:
    if not failures:
        return np.zeros(0, dtype=np.int64)
    points, numbers = np.array([(failure.point, failure.replicate) for failure in failures]).T
    return np.asarray((design.ends - design.replicates - design.first)[points] + numbers)


def _mixed(bits: NDArray[np.uint64], salt: int) -> NDArray[np.uint64]:
    return replicate_seeds(bits, np.array([salt])).view(np.uint64)


def _columns(designs: Sequence[Design]) -> dict[str, NDArray[Any]]:
    return joined_columns([(design.columns, len(design)) for design in designs])

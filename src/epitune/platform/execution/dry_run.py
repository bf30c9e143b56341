"""`epitune run --dry-run`: sizes each step of a script from a few trial replicates, and does not start it."""

from __future__ import annotations

import functools
import math
import statistics
from collections.abc import Callable
from typing import Any, NoReturn, ParamSpec, Self, TypeVar, cast

import numpy as np

from epitune.platform.execution import overrides
from epitune.platform.execution.batch import Segments
from epitune.platform.execution.receiver import Receiver
from epitune.platform.sizes import size

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_MOST_TRIALS = 20
_SECONDS_OF_TRIALS = 20.0
# A search's size shows only as it goes, and later steps may need its result. So one is run if it is this cheap.
_SECONDS_OF_A_SEARCH = 30.0
_LOG_BYTES_A_POINT = 41


class _Stop(BaseException):
    """Not an Exception, so that a script's own handlers let it pass."""


class _Sized(BaseException):
    """Unwinds a step whose size is now known."""


class NotRun:
    """What a step gives in a dry run. It can be printed, and any other use of it ends the dry run."""

    def __repr__(self) -> str:
        return "(no result in a dry run)"

    def _stop(self, *_: Any, **__: Any) -> NoReturn:
        raise _Stop

    __getattr__ = __getitem__ = __iter__ = __len__ = __bool__ = __float__ = _stop


class DryRun:
    """`planned` is the most runs that the present step has said it will need."""

    def __init__(self) -> None:
        self.planned = 0
        self._seconds = self._bytes = self._spent = 0.0
        self._skipped = self._is_least = self._searches = self._has_rounds = False
        self._budget: Any = None
        self._label = ""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> bool:
        if kind is _Stop:
            print("The script goes on to use a result that a dry run does not have, so no later step was sized.")
        if kind in (None, _Stop):
            least = "at least" if self._is_least or kind else "about"
            print(f"Still to do in all: {least} {_core_time(self._seconds)} and {size(self._bytes)} of disk.")
        return kind is _Stop

    def step(self, kind: str, run: Callable[[], Result], given: tuple[Any, ...], options: dict[str, Any]) -> Any:
        if kind == "report":
            return NotRun() if self._skipped else run()
        self._label = options.get("name") or kind
        if any(type(value) is NotRun for value in (*given, *options.values())):
            print(f"{self._label}: not sized, since it needs the result of a step that has not run.")
            self._is_least = True
            return NotRun()
        self.planned, self._spent, self._budget = 0, 0.0, options.get("budget")
        self._searches = kind in ("calibrate", "posterior") or options.get("hold") is not None
        self._has_rounds = self._searches or options.get("precision") is not None or options.get("method") == "emulator"
        try:
            result = run()
        except _Sized:
            self._skipped = True
            return NotRun()
        print(f"{self._label}: " + ("run now, since it is a short search." if self._spent else "nothing to run."))
        return result

    def size(self, missing: Segments, total: int, receiver: Receiver, run: Callable[[Segments], None]) -> Segments:
        """Try a few of the missing runs, which are kept. Gives the rest if they are to be run, or ends the step."""
        ends = missing.sizes.cumsum()
        count, times = int(ends[-1]), list[float]()
        tried = np.random.default_rng(0).choice(count, min(count, _MOST_TRIALS + 1), replace=False).tolist()
        while len(times) < len(tried) and sum(times[1:]) < _SECONDS_OF_TRIALS:
            row, before = tried[len(times)], receiver.seconds
            run(missing.cut(range(row, row + 1), ends))
            times.append((receiver.seconds - before) * receiver.cores)
        done = np.sort(tried[: len(times)])
        times = times[1:] or times  # the first also paid for imports and compiling
        each = statistics.fmean(times)
        self._spent += count * each
        if self._searches and self._spent <= _SECONDS_OF_A_SEARCH:
            firsts, stops = np.append(0, done + 1), np.append(done, count)
            return missing.within(firsts[stops > firsts], stops[stops > firsts])
        runs, (stored, written) = max(count - len(done), self.planned - total + count - len(done)), receiver.bytes_a_run
        disk = runs * (stored + _LOG_BYTES_A_POINT * len(ends) / count) + max(total, self.planned) * written
        self._seconds, self._bytes = self._seconds + runs * each, self._bytes + disk
        self._is_least |= self._has_rounds
        error = f", standard error {statistics.stdev(times) / math.sqrt(len(times)):.2g}" if len(times) > 1 else ""
        least = "at least " if self._has_rounds else ""
        print(f"{self._label}: {least}{runs:,} runs to do, about {_core_time(runs * each)} and {size(disk)} of disk.")
        print(f"  A run took {each:.3g} core-seconds (mean of {len(times)} trials{error}).{self._more(each)}")
        raise _Sized

    def _more(self, each: float) -> str:
        if not self._has_rounds:
            return ""
        if self._budget is None:
            return " More rounds may follow; budget= would cap them."
        return f" More rounds may follow: budget={self._budget:,} allows {_core_time(self._budget * each)}."


def sized_in_a_dry_run(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For the methods of `Study`."""

    @functools.wraps(method)
    def step(*given: Arguments.args, **options: Arguments.kwargs) -> Result:
        if (dry_run := overrides.dry_run()) is None:
            return method(*given, **options)
        return cast(Result, dry_run.step(method.__name__, lambda: method(*given, **options), given, options))

    return step


def _core_time(seconds: float) -> str:
    hours = seconds / 3600
    if hours < 0.1:
        return f"{seconds:,.{0 if seconds >= 10 else 2}f} core-seconds"
    return f"{hours:,.{0 if hours >= 10 else 2}f} core-hours"

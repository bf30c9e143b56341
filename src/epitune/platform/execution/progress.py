"""A step's progress on standard error: a bar on a terminal, sparse plain lines in a log."""

from __future__ import annotations

import sys
import time
from typing import Any

from epitune.platform.execution.core_use import CoreUse

_SECONDS_BETWEEN_LINES = 30.0
_SECONDS_TO_MEASURE_THE_RATE = 1.0
_LONG_SECONDS = 10.0


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


class Progress:
    """Counts across all the requests of a step. `total` grows with each, since a search cannot know its length."""

    def __init__(self, label: str, shown: bool) -> None:
        self.total = self.reused = self.done = self.failed = 0
        self.core_use, self.ran_out_of_memory = CoreUse(), False
        self._label, self._shown = label, shown
        self._bar: Any = None
        self._began = self._last_line = time.monotonic()
        self._first_result: tuple[float, int] | None = None
        self._has_forecast = False
        self._announced = 0.0  # a request is announced if it is well above the last that was

    @property
    def left(self) -> int:
        return self.total - self.reused - self.done - self.failed

    @property
    def rate(self) -> float | None:
        """Replicates a second since the first came back, which leaves out Ray's start and compiling."""
        if self._first_result is None or self.done + self.failed == self._first_result[1]:
            return None
        return (self.done + self.failed - self._first_result[1]) / (time.monotonic() - self._first_result[0] + 1e-9)

    def expect(self, total: int, reused: int, failed: int = 0) -> None:
        """`failed` did so earlier, and will not be tried again."""
        is_news = total - reused - failed > self._announced
        self.failed += failed
        self.total += total
        self.reused += reused
        if self.left and self._shown and self._bar is None and sys.stderr.isatty():
            self._bar = _start_bar(self._label)
        if is_news:
            self._announced, self._has_forecast = 1.5 * self.left, False
        if is_news and self.left >= 1000 and self._bar is None and (self.done == 0 or self._is_long()):
            self.say(f"{self.left:,} runs to do" + (f", {reused:,} reused" if reused else ""))
        self.refresh()

    def advance(self, done: int, failed: int) -> None:
        self.done += done
        self.failed += failed
        if self._first_result is None:
            self._first_result = (time.monotonic(), self.done + self.failed)
        self.refresh()

    def _is_long(self) -> bool:
        return self.rate is None or self.left / self.rate > _LONG_SECONDS

    def refresh(self) -> None:
        now, rate = time.monotonic(), self.rate
        pace = f"{rate:,.{0 if rate >= 10 else 2}f}/s, {duration(self.left / rate)} left" if rate else "starting"
        count = f"{self.total - self.left:,}/{self.total:,} runs" + (
            f" ({self.failed:,} failed)" if self.failed else ""
        )
        measured = self._first_result and now - self._first_result[0] > _SECONDS_TO_MEASURE_THE_RATE
        if self._bar is not None:
            self._bar.update(0, total=self.total, completed=self.total - self.left, detail=f"{count}, {pace}")
        elif rate and measured and not self._has_forecast and self._is_long():
            self._has_forecast = True
            self.say(f"{self.left:,} runs left, expected to take about {duration(self.left / rate)}")
        elif now - self._last_line > _SECONDS_BETWEEN_LINES:
            self.say(f"{count}, {pace}")

    def say(self, text: str) -> None:
        self._last_line = time.monotonic()
        if self._bar is not None:
            self._bar.console.print(f"{self._label}: {text}", markup=False, highlight=False, soft_wrap=True)
        elif self._shown:
            print(f"{self._label}: {text}", file=sys.stderr, flush=True)

    def close(self, finished: bool) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None
        if self.done or self.failed:
            others = [
                f"{count:,} {what}" for count, what in ((self.reused, "reused"), (self.failed, "failed")) if count
            ]
            outcome = f"in {duration(time.monotonic() - self._began)}" if finished else "saved before it stopped"
            self.say(", ".join([f"{self.done:,} runs {outcome}", *others]))


def _start_bar(label: str) -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, SpinnerColumn, TextColumn
    from rich.progress import Progress as Bar

    text = (TextColumn("{task.description}", markup=False), TextColumn("{task.fields[detail]}", markup=False))
    columns = (SpinnerColumn(), text[0], BarColumn(bar_width=20), text[1])
    bar = Bar(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False, refresh_per_second=4)
    bar.add_task(label, detail="")
    bar.start()
    return bar

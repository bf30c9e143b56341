"""Stops a replicate that runs past `timeout=`. Time spent compiling or warming up does not count."""

from __future__ import annotations

import faulthandler
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

# A process's first replicate also pays for late imports. If it overruns by less than this, it is timed again.
_WARM_UP_SECONDS = 3.0
# Compiled code never sees a signal. The process ends if the replicate has not stopped this long after one.
_SECONDS_TO_NOTICE = 1.0


class TimeUp(BaseException):
    """Not an Exception, so that a model's own handlers let it pass."""


class TimeLimit:
    def __init__(self, may_exit: bool) -> None:
        self._may_exit = may_exit
        self._warm = False
        self._deadline = self._paused_at = 0.0
        self._pauses = 0

    def run(self, replicate: Callable[[int], Any], seed: int, seconds: float) -> Any:
        if not self._warm:
            self._warm = True
            result = self._run(replicate, seed, seconds + _WARM_UP_SECONDS)
            if self._deadline - time.monotonic() > _WARM_UP_SECONDS:
                return result
        return self._run(replicate, seed, seconds)

    def _run(self, replicate: Callable[[int], Any], seed: int, seconds: float) -> Any:
        self._deadline = time.monotonic() + seconds
        with self._armed():
            result = replicate(seed)
        if time.monotonic() > self._deadline:
            raise TimeUp
        return result

    @contextmanager
    def _armed(self) -> Iterator[None]:
        with ExitStack() as undo:
            if threading.current_thread() is threading.main_thread():  # only that thread receives signals
                undo.callback(signal.signal, signal.SIGALRM, signal.signal(signal.SIGALRM, _time_up))
                undo.callback(self._stop_timers)
                if events := sys.modules.get("numba.core.event"):
                    events.Listener.register(TimeLimit)
                    undo.enter_context(events.install_listener("numba:compiler_lock", self))
                self._start_timers()
            yield

    def notify(self, event: Any) -> None:
        """numba calls this when it takes and releases its compiler's lock."""
        self._pauses += 1 if event.is_start else -1
        if event.is_start and self._pauses == 1:
            self._stop_timers()
            self._paused_at = time.monotonic()
        elif self._pauses == 0:
            self._deadline += time.monotonic() - self._paused_at
            self._start_timers()

    def _start_timers(self) -> None:
        left = max(self._deadline - time.monotonic(), 1e-3)
        signal.setitimer(signal.ITIMER_REAL, left)
        if self._may_exit:
            faulthandler.dump_traceback_later(left + _SECONDS_TO_NOTICE, exit=True, file=2)

    def _stop_timers(self) -> None:
        signal.setitimer(signal.ITIMER_REAL, 0)
        if self._may_exit:
            faulthandler.cancel_dump_traceback_later()


def _time_up(*_: Any) -> None:
    raise TimeUp

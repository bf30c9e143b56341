"""Keeps what a model prints in a Ray worker to a bounded size, and its last lines for a failure's report."""

from __future__ import annotations

import contextlib
import os
import threading
import time
from collections.abc import Sequence
from pathlib import Path

import psutil

_LARGEST_LOG_BYTES = 1 << 20
_BYTES_KEPT = 64 << 10
_SECONDS_BETWEEN_TRIMS = 0.25
_LINES_SHOWN, _LONGEST_LINE = 10, 200
_RAYS_OWN_LINES = (":job_id:", ":actor_name:", ":task_name:")


class WorkerLogs:
    """The files to which Ray appends this process's standard output and error. Compiled code writes to them too."""

    def __init__(self) -> None:
        files = {file.fd: file.path for file in psutil.Process().open_files()}
        self.paths = list(dict.fromkeys(files[number] for number in (1, 2) if number in files))
        self._trimming = threading.Lock()
        threading.Thread(target=self._keep_trimming, daemon=True).start()

    def last_lines(self) -> str:
        with self._trimming:
            return last_lines(self.paths)

    def trim(self) -> None:
        for path in self.paths:
            with self._trimming, contextlib.suppress(OSError):
                if Path(path).stat().st_size > _LARGEST_LOG_BYTES:
                    kept = _tail(path)
                    os.truncate(path, 0)
                    with Path(path).open("ab") as file:
                        file.write(kept)

    def _keep_trimming(self) -> None:
        while True:
            time.sleep(_SECONDS_BETWEEN_TRIMS)
            self.trim()


def last_lines(paths: Sequence[str]) -> str:
    """A paragraph to put before a failure's cause; empty if nothing was printed."""
    lines = []
    for path in paths:
        with contextlib.suppress(OSError):
            printed = _tail(path).decode(errors="replace").splitlines()
            lines += [line for line in printed if line.strip() and not line.startswith(_RAYS_OWN_LINES)][-_LINES_SHOWN:]
    shown = ("".join(c if c.isprintable() else " " for c in line[:_LONGEST_LINE]) for line in lines)
    return "The last lines that its worker printed:\n" + "".join(f"  {line}\n" for line in shown) if lines else ""


def _tail(path: str) -> bytes:
    with Path(path).open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - _BYTES_KEPT, 0))
        return file.read(_BYTES_KEPT)

"""Where `epitune run` tells a script's studies to run, in place of what the script says."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from epitune.platform.execution.dry_run import DryRun

_forced: list[tuple[int | None, str | None]] = []
_dry_runs: list[DryRun | None] = [None]


@contextlib.contextmanager
def forced(workers: int | None, address: str | None, dry: DryRun | None = None) -> Iterator[None]:
    _forced.append((workers, address))
    _dry_runs.append(dry)
    try:
        yield
    finally:
        _forced.pop()
        _dry_runs.pop()


def dry_run() -> DryRun | None:
    return _dry_runs[-1]


def placement(workers: int | None, address: str | None) -> tuple[int | None, str | None]:
    """The workers and address that a study should use, given those that it asked for."""
    if _forced and _forced[-1] != (None, None):
        workers, address = _forced[-1]
    # Trials go to one worker, so that only the first pays for loading the model.
    return (1 if dry_run() and workers != 0 else workers), address

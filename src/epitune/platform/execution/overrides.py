"""Where `epitune run` tells a script's studies to run, in place of what the script says."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

_forced: list[tuple[int | None, str | None]] = []


@contextlib.contextmanager
def forced(workers: int | None, address: str | None) -> Iterator[None]:
    _forced.append((workers, address))
    try:
        yield
    finally:
        _forced.pop()


def placement(workers: int | None, address: str | None) -> tuple[int | None, str | None]:
    """The workers and address that a study should use, given those that it asked for."""
    return _forced[-1] if _forced and _forced[-1] != (None, None) else (workers, address)

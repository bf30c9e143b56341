"""The replicates that a step has left out, kept so that it resumes on the same path and waits for no timeout twice."""

from __future__ import annotations

import contextlib
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from epitune.platform.design import Integers, spread
from epitune.platform.runner import Failure
from epitune.platform.storage.run_index import Found, Keys, RunIndex, keys_from_hex, keys_to_hex
from epitune.platform.storage.store import Store


class FailureLog:
    """A line of JSON for each failure. One that ran out of time is tried again if the step now allows more."""

    def __init__(self, store: Store, step: str, timeout: float | None) -> None:
        self._store, self._timeout = store, None if timeout is None else float(timeout)
        self._path = store.path / "status" / f"{step}.failures"
        self._indexes: dict[str, RunIndex] = {}
        self._kept: list[list[dict[str, Any]]] = []
        by_log: dict[str, list[dict[str, Any]]] = {}
        with contextlib.suppress(OSError), self._path.open(errors="replace") as lines:
            for line in lines:
                with contextlib.suppress(ValueError, KeyError, TypeError):  # torn by a kill
                    entry = json.loads(line)
                    if entry["kind"] != "timeout" or (timeout or math.inf) <= entry["timeout"]:
                        by_log.setdefault(entry["log"], []).append(entry)
        for log, entries in by_log.items():
            self._index(log, entries)

    def add(self, log: str, keys_of_points: Keys, failures: Sequence[Failure]) -> None:
        keys = keys_to_hex(keys_of_points[[failure.point for failure in failures]])
        entries = [
            {"log": log, "key": key, "replicate": f.replicate, "seed": f.seed}
            | {"kind": f.kind, "detail": f.detail, "timeout": self._timeout}
            for key, f in zip(keys, failures, strict=True)
        ]
        self._index(log, entries)
        with self._store.writing():
            self._path.parent.mkdir(exist_ok=True)
            with self._path.open("a") as file:
                file.writelines("\n" + json.dumps(entry) for entry in entries)

    def find(
        self, log: str, points: Integers, keys: Keys, starts: Integers, sizes: Integers
    ) -> tuple[Found, list[Failure]]:
        """Which of these replicates have failed, and how."""
        found = self._indexes[log].find(keys, starts, sizes)
        owners = points[sizes.cumsum().searchsorted(spread(found.starts, found.sizes), side="right")]
        places = np.column_stack([owners, found.frames.repeat(found.sizes), spread(found.rows, found.sizes)])
        entries = ((point, self._kept[group][row]) for point, group, row in places.tolist())
        return found, [Failure(point, e["replicate"], e["seed"], e["kind"], e["detail"]) for point, e in entries]

    def __contains__(self, log: str) -> bool:
        return log in self._indexes

    def forget(self) -> None:
        with contextlib.suppress(OSError):
            self._path.unlink()

    def _index(self, log: str, entries: list[dict[str, Any]]) -> None:
        keys, numbers = keys_from_hex([entry["key"] for entry in entries]), [entry["replicate"] for entry in entries]
        self._indexes.setdefault(log, RunIndex()).add(keys, numbers, [1] * len(entries), len(self._kept))
        self._kept.append(entries)

"""Each step's state in a small file, for `epitune status` and for the order of a report."""

from __future__ import annotations

import contextlib
import os
import socket
import time
from pathlib import Path
from typing import Any

from epitune.platform.errors import EpituneError
from epitune.platform.execution.progress import Progress
from epitune.platform.storage.store import Store, read_json, require_study, writer_of

_SECONDS_BETWEEN_WRITES = 1.0


class StatusFile:
    def __init__(self, store: Store, name: str, kind: str, model: str, progress: Progress) -> None:
        self._store, self._progress = store, progress
        self._path = store.path / "status" / f"{name}.json"
        earlier = read_json(self._path) or {}
        self._fixed = {"name": name, "kind": kind, "model": model, "began": earlier.get("began", time.time())}
        self._earlier = earlier
        self._written_at = 0.0
        self.run_bytes = int(earlier.get("run_bytes", 0))
        self.first_failure = ""

    def refresh(self) -> None:
        if time.monotonic() - self._written_at > _SECONDS_BETWEEN_WRITES:
            self.write("running")

    def write(self, state: str, error: str = "") -> None:
        progress = self._progress
        counts = {"total": progress.total, "finished": progress.reused + progress.done, "failed": progress.failed}
        content = {
            **self._fixed,
            **(counts if progress.total else {name: self._earlier.get(name, 0) for name in counts}),
            "state": state,
            "writer": f"process {os.getpid()} on {socket.gethostname()}",
            "rate": progress.rate,
            "run_bytes": self.run_bytes,
            "problem": error or self.first_failure,
        }
        self._written_at = time.monotonic()
        with contextlib.suppress(EpituneError):  # a full disk is reported where it matters, by the run log
            self._store.write_json(self._path, content)


def read_status(path: Path) -> dict[str, Any]:
    """The study's steps in the order in which they first began. It takes no lock, so it works while they run."""
    require_study(path)
    writer = writer_of(path)
    steps = [step for file in (path / "status").glob("*.json") if (step := read_json(file))]
    for step in steps:
        if step.pop("writer") != writer and step["state"] == "running":
            step["state"] = "interrupted"
        results = (path / f"{step['name']}{suffix}" for suffix in (".nc", ".runs.nc"))
        step["bytes"] = step.pop("run_bytes") + sum(map(_size, results))
    steps.sort(key=lambda step: step["began"])
    return {"path": str(path), "writer": writer, "bytes": sum(map(_size, path.rglob("*"))), "steps": steps}


def stored_results(path: Path) -> list[Path]:
    """The result file of each step, oldest first."""
    order = {f"{step['name']}.nc": index for index, step in enumerate(read_status(path)["steps"])}
    files = [file for file in path.glob("*.nc") if not file.name.endswith(".runs.nc") and file.name[0] != "."]
    return sorted(files, key=lambda file: (order.get(file.name, len(order)), file.name))


def _size(path: Path) -> int:
    try:
        return path.stat().st_size if path.is_file() else 0
    except OSError:  # replaced just now
        return 0

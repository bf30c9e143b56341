"""The run logs that Epitune 0.1.0 stored before it kept a record beside each."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path

from epitune.platform.identity.fingerprint.format_1 import first_release_fingerprint
from epitune.platform.model.simulator import Simulator
from epitune.platform.storage.records import Record
from epitune.platform.storage.store import read_json


def logs(folder: Path, records: Iterable[Record]) -> list[str]:
    """Those that have runs and still no record."""
    with_runs = {path.stem for path in folder.glob("runs/*.log") if path.stat().st_size}
    return sorted(with_runs - {record.log for record in records})


def log_of(model: Simulator, unrecorded: Sequence[str]) -> str | None:
    try:
        name = first_release_fingerprint(model) if unrecorded else None
    except RecursionError:
        return None
    return name if name in unrecorded else None


def has_run(folder: Path, model: Simulator) -> bool:
    """Whether a step of the study was of a model with this name."""
    return any((read_json(path) or {}).get("model") == model.name for path in folder.glob("status/*.json"))

"""Finds and deletes the run logs that no stored result uses: those of earlier versions of a model."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from epitune.platform.errors import EpituneError
from epitune.platform.storage.store import Store, require_study, writer_of


class UnusedLog(NamedTuple):
    """`files` are the log and its record, or whichever is left. `written` is the Unix time of the last addition."""

    name: str
    files: tuple[Path, ...]
    bytes: int
    written: float


class Unused(NamedTuple):
    """`doubts` say why other logs were left off the list."""

    logs: list[UnusedLog]
    doubts: list[str]


def find_unused(folder: Path) -> Unused:
    require_study(folder)
    if writer := writer_of(folder):
        raise EpituneError(f"The study at {folder} is in use by {writer}. Clean it when that has finished.")
    return _unused(folder)


def delete_unused(folder: Path) -> Unused:
    """It holds the study's lock, so that no step can start on a log between the look and the deletion."""
    require_study(folder)
    store = Store(folder)
    store.users = 1
    try:
        unused = _unused(folder)
        with store.writing():
            for log in unused.logs:
                for file in log.files:
                    file.unlink()
    finally:
        store.release()
    return unused


def _unused(folder: Path) -> Unused:
    used, doubts = set[str](), []
    for path in sorted(folder.glob("[!.]*.nc")):
        attrs = _attributes(path)
        used.update(json.loads(attrs.get("run_logs", "[]")), [attrs.get("model_fingerprint", "")])
        if "run_logs" not in attrs and _may_use_a_probe(attrs):
            doubts.append(f"{path.name} does not record which runs its R0 came from, so runs of its release are kept.")
    logs = []
    for name in sorted({path.stem for path in folder.glob("runs/*") if path.suffix in (".log", ".json")} - used):
        log, record = folder / "runs" / f"{name}.log", folder / "runs" / f"{name}.json"
        files = tuple(file for file in (log, record) if file.exists())
        if record in files or not doubts:  # only the first release's logs have none
            logs.append(UnusedLog(name, files, sum(file.stat().st_size for file in files), files[0].stat().st_mtime))
    return Unused(logs, doubts)


def _attributes(path: Path) -> Mapping[str, Any]:
    import h5netcdf

    try:
        with h5netcdf.File(path, "r") as file:
            return dict(file.attrs)
    except OSError:
        raise EpituneError(
            f"{path} cannot be read, so the runs that it uses are unknown. Move it away, or run its step again."
        ) from None


def _may_use_a_probe(attrs: Mapping[str, Any]) -> bool:
    """The first release recorded only the model's own log, while an R0 definition can run a function of its own."""
    counted = attrs.get("r0_definition", "mean_r0") != "mean_r0" and attrs.get("replicates", 0) > 0
    return bool(counted or attrs.get("hold_replicates", 0) or attrs.get("kind") == "posterior")

"""What runs took from outside the model's memory, each with the state that it was in."""

from __future__ import annotations

import glob
import hashlib
import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, NamedTuple

from epitune.platform.identity.input_files import file_digest, source_digest
from epitune.platform.identity.origins import distribution_version

ABSENT = ""
# The state of an input that changed while runs used it. Nothing matches it, so those runs are never reused.
MIXED = "mixed"


class Input(NamedTuple):
    """A file or library by its path as the model gave it, a folder's listing by its pattern, or else by its name."""

    kind: Literal["file", "library", "listing", "program", "package"]
    name: str

    @property
    def is_path(self) -> bool:
        return self.kind in ("file", "library", "listing")

    @property
    def path(self) -> str:
        return os.path.abspath(self.name) if self.is_path else self.name  # noqa: PTH100 (it is a key, so text)

    def __str__(self) -> str:
        name = os.path.relpath(self.name) if self.name.startswith(f"{Path.cwd()}/") else self.name
        return f"the list of files {name}" if self.kind == "listing" else name


class Used(NamedTuple):
    """A worker's account of a batch.

    `states` holds all that the worker has seen since it loaded the model, as the model may have kept any of it.
    `written` is what the batch wrote, and `changed` the time of each file that changed during it, both by absolute
    path. `files_sent` is how many files came with the model.
    """

    states: Mapping[Input, str] = {}
    written: frozenset[str] = frozenset()
    changed: Mapping[str, int] = {}
    files_sent: int = 0


def state_of(item: Input) -> str:
    try:
        if item.kind == "package":
            return distribution_version(item.name)
        if item.kind == "listing":
            names = sorted(os.path.relpath(path, Path(item.name).parent) for path in listed(item.name))
            return hashlib.sha256(os.fsencode("\0".join(names))).hexdigest() if names else ABSENT
        path = Path((shutil.which(item.name) or "") if item.kind == "program" else item.name)
        if not path.is_file():
            return ABSENT
        return (source_digest(path) if path.suffix == ".py" else file_digest(path)).hex()
    except (OSError, ValueError):
        return ABSENT


def listed(pattern: str) -> list[str]:
    """What a pattern matches, without hidden files, caches and studies."""
    matches = glob.glob(pattern, recursive=True)  # noqa: PTH207 (the pattern may be absolute)
    return [path for path in matches if "__pycache__" not in path and not Path(path, "study.json").exists()]


def holds(item: Input, state: str) -> bool:
    """Whether an input is still as it was. An empty file or folder is a marker, with nothing in it to read."""
    if state == ABSENT and item.kind == "file":
        try:
            path = Path(item.name)
            return not (any(path.iterdir()) if path.is_dir() else path.stat().st_size)
        except (OSError, ValueError):
            return True
    return state_of(item) == state


def places(path: str, project_then: str, project_now: str) -> list[str]:
    """Where a path may be now. One outside the project may have stayed, or have moved with it."""
    if project_then == project_now or not path.startswith("/"):
        return [path]
    moved = os.path.normpath(Path(project_now, os.path.relpath(path, project_then)))
    return [moved] if f"{path}/".startswith(f"{project_then}/") else [path, moved]

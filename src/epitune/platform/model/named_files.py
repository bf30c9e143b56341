"""The files that a parameter's value names."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePath
from typing import Any

MOST_FILES_IN_A_FOLDER = 10_000


def files_under(path: Path) -> list[Path]:
    """The file itself, or a folder's files without hidden ones, caches and studies' results."""
    if not path.is_dir():
        return [path]
    found: list[Path] = []
    for folder, folders, names in os.walk(path):
        if "study.json" in names or "pyvenv.cfg" in names:
            folders.clear()
            continue
        folders[:] = [name for name in folders if not name.startswith((".", "__pycache__"))]
        found += [Path(folder, name) for name in names if not name.startswith(".") and is_file(Path(folder, name))]
        if len(found) > MOST_FILES_IN_A_FOLDER:
            break
    return sorted(found)


def named_by_value(value: Any) -> Iterator[Path]:
    """Existing files that a parameter's value names, also inside lists, dicts and records."""
    if isinstance(value, str | PurePath):
        if value and is_file(value):
            yield absolute(value)
    elif isinstance(value, Mapping):
        yield from named_by_value(list(value.values()))
    elif isinstance(value, list | tuple):
        for item in value:
            if not isinstance(item, int | float):
                yield from named_by_value(item)
    elif hasattr(type(value), "model_fields") or hasattr(type(value), "__dataclass_fields__"):
        yield from named_by_value(getattr(value, "__dict__", {}))


def absolute(path: str | PurePath) -> Path:
    return Path(os.path.normpath(Path(path).absolute()))


def is_file(path: str | PurePath) -> bool:
    return os.path.isfile(path)  # noqa: PTH113 (never raises on odd text)

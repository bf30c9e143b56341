"""Finds the files that a model reads, so that they count in its identity and can be sent to other nodes."""

from __future__ import annotations

import functools
import hashlib
import os
import time
from collections.abc import Iterable, Set
from pathlib import Path

from epitune.platform.identity.origins import is_installed_path
from epitune.platform.model.named_files import absolute, is_file

_READING = ("read", "load", "open", "genfromtxt", "fromfile")
_WRITING = ("write", "save", "dump", "touch", "mkdir", "makedirs", "unlink", "to_csv", "O_WRONLY", "O_APPEND")
_WRITING_MODES = {"w", "a", "x", "wb", "ab", "xb", "w+", "a+", "r+"}


def file_digest(path: Path) -> bytes:
    status = path.stat()
    # File times are coarse, so a file written just now could change again and keep its time.
    settled = time.time() - status.st_ctime > 2
    read = _content_digest if settled else _content_digest.__wrapped__
    return read(path.absolute(), status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@functools.lru_cache(maxsize=4096)
def _content_digest(path: Path, *_status: int) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def named_by_code(texts: Set[str], module_folders: Iterable[Path]) -> set[Path]:
    """Existing files that the code's constants name, from the current folder, a module's, or one that they name."""
    candidates = [text for text in texts if text and "\n" not in text]
    roots = {Path.cwd(), *module_folders}
    roots |= {root / text for root in roots for text in candidates if os.path.isdir(root / text)}  # noqa: PTH112
    paths = {absolute(root / text) for root in roots for text in candidates if "." in text or "/" in text}
    system = ("/proc/", "/sys/", "/dev/", "/etc/")
    return {p for p in paths if is_file(p) and not str(p).startswith(system) and not is_installed_path(str(p))}


def only_reads(names: Set[str], texts: Set[str]) -> bool:
    """Whether code that uses these names and constants reads files and writes none, so that all it names is input."""
    writes = any(name.startswith(_WRITING) for name in names) or ("open" in names and bool(texts & _WRITING_MODES))
    return not writes and any(name.startswith(_READING) or name.endswith("Reader") for name in names)

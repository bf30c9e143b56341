"""A study's folder: its format, its one writer, its run logs and its results. docs/results.md gives the layout."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import json
import os
import re
import socket
import time
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from epitune.platform.errors import EpituneError, warn
from epitune.platform.storage.run_log import RunLog

FORMAT = 1
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PARTIAL = ".partial"

# Studies of one process share a folder's store, as when a notebook cell is run again.
_open_stores: weakref.WeakValueDictionary[Path, Store] = weakref.WeakValueDictionary()


def open_store(path: Path) -> Store:
    store = _open_stores.get(path)
    if store is None or not store.is_intact():
        store = _open_stores[path] = Store(path)
    store.users += 1
    return store


class Store:
    def __init__(self, path: Path) -> None:
        self.path, self.users = path, 0
        self._logs: dict[str, RunLog] = {}
        check_format(path)
        with self.writing():
            path.mkdir(parents=True, exist_ok=True)
            self._lock = _take_lock(path)
            self._close = weakref.finalize(self, _close_all, self._logs, self._lock)
            if read_json(path / "study.json") is None:
                self.write_json(path / "study.json", {"epitune_format": FORMAT})
            for leftover in path.glob(f".*{_PARTIAL}"):
                leftover.unlink()

    def is_intact(self) -> bool:
        """False once closed, or if the folder was deleted while this store was open."""
        try:
            return self._close.alive and os.path.samestat(os.fstat(self._lock.fileno()), (self.path / "lock").stat())
        except OSError:
            return False

    def release(self) -> None:
        self.users -= 1
        if self.users == 0:
            self._close()

    def log(self, fingerprint: str) -> RunLog:
        if fingerprint not in self._logs:
            with self.writing():
                (self.path / "runs").mkdir(exist_ok=True)
                self._logs[fingerprint] = RunLog(self.path / "runs" / f"{fingerprint}.log")
        return self._logs[fingerprint]

    def write_json(self, path: Path, content: Any) -> None:
        with self.replacing(path, durable=False) as partial:
            partial.write_text(json.dumps(content))

    @contextlib.contextmanager
    def replacing(self, path: Path, durable: bool = True) -> Iterator[Path]:
        """A file to write that then takes `path`'s place whole. Whoever has the old one open keeps it."""
        partial = self.path / f".{path.name}{_PARTIAL}"
        try:
            with self.writing():
                path.parent.mkdir(exist_ok=True)
                yield partial
                if durable:
                    with partial.open("rb") as written:
                        os.fsync(written.fileno())
                partial.replace(path)
        finally:
            with contextlib.suppress(OSError):
                partial.unlink()

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Turn a failure to write into an error that says what to do."""
        try:
            yield
        except OSError as error:
            if error.errno in _FULL:
                raise EpituneError(
                    f"The disk that holds {self.path} is full ({os.strerror(error.errno)}). What was stored is safe. "
                    "Free some space, or move the folder, and run again to go on."
                ) from None
            raise EpituneError(f"Cannot write the study at {self.path}: {error}. Choose another folder.") from None


def _close_all(logs: dict[str, RunLog], lock: IO[str]) -> None:
    while logs:
        logs.popitem()[1].close()
    with contextlib.suppress(OSError):
        lock.close()


def check_format(path: Path) -> None:
    found = (read_json(path / "study.json") or {}).get("epitune_format", FORMAT)
    if not isinstance(found, int) or found > FORMAT:
        raise EpituneError(
            f"The study at {path} has store format {found}, newer than the format {FORMAT} that this Epitune reads. "
            "Upgrade Epitune. Nothing was changed."
        )


def require_study(path: Path) -> None:
    if not (path / "study.json").is_file():
        inside = sorted(str(found.parent) for found in path.glob("*/study.json"))
        hint = f" These are: {', '.join(inside)}." if inside else " Give the folder that Study or --out was given."
        raise EpituneError(f"{path} is not a study's folder: it has no study.json.{hint}")
    check_format(path)


def read_json(path: Path) -> dict[str, Any] | None:
    """None if the file is missing or torn."""
    try:
        content = json.loads(path.read_text())
    except (OSError, ValueError):
        return None
    return content if isinstance(content, dict) else None


def _take_lock(path: Path) -> IO[str]:
    """The system drops this lock when its process dies, so a dead study's lock never blocks."""
    lock = (path / "lock").open("a+")
    try:
        for pause in (0.1, 0.2, 0.3, None):  # `epitune status` holds it for an instant
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if pause is None:
                    raise EpituneError(
                        f"The study at {path} is in use by {_holder(path)}. Wait for it, end it, or use another folder."
                    ) from None
                time.sleep(pause)
            except OSError:
                warn(f"The file system of {path} has no locks. Make sure that only one process uses this study.")
                break
        lock.truncate(0)
        lock.write(f"process {os.getpid()} on {socket.gethostname()}")
        lock.flush()
    except BaseException:
        with contextlib.suppress(OSError):
            lock.close()
        raise
    return lock


def _holder(path: Path) -> str:
    return (path / "lock").read_text() or "another process"


def writer_of(path: Path) -> str | None:
    """The process that has the study open, if any."""
    try:
        with (path / "lock").open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return _holder(path)
    except OSError:
        return None
    return None


def check_step_name(name: Any) -> str:
    usable = isinstance(name, str) and re.fullmatch(r"[^/\\\x00-\x1f.][^/\\\x00-\x1f]*", name)
    if not usable or len(name.encode()) > 200 or name.endswith(".runs"):
        raise EpituneError(
            f"name={name!r} cannot name a file. Use up to 200 bytes of text with no slash, no leading dot and no "
            "'.runs' at the end."
        )
    return name

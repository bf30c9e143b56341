"""Sees what replicates use: files, folder listings, modules, libraries, programs and packages.

Python's audit hooks (PEP 578) report these as they happen, so a replicate that uses none costs nothing to watch.
"""

from __future__ import annotations

import contextlib
import functools
import glob
import importlib.util
import json
import os
import re
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import FrameType
from typing import IO, Any

from epitune.platform.identity.input_files import SYSTEM_FOLDERS, library_file, loaded_digest
from epitune.platform.identity.inputs import ABSENT, Input, Used, state_of
from epitune.platform.identity.origins import (
    distribution_version,
    distributions_of,
    is_installed_path,
    is_local,
    with_requirements,
)

# File times come from a clock that may lag by this much.
_TICK_NS = 10_000_000
# What these read is source text to show, or their own caches and settings.
_BYSTANDERS = frozenset({"linecache", "inspect", "logging", "tempfile", "numba", "ray", "coverage", "pdb", "bdb"})
_WRITING = os.O_WRONLY | os.O_TRUNC | os.O_APPEND | os.O_EXCL

_current: Watch | None = None
_real_stat = os.stat


class Watch:
    """Lasts as long as one loaded model. `named` are files that compiled code or a program may open unseen.

    `mirror` is the folder under which this node has its copies of the driver's files, if it needs copies.
    """

    def __init__(self, named: Iterable[str], packages: Iterable[str], mirror: str = "", files_sent: int = 0) -> None:
        self._named = {mirror + path.removeprefix(mirror) if path.startswith("/") else path for path in named}
        self._packages, self._mirror, self._files_sent = set(packages), mirror, files_sent
        self._states: dict[Input, str] = {}
        self._folder, self._process = str(Path.cwd()), os.getpid()
        self._began = self._since = time.time_ns()
        self._touched: set[Input] = set()
        self._written: set[str] = set()
        self._starts_programs = False
        self._busy_threads: set[int] = set()
        self._from_children: IO[bytes] | None = None
        self._read_from_children = 0
        self._modules: set[str] = set()
        # The clock is too coarse to tell a write just after this moment from one just before.
        self._at_first = {path: _stamp(path) for path in self._named}

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Around one batch. Call `used` afterwards."""
        global _current
        _install_hook()
        self._since = max(time.time_ns() - _TICK_NS, self._began)
        if len(self._modules) != len(sys.modules):
            self._modules = set(sys.modules)
        outer = _current, os.stat
        _current, os.stat = self, _watched_stat
        try:
            yield
        finally:
            _current, os.stat = outer

    def used(self) -> Used:
        self._hear_children()
        changed: dict[str, int] = {}
        for item in self._touched:
            if item.kind == "listing" and state_of(item) != self._states.get(item):
                folder = item.path.partition("*")[0].rpartition("/")[0]
                if self._starts_programs or any(path.startswith(folder) for path in self._written):
                    self._written.add(item.path)
        for path in self._named | {item.name for item in self._touched if item.kind == "file"}:
            item = Input("file", path)
            if (time_changed := self._changed_at(path)) is not None:
                changed[item.path] = time_changed
                if self._states.get(item) == ABSENT:
                    del self._states[item]
            elif path in self._named:
                if (state := state_of(item)) == ABSENT:
                    self._named.discard(path)
                else:
                    self._states[item] = state
        if len(self._modules) != len(sys.modules):
            self._packages |= {name.partition(".")[0] for name in set(sys.modules) - self._modules}
        while self._packages:
            for name in with_requirements(distributions_of(self._packages.pop())):
                self._states[Input("package", name)] = distribution_version(name)
        written, self._written, self._touched, self._at_first = self._written, set(), set(), {}
        if written:
            self._named = {path for path in self._named if Input("file", path).path not in written}
            self._states = {item: state for item, state in self._states.items() if item.path not in written}
        return Used(
            {Input(item.kind, self._at_driver(item.name)): state for item, state in self._states.items()},
            frozenset(map(self._at_driver, written)),
            {self._at_driver(path): moment for path, moment in changed.items()},
            self._files_sent,
        )

    def note(self, what: str, given: Any) -> None:
        """`what` is an input's kind, or "written", "named" or "absent"."""
        if not isinstance(given, str | bytes | os.PathLike):
            return
        name = os.fsdecode(given) if what == "program" else self._path(given)
        if name is None:
            return
        if os.getpid() != self._process:
            if self._from_children is not None and Input(what, name) not in self._touched:  # type: ignore[arg-type]
                self._touched.add(Input(what, name))  # type: ignore[arg-type]
                os.write(self._from_children.fileno(), json.dumps([what, name]).encode() + b"\n")
        elif what == "written":
            self._written.add(Input("file", name).path)
        elif what == "named":
            self._named.add(name)
        elif what == "absent":
            self._touched.add(Input("file", name))
            self._states.setdefault(Input("file", name), ABSENT)
        else:
            self._look_at(Input(what, name))  # type: ignore[arg-type]

    def _look_at(self, item: Input) -> None:
        if item in self._touched or item.path in self._written:
            return
        self._touched.add(item)
        if item.kind == "library":
            self._states[item] = loaded_digest(Path(item.name).absolute()).hex()
        elif item.kind == "program":
            self._states[item] = ABSENT  # each node has its own build, so the driver's stands for all
        elif item.kind == "listing" or (self._changed_at(item.name) is None and not Path(item.name).is_dir()):
            self._states[item] = state_of(item)

    def _path(self, given: Any) -> str | None:
        path = os.fsdecode(given)
        if not path.startswith("/") and (folder := os.getcwd()) != self._folder:  # noqa: PTH109
            path = f"{folder}/{path}"
        path = os.path.normpath(path)
        if "__pycache__" in path:
            try:
                path = importlib.util.source_from_cache(path)
            except ValueError:
                return None
        return None if path.startswith(SYSTEM_FOLDERS) or is_installed_path(path) or path.startswith(_OWN) else path

    def _changed_at(self, path: str) -> int | None:
        """When a file changed, if that was during this batch."""
        if (stamp := _stamp(path)) is None:
            return None
        moment = stamp[0]
        if self._at_first.get(path, stamp) != stamp:
            return moment
        # A file server's clock may be ahead of ours.
        return moment if self._since < moment <= time.time_ns() + _TICK_NS else None

    def _at_driver(self, path: str) -> str:
        return path.removeprefix(self._mirror)

    def expect_children(self) -> None:
        if self._from_children is None:
            self._from_children = tempfile.TemporaryFile("a+b", buffering=0)  # noqa: SIM115

    def _hear_children(self) -> None:
        if self._from_children is not None:
            size = os.fstat(descriptor := self._from_children.fileno()).st_size
            lines = os.pread(descriptor, size - self._read_from_children, self._read_from_children)
            self._read_from_children += lines.rfind(b"\n") + 1
            for line in lines.split(b"\n")[:-1]:
                self.note(*json.loads(line))


_OWN = f"{Path(__file__).parents[2]}/"


def _stamp(path: str) -> tuple[int, int] | None:
    try:
        status = _real_stat(path)
    except (OSError, ValueError):
        return None
    return status.st_ctime_ns, status.st_size


def _opened(watch: Watch, path: Any, _mode: Any, flags: int) -> None:
    if not (isinstance(path, str) and "__pycache__" in path and flags & (_WRITING | os.O_RDWR)):
        watch.note("written" if flags & _WRITING else "named" if flags & os.O_RDWR else "file", path)


def _started(watch: Watch, program: Any, arguments: Any, folder: Any = None, *_: Any) -> None:
    """A program's own reading is hidden, so each file among its arguments counts."""
    watch._starts_programs = True
    given = [arguments] if isinstance(arguments, str | bytes | os.PathLike) else list(arguments)
    texts = [os.fsdecode(text) for text in (program, *given) if text is not None]
    if texts[0] == sys.executable:
        texts = [text for text in texts if text != sys.executable]
    elif "/" not in texts[0]:
        watch.note("program", texts[0])
    for word in {*texts, *(word for text in texts for word in re.split(r"""[\s=<>|;&'"()]+""", text))}:
        path = os.path.join(os.fsdecode(folder or ""), word)  # noqa: PTH118
        if os.path.isfile(path):  # noqa: PTH113 (never raises on odd text)
            watch.note("program" if path.startswith(("/bin/", "/usr/bin/")) else "named", path)


def _listed(watch: Watch, folder: Any) -> None:
    caller = sys._getframe(2)
    # A pattern's own event says which of the folder's files matter, and the import system looks into every folder.
    is_own = caller.f_code.co_name == "iterdir" or _package(caller) not in ("glob", "pathlib", "importlib", "shutil")
    if is_own and not isinstance(folder, int):
        _matched(watch, folder or ".", "*")


def _matched(watch: Watch, folder: Any, pattern: Any) -> None:
    watch.note("listing", os.path.join(glob.escape(os.fsdecode(folder)), os.fsdecode(pattern)))  # noqa: PTH118


def _changed(watch: Watch, path: Any, *others: Any) -> None:
    if "__pycache__" not in str(path):
        for each in (path, *others[:1]):
            watch.note("written", each)


_HANDLERS: dict[str, Callable[..., object]] = {
    "open": _opened,
    "sqlite3.connect": lambda watch, path: watch.note("named", path),
    "os.listdir": _listed,
    "os.scandir": _listed,
    "glob.glob/2": lambda watch, pattern, _recursive, folder, _: _matched(watch, folder or "", pattern),
    "pathlib.Path.glob": _matched,
    "pathlib.Path.rglob": lambda watch, folder, pattern: _matched(watch, folder, f"**/{pattern}"),
    "import": lambda watch, _name, compiled_file, *_: watch.note("library", compiled_file),
    "ctypes.dlopen": lambda watch, name: watch.note("library", library_file(name)),
    "subprocess.Popen": _started,
    "os.posix_spawn": lambda watch, program, arguments, _: _started(watch, program, arguments),
    "os.exec": lambda watch, program, arguments, _: _started(watch, program, arguments),
    "os.system": lambda watch, command: _started(watch, "sh", command),
    "os.fork": Watch.expect_children,
    "os.rename": _changed,
    "os.remove": _changed,
    "os.mkdir": _changed,
    "absent": lambda watch, path: str(path).endswith(".py") or watch.note("absent", path),
}


@functools.cache
def _install_hook() -> None:
    sys.addaudithook(_hear)
    for supported in (os.supports_dir_fd, os.supports_fd, os.supports_follow_symlinks):
        supported.add(_watched_stat)


def _hear(event: str, arguments: tuple[Any, ...]) -> None:
    watch = _current
    if watch is None or event not in _HANDLERS or (thread := threading.get_ident()) in watch._busy_threads:
        return
    watch._busy_threads.add(thread)  # looking at a file raises events too
    try:
        if _is_the_models(sys._getframe(1)):
            _HANDLERS[event](watch, *arguments)
    finally:
        watch._busy_threads.discard(thread)


@functools.wraps(_real_stat)
def _watched_stat(path: Any, **options: Any) -> os.stat_result:
    """`os.stat` has no audit event, and a model may act on a file's absence."""
    try:
        return _real_stat(path, **options)
    except FileNotFoundError:
        if options.get("dir_fd") is None:
            _hear("absent", (path,))
        raise


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def _is_the_models(frame: FrameType | None) -> bool:
    """False for what an installed package does as it loads, and for bystanders."""
    while frame is not None:
        package = _package(frame)
        if package in _BYSTANDERS:
            return False
        if frame.f_code.co_name == "<module>" and is_installed_path(frame.f_code.co_filename):
            return False
        if _is_users(package) or (package == "epitune" and frame.f_code.co_name != "_watched_stat"):
            return True
        frame = frame.f_back
    return True


_is_users = functools.cache(is_local)

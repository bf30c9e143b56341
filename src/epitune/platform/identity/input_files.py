"""Digests of files by their content, and the files that a model names."""

from __future__ import annotations

import ast
import functools
import hashlib
import os
import time
from collections.abc import Iterable, Set
from pathlib import Path

from epitune.platform.errors import EpituneError
from epitune.platform.identity.origins import is_installed_path
from epitune.platform.model.named_files import absolute, is_file

SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/", "/etc/", "/run/")
# A process cannot load a shared library twice, so it goes on running the content that it first found.
_loaded: dict[Path, bytes] = {}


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


def source_digest(path: Path) -> bytes:
    """Of a Python file's syntax, so that comments and layout do not count."""
    return _syntax_digest(path.read_bytes())


@functools.lru_cache(maxsize=256)
def _syntax_digest(source: bytes) -> bytes:
    try:
        source = ast.dump(ast.parse(source)).encode(errors="surrogatepass")
    except (SyntaxError, ValueError, RecursionError):
        return hashlib.sha256(source).digest()
    return hashlib.sha256(source).digest()


def loaded_digest(library: Path) -> bytes:
    """Of a shared library that this process has loaded."""
    now = file_digest(library)
    if _loaded.setdefault(library, now) != now:
        raise EpituneError(
            f"{library} has been rebuilt since this process loaded it, and Python cannot load it again. "
            "Restart Python (in a notebook, the kernel). Finished runs are kept."
        )
    return now


def library_file(name: str | os.PathLike[str] | None) -> Path | None:
    """The file that `ctypes.CDLL(name)` loads; None for one of the system's."""
    name = os.fspath(name or "")
    folders = [""] if "/" in name else os.environ.get("LD_LIBRARY_PATH", "").split(":")
    return next((absolute(Path(folder, name)) for folder in folders if is_file(Path(folder, name))), None)


def named_by_code(texts: Set[str], module_folders: Iterable[Path]) -> set[Path]:
    """Existing files that the code's constants name, from the current folder, a module's, or one that they name."""
    candidates = [text for text in texts if text and "\n" not in text]
    roots = {Path.cwd(), *module_folders}
    roots |= {Path(root, text) for root in roots for text in candidates if os.path.isdir(f"{root}/{text}")}  # noqa: PTH112
    roots |= {Path(text) for text in candidates if text.startswith("/") and os.path.isdir(text)}  # noqa: PTH112
    paths = {absolute(root / text) for root in roots for text in candidates if "." in text or "/" in text}
    wanted = (path for path in paths if path.suffix != ".py" and not str(path).startswith(SYSTEM_FOLDERS))
    return {path for path in wanted if is_file(path) and not is_installed_path(str(path))}

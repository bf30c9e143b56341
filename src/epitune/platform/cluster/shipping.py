"""Packs a model, the user's modules and its input files for workers, and unpacks them there.

The user's code travels as it stands in memory, so a worker runs exactly what was fingerprinted. Files travel only to
a cluster. A node that cannot see them at their own paths gets one copy under a mirror folder, and paths are rewritten.
"""

from __future__ import annotations

import contextlib
import fcntl
import functools
import importlib
import io
import os
import pickle
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path, PurePath
from types import CodeType, FunctionType
from typing import TYPE_CHECKING, Any, NamedTuple

import cloudpickle
import numpy as np

from epitune.platform.errors import EpituneError
from epitune.platform.execution.worker import Program
from epitune.platform.identity.input_files import file_digest
from epitune.platform.identity.numba_cache import is_cached, rebuilt_kernel, stamp_of
from epitune.platform.identity.origins import is_installed_path, is_local, local_modules
from epitune.platform.model.named_files import absolute

if TYPE_CHECKING:
    from epitune.platform.identity.job import Job

_CHUNK_BYTES = 64 << 20
_LARGEST_SENT_FILE = 2 << 30
_LARGEST_PICKLED_ARRAY = 1 << 20


class SentFile(NamedTuple):
    """`chunks` are handles that `fetch` turns into bytes; None for a file that is too large to send."""

    path: str
    digest: bytes
    mode: int
    chunks: list[Any] | None


class Parcel(NamedTuple):
    """`arrays` holds large parameters apart from the pickle, so that a node's workers share one copy."""

    pickled: bytes
    arrays: dict[str, np.ndarray]
    folder: str
    import_paths: list[str]
    imported_late: list[str]
    files: list[SentFile]


def pack(job: Job, send_file: Callable[[Path], SentFile] | None) -> Parcel:
    """`send_file` is None if the workers are on this machine."""
    model = job.model
    arrays = {n: v for n, v in job.base.items() if type(v) is np.ndarray and v.nbytes > _LARGEST_PICKLED_ARRAY}
    base = {name: value for name, value in job.base.items() if name not in arrays}
    program = Program(model.name, model.function, model._schema.convention, base, job.shipped)
    modules = local_modules()
    import_paths = [str(absolute(path)) for path in sys.path if not (send_file and is_installed_path(path))]
    paths: set[Path] = set()
    if send_file:
        paths = job.files | {absolute(str(module.__file__)) for module in modules}
        import_paths += {_import_root(module) for module in modules} - set(import_paths)
    try:
        pickled = _dumps(program, job.survey.modules, paths)
    except Exception:
        try:  # a module may hold something that cannot be pickled, which importing it again would rebuild
            pickled = _dumps(program, (), paths)
        except Exception as error:
            raise EpituneError(
                f"{model.name} cannot be sent to a worker: {error}{_culprits(program)}. Create such objects (open "
                "files, locks, connections) inside the function, or run in this process with workers=0."
            ) from None
    files = [send_file(path) for path in sorted(paths)] if send_file else []
    return Parcel(pickled, arrays, str(Path.cwd()), import_paths, sorted(job.survey.imported_late), files)


def in_chunks(path: Path, put: Callable[[bytes], Any]) -> SentFile:
    status, chunks = path.stat(), None
    if status.st_size <= _LARGEST_SENT_FILE:
        with path.open("rb") as file:
            chunks = [put(chunk) for chunk in iter(functools.partial(file.read, _CHUNK_BYTES), b"")]
    return SentFile(str(path), file_digest(path), status.st_mode & 0o777, chunks)


def unpack(parcel: Parcel, mirror_name: str, fetch: Callable[[Any], bytes]) -> Program:
    """Make this process stand where the driver does, and load the model."""
    sees_everything = Path(parcel.folder).is_dir() and all(_has(Path(file.path), file) for file in parcel.files)
    root = "" if sees_everything else _mirror(parcel, mirror_name, fetch)
    os.chdir(root + parcel.folder)
    import_paths = [root + path for path in parcel.import_paths]
    sys.path[:] = import_paths + [path for path in sys.path if path not in import_paths]
    for name in parcel.imported_late:  # it may have been edited since this process last imported it
        sys.modules.pop(name, None)
    importlib.invalidate_caches()
    program: Program = _Unpickler(io.BytesIO(parcel.pickled), root).load()
    return program._replace(base={**program.base, **parcel.arrays})


def remove_mirror(mirror_name: str) -> None:
    shutil.rmtree(Path(tempfile.gettempdir(), mirror_name), ignore_errors=True)


def _has(path: Path, file: SentFile) -> bool:
    try:
        return file_digest(path) == file.digest
    except OSError:
        return False


def _mirror(parcel: Parcel, name: str, fetch: Callable[[Any], bytes]) -> str:
    root = Path(tempfile.gettempdir(), name)
    root.mkdir(mode=0o700, exist_ok=True)
    with (root / ".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        Path(f"{root}{parcel.folder}").mkdir(parents=True, exist_ok=True)
        for file in parcel.files:
            copy = Path(f"{root}{file.path}")
            if file.chunks is None and not _has(Path(file.path), file):
                raise EpituneError(f"{file.path} is over 2 GiB, too large to send. Put it at that path on every node.")
            if not _has(copy, file):
                copy.parent.mkdir(parents=True, exist_ok=True)
                copy.unlink(missing_ok=True)
                if file.chunks is None:
                    copy.symlink_to(file.path)
                    continue
                with copy.open("wb") as written:
                    written.writelines(map(fetch, file.chunks))
                copy.chmod(file.mode)
    return str(root)


def _import_root(module: Any) -> str:
    file = absolute(module.__file__)
    depth = module.__name__.count(".") + (file.stem == "__init__")
    return str(file.parents[min(depth, len(file.parents) - 1)])


def _dumps(program: Program, modules: Iterable[str], paths: Iterable[Path]) -> bytes:
    buffer = io.BytesIO()
    with _by_value(modules):
        (_PathMarkingPickler(buffer, paths) if paths else _Pickler(buffer)).dump(program)
    return buffer.getvalue()


@contextlib.contextmanager
def _by_value(names: Iterable[str]) -> Iterator[None]:
    with contextlib.ExitStack() as undo:
        for name in set(names) - cloudpickle.list_registry_pickle_by_value():
            module = sys.modules.get(name)
            if module and module.__name__ == name and (getattr(module, "__file__", "") or ".py").endswith(".py"):
                cloudpickle.register_pickle_by_value(module)
                undo.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def _culprits(program: Program) -> str:
    """Names, among the function's globals, closure and parameters, of what cannot be pickled."""
    function, candidates = program.function, dict(program.base)
    if isinstance(function, FunctionType):
        candidates |= {name: function.__globals__.get(name) for name in function.__code__.co_names}
        cells = (cell.cell_contents for cell in function.__closure__ or ())
        candidates |= dict(zip(function.__code__.co_freevars, cells, strict=True))
    names = []
    for name, value in candidates.items():
        try:
            cloudpickle.dumps(value)
        except Exception:
            names.append(name)
    return f" (reached through {', '.join(names)})" if names else ""


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        is_kernel = type(value).__module__.startswith("numba.") and hasattr(value, "py_func")
        is_function = is_kernel or type(value) is FunctionType
        if is_function and not is_local(value.__module__):
            # Installed code goes by name, also when a decorator took the name, so that its cached kernels are used.
            named: Any = getattr(sys.modules.get(value.__module__), value.__qualname__, None)
            if type(named).__name__ == "Simulator" and named.function is value:
                return _installed, (value.__module__, value.__qualname__, "function")
            if is_kernel and named is value:
                return _installed, (value.__module__, value.__qualname__)
        if is_kernel and is_cached(value):
            return rebuilt_kernel, (type(value), value._reduce_states(), stamp_of(value))
        if isinstance(value, CodeType):  # cloudpickle drops the file's name, which tracebacks and numba's cache need
            return _code_in_file, (*self.dispatch_table[CodeType](value), value.co_filename)
        return super().reducer_override(value)


class _PathMarkingPickler(_Pickler):
    """Marks each absolute path that leads to a sent file, wherever it stands, for `_Unpickler` to rewrite."""

    def __init__(self, file: io.BytesIO, paths: Iterable[Path]) -> None:
        super().__init__(file)
        self._paths = {str(part) for path in paths for part in (path, *path.parents[:-2])}

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, str | PurePath) and str(value).startswith("/") and os.path.normpath(value) in self._paths:
            return os.fsencode(value), isinstance(value, PurePath)
        return None


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, root: str) -> None:
        super().__init__(file)
        self._root = root

    def persistent_load(self, marked: tuple[bytes, bool]) -> Any:
        path = self._root + os.fsdecode(marked[0])
        return Path(path) if marked[1] else path


def _installed(module: str, *names: str) -> Any:
    return functools.reduce(getattr, names, importlib.import_module(module))


def _code_in_file(make: Callable[..., CodeType], arguments: tuple[Any, ...], file: str) -> CodeType:
    return make(*arguments).replace(co_filename=file)

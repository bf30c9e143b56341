"""Packs a model and its input files for Ray's workers, and unpacks them there.

Files travel only to a cluster. A node that cannot see them at their own paths gets one copy under a mirror folder, and
the model's paths are rewritten.
"""

from __future__ import annotations

import fcntl
import functools
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from types import FunctionType
from typing import TYPE_CHECKING, Any, NamedTuple

import cloudpickle
import numpy as np

from epitune.platform.cluster.private_ray import thread_limits
from epitune.platform.errors import EpituneError
from epitune.platform.execution.worker import Program, program_of
from epitune.platform.identity import copying, rebuilding
from epitune.platform.identity.input_files import file_digest
from epitune.platform.identity.origins import is_installed_path, local_modules
from epitune.platform.identity.surroundings import named_variables
from epitune.platform.model.named_files import absolute

if TYPE_CHECKING:
    from epitune.platform.identity.job import Job

_CHUNK_BYTES = 64 << 20
_LARGEST_SENT_FILE = 2 << 30
_LARGEST_PICKLED_ARRAY = 1 << 20
_WORKERS_OWN_VARIABLES = ("RAY_", "CUDA_VISIBLE_DEVICES", *thread_limits(1))


class SentFile(NamedTuple):
    """`chunks` are handles that `fetch` turns into bytes; None for a file that is too large to send."""

    path: str
    digest: bytes
    mode: int
    chunks: list[Any] | None


class Parcel(NamedTuple):
    """`arrays` holds large parameters apart from the pickle, so that a node's workers share one copy.

    `folders` begins with the current one. `environment` is None for a cluster, whose nodes have their own, and take
    only those of the `variables` that the model names which they lack.
    """

    pickled: bytes
    arrays: dict[str, np.ndarray]
    folders: list[str]
    import_paths: list[str]
    environment: dict[str, str] | None
    variables: dict[str, str]
    files: list[SentFile]


def pack(job: Job, send_file: Callable[[Path], SentFile] | None) -> Parcel:
    """`send_file` is None if the workers are on this machine."""
    arrays = {n: v for n, v in job.base.items() if type(v) is np.ndarray and v.nbytes > _LARGEST_PICKLED_ARRAY}
    program = program_of(job)._replace(base={name: value for name, value in job.base.items() if name not in arrays})
    import_paths = [str(absolute(path)) for path in sys.path if not (send_file and is_installed_path(path))]
    paths: set[Path] = set()
    if send_file:
        modules = local_modules()
        paths = job.dependencies.files | {absolute(str(module.__file__)) for module in modules}
        import_paths += {_import_root(module) for module in modules} - set(import_paths)
    try:
        pickled = job.pickled(program, paths)
    except copying.Uncopyable as error:
        problem, culprits = error.args[0], error.args[1] + _unpicklable_arguments(program)
        through = f" (reached through {', '.join(culprits)})" if culprits else ""
        raise EpituneError(
            f"{job.model.name} cannot be sent to a worker: {problem}{through}. Create such objects (open files, "
            "locks, connections) inside the function, or run in this process with workers=0."
        ) from None
    files = [send_file(path) for path in sorted(paths) if path.is_file()] if send_file else []
    folders = [str(path) for path in (Path.cwd(), *sorted(paths)) if path.is_dir()]
    variables = {name: os.environ[name] for name in named_variables(job.survey) if name in os.environ}
    return Parcel(pickled, arrays, folders, import_paths, None if send_file else dict(os.environ), variables, files)


def _unpicklable_arguments(program: Program) -> list[str]:
    """Their names, among the parameters and the function's closure."""
    function, candidates = program.function, dict(program.base)
    if isinstance(function, FunctionType):
        cells = (cell.cell_contents for cell in function.__closure__ or ())
        candidates |= dict(zip(function.__code__.co_freevars, cells, strict=True))
    names = []
    for name, value in candidates.items():
        try:
            cloudpickle.dumps(value)
        except Exception:
            names.append(name)
    return names


def in_chunks(path: Path, put: Callable[[bytes], Any]) -> SentFile:
    status, chunks = path.stat(), None
    if status.st_size <= _LARGEST_SENT_FILE:
        with path.open("rb") as file:
            chunks = [put(chunk) for chunk in iter(functools.partial(file.read, _CHUNK_BYTES), b"")]
    return SentFile(str(path), file_digest(path), status.st_mode & 0o777, chunks)


def unpack(parcel: Parcel, mirror_name: str, fetch: Callable[[Any], bytes]) -> tuple[Program, str]:
    """Make this process stand where the driver does, and load the model. Also gives the mirror folder, if any."""
    sees_folders = all(Path(folder).is_dir() for folder in parcel.folders)
    sees_everything = sees_folders and all(_has(Path(file.path), file) for file in parcel.files)
    root = "" if sees_everything else _mirror(parcel, mirror_name, fetch)
    os.chdir(root + parcel.folders[0])
    import_paths = [root + path for path in parcel.import_paths]
    sys.path[:] = import_paths + [path for path in sys.path if path not in import_paths]
    _take_environment(parcel.variables | _nodes_environment() if parcel.environment is None else parcel.environment)
    program: Program = rebuilding.loads(parcel.pickled, root)
    return program._replace(base={**program.base, **parcel.arrays}), root


@functools.cache
def _nodes_environment() -> dict[str, str]:
    """As it was before the first model was loaded."""
    return dict(os.environ)


def _take_environment(environment: Mapping[str, str]) -> None:
    """The script may have set or removed variables since Ray started."""
    for name in {*environment, *os.environ}:
        if not name.startswith(_WORKERS_OWN_VARIABLES):
            if name in environment:
                os.environ[name] = environment[name]
            else:
                del os.environ[name]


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
        for folder in parcel.folders:
            Path(f"{root}{folder}").mkdir(parents=True, exist_ok=True)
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

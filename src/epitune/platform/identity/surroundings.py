"""What a model may have used unseen: the environment variables that its code names, and the files beside it.

A change in these discards no runs. It is a reason to repeat a replicate that would otherwise be too slow to repeat.
"""

from __future__ import annotations

import contextlib
import itertools
import os
import sys
from collections import deque
from collections.abc import Iterator, Mapping, Set
from pathlib import Path

from epitune.platform.identity.fingerprint import Survey, digest
from epitune.platform.identity.input_files import file_digest, source_digest
from epitune.platform.identity.inputs import ABSENT

_READS_THE_ENVIRONMENT = frozenset({"environ", "getenv"})
# These differ between the jobs and nodes of one study, and say where a model runs and not what it computes.
_OF_THE_JOB = ("SLURM", "PBS_", "RAY_", "TMP", "HOSTNAME", "CUDA_VISIBLE_DEVICES")
_FOR_PEOPLE = (".log", ".out", ".err", ".md", ".tex", ".docx", ".ipynb", ".html", ".pdf", ".png", ".jpg", ".svg")
_MOST_ENTRIES = 1000
_LARGEST_FILE_READ = 1 << 20
# Enough to notice a change, and too little to give a password away.
_DIGEST_BYTES = 3


def named_variables(survey: Survey) -> set[str]:
    """The constants of the model that could be names of environment variables, set or not."""
    if _READS_THE_ENVIRONMENT.isdisjoint(survey.names):
        return set()
    names = (text for text in survey.texts if text.isidentifier() and (text.isupper() or text in os.environ))
    return {name for name in names if not name.startswith(_OF_THE_JOB)}


def surroundings(survey: Survey, project: str, known: Set[str], since: float) -> dict[str, str]:
    """The state of each, by `$NAME` or by its path from the project.

    Left out are the `known` paths, the modules that were surveyed, and files changed `since` then, which are outputs.
    """
    modules = {getattr(sys.modules.get(name), "__file__", None) for name in (*survey.modules, "__main__")}
    left_out = {*known, *(os.path.abspath(file) for file in modules if file)}  # noqa: PTH100
    names = [f"${name}" for name in sorted(named_variables(survey))]
    for entry in itertools.islice(_entries(project), _MOST_ENTRIES):
        with contextlib.suppress(OSError):
            is_data = entry.is_file() and not entry.name.endswith(_FOR_PEOPLE) and entry.path not in left_out
            if is_data and entry.stat().st_ctime < since:
                names.append(f"./{os.path.relpath(entry.path, project)}")
    return {name: _state(name, project) for name in names}


def changed_surroundings(then: Mapping[str, str], project: str) -> list[str]:
    return [name.removeprefix("./") for name, state in then.items() if _state(name, project) != state]


def _state(name: str, project: str) -> str:
    if name.startswith("$"):
        return digest(os.environ.get(name[1:]))[:_DIGEST_BYTES].hex()
    path = Path(project, name)
    try:
        if (status := path.stat()).st_size > _LARGEST_FILE_READ:
            return f"{status.st_size} bytes at {status.st_mtime:.0f}"
        return (source_digest(path) if path.suffix == ".py" else file_digest(path))[:8].hex()
    except OSError:
        return ABSENT


def _entries(project: str) -> Iterator[os.DirEntry[str]]:
    """The nearest first, without hidden files, studies and virtual environments."""
    folders = deque([project])
    while folders:
        with contextlib.suppress(OSError), os.scandir(folders.popleft()) as found:
            entries = {entry.name: entry for entry in itertools.islice(found, _MOST_ENTRIES)}
            if "study.json" not in entries and "pyvenv.cfg" not in entries:
                visible = [entries[name] for name in sorted(entries) if not name.startswith((".", "__pycache__"))]
                folders += (entry.path for entry in visible if entry.is_dir())
                yield from visible

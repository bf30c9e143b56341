"""Refuses work that cannot fit in its budget, in memory or on disk, before any of it is built."""

from __future__ import annotations

import os
import resource
import shutil
from collections.abc import Iterator
from pathlib import Path

from epitune.platform.errors import EpituneError

# The least that the driver needs, so that nothing is refused that could have run. docs/limits.md states these.
_MEMORY_A_POINT = 160  # its key, its place in the run log's index and in the queue
_MEMORY_A_VALUE = 16  # of a parameter at a point: on the unit cube, and as the model gets it
_MEMORY_A_RUN = 24  # one output, and the tally's mark
_DISK_A_POINT = 40
_DISK_A_RUN = 8
# More than any disk holds, and few enough to count in 64 bits.
MOST_RUNS = 10**15


def require_room(
    subject: str,
    *,
    points: int,
    runs: int | None = None,
    parameters: int = 1,
    budget: float | None = None,
    extra_bytes: float = 0,
    runs_in_memory: bool = True,
    folder: Path | None = None,
    advice: str = "Ask for fewer.",
) -> None:
    """Check counts, as Python integers, before building what they count. `runs` is by default one a point.

    `extra_bytes` is what the caller will hold besides. `subject` begins the message and `advice` ends it:

        require_room("A Sobol design of samples=1,024", points=5120, parameters=3, advice="Lower samples=.")
    """
    runs = points if runs is None else runs
    if budget is not None and runs > budget:
        raise EpituneError(f"{subject} needs {runs:,} runs, more than budget={int(budget):,}. {advice}")
    if max(runs, points) > MOST_RUNS:
        raise EpituneError(
            f"{subject} is too large: it needs {max(runs, points):,} runs, and a step takes at most {MOST_RUNS:,}. "
            f"{advice}"
        )
    memory = points * (_MEMORY_A_POINT + _MEMORY_A_VALUE * parameters) + runs_in_memory * runs * _MEMORY_A_RUN
    require_memory(f"{subject} ({runs:,} runs)", memory + extra_bytes, advice)
    if folder is not None:
        require_disk(f"{subject} ({runs:,} runs)", points * _DISK_A_POINT + runs * _DISK_A_RUN, folder, advice)


def require_memory(subject: str, needed: float, advice: str) -> None:
    if needed > 1 << 20:  # less is not worth reading the limits for
        free, limit = usable_memory()
        if needed > free:
            raise EpituneError(
                f"{subject} is too large: it needs at least {size(needed)} of memory, but {limit} leaves "
                f"{size(max(free, 0))}. {advice}"
            )


def require_disk(subject: str, needed: float, folder: Path, advice: str) -> None:
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise EpituneError(
            f"{subject} would take about {size(needed)}, but the disk that holds {folder} has {size(free)} free. "
            f"{advice}"
        )


def usable_memory(proc: Path = Path("/proc"), cgroups: Path = Path("/sys/fs/cgroup")) -> tuple[int, str]:
    """The bytes that this process could still take, and the limit that decides it.

    Other processes' use is not counted: it comes and goes, and a refusal should not.
    """
    page = os.sysconf("SC_PAGE_SIZE")
    pages = [int(word) * page for word in _text(proc / "self" / "statm").split()] or [0] * 7
    mapped, resident, data = pages[0], pages[1], pages[5]
    limits = [(os.sysconf("SC_PHYS_PAGES") * page - resident, "this machine")]
    for kind, used, flag in ((resource.RLIMIT_AS, mapped, "-v"), (resource.RLIMIT_DATA, data, "-d")):
        if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append((cap - used, f"this process's limit (ulimit {flag})"))
    files = (("memory.limit_in_bytes",), ("memory.max",))
    for words in cgroup_settings("memory", *files, proc / "self" / "cgroup", cgroups):
        limits.append((int(words[0]) - resident, "the limit of this job or container"))
    return min(limits)


def cgroup_settings(
    controller: str, version_1: tuple[str, ...], version_2: tuple[str, ...], proc_cgroup: Path, cgroups: Path
) -> Iterator[list[str]]:
    """The words in these files, for this process's control group and each one above it that sets a limit."""
    for line in _text(proc_cgroup).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        for level in (Path(group), *Path(group).parents):
            folder = cgroups / controllers / str(level).lstrip("/")
            words = " ".join(_text(folder / name) for name in (version_1 if controllers else version_2)).split()
            if words and words[0].isdigit():
                yield words


def size(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 1000 or unit == "TB":
            break
        count /= 1000
    return f"{count:,.0f} {unit}" if unit == "bytes" or count >= 100 else f"{count:.1f} {unit}"


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""

"""The SLURM job script that runs a study on a Ray cluster of the job's own."""

from __future__ import annotations

import re
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from epitune.platform.errors import EpituneError, whole_number

# SLURM may send its signal up to a minute early, so a shorter job could be stopped as it starts.
_LEAST_SECONDS = 120
_MOST_SECONDS_TO_STOP = 60
_MEMORY_OPTION = re.compile(r"--mem(-per-[cg]pu)?=")
_TIME = re.compile(r"(?:(\d+)-)?(\d+)(?::(\d+))?(?::(\d+))?")


@dataclass(frozen=True)
class Allocation:
    """What to ask SLURM for. With no `cores` (a node), the job takes whole nodes."""

    nodes: int
    time: str
    cores: int | None = None
    memory: str | None = None
    partition: str | None = None
    account: str | None = None
    options: Sequence[str] = ()


def job_script(
    study: Path, arguments: Sequence[str], allocation: Allocation, setup: Sequence[str], requeues: int
) -> str:
    """`setup` holds lines of shell. Every other text reaches SLURM or the study as it is."""
    if not study.is_file():
        raise EpituneError(f"There is no script {study}.")
    parts = {
        "directives": "\n".join(f"#SBATCH {option}" for option in _directives(study, allocation)),
        "folder": shlex.quote(str(Path.cwd())),
        "setup": "\n".join(setup),
        "python": shlex.quote(sys.executable),
        "arguments": shlex.join([str(study.absolute()), *arguments]),
        "requeues": str(whole_number("--requeues", requeues, least=0)),
    }
    template = Path(__file__).with_name("slurm_job.template").read_text()
    return re.sub(r"@\{(\w+)\}", lambda found: parts[found[1]], template)


def save_job_script(text: str, path: Path) -> str:
    """Gives the command that submits it."""
    try:
        if path.exists() and path.read_text(errors="replace").splitlines()[:2] != text.splitlines()[:2]:
            raise EpituneError(f"{path} exists and is no job script of Epitune's. Choose another name for --out.")
        path.write_text(text)
    except OSError as error:
        raise EpituneError(f"Cannot write {path}: {error.strerror}.") from None
    return shlex.join(["sbatch", str(path)])


def _directives(study: Path, allocation: Allocation) -> list[str]:
    seconds = _seconds(allocation.time)
    if allocation.memory is not None and not re.fullmatch(r"\d+[KMGT]?B?", allocation.memory, re.IGNORECASE):
        raise EpituneError(f"--memory must be a size such as 8000M or 16G, but it is {allocation.memory!r}.")
    name = re.sub(r"[^A-Za-z0-9_.]+", "_", study.stem)
    given = {"mem": allocation.memory, "partition": allocation.partition, "account": allocation.account}
    cores = allocation.cores
    # --exclusive gives all of a node's cores, but only the memory that is asked for. To SLURM, 0 is all of it.
    if cores is None and allocation.memory is None and not any(_MEMORY_OPTION.match(o) for o in allocation.options):
        given["mem"] = "0"
    return [
        f"--job-name={name}",
        f"--nodes={whole_number('--nodes', allocation.nodes)}",
        "--ntasks-per-node=1",
        "--exclusive" if cores is None else f"--cpus-per-task={whole_number('--cores', cores)}",
        f"--time={allocation.time}",
        f"--signal=B:USR1@{min(seconds // 6, _MOST_SECONDS_TO_STOP)}",
        "--requeue",
        "--no-kill",
        f"--output={name}-%j.log",
        "--open-mode=append",
        *(_directive(f"--{option}={value}") for option, value in given.items() if value is not None),
        *map(_directive, allocation.options),
    ]


def _directive(option: str) -> str:
    """sbatch reads quotes and backslashes in these lines, but expands nothing."""
    found = re.fullmatch(r"(--[a-z][a-z-]*)(?:=(.+))?", option, re.DOTALL)
    if not found or not option.isprintable():
        raise EpituneError(f"An option for sbatch must be --name or --name=value on one line, but it is {option!r}.")
    name, value = found.groups()
    if value is None or re.fullmatch(r"[\w@%+=:,./-]+", value):
        return option
    escaped = re.sub(r'(["\\])', r"\\\1", value)
    return f'{name}="{escaped}"'


def _seconds(time: str) -> int:
    if not (found := _TIME.fullmatch(time)):
        raise EpituneError(f"--time must be minutes, HH:MM:SS or DAYS-HH:MM:SS, but it is {time!r}.")
    days, *clock = found.groups()
    numbers = [int(part) for part in clock if part is not None]
    units = (3600, 60, 1) if days is not None or len(numbers) == 3 else (60, 1)
    seconds = int(days or 0) * 86400 + sum(number * unit for number, unit in zip(numbers, units, strict=False))
    if seconds < _LEAST_SECONDS:
        raise EpituneError(f"--time {time} is {seconds} seconds to SLURM. Give at least 2 minutes, such as 04:00:00.")
    return seconds

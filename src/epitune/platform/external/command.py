"""An external program's argument list: the files that it names, and the placeholders that each replicate fills."""

from __future__ import annotations

import itertools
import os
import re
import shlex
import shutil
import sys
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from epitune.platform.errors import EpituneError, unknown_name
from epitune.platform.identity.input_files import file_digest
from epitune.platform.model.named_files import absolute

RESERVED = ("seed", "input", "output")

# An argument is text and paths in a row. Paths stay objects, so that they can be redirected on another node.
Argument = tuple[str | Path, ...]

_PLACEHOLDER = re.compile(r"\{(\{\w+\})\}|\{(\w+)\}")
_LONE_PLACEHOLDER = re.compile(r"(?:[-\w.]+=)?\{([^\W\d]\w*)\}")
_OPTION_AND_VALUE = re.compile(r"([-\w.]+=)(.+)")
_SCRIPT = re.compile(r"[^{}=;()\n]+\.(r|py|jl|jar|java|sh|js|nlogo)", re.IGNORECASE)
_CLASS_PATH_OPTIONS = ("-cp", "-classpath", "--class-path")


@dataclass(frozen=True)
class Installed:
    """A program such as Rscript. It would not work as a lone copy, so each node must find its own."""

    name: str
    search_path: str | None
    digest: bytes = b""

    def locate(self) -> Path:
        found = shutil.which(self.name, path=self.search_path)
        if found is None:
            raise EpituneError(f"The program {self.name!r} was not found on {os.uname().nodename}. Install it there.")
        return absolute(found)

    def __reduce__(self) -> tuple[Any, ...]:
        # A model's identity is what pickling keeps of it, so a rebuilt or upgraded program gives fresh runs.
        return Installed, (self.name, self.search_path, file_digest(self.locate()))


@dataclass(frozen=True)
class Command:
    """`links` are the declared files, by their names in the scratch folder."""

    program: Installed | Path
    arguments: tuple[Argument, ...]
    links: Mapping[str, Path]

    @property
    def files(self) -> list[Path]:
        parts = [self.program, *(part for argument in self.arguments for part in argument), *self.links.values()]
        return list(dict.fromkeys(part for part in parts if isinstance(part, Path)))

    @property
    def placeholders(self) -> set[str]:
        texts = [part for argument in self.arguments for part in argument if isinstance(part, str)]
        return {match[2] for text in texts for match in _PLACEHOLDER.finditer(text) if match[2]}

    def filled(self, texts: Mapping[str, str]) -> list[str]:
        """The arguments. One pass fills them, so a value that looks like a placeholder stays as it is."""

        def fill(part: str | Path) -> str:
            if isinstance(part, Path):
                return str(part)
            return _PLACEHOLDER.sub(lambda match: match[1] or texts.get(match[2], match[0]), part)

        program = self.program if isinstance(self.program, Path) else self.program.locate()
        return [str(program), *("".join(map(fill, argument)) for argument in self.arguments)]


def parse_command(command: Any, names: Collection[str], files: Sequence[Any], search_path: str | None) -> Command:
    if isinstance(command, os.PathLike) or (isinstance(command, str) and len(command.split()) == 1):
        command = [command]
    if isinstance(command, str | bytes) or not isinstance(command, Sequence) or not command:
        example = _split(command) if isinstance(command, str) and command.strip() else ["Rscript", "model.R"]
        raise EpituneError(f"The command must be a list of arguments, since no shell is used, such as {example!r}.")
    for item in command:
        if not isinstance(item, str | os.PathLike | int | float) or "\0" in str(item):
            raise EpituneError(f"Each argument of the command must be text, a path or a number, but one is {item!r}.")
    links = _links(files)
    program = _program(command[0], search_path)
    arguments = tuple(
        _class_path(os.fspath(item))
        if before in _CLASS_PATH_OPTIONS and isinstance(item, str | os.PathLike)
        else _argument(item, names, links)
        for before, item in itertools.pairwise(command)
    )
    return Command(program, arguments, links)


def _split(command: str) -> list[str]:
    try:
        return shlex.split(command)
    except ValueError:
        return command.split()


def _program(given: Any, search_path: str | None) -> Installed | Path:
    name = os.fspath(given) if isinstance(given, os.PathLike) else str(given)
    if not isinstance(given, os.PathLike) and os.sep not in name and shutil.which(name, path=search_path):
        return Installed(name, search_path)
    path = _path(name)
    if not os.path.isfile(path):  # noqa: PTH113 (never raises on odd text)
        where = f"at {path}" if os.sep in name or isinstance(given, os.PathLike) else f"on the PATH or in {Path.cwd()}"
        raise EpituneError(f"The program {name!r} was not found {where}. Install it, or give its full path.")
    if not os.access(path, os.X_OK):
        raise EpituneError(
            f"The program {path} is not executable. Put its interpreter first, as in ['Rscript', 'model.R'], "
            "or use chmod +x."
        )
    if str(path) == sys.executable or (path.parent.name == "bin" and Path.cwd() not in path.parents):
        return Installed(str(path), None)
    return path


def _path(text: Any) -> Path:
    return absolute(os.path.expanduser(text))  # noqa: PTH111 (never raises on odd text)


def _argument(item: Any, names: Collection[str], links: Mapping[str, Path]) -> Argument:
    if isinstance(item, os.PathLike):
        return (_existing(item),)
    if not isinstance(item, str):
        return (str(item),)
    if (lone := _LONE_PLACEHOLDER.fullmatch(item)) and lone[1] not in (*names, *RESERVED):
        raise unknown_name("parameter", lone[1], [*names, *RESERVED], f"The command asks for {item}, but params=")
    option = _OPTION_AND_VALUE.fullmatch(item)
    for prefix, text in [("", item), *([option.groups()] if option else [])]:
        if text and (os.path.isfile(_path(text)) or _path(text) in links.values()):  # noqa: PTH113
            return (prefix, _path(text))
    if is_script(item) and item not in links and not re.match(r"-|\w+ ", item):
        _existing(item)
    return (item,)


def is_script(name: str) -> bool:
    return bool(_SCRIPT.fullmatch(name))


def _existing(given: Any) -> Path:
    path = _path(given)
    if not path.exists():
        raise EpituneError(f"The file {os.fspath(given)!r} was not found (looked for {path}).")
    return path


def _class_path(text: str) -> Argument:
    """Java's list of folders and jars, which are the program's code."""
    parts: list[str | Path] = []
    for entry in text.split(os.pathsep):
        path = _existing(entry.removesuffix("*") or ".")
        if Path.cwd().is_relative_to(path):
            raise EpituneError(
                f"The class path {text!r} takes in the whole current folder, so any change there would count as a new "
                "model. Put the classes in a jar or a folder of their own: javac -d classes."
            )
        parts += [os.pathsep, path, "/*" if entry.endswith("*") else ""]
    return tuple(parts[1:])


def _links(files: Sequence[Any]) -> dict[str, Path]:
    """A file below the current folder keeps its relative path in the scratch folder; any other keeps its name."""
    paths = sorted(set(map(_existing, files)))
    links: dict[str, Path] = {}
    for path in paths:
        if not any(folder in paths for folder in path.parents):
            name = str(path.relative_to(Path.cwd())) if Path.cwd() in path.parents else path.name
            if links.setdefault(name, path) != path:
                raise EpituneError(f"files= has two inputs named {name!r}: {links[name]} and {path}. Rename one.")
    return links

"""The driver's account of a model's inputs. No batch is stored until what its worker used agrees with it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from pathlib import Path

from epitune.platform.errors import EpituneError, warn
from epitune.platform.identity.inputs import ABSENT, MIXED, Input, Used, holds, listed, state_of
from epitune.platform.identity.origins import distributions_of
from epitune.platform.model.named_files import absolute

# An editor saves a file once or twice. One that changes in this many batches is being written by the model.
_CHANGES_OF_AN_OUTPUT = 3


class Dependencies:
    """`states` is kept with the runs. `keyed` holds, by absolute path, the files that count in the runs' keys already.

    `files` are the files and folders that other nodes need, and `outputs` the paths that the model writes.
    """

    def __init__(self, owner: str, packages: set[str]) -> None:
        self.states: dict[Input, str] = {}
        self.keyed: dict[str, str] = {}
        self.named: set[str] = set()
        self.files: set[Path] = set()
        self.outputs: set[str] = set()
        self._owner, self._packages = owner, packages
        self._agreed: dict[Input, str] = {}
        self._changes: dict[str, set[int]] = {}
        self._changed_unasked: set[str] = set()

    def add_named(self, paths: Iterable[Path], project: str) -> None:
        """Files whose paths the model's code holds, but for those that this process is writing, such as its log."""
        paths = list(paths)
        writing = _open_for_writing() if paths else set()
        for path in (path for path in paths if path.resolve() not in writing):
            follows_cwd = Path.cwd() in path.parents and not path.is_relative_to(project)
            self.named.add(str(path.relative_to(Path.cwd()) if follows_cwd else path))
            self.files.add(path)

    def add_keyed(self, paths: Iterable[Path]) -> None:
        for path in paths:
            self.files.add(path)
            self.keyed.setdefault(str(path), state_of(Input("file", str(path))))

    def adopt(self, states: dict[Input, str]) -> None:
        """Inputs that earlier runs used, and that are unchanged."""
        self.states |= states
        for item in states:
            self.files |= _needed_for(item)

    def learn(self, used: Used) -> None:
        """From a repeat on this machine, whose results are not stored."""
        self._drop(used.written)
        for item, state in used.states.items():
            if item not in self.states and item.path not in self.outputs and not self._is_keyed(item):
                self.states[item] = state if item.kind == "file" and state == ABSENT else state_of(item)

    def admit(self, used: Used, on_cluster: bool) -> bool:
        """False if the batch must be run again: with more files, or to see whether a change was the model's own."""
        self._drop(used.written)
        verdicts = [self._is_settled(path, moment) for path, moment in used.changed.items()]
        is_outdated = on_cluster and used.files_sent < len(self.files)
        for item, state in used.states.items():
            if self._agreed.get(item) != state and item.path not in self.outputs:
                if self._agrees(item, state, on_cluster, is_outdated):
                    self._agreed[item] = state
                else:
                    verdicts.append(False)
        return all(verdicts)

    def _drop(self, written: Iterable[str]) -> None:
        if new := set(written) - self.outputs:
            self.outputs |= new
            self.states = {item: state for item, state in self.states.items() if item.path not in new}

    def _is_keyed(self, item: Input) -> bool:
        return item.kind == "file" and item.path in self.keyed and not self._is_named(item.path)

    def _is_named(self, path: str) -> bool:
        return any(Input("file", name).path == path for name in self.named)

    def _is_settled(self, path: str, moment: int) -> bool:
        """For a file that changed during a batch, by no hand that the worker saw."""
        is_input = path in self.keyed or any(item.path == path for item in self.states)
        if path in self.outputs or not is_input:
            self._changed_unasked.add(path)
            return True
        self._changes.setdefault(path, set()).add(moment)
        if path in self._changed_unasked or len(self._changes[path]) >= _CHANGES_OF_AN_OUTPUT:
            self._drop([path])
        return path in self.outputs

    def _agrees(self, item: Input, state: str, on_cluster: bool, is_outdated: bool) -> bool:
        here = state_of(item)
        if not item.is_path:
            if (
                item.kind == "package"
                and state != here
                and any(item.name in distributions_of(p) for p in self._packages)
            ):
                raise EpituneError(
                    f"A worker would run {self._owner} with {item.name} {state}, but this script has {here or 'none'}. "
                    "Install the same version on every node, and restart Python after an upgrade."
                )
            self.states.setdefault(item, here)
            return True
        earlier = self.keyed.get(item.path) if self._is_keyed(item) else self.states.get(item)
        if on_cluster and earlier in (None, here):
            needed = _needed_for(item)
            lacks = state != here or (state == ABSENT and bool(needed))
            if lacks and (is_outdated or not needed <= self.files):
                self.files |= needed
                return False
            if state != here and state != ABSENT:
                raise EpituneError(
                    f"A worker of {self._owner} finds another {item} than this script does, and cannot be given a "
                    "copy at that path. Make them the same, or pass the path as a parameter."
                )
            if state == ABSENT and not holds(item, ABSENT):
                warn(f"A worker of {self._owner} looked for {item}, which this machine has and its node lacks.")
        elif state != (earlier if earlier is not None else here if state != ABSENT else ABSENT):
            self._changed_midway(item)
            return True
        if not self._is_keyed(item):
            self.states[item] = state
        return True

    def _changed_midway(self, item: Input) -> None:
        if item.path in self._changed_unasked:
            self._drop([item.path])
        elif item.kind == "listing":  # a program of the model's may have added the file, so this stops nothing
            if self.states.get(item) != MIXED:
                warn(f"While {self._owner} ran, {item} changed. These results may mix both, and will not be reused.")
            self.states[item] = MIXED
        elif not (self.states.get(item) == ABSENT and holds(item, ABSENT)):
            raise EpituneError(
                f"{item} changed while {self._owner} was running, so the step was stopped before it mixed the two "
                "versions. Run it again. The finished runs are kept, and serve again if the change is undone."
            )


def _open_for_writing() -> set[Path]:
    import psutil

    with contextlib.suppress(psutil.Error):  # only Linux gives the mode
        return {Path(file.path) for file in psutil.Process().open_files() if getattr(file, "mode", "") in ("w", "a")}
    return set()


def _needed_for(item: Input) -> set[Path]:
    paths = listed(item.name) if item.kind == "listing" else [item.name] if item.is_path else []
    return {absolute(path) for path in paths if Path(path).exists()}

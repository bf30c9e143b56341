"""The record beside each run log: which model its runs are of, and what they depend on."""

from __future__ import annotations

import contextlib
import dataclasses
import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from epitune.platform.identity.inputs import ABSENT, MIXED, Input, holds, places, state_of
from epitune.platform.identity.memory import Description
from epitune.platform.storage.store import Store, read_json

_MOST_CHANGES_NAMED = 3


@dataclass
class Record:
    """`runs/LOG.json`. docs/results.md explains the fields."""

    log: str
    lineage: str
    model: str
    code: str
    parts: dict[str, str]
    project: str
    outside_paths: list[str]
    inputs: list[list[str]] = field(default_factory=list)
    parameter_files: dict[str, str] = field(default_factory=dict)
    outputs: list[str] = field(default_factory=list)
    seconds: float = 0.0
    repeats: bool | None = None
    witness: list[Any] = field(default_factory=list)
    own_generator: bool = False
    unwatched: bool = False
    surroundings: dict[str, str] = field(default_factory=dict)
    results: list[str] = field(default_factory=list)

    def is_of(self, description: Description, project: str) -> bool:
        if self.code != description.code or len(self.outside_paths) != len(description.outside_paths):
            return False
        pairs = zip(self.outside_paths, description.outside_paths, strict=True)
        return all(now in places(then, self.project, project) for then, now in pairs)

    def inputs_now(self, project: str) -> tuple[dict[Input, str], list[str]]:
        """The inputs that are unchanged, where they now are, and words for each of the others."""
        unchanged, changes = dict[Input, str](), []
        for kind, name, state, project_then in self.inputs:
            item = Input(kind, name)  # type: ignore[arg-type]
            options = [item._replace(name=path) for path in places(name, project_then, project)]
            if len(options) > 1 and state != ABSENT:
                options = [option for option in options if state_of(option) != ABSENT] or options[:1]
            if changed := [option for option in options if not holds(option, state)]:
                changes.append(_change(changed[0], state))
            else:
                unchanged |= dict.fromkeys(options, state)
        return unchanged, changes

    def changes(self, description: Description, project: str) -> str:
        """Why these runs are not those of the model as it is now."""
        if self.is_of(description, project):
            changes = list(dict.fromkeys(self.inputs_now(project)[1]))
        else:
            # Parts run from the innermost out, and a change in one shows in all that reach it.
            then, now = self.parts, description.parts
            edited = [name for name in now if name in then and now[name] != then[name]]
            paths = zip(self.outside_paths, description.outside_paths, strict=False)
            changes = [f"{name} has changed" for name in edited[:1]]
            changes = changes or [f"the path {old} is now {new}" for old, new in paths if old != new]
            changes = changes or ["the files that it declares have changed"]
        more = len(changes) - _MOST_CHANGES_NAMED
        return ", ".join(changes[:_MOST_CHANGES_NAMED]) + (f", and {more} more" if more > 0 else "")


def _change(item: Input, state: str) -> str:
    now = state_of(item)
    if item.kind == "package":
        return f"{item} was {state} and is now {now or 'not installed'}"
    if item.kind == "listing" or state == MIXED:
        return f"{item} has changed"
    return f"{item} has {'appeared' if state == ABSENT else 'gone' if now == ABSENT else 'changed'}"


def read_records(folder: Path) -> Iterator[Record]:
    """The latest first. A torn record is left out, so its runs are not reused."""
    names = {each.name for each in dataclasses.fields(Record)}
    for path in sorted(folder.glob("runs/*.json"), key=lambda path: (-path.stat().st_mtime_ns, path)):
        with contextlib.suppress(TypeError):
            yield Record(**{name: value for name, value in (read_json(path) or {}).items() if name in names})


def write_record(store: Store, record: Record) -> None:
    with store.replacing(store.path / "runs" / f"{record.log}.json") as partial:
        partial.write_text(json.dumps(vars(record)))

"""A model as it stands when a step starts: its identity, and the identity of each parameter point."""

from __future__ import annotations

import functools
import hashlib
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from epitune.platform.identity import copying
from epitune.platform.identity.dependencies import Dependencies
from epitune.platform.identity.fingerprint import Survey, digest
from epitune.platform.identity.input_files import file_digest, named_by_code
from epitune.platform.identity.memory import Memory
from epitune.platform.model.calling import Shipped
from epitune.platform.model.named_files import absolute, named_by_value
from epitune.platform.model.simulator import Simulator

_EMPTY_HASH = hashlib.blake2b(digest_size=16)
_NUMBERS = (bool, int, float, type(None))


class Job:
    """`point` gives the identity of each parameter point. A study sets the rest from the record that it finds:

    - `fingerprint` names the log of the model's runs with its inputs as they are.
    - `lineage` names unnamed steps. It is the fingerprint, unless that log replaced one whose runs did not repeat.
    """

    def __init__(self, model: Simulator) -> None:
        self.model = model
        self.memory = Memory(model)
        self.survey = self.memory.survey
        self.survey.packages.add("numpy")  # the generator is NumPy's
        self.fingerprint = self.lineage = self.memory.description.code
        self.companions: list[Job] = []
        self.dependencies = Dependencies(model.name, self.survey.packages)
        self.dependencies.add_keyed(self.memory.declared_files)
        if self.survey.modules:
            sources = (getattr(sys.modules.get(name), "__file__", None) for name in self.survey.modules)
            folders = {absolute(source).parent for source in sources if source}
            self.dependencies.add_named(named_by_code(self.survey.texts, folders), self.memory.project)
        self.parameter_paths: set[str] = set()
        # Values that are not plain numbers or text travel once, with the model, and batches refer to them.
        self.shipped: list[Any] = []
        self._shipped_at: dict[bytes, int] = {}
        self._known: dict[tuple[str, Any], tuple[Any, int]] = {}
        self.base = {**model.params} if model._schema.params_class is None else dict(model._given)

    @functools.cached_property
    def _terms(self) -> dict[str, int]:
        """Worked out late, once the study has said which of the files that parameters name are outputs."""
        return {name: self._term(name, value) for name, value in self.model.params.items()}

    @functools.cached_property
    def _sum(self) -> int:
        return sum(self._terms.values())

    @property
    def identity(self) -> str:
        """Stands for the model together with its parameters."""
        return f"{self.lineage}/{self._sum:x}"

    def pickled(self, program: Any, paths: Iterable[Path] = ()) -> bytes:
        """For `rebuilding.loads`."""
        own_package = str(getattr(self.model.function, "__module__", "")).partition(".")[0]
        return copying.dumps(program, self.survey, own_package, paths)

    def point(self, changes: Mapping[str, Any]) -> tuple[int, dict[str, Any]]:
        """Validate `changes`. Gives a number that stands for all values there, and the changes as a batch holds them.

        The number is a sum over parameters, so it does not depend on whether a value came from `with_params`, a
        scenario or a design.
        """
        values, changed, sent = self.model._schema.point(self.model._given, changes)
        total, base = self._sum, self.model._values
        for name, value in values.items():
            if name in changed or name not in base or (type(value) in _NUMBERS and value != base[name]):
                total += self._term(name, value) - self._terms.get(name, 0)
        return total, {name: self._portable(value) for name, value in sent.items()}

    def _term(self, name: str, value: Any) -> int:
        if type(value) in _NUMBERS:
            number = float(value) if type(value) is int and abs(value) < 2**53 else value
            return number_terms(name, (number,))[0]
        key = (name, value if isinstance(value, str | Path) else id(value))
        if key not in self._known:
            if isinstance(value, str | PurePath):
                self.parameter_paths.add(str(absolute(value)))
            files = [path for path in named_by_value(value) if str(path) not in self.dependencies.outputs]
            self.dependencies.add_keyed(files)
            survey = Survey(self.memory.project)
            # A file counts by its name and content, so that a study can move with its data.
            content = Path(value).name if files and isinstance(value, str | Path) else survey.digest(value)
            self.survey.absorb(survey)
            term = digest([name, content, [file_digest(path) for path in files], *survey.outside_paths])
            self._known[key] = (value, int.from_bytes(term, "little"))
        return self._known[key][1]

    def _portable(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if type(value) in _NUMBERS:
            return value
        key = ("", value if isinstance(value, str) else id(value))
        if key not in self._known:
            position = self._shipped_at.setdefault(digest(value), len(self.shipped))
            if position == len(self.shipped):
                self.shipped.append(value)
            self._known[key] = (value, position)
        return Shipped(self._known[key][1])


def number_terms(name: str, numbers: Iterable[Any]) -> list[int]:
    """What each of these values of a parameter adds to a point's number."""
    begun, terms = hashlib.blake2b(f"{name}=".encode(), digest_size=16), []
    for number in numbers:
        hashed = begun.copy()  # quicker than beginning again
        hashed.update(b"%a" % number)
        terms.append(int.from_bytes(hashed.digest(), "little"))
    return terms


def run_key(point: int, stream: int) -> str:
    """What a point's replicates of one stream are stored under."""
    hashed = _EMPTY_HASH.copy()
    hashed.update(b"%x/%x" % (point, stream))
    return hashed.hexdigest()

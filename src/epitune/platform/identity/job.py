"""A model as it stands when a step starts: its identity, and the identity of each parameter point."""

from __future__ import annotations

import hashlib
import sys
import weakref
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from epitune.platform.errors import EpituneError, warn
from epitune.platform.identity import input_files
from epitune.platform.identity.fingerprint import Survey, digest
from epitune.platform.identity.numba_cache import is_cached, restamp
from epitune.platform.identity.origins import is_local
from epitune.platform.model.calling import Shipped
from epitune.platform.model.named_files import files_under, named_by_value
from epitune.platform.model.simulator import Simulator

# A model that fills a cache or a log of its own while it runs in this process is still the same model.
_SAME_AS: weakref.WeakKeyDictionary[Any, dict[bytes, bytes]] = weakref.WeakKeyDictionary()
_NUMBERS = (bool, int, float, type(None))


class Job:
    """`fingerprint` stands for the model's code and input files; `point` adds the parameters."""

    def __init__(self, model: Simulator) -> None:
        self.model = model
        self.runs_here = False
        self.survey = Survey()
        self._code = self._survey_code(self.survey)
        self._code = self._aliases().get(self._code, self._code)
        if self.survey.has_own_generator:
            warn(
                f"{model.name} uses a random generator of its own, which Epitune cannot seed, so its results will "
                "not repeat. Draw from the function's rng."
            )
        for kernel in self.survey.kernels:
            if is_cached(kernel) and is_local(kernel.__module__):
                restamp(kernel, digest(kernel))
        self._only_reads = input_files.only_reads(self.survey.names, self.survey.texts)
        self.files: set[Path] = set()
        self.fingerprint = digest([self._code, self._input_digests()]).hex()
        # Values that are not plain numbers or text travel once, with the model, and batches refer to them.
        self.shipped: list[Any] = []
        self._shipped_at: dict[bytes, int] = {}
        self._known: dict[tuple[str, Any], tuple[Any, int]] = {}
        self.base = {**model.params} if model._schema.params_class is None else dict(model._given)
        self._terms = {name: self._term(name, value) for name, value in model.params.items()}
        self._sum = sum(self._terms.values())

    @property
    def identity(self) -> str:
        """Stands for the model together with its parameters."""
        return f"{self.fingerprint}/{self._sum:x}"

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

    def note_own_changes(self) -> None:
        """Call at the end of a step: if it ran in this process, what changed meanwhile was changed by the model."""
        if self.runs_here:
            self._aliases()[self._survey_code(Survey())] = self._code

    def _aliases(self) -> dict[bytes, bytes]:
        try:
            return _SAME_AS.setdefault(self.model.function, {})
        except TypeError:  # a callable object that is not hashable
            return {}

    def _survey_code(self, survey: Survey) -> bytes:
        try:
            return survey.digest_model(self.model)
        except RecursionError:
            raise EpituneError(
                f"{self.model.name} refers to an object that is nested too deeply to compare with earlier runs or to "
                "send to a worker. Build that object inside the function."
            ) from None

    def _input_digests(self) -> list[tuple[str, bytes]]:
        inputs: set[Path] = set()
        for path in self.survey.declared_files:
            if not path.exists():
                raise EpituneError(f"{self.model.name} declares the input {path}, which does not exist.")
            inputs.update(files_under(path))
        if self.survey.modules:
            sources = (getattr(sys.modules.get(name), "__file__", None) for name in self.survey.modules)
            folders = {Path(source).absolute().parent for source in sources if source}
            named = {path for path in input_files.named_by_code(self.survey.texts, folders) if path.suffix != ".py"}
            self.files |= named
            if self._only_reads:
                inputs |= named
        self.files |= inputs
        return sorted((path.name, input_files.file_digest(path)) for path in inputs)

    def _term(self, name: str, value: Any) -> int:
        if type(value) in _NUMBERS:
            number = float(value) if type(value) is int and abs(value) < 2**53 else value
            return number_terms(name, (number,))[0]
        key = (name, value if isinstance(value, str | Path) else id(value))
        if key not in self._known:
            files = list(named_by_value(value, with_folders=self._only_reads))
            self.files.update(files)
            survey = Survey()
            # A file counts by its name and content, so that a study can move with its data.
            content = Path(value).name if files and isinstance(value, str | Path) else survey.digest(value)
            self.survey.modules |= survey.modules
            term = digest([name, content, [input_files.file_digest(path) for path in files]])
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
    hashed, whole = hashlib.blake2b, int.from_bytes
    return [whole(hashed(f"{name}={number!r}".encode(), digest_size=16).digest(), "little") for number in numbers]


def run_key(point: int, stream: int) -> str:
    """What a point's replicates of one stream are stored under."""
    return hashlib.blake2b(f"{point:x}/{stream:x}".encode(), digest_size=16).hexdigest()

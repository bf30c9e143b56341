"""The name that the first release gave a model's run log, so that those runs can be found. It must never change."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from pathlib import Path
from types import BuiltinFunctionType, ModuleType
from typing import Any

from epitune.platform.identity.fingerprint.code import Survey, digest
from epitune.platform.identity.fingerprint.values import hashed
from epitune.platform.identity.input_files import file_digest, named_by_code
from epitune.platform.identity.origins import installed_version
from epitune.platform.model.named_files import files_under
from epitune.platform.model.simulator import Simulator

_READING = ("read", "load", "open", "genfromtxt", "fromfile")
_WRITING = ("write", "save", "dump", "touch", "mkdir", "makedirs", "unlink", "to_csv", "O_WRONLY", "O_APPEND")
_WRITING_MODES = {"w", "a", "x", "wb", "ab", "xb", "w+", "a+", "r+"}


def first_release_fingerprint(model: Simulator) -> str:
    survey = _FirstSurvey()
    code = survey.digest_model(model)
    names, texts = survey.names, survey.texts
    inputs = {file for path in survey.declared_files for file in files_under(path)}
    writes = any(name.startswith(_WRITING) for name in names) or ("open" in names and bool(texts & _WRITING_MODES))
    if survey.modules and not writes and any(name.startswith(_READING) or name.endswith("Reader") for name in names):
        sources = (getattr(sys.modules.get(name), "__file__", None) for name in survey.modules)
        inputs |= named_by_code(texts, {Path(source).absolute().parent for source in sources if source})
    return digest([code, sorted((path.name, file_digest(path)) for path in inputs)]).hex()


def _version(module: str) -> str:
    top_level = module.partition(".")[0]
    return "0.1.0" if top_level == "epitune" else installed_version(top_level)


class _FirstSurvey(Survey):
    def _bulk(self, value: Any) -> None:
        return None

    def _state(self, value: Any) -> bytes:
        return self._reduced(value)

    def _class_declarations(self, kind: type) -> list[Any]:
        return []

    def _table_labels(self, table: Any) -> list[Any]:
        return []

    def _is_member(self, name: str) -> bool:
        return not name.startswith("__")

    def _named(self, name: str, value: Any) -> bytes:
        if isinstance(value, BuiltinFunctionType):
            return super()._named(name, value)
        return hashed(name, self._visit(type(value)))

    def _reference(self, value: Any) -> bytes:
        module = value.__module__ or ""
        return hashed(module, value.__qualname__, _version(module))

    def _module(self, name: str, module: ModuleType | None) -> bytes:
        if module is None or not self._is_followed(name):
            return hashed(name, _version(name))
        self._namespaces[name] = module
        file = vars(module).get("__file__") or ""
        is_compiled = file and not file.endswith(".py") and Path(file).is_file()
        return hashed(name, file_digest(Path(file)) if is_compiled else "")

    def _imported(self, name: str, module: ModuleType) -> bytes:
        if name == "epitune":
            return self._module(name, None)
        file = vars(module).get("__file__")
        return hashed(self._module(name, module), file_digest(Path(file)) if file else "")

    def _reachable(self) -> Iterable[tuple[dict[str, Any], str]]:
        anything = not self.names.isdisjoint({"getattr", "vars", "__dict__"})
        for _, module in sorted(self._namespaces.items()):
            yield from ((vars(module), member) for member in sorted(vars(module)) if anything or member in self.names)

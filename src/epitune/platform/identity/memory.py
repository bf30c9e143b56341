"""A model as it stands in this process's memory, and what running it here does to that."""

from __future__ import annotations

import sys
import weakref
from pathlib import Path
from typing import Any, NamedTuple

from epitune.platform.errors import EpituneError, warn
from epitune.platform.identity.fingerprint import Survey, digest
from epitune.platform.identity.fingerprint.caches import changeable_entries
from epitune.platform.identity.input_files import file_digest
from epitune.platform.identity.inputs import Input, holds
from epitune.platform.identity.numba_cache import is_cached, restamp
from epitune.platform.identity.origins import is_local
from epitune.platform.model.named_files import absolute, files_under
from epitune.platform.model.simulator import Simulator


class Description(NamedTuple):
    """`code` stands for all of it but `outside_paths`. `parts` serves to say what has changed."""

    code: str
    outside_paths: tuple[str, ...]
    parts: dict[str, str]


# A model that fills a cache or a log of its own while it runs in this process is still the same model, for as long
# as the inputs that it may have cached are the same.
_ran_here: weakref.WeakKeyDictionary[Any, dict[Any, tuple[Description, dict[Input, str]]]] = weakref.WeakKeyDictionary()
_compiled_from: weakref.WeakKeyDictionary[Any, bytes] = weakref.WeakKeyDictionary()


class Memory:
    """`project` is the folder of the model's file. `earlier_inputs` is what the model has used in this process."""

    def __init__(self, model: Simulator) -> None:
        self._model, self.project = model, _project(model)
        self.survey = Survey(self.project)
        self.declared_files: list[Path] = []
        self._has_run, self._emptied = False, list[Any]()
        found = self._describe(self.survey)
        self.description, self.earlier_inputs = self._earlier().get(found[:2], (found, {}))
        edited = [item for item, state in self.earlier_inputs.items() if not holds(item, state)]
        self._maybe_kept = [item for item in edited if item.kind == "file"] if self.description != found else []
        if edited:
            self.description, self.earlier_inputs = found, {}
        self._kernels = {kernel: digest(kernel) for kernel in self.survey.kernels if is_local(kernel.__module__)}
        for kernel, content in self._kernels.items():
            _compiled_from.setdefault(kernel, content)
            if is_cached(kernel):
                restamp(kernel, content)

    def before_running_here(self) -> None:
        """Drop what was worked out from older values or files. A worker starts without it too.

        A cached object stays, since the script may hold it. It is made again on the side, so that a watch sees what
        that reads.
        """
        if not self._has_run:
            self._has_run = True
            for cache, altered in self.survey.caches.items():
                if not (entries := changeable_entries(cache)):
                    cache.cache_clear()
                    self._emptied.append(cache)
                for entry in entries:
                    if not any(entry.value is other.value for other in altered):
                        cache.__wrapped__(*entry.args, **entry.kwargs)
            for kernel, content in reversed(self._kernels.items()):  # those that are called, first
                if _compiled_from[kernel] != content:
                    _compiled_from[kernel] = content
                    kernel.recompile()

    def after_step(self, inputs: dict[Input, str]) -> None:
        """If it ran in this process, what changed meanwhile was changed by the model."""
        if not self._has_run:
            return
        for cache in self._emptied:  # or the next step would take what the model put there for the script's
            cache.cache_clear()
        if stale := [item for item in self._maybe_kept if item not in inputs]:
            warn(
                f"{stale[0]} has changed, but {self._model.name} read it earlier in this process, has kept something "
                "in a global since, and did not read it again. If that is a cache, these results rest on the old "
                "file: empty the cache, or restart Python."
            )
        self._earlier()[self._describe(Survey(self.project))[:2]] = self.description, inputs

    def _earlier(self) -> dict[Any, tuple[Description, dict[Input, str]]]:
        try:
            return _ran_here.setdefault(self._model.function, {})
        except TypeError:  # a callable object that is not hashable
            return {}

    def _describe(self, survey: Survey) -> Description:
        model = self._model
        try:
            code = survey.digest_model(model)
        except RecursionError:
            raise EpituneError(
                f"{model.name} refers to an object that is nested too deeply to compare with earlier runs or to "
                "send to a worker. Build that object inside the function."
            ) from None
        if missing := [path for path in survey.declared_files if not path.exists()]:
            raise EpituneError(f"{model.name} declares the input {missing[0]}, which does not exist.")
        self.declared_files = sorted({absolute(file) for path in survey.declared_files for file in files_under(path)})
        files = sorted((path.name, file_digest(path)) for path in self.declared_files)
        python = "{}.{}".format(*sys.version_info)
        parts = {"Python's version": python} | {name: part.hex()[:16] for name, part in (*files, *survey.parts.items())}
        return Description(digest([python, code, files]).hex(), tuple(survey.outside_paths), parts)


def _project(model: Simulator) -> str:
    function = getattr(model.function, "func", model.function)
    module = getattr(function, "__module__", None)
    scope = getattr(function, "__globals__", None) or getattr(sys.modules.get(module or ""), "__dict__", {})
    file = scope.get("__file__") if is_local(module) else None
    return str(absolute(file).parent if isinstance(file, str) else Path.cwd())

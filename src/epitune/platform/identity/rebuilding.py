"""Rebuilds, in another process, the model that `copying.py` has pickled."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import importlib
import importlib.util
import io
import marshal
import os
import pickle
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from epitune.platform.errors import EpituneError
from epitune.platform.identity.fingerprint import digest
from epitune.platform.identity.fingerprint.caches import Entry
from epitune.platform.identity.fingerprint.values import GLOBAL_GENERATORS
from epitune.platform.identity.origins import is_local

# Undoes what the model that was loaded last changed in installed packages.
_changes = contextlib.ExitStack()


def loads(pickled: bytes, mirror: str = "") -> Any:
    """Takes the place of the model that this process loaded before, with all of its modules."""
    for name, module in list(sys.modules.items()):
        if name not in _modules_at_start() and is_users_module(getattr(module, "__dict__", {})):
            del sys.modules[name]
    importlib.invalidate_caches()
    _from_source.cache_clear()
    _changes.close()
    _, settings, methods, caches, value = _Unpickler(io.BytesIO(pickled), mirror).load()
    for module_name, name, wanted in settings:
        _make_equal(importlib.import_module(module_name), name, wanted)
    for (kind, name), method in methods.items():
        _replace(kind, name, method)
    for cache in caches:
        cache.cache_clear()
    return value


@functools.cache
def _modules_at_start() -> frozenset[str]:
    return frozenset(sys.modules)


def is_users_module(scope: Mapping[str, Any]) -> bool:
    """Whether these are the globals of a module of the user's that is written in Python."""
    name, file = scope.get("__name__"), scope.get("__file__")
    is_compiled = isinstance(file, str) and file.endswith((".so", ".pyd", ".dylib"))
    return (
        isinstance(name, str)
        and not is_compiled
        and (bool(file) or "__path__" in scope or name == "__main__")
        and is_local(name)
    )


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, mirror: str) -> None:
        super().__init__(file)
        self._mirror = mirror

    def persistent_load(self, marked: tuple[Any, ...]) -> Any:
        if isinstance(marked[0], bytes):
            path = self._mirror + os.fsdecode(marked[0])
            return Path(path) if marked[1] else path
        module, file, name, expected = marked
        value = getattr(_from_source(module, file), name)
        if expected not in (None, digest(value) if expected else None):
            raise EpituneError(
                f"{module}.{name} cannot be pickled, and this script has changed it from what {Path(file).name} makes. "
                "Keep what cannot be pickled (a lock, a connection) apart from the settings."
            )
        return value


def bytecode(function: FunctionType) -> bytes:
    code = function.__code__
    return code.co_code + marshal.dumps([c for c in code.co_consts if type(c) in (int, float)], 0)


def _make_equal(module: ModuleType, name: str, wanted: Any) -> None:
    found = vars(module).get(name)
    if type(wanted) is not bytes:
        if type(wanted) is FunctionType or digest(found) != digest(wanted):
            _replace(module, name, wanted)
    elif type(found) is FunctionType and bytecode(found) != wanted:
        raise EpituneError(
            f"its {module.__name__}.{name} is not the code that this script has loaded. If the package was "
            "reinstalled, restart Python."
        )


def _replace(owner: Any, name: str, value: Any) -> None:
    found = vars(owner).get(name)
    if type(found) is type(value) is dict:  # other modules may have imported it
        _changes.callback(_refill, found, dict(found))
        _refill(found, value)
        return
    if name in vars(owner):
        _changes.callback(setattr, owner, name, found)
    else:
        _changes.callback(delattr, owner, name)
    setattr(owner, name, value)


def _refill(target: dict[Any, Any], content: Mapping[Any, Any]) -> None:
    target.clear()
    target.update(content)


def global_generator(index: int) -> Any:
    return GLOBAL_GENERATORS[index]


def new_module(name: str, about: dict[str, Any], is_imported: bool, others: list[str]) -> ModuleType:
    module, file = ModuleType(name), about.get("__file__")
    vars(module).update(about)
    if name != "__main__" and file:
        folders = about.get("__path__")
        module.__spec__ = importlib.util.spec_from_file_location(name, file, submodule_search_locations=folders)

        def unreached_member(member: str) -> Any:
            """Asked for by code that only a replicate finds."""
            if member == "__all__" and member not in others:
                return [other for other in others if not other.startswith("_")]
            if member not in others:
                raise AttributeError(f"module {name!r} has no attribute {member!r}")
            return getattr(_from_source(name, file), member)

        vars(module)["__getattr__"] = unreached_member
    if is_imported:
        sys.modules[name] = module
    return module


@functools.cache
def _from_source(name: str, file: str) -> ModuleType:
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def set_members(module: ModuleType, members: Mapping[str, Any]) -> None:
    vars(module).update(members)


def itself(value: Any) -> Any:
    return value


def installed(module: str, *names: str) -> Any:
    return functools.reduce(getattr, names, importlib.import_module(module))


def cached(function: Callable[..., Any], settings: Mapping[str, Any], altered: Sequence[Entry] | None) -> Any:
    @functools.wraps(function)
    def as_in_the_driver(*args: Any, **kwargs: Any) -> Any:
        known = [entry.value for entry in altered or () if entry[:2] == (args, kwargs)]
        return known[0] if known else function(*args, **kwargs)

    return functools.lru_cache(**settings)(as_in_the_driver if altered else function)


def code_in_file(make: Callable[..., CodeType], arguments: tuple[Any, ...], file: str) -> CodeType:
    return make(*arguments).replace(co_filename=file)


def shared_library(name: str, signatures: Mapping[str, tuple[Any, Any]]) -> ctypes.CDLL:
    library = ctypes.CDLL(name)
    for function, (arguments, result) in signatures.items():
        getattr(library, function).argtypes, getattr(library, function).restype = arguments, result
    return library

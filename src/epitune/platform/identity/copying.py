"""Copies a model, as it stands in memory, into another process.

There, each of the user's modules is rebuilt under its own name from the members that the model reaches. So every way
to it (a global, a late import, a cached helper, a child process) leads to the driver's values and not to the file's.
"""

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
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path, PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from epitune.platform.errors import EpituneError
from epitune.platform.identity.fingerprint import Survey, digest, is_setting
from epitune.platform.identity.numba_cache import kernel_reduced
from epitune.platform.identity.origins import is_local, local_modules

_CACHE = type(functools.cache(int))
_DATA = (list, tuple, dict, set, np.ndarray)
_ABOUT_A_MODULE = ("__file__", "__package__", "__doc__")


class Uncopyable(Exception):
    """Its arguments are pickle's complaint, and the names through which the model reaches what it is about."""


def dumps(value: Any, survey: Survey, own_package: str, paths: Iterable[Path]) -> bytes:
    """`survey` has walked `value`. Absolute paths that lead to `paths` are marked, for `loads` to redirect."""
    marked = {str(part) for path in paths for part in (path, *path.parents[:-2])}
    with _by_value():
        try:
            return _Pickler(survey, own_package, marked, {}).whole(value)
        except Exception:
            rebuilt, culprits = _unpicklable_members(survey)
        try:
            return _Pickler(survey, own_package, marked, rebuilt).whole(value)
        except Exception as error:
            raise Uncopyable(str(error), culprits) from None


def loads(pickled: bytes, mirror: str = "") -> Any:
    """Takes the place of the model that this process loaded before, with all of its modules."""
    for name, module in list(sys.modules.items()):
        if name not in _modules_at_start() and _is_users(getattr(module, "__dict__", {})):
            del sys.modules[name]
    importlib.invalidate_caches()
    _from_source.cache_clear()
    _, installed, caches, value = _Unpickler(io.BytesIO(pickled), mirror).load()
    for module_name, name, wanted in installed:
        _make_equal(importlib.import_module(module_name), name, wanted)
    for cache in caches:
        cache.cache_clear()
    return value


@functools.cache
def _modules_at_start() -> frozenset[str]:
    return frozenset(sys.modules)


def _is_users(scope: Mapping[str, Any]) -> bool:
    """Whether these are the globals of a module of the user's that is written in Python."""
    name, file = scope.get("__name__"), scope.get("__file__")
    is_compiled = isinstance(file, str) and file.endswith((".so", ".pyd", ".dylib"))
    return (
        isinstance(name, str)
        and not is_compiled
        and (bool(file) or "__path__" in scope or name == "__main__")
        and is_local(name)
    )


@contextlib.contextmanager
def _by_value() -> Iterator[None]:
    with contextlib.ExitStack() as undo:
        registered = cloudpickle.list_registry_pickle_by_value()
        for module in local_modules():
            if _is_users(vars(module)) and module.__name__ in sys.modules.keys() - registered:
                cloudpickle.register_pickle_by_value(module)
                registered.add(module.__name__)
                undo.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def _unpicklable_members(survey: Survey) -> tuple[dict[int, tuple[Any, ...]], list[str]]:
    """Those that running their module's file would make again (a lock, a connection), and the names of the rest."""
    rebuilt: dict[int, tuple[Any, ...]] = {}
    culprits = []
    for scope, name in survey.members.values():
        value = scope.get(name)
        try:
            _Pickler(Survey(), "", set(), rebuilt).dump(value)
        except Exception:
            if scope.get("__name__") != "__main__" and scope.get("__file__") and _is_users(scope):
                check = digest(value) if type(value) in _DATA else None
                rebuilt[id(value)] = (scope["__name__"], scope["__file__"], name, check)
            else:
                culprits.append(name)
    return rebuilt, culprits


class _Module:
    """Stands for the rebuilt module that has these globals."""

    def __init__(self, scope: dict[str, Any]) -> None:
        self.scope, self.members = scope, dict[str, Any]()

    def __reduce__(self) -> tuple[Any, ...]:
        scope, name = self.scope, self.scope.get("__name__", "__main__")
        about = {key: scope[key] for key in _ABOUT_A_MODULE if key in scope}
        about |= {"__path__": list(scope["__path__"])} if "__path__" in scope else {}
        is_imported = getattr(sys.modules.get(name), "__dict__", None) is scope
        others = [] if name == "__main__" else [key for key in scope if key == "__all__" or key[:2] != "__"]
        return _new_module, (name, about, is_imported, others), self.members, None, None, _set_members


class _Globals:
    def __init__(self, module: _Module) -> None:
        self._module = module

    def __reduce__(self) -> tuple[Any, ...]:
        return vars, (self._module,)


class _Pickler(cloudpickle.Pickler):
    def __init__(self, survey: Survey, own_package: str, marked: set[str], rebuilt: dict[int, Any]) -> None:
        self._buffer, self._survey, self._own_package = io.BytesIO(), survey, own_package
        self._marked, self._rebuilt = marked, rebuilt
        self._modules: dict[int, _Module] = {}
        if marked or rebuilt:  # pickle would call it for every object
            self.persistent_id = self._mark
        super().__init__(self._buffer)

    def whole(self, value: Any) -> bytes:
        installed = []
        for scope, name in self._survey.members.values():
            module = str(scope.get("__name__"))
            if name not in scope or (
                module.partition(".")[0] in ("epitune", "None", *sys.stdlib_module_names) and not is_local(module)
            ):
                continue
            if is_local(module):
                if _is_users(scope) or not scope.get("__file__"):
                    self._module(scope).members[name] = scope[name]
            elif (wanted := self._installed_member(module, name, scope[name])) is not None:
                installed.append((module, name, wanted))
        for name in sorted(self._survey.modules):
            if _is_users(scope := getattr(sys.modules.get(name), "__dict__", {})):
                self._module(scope)
        self.dump((list(self._modules.values()), installed, self._survey.caches, value))
        return self._buffer.getvalue()

    def _installed_member(self, module: str, name: str, value: Any) -> Any:
        """What a worker is to set this member to or, for a function, the code that it must find there."""
        if is_setting(name, value):
            return value
        if module.partition(".")[0] != self._own_package:
            return None
        if type(value) is FunctionType:
            return _bytecode(value)
        if type(value) in _DATA and not name.startswith("_"):
            with contextlib.suppress(Exception):
                pickle.dumps(value)
                return value
        return None

    def _module(self, scope: dict[str, Any]) -> _Module:
        if id(scope) not in self._modules:
            parent, _, last = str(scope.get("__name__")).rpartition(".")
            package = getattr(sys.modules.get(parent), "__dict__", {})
            above = self._module(package) if _is_users(package) else None
            module = self._modules[id(scope)] = _Module(scope)
            self.globals_ref[id(scope)] = _Globals(module)  # what cloudpickle gives functions as their globals
            if above is not None and getattr(package.get(last), "__dict__", None) is scope:
                above.members[last] = module
        return self._modules[id(scope)]

    def reducer_override(self, value: Any) -> Any:
        kind = type(value)
        is_kernel = kind.__module__.startswith("numba.") and hasattr(value, "py_func")
        if (is_kernel or kind is FunctionType) and not is_local(value.__module__):
            # Installed code goes by name, also when a decorator took the name, so that its cached kernels are used.
            named: Any = getattr(sys.modules.get(value.__module__), value.__qualname__, None)
            if type(named).__name__ == "Simulator" and named.function is value:
                return _installed, (value.__module__, value.__qualname__, "function")
            if is_kernel and named is value:
                return _installed, (value.__module__, value.__qualname__)
        if is_kernel:
            return kernel_reduced(value, digest(value))
        if kind is FunctionType and _is_users(value.__globals__):
            self._module(value.__globals__)
        elif isinstance(value, ModuleType) and (_is_users(vars(value)) or id(vars(value)) in self._modules):
            return _itself, (self._module(vars(value)),)
        elif isinstance(value, ModuleType | type) and _is_compiled(value):
            name = value.__name__ if isinstance(value, ModuleType) else value.__module__
            return _installed, (name, *(value.__qualname__.split(".") if isinstance(value, type) else ()))
        elif kind is _CACHE and is_local(value.__module__):
            return _cached, (value.__wrapped__, value.cache_parameters())
        elif kind is CodeType:  # cloudpickle drops the file's name, which tracebacks and numba's cache need
            return _code_in_file, (*self.dispatch_table[CodeType](value), value.co_filename)
        elif kind is ctypes.CDLL:
            functions = {name: f for name, f in vars(value).items() if hasattr(f, "restype") and name[0] != "_"}
            return _library, (value._name, {name: (f.argtypes, f.restype) for name, f in functions.items()})
        elif value is os.environ:
            return _installed, ("os", "environ")
        return super().reducer_override(value)

    def _mark(self, value: Any) -> Any:
        if id(value) in self._rebuilt:
            return self._rebuilt[id(value)]
        if isinstance(value, str | PurePath) and str(value).startswith("/") and os.path.normpath(value) in self._marked:
            return os.fsencode(value), isinstance(value, PurePath)
        return None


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


def _is_compiled(value: Any) -> bool:
    """A compiled module of the user's, or a class in one. They can only go by name."""
    module = value if isinstance(value, ModuleType) else sys.modules.get(value.__module__)
    scope = getattr(module, "__dict__", {})
    return bool(scope.get("__file__")) and is_local(scope.get("__name__")) and not _is_users(scope)


def _bytecode(function: FunctionType) -> bytes:
    code = function.__code__
    return code.co_code + marshal.dumps([c for c in code.co_consts if type(c) in (int, float)], 0)


def _make_equal(module: ModuleType, name: str, wanted: Any) -> None:
    found = vars(module).get(name)
    if type(wanted) is not bytes:
        if type(wanted) is FunctionType or digest(found) != digest(wanted):
            setattr(module, name, wanted)
    elif type(found) is FunctionType and _bytecode(found) != wanted:
        raise EpituneError(
            f"its {module.__name__}.{name} is not the code that this script has loaded. If the package was "
            "reinstalled, restart Python."
        )


def _new_module(name: str, about: dict[str, Any], is_imported: bool, others: list[str]) -> ModuleType:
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


def _set_members(module: ModuleType, members: Mapping[str, Any]) -> None:
    vars(module).update(members)


def _itself(value: Any) -> Any:
    return value


def _installed(module: str, *names: str) -> Any:
    return functools.reduce(getattr, names, importlib.import_module(module))


def _cached(function: Callable[..., Any], settings: Mapping[str, Any]) -> Any:
    return functools.lru_cache(**settings)(function)


def _code_in_file(make: Callable[..., CodeType], arguments: tuple[Any, ...], file: str) -> CodeType:
    return make(*arguments).replace(co_filename=file)


def _library(name: str, signatures: Mapping[str, tuple[Any, Any]]) -> ctypes.CDLL:
    library = ctypes.CDLL(name)
    for function, (arguments, result) in signatures.items():
        getattr(library, function).argtypes, getattr(library, function).restype = arguments, result
    return library
